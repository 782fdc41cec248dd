"""Idempotency keys on every write, and replays to callers who have lost access."""

import pytest
import transaction
from pyramid.authorization import ALL_PERMISSIONS, Allow, Authenticated

from nefertari.acl import CollectionACL, authenticated_userid
from nefertari.services import Service, action
from nefertari.view import ModelView
from tests.auth.support import SETTINGS, acl_for, add_user, admin, log_in, member, model

pytestmark = pytest.mark.indexes("embedded")

SECRET = "the plan"


def key(value):
    return {"Idempotency-Key": value}


@pytest.fixture
def Note(eng):
    class Note(eng.BaseDocument):
        __tablename__ = "notes"
        _auth_fields = ["id", "text", "owner", "tags"]
        id = eng.IdField(primary_key=True)
        text = eng.StringField()
        owner = eng.StringField()
        tags = eng.ListField()
        remark = eng.StringField()

    return Note


def test_every_write_takes_a_key(Note, make_api):
    def configure(config, root):
        root.add("note", "notes", model=Note)
        root.add("memo", "memos", model=Note, factory=acl_for(Note))

    api = make_api(configure, **SETTINGS)
    root = admin(api)
    for collection in ("/notes", "/memos"):
        url = root.post_json(collection, {"text": "a"}).json["_self"]
        for method, target in [("PATCH", url), ("PUT", url), ("PATCH", collection)]:
            send, name = getattr(root, f"{method.lower()}_json"), f'{method}"'
            first = send(target, {"text": "first"}, headers=key(name))
            root.patch_json(url, {"text": "later"})
            again = send(target, {"text": "first"}, headers=key(f'"{method}\\""'))
            assert (again.body, again.headers["Idempotency-Replayed"]) == (first.body, "true")
            assert root.get(url).json["text"] == "later"
        root.put_json(url, {"text": "first"}, headers=key('PATCH"'), status=422)

        first = root.delete(url, headers=key('"two words"'))
        again = root.delete(url, headers=key('"two words"'))
        assert (again.body, again.headers["Idempotency-Replayed"]) == (first.body, "true")
        root.delete(url, headers=key("another"), status=404)
        root.delete(collection, headers=key("all"))
        kept = root.post_json(collection, {}).json["_self"]
        root.delete(collection, headers=key("all"))
        root.delete(kept)
    root.post_json("/notes", {}, headers=key('""'), status=400)


def by_item_filter(Note):
    def mine(self, permission):
        return {"owner": authenticated_userid(self.request)}

    return acl_for(Note, item_filter=mine)


def by_row_rule(Note):
    def mine(cls, request, permission):
        return {"owner": authenticated_userid(request)}

    Note.row_rule = classmethod(mine)
    return acl_for(Note)


def by_item_acl(Note):
    entries = [(Allow, Authenticated, ("create", "update"))]
    return acl_for(Note, __acl__=entries, item_acl=lambda _, note: [(Allow, note.owner, "view")])


@pytest.mark.parametrize("rule", [by_row_rule, by_item_filter, by_item_acl])
def test_a_replay_hides_a_row_that_has_changed_hands(Note, make_api, rule):
    class Notes(ModelView):
        Model = Note

        @action("POST")
        def quote(self, **kwargs):
            return {"quoted": self.context.text}

    def configure(config, root):
        root.add("note", "notes", view=Notes, factory=rule(Note))
        service = Service("draft", "/draft", permission="create", factory=acl_for(Note))
        service.add_view("POST", lambda request: {"note": Note(**request.json).save()})
        config.add_service(service)

    api = make_api(configure, **SETTINGS)
    ann, mine = member(api, "ann"), {"text": SECRET, "owner": "ann"}
    url = ann.post_json("/notes", mine).json["_self"]
    writes = [
        lambda: ann.post_json("/notes", mine, headers=key("one"), status=201),
        lambda: ann.post_json("/notes", [mine, mine], headers=key("list"), status=201),
        lambda: ann.post_json("/notes?_format=csv", mine, headers=key("csv"), status=201),
        lambda: ann.post_json("/draft", mine, headers=key("service"), status=200),
        lambda: ann.patch_json(url, {"tags": ["a"]}, headers=key("patch"), status=(200, 404)),
        lambda: ann.post_json(f"{url}/quote", {}, headers=key("action"), status=(200, 404)),
    ]
    for write in writes:
        assert SECRET in write().text
        assert SECRET in write().text
    with transaction.manager:
        for note in Note.get_collection():
            note.update({"owner": "bob"})

    for write in writes:
        replay = write()
        assert SECRET not in replay.text
        assert {"Location", "ETag"}.isdisjoint(replay.headers)
    assert Note.get_collection(_count=True) == 6


@pytest.mark.local
def test_a_replay_hides_fields_and_collections_that_have_closed(Note, make_api):
    class Staff(CollectionACL):
        item_model = Note
        __acl__ = [(Allow, "g:user", ALL_PERMISSIONS), (Allow, Authenticated, "create")]

    api = make_api(
        lambda config, root: root.add("note", "notes", model=Note, factory=Staff), **SETTINGS
    )
    add_user(api, "ann", groups=["admin", "user"])
    ann = log_in(api, "ann")

    def regroup(*groups):
        with transaction.manager:
            user = model(api, "User").get_item(username="ann")
            user.groups = list(groups)
            user.save()

    def is_shown(name):
        headers = key(f'"{name}"')
        return SECRET in ann.post_json("/notes", {"text": SECRET}, headers=headers, status=201).text

    assert is_shown("as admin")
    regroup("user")
    assert not is_shown("as admin")
    assert is_shown("as user")
    regroup()
    assert not is_shown("as user")
    assert is_shown("may only create") and is_shown("may only create")
