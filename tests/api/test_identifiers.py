"""UUID and email fields, and groups of fields that are unique together."""

import uuid

import pytest
from pyramid.exceptions import ConfigurationError

KNOWN = "0f8fad5b-d9cb-469f-a165-70867728950e"


def names_in(response):
    return [error["name"] for error in response.json["errors"]]


def test_uuids_and_addresses(eng, make_api):
    class Team(eng.ESBaseDocument):
        __tablename__ = "teams"
        id = eng.UUIDField(primary_key=True)
        members = eng.Relationship("Member", backref_name="team")
        rivals = eng.Relationship("Team")

    class Member(eng.ESBaseDocument):
        __tablename__ = "members"
        _nested_relationships = ["team"]
        id = eng.UUIDField(primary_key=True)
        team_id = eng.ForeignKeyField(ref_document="Team", ref_column="teams.id")
        badge = eng.UUIDField(unique=True)
        keys = eng.ListField(item_type=eng.UUIDField)
        email = eng.EmailField(unique=True)

    api = make_api({"team/teams": Team, "member/members": Member})
    made = api.post_json("/teams", {})
    first = made.json["id"]
    assert uuid.UUID(first).version == 4 and made.location.endswith(f"/teams/{first}")
    assert api.post_json("/teams", {"id": None}).json["id"] != first
    body = {"id": KNOWN.upper().replace("-", ""), "rivals": [first]}
    assert api.post_json("/teams", body).json["rivals"] == [first]
    assert api.get(f"/teams/{KNOWN.upper()}").json["id"] == KNOWN
    api.post_json("/teams", {"id": KNOWN}, status=409)
    api.get("/teams/nonsense", status=404)

    rows = [{"team": KNOWN, "email": f"m{n}@example.org", "keys": [first]} for n in range(40)]
    keys = sorted(row["id"] for row in api.post_json("/members", rows).json["data"])
    assert api.get(f"/teams/{KNOWN}").json["members"] == keys and len(set(keys)) == 40
    ann = {"badge": KNOWN, "email": " Ann.Lee@Example.ORG "}
    assert api.post_json("/members?_upsert=badge", ann).json["email"] == "Ann.Lee@example.org"
    api.post_json("/members?_upsert=email", [{**ann, "team": first}])
    assert names_in(api.post_json("/members", {"badge": KNOWN}, status=409)) == ["badge"]
    for query, total in {
        f"team={KNOWN}": 40,
        f"team.id={first}": 1,
        f"keys={first.upper()}": 40,
        f"id__in={','.join(keys)}": 40,
        f"id__gt={keys[9]}&team={KNOWN}": 30,
        f"q=badge:{KNOWN}": 1,
        "email=Ann.Lee@EXAMPLE.org": 1,
        "email=example.org": 0,
        "_search=ann+lee": 1,
    }.items():
        assert api.get(f"/members?{query}").json["total"] == total, query
    page = api.get(f"/members?team={KNOWN}&_sort=id&_limit=30&_cursor=&_facets=team").json
    rest = api.get(page["next"]).json
    assert [row["id"] for row in page["data"] + rest["data"]] == keys
    assert page["facets"]["team"] == [{"value": KNOWN, "count": 40}, {"value": first, "count": 1}]
    assert f"{KNOWN},Ann.Lee@" in api.get("/members?_format=csv&_fields=email,badge").text
    assert Member.get_item(badge=KNOWN).team.id == uuid.UUID(first)

    for bad in (5, "", KNOWN[:-1], KNOWN + "\n", KNOWN.replace("-", "", 1), [KNOWN], "٠" * 32):
        assert names_in(api.post_json("/members", {"badge": bad}, status=400)) == ["badge"]
    assert names_in(api.get("/members?badge=x", status=400)) == ["badge"]
    for bad in (5, "", "ann", "a@b", "a b@c.de", "a@b@c.de", "A <a@b.de>", "a@b..de", "a@b.de,c"):
        assert names_in(api.post_json("/members", {"email": bad}, status=400)) == ["email"]
        assert names_in(api.post_json("/members", [{"email": bad}], status=400))
    assert api.delete(f"/teams/{KNOWN}").status_int == 200
    described = api.get("/openapi.json").json["components"]["schemas"]["Member"]["properties"]
    assert (described["id"]["format"], described["email"]["format"]) == ("uuid", "email")


def test_unique_together(eng, make_api):
    class Hall(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)
        seats = eng.Relationship("Seat", backref_name="hall")

    class Seat(eng.ESBaseDocument):
        _unique_together = [("number", "hall"), ("label", "sold")]
        _indexes = [("hall", "label"), ("label",), ("id",)]
        id = eng.IntegerField(primary_key=True)
        hall_id = eng.ForeignKeyField(ref_document="Hall")
        number = eng.IntegerField()
        label = eng.StringField()
        sold = eng.DateTimeField()

    api = make_api({"hall/halls": Hall, "seat/seats": Seat})
    api.post_json("/halls", [{"id": 1}, {"id": 2}])
    places = [(1, 1), (1, 2), (2, 1), (None, 1), (None, 1), (1, None), (1, None)]
    seats = [{"id": n, "hall": h, "number": k} for n, (h, k) in enumerate(places, 1)]
    api.post_json("/seats", seats)
    for send, url, body in (
        (api.post_json, "/seats", {"hall": 1, "number": 2}),
        (api.post_json, "/seats", {"hall_id": 1, "number": 2}),
        (api.post_json, "/seats", [{"hall": 2, "number": 7}] * 2),
        (api.post_json, "/seats?_upsert=id", [{"id": 2, "number": 1}, {"id": 1, "number": 2}]),
        (api.patch_json, "/seats/3", {"hall": 1}),
        (api.patch_json, "/seats?hall=1", {"number": 9}),
        (api.patch_json, "/halls/2", {"seats": [3, 4]}),
    ):
        refusal = send(url, body, status=409)
        assert "the same number and hall" in refusal.text, url
        assert [name.rpartition(".")[2] for name in names_in(refusal)] == ["number", "hall"], url
    assert [(s["hall"], s["number"]) for s in api.get("/seats?_sort=id").json["data"]] == places
    for fraction, status in (("000001", 201), ("000002", 201), ("000002", 409)):
        body = {"label": "a", "sold": f"2024-01-01T00:00:00.{fraction}Z"}
        api.post_json("/seats", body, status=status)
    api.delete("/halls/1")


@pytest.mark.databases("sqlite", "mongodb")
@pytest.mark.parametrize("attribute", ["_unique_together", "_indexes"])
def test_bad_groups_stop_start_up(eng, store, attribute):
    for groups, message in (
        ([("nmae", "id")], "names nmae, which is not a field: did you mean name?"),
        (["name", "id"], "must be a list of tuples of field names, such as [('name', 'id')]"),
        ([()], "must be a list of tuples"),
        ([("name", "name")], "names one field twice"),
        ([("name", "tags")], "names tags, which holds a list"),
        ([("name", "extra")], "names extra, which has values that cannot be compared"),
    ):
        eng.catalog.clear()
        fields = {"name": eng.StringField(), "tags": eng.ListField(), "extra": eng.DictField()}
        fields.update({"id": eng.IdField(primary_key=True), attribute: groups})
        type(eng.BaseDocument)("Thing", (eng.BaseDocument,), fields)
        with pytest.raises(ConfigurationError) as error:
            store()
        assert str(error.value).startswith(f"Thing.{attribute} {message}")
