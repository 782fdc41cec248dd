"""Migrations of `_unique_together`, `_indexes`, UUIDs and points."""

import pytest
import sqlalchemy as sa

from tests.migrations.support import DONE, model
from tests.sql.support import Raw

KNOWN = "0f8fad5b-d9cb-469f-a165-70867728950e"


def test_groups_are_added_and_dropped(project):
    def declare(*lines):
        link = "owner = eng.Relationship('Owner', uselist=False)"
        project.models(model("Owner") + model("Pet", link, "name = eng.StringField()", *lines))

    rex = {"owner": 1, "name": "Rex"}
    declare()
    api = project.serve()
    api.post_json("/owner", {"id": 1})
    api.post_json("/pet", [rex, rex, {"name": "Rex"}, {"name": "Rex"}])

    declare("_unique_together = [('owner', 'name')]")
    assert "name is unique, and several" in (line := project.harmless_refusal())
    assert "have 1, Rex" in line
    declare("_unique_together = [('owner', 'kind')]", "kind = eng.StringField(default='dog')")
    assert "have 1, dog" in project.harmless_refusal()

    declare()
    project.serve().delete("/pet/2")
    declare("_unique_together = [('owner', 'name')]", "_indexes = [('name', 'owner')]")
    assert len([line for line in project.migrate() if "name" in line and "owner" in line]) >= 2
    assert project.migrate() == [DONE]
    project.serve().post_json("/pet", rex, status=409)

    declare("_indexes = [('owner', 'name')]")
    lines = project.migrate()
    assert [line.split()[0] for line in lines].count("Drop") == 2
    assert any(line.startswith(("Add an index", "Create", "Build")) for line in lines)
    assert project.migrate() == [DONE]
    project.serve().post_json("/pet", rex, status=201)


def test_text_becomes_a_uuid_and_back(project):
    project.item("code = eng.StringField()")
    api = project.serve()
    good, bad = (api.post_json("/items", {"code": c}).json["id"] for c in (KNOWN, "x"))
    project.item("code = eng.UUIDField()")
    assert "'x' is not a UUID" in project.harmless_refusal()
    project.item("code = eng.StringField()")
    project.serve().delete(f"/items/{bad}")
    for kind in ("UUIDField", "StringField"):
        project.item(f"code = eng.{kind}()", "other = eng.UUIDField(default=uuid.uuid4)")
        project.migrate()
        assert project.migrate() == [DONE]
        (row,) = project.serve().get(f"/items?code__exact={KNOWN}").json["data"]
        assert (row["id"], row["code"], len(row["other"])) == (good, KNOWN, 36)


@pytest.mark.databases("sqlite", "postgres")
def test_existing_uuid_columns_are_served_as_they_are(project):
    raw = Raw(sa.make_url(project.settings["sqlalchemy.url"]))
    type_, made = ("text", f"'{KNOWN}'") if raw.sqlite else ("uuid", "gen_random_uuid()")
    raw(
        f"CREATE TABLE thing (id {type_} PRIMARY KEY DEFAULT {made}, a {type_}, b {type_})",
        f"INSERT INTO thing VALUES ('{KNOWN[:-1]}0', '{KNOWN}', '{KNOWN}')",
    )
    raw.close()
    key = f'id = eng.UUIDField(primary_key=True, server_default=sa.text("{made}"))'
    fields = ("a = eng.UUIDField()", "b = eng.StringField()")
    project.models("import sqlalchemy as sa\n" + model("Thing", *fields, key=key))
    api = project.serve()
    assert api.get(f"/thing?a={KNOWN}").json["data"][0]["b"] == KNOWN
    assert len(api.post_json("/thing", {}).json["id"]) == 36
    assert project.migrate() == [DONE]


def test_text_and_dicts_become_points(project):
    paris = {"lat": 48.85, "lon": 2.35}
    project.item("a = eng.StringField()", "b = eng.DictField()")
    api = project.serve()
    api.post_json("/items", {"a": "48.85, 2.35", "b": paris})
    bad = api.post_json("/items", {"b": {"lat": 91, "lon": 0}}).json["id"]
    points = [f"{name} = eng.GeoPointField()" for name in "ab"]
    points += ["c = eng.GeoPointField(default='48.85,2.35')"]
    project.item(*points)
    assert "lat must be from -90 to 90" in project.harmless_refusal()
    project.item("a = eng.StringField()", "b = eng.DictField()")
    project.serve().delete(f"/items/{bad}")
    project.item(*points, "d = eng.ListField(item_type=eng.GeoPointField)")
    project.migrate()
    assert project.migrate() == [DONE]
    query = "&".join(f"{name}__near=48.85,2.35,0" for name in "abc")
    (row,) = project.serve().get(f"/items?{query}").json["data"]
    assert [row[name] for name in "abcd"] == [paris, paris, paris, []]
