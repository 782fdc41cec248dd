"""Users and rules whose keys are UUIDs."""

import pytest

from tests.auth.support import acl_for, declare_user, member


@pytest.mark.databases("sqlite", "mongodb")
@pytest.mark.indexes("embedded")
def test_a_uuid_names_the_caller_in_logins_and_rules(eng, secured):
    user = declare_user(
        eng,
        id=eng.UUIDField(primary_key=True),
        username=eng.StringField(required=True, unique=True),
    )

    class Note(eng.ESBaseDocument):
        _auth_fields = ["id", "title", "owner"]
        _unique_together = [("owner", "title")]
        id = eng.UUIDField(primary_key=True)
        title = eng.StringField()
        owner = eng.Relationship("User", uselist=False)

        @classmethod
        def row_rule(cls, request, permission):
            return {"owner": request.user}

    def configure(config, root):
        root.add("user", "users", model=user, factory=acl_for(user))
        root.add("note", "notes", model=Note, factory=acl_for(Note))

    api = secured(configure, **{"nefertari.defaults": "1.1"})
    ann, bob = member(api, "ann"), member(api, "bob")
    note = ann.post_json("/notes", {"title": "a"}).json
    assert note["owner"] == ann.get("/users/self").json["_pk"]
    ann.post_json("/notes", {"title": "a"}, status=409)
    bob.post_json("/notes", {"title": "a"}, status=201)
    bob.get(f"/notes/{note['id']}", status=404)
    assert [row["id"] for row in ann.get("/notes").json["data"]] == [note["id"]]
