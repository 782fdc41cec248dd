"""An upsert or a batch can do nothing that the single requests could not."""

import pytest
from pyramid.authorization import Allow, Authenticated, Deny, Everyone

from nefertari.acl import authenticated_userid
from tests.api.test_batches import step
from tests.api.test_upserts import MINIMAL, faults
from tests.auth.support import (
    ADMINS,
    PASSWORD,
    OpenACL,
    acl_for,
    admin,
    caller,
    declare_user,
    member,
    records,
)
from tests.auth.test_no_inference import body_of


@pytest.fixture
def api(eng, secured):
    user = declare_user(eng)

    class Note(eng.BaseDocument):
        _auth_fields = ["id", "slug", "text", "owner"]
        _create_fields = ["serial"]
        id = eng.IntegerField(primary_key=True)
        slug = eng.StringField(unique=True)
        serial = eng.StringField(unique=True)
        text = eng.StringField()
        owner = eng.StringField()

    def granting(*permissions, **members):
        return acl_for(Note, __acl__=[ADMINS, (Allow, Authenticated, permissions)], **members)

    def own_rows(self, permission):
        mine = {"owner": authenticated_userid(self.request)}
        return [mine, {"text": "public"}] if permission == "view" else mine

    def own_items(self, note):
        return [(Allow, note.owner, ("view", "update")), (Deny, Everyone, ("view", "update"))]

    def configure(config, root):
        for name, factory in {
            "note": acl_for(Note),
            "drop": granting("create", "view"),
            "edit": granting("update", "view"),
            "rule": acl_for(Note, item_filter=own_rows),
            "item": granting("create", item_acl=own_items),
        }.items():
            root.add(name, f"{name}s", model=Note, factory=factory)
        root.add("user", "users", model=user, factory=acl_for(user, OpenACL))

    return secured(configure, **{"auth.max_passwords": "2"})


def texts(api):
    return [row["text"] for row in records(api, "Note")]


def test_upserts_need_both_permissions_and_keep_secrets(api):
    ann, rows = member(api, "ann"), [("mine", "ann"), ("hidden", "bob"), ("public", "bob")]
    notes = [{"slug": text, "text": text, "owner": owner} for text, owner in rows]
    admin(api).post_json("/notes", notes)
    for wrap in (lambda item: item, lambda item: [item]):

        def send(url, status, wrap=wrap, **item):
            return ann.post_json(url, wrap(item), headers=MINIMAL, status=status)

        for url in ("/drops", "/edits"):
            for slug in ("mine", "new"):
                send(f"{url}?_upsert=slug", 403, slug=slug, text="x")
        for url in ("/rules", "/items"):
            send(f"{url}?_upsert=slug", 200, slug="mine", text="mine")
            for item, status in [({"text": "x"}, 409), ({"text": 5}, 400)]:
                for field, value in [("slug", "hidden"), ("id", 2)]:
                    sent = {field: value, "owner": "ann", **item}
                    upserted = send(f"{url}?_upsert={field}", status, **sent)
                    assert upserted.json["errors"] == send(url, status, **sent).json["errors"]
        send("/rules?_upsert=slug", 403, slug="public", text="x")
        send("/notes?_upsert=slug", 403, slug="mine", serial="only on create")
        unreadable, unknown = (send(f"/notes?_upsert={name}", 400) for name in ("serial", "other"))
        assert body_of(unreadable)["errors"] == body_of(unknown)["errors"]
    assert texts(api) == ["mine", "hidden", "public"]


def test_each_request_of_a_batch_is_authorised(api):
    ann, new = member(api, "ann"), step("POST", "/drops", {"id": 1, "text": "x"})
    caller(api).post_json("/_batch", [new], status=403)
    refused = ann.post_json("/_batch", [new, step("DELETE", "/drops/1")], status=403)
    assert refused.json["position"] == 1
    ann.post_json("/_batch", [new], headers={"Origin": "https://elsewhere.example"}, status=403)
    login = step("POST", "/auth/login", {"login": "ann", "password": PASSWORD})
    assert faults(caller(api).post_json("/_batch", [login], status=400)) == ["0.path"]
    users = [
        step("POST", "/users", {"username": name, "email": f"{name}@x.org", "password": PASSWORD})
        for name in "abc"
    ]
    assert ann.post_json("/_batch", users, status=413).json["position"] == 2
    assert texts(api) == []
    assert "serial" not in ann.post_json("/_batch", [new]).json["data"][0]["body"]


@pytest.mark.local
def test_a_replayed_batch_shows_only_what_is_still_readable(api):
    ann, key = member(api, "ann"), {"Idempotency-Key": "k"}
    batch = [step("POST", "/notes", {"text": "x"})]
    first = ann.post_json("/_batch", batch, headers=key)
    assert ann.post_json("/_batch", batch, headers=key).json == first.json
    ann.delete("/notes/1")
    assert "data" not in ann.post_json("/_batch", batch, headers=key).json
    for _ in range(2):
        reads = caller(api).post_json("/_batch", [step("GET", "/notes")], headers=key)
        assert "Idempotency-Replayed" not in reads.headers
    assert texts(api) == []


def test_an_array_obeys_field_privacy_and_the_rules_of_its_links(eng, secured):
    declare_user(eng)

    class Shelf(eng.BaseDocument):
        name = eng.StringField(primary_key=True)

    class Box(eng.BaseDocument):
        name = eng.StringField(primary_key=True)

    class Book(eng.BaseDocument):
        _auth_fields = ["id", "shelf", "box"]
        id = eng.IntegerField(primary_key=True)
        price = eng.IntegerField(default=5)
        shelf = eng.Relationship(document="Shelf", uselist=False)
        box = eng.Relationship(document="Box", uselist=False)

    def shelves(self, permission):
        return None if self.request.user.username == "root" else {"name": "open"}

    def boxes(self, box):
        return None if box.name == "open" else [ADMINS, (Deny, Everyone, "view")]

    def configure(config, root):
        root.add("shelf", "shelves", model=Shelf, factory=acl_for(Shelf, item_filter=shelves))
        root.add("box", "boxes", model=Box, factory=acl_for(Box, item_acl=boxes))
        root.add("book", "books", model=Book, factory=acl_for(Book))

    api = secured(configure)
    root, ann = admin(api), member(api, "ann")
    for url in ("/shelves", "/boxes"):
        root.post_json(url, [{"name": "open"}, {"name": "closed"}])
    assert "price" not in ann.post_json("/books", [{"id": 1, "box": "open"}]).json["data"][0]
    for url, key in [("/books", 2), ("/books?_upsert=id", 2), ("/books?_upsert=id", 1)]:
        for name, value in [("price", 1), ("shelf", "closed"), ("box", "closed")]:
            status = 403 if name == "price" else 400
            reply = ann.post_json(url, [{"id": key, name: value}], headers=MINIMAL, status=status)
            assert faults(reply) == [f"0.{name}"]
    assert records(api, "Book") == [{"id": 1, "price": 5, "shelf": None, "box": "open"}]
