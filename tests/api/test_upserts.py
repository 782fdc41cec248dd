"""`_upsert` and `Prefer: return=minimal`."""

import json
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from threading import Barrier

import pytest
from webtest import TestApp

from nefertari import events
from nefertari.view import BaseView, ModelView

MINIMAL = {"Prefer": "return=minimal"}
UPSERT = "/cities?_upsert=code"


def declare(eng):
    class Country(eng.BaseDocument):
        name = eng.StringField(primary_key=True)
        cities = eng.Relationship(document="City", backref_name="country")

    class City(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        code = eng.StringField(unique=True)
        name = eng.StringField(required=True)
        size = eng.IntegerField(default=1, min_value=0)
        area = eng.DecimalField()
        tags = eng.ListField(item_type=eng.StringField)
        secret = eng.StringField(unique=True, hidden=True)

    return Country, City


def serve(make_api, eng, more=lambda config, root, City: None):
    Country, City = declare(eng)

    def configure(config, root):
        root.add("country", "countries", model=Country).add("city", "cities", model=City)
        root.add("city", "cities", model=City)
        more(config, root, City)

    return make_api(configure)


def listed(api, *names):
    rows = api.get("/cities?_sort=id&_limit=100").json["data"]
    return [tuple(row[name] for name in names) for row in rows]


def faults(reply):
    return [error["name"] for error in reply.json["errors"]]


def test_an_item_is_created_then_updated(eng, make_api):
    api = serve(make_api, eng)
    made = api.post_json(UPSERT, {"code": "osl", "name": "Oslo", "tags": ["a"]}, status=201)
    changed = api.post_json(UPSERT, {"code": "osl", "size": 7, "tags": ["b"]}, status=200)
    assert changed.json == {**made.json, "size": 7, "tags": ["a", "b"]}
    assert changed.headers["Location"] == made.headers["Location"]
    assert changed.headers["ETag"] == api.get("/cities/1").headers["ETag"]

    patch = {"content_type": "application/merge-patch+json"}
    assert api.post(UPSERT, '{"code": "osl", "tags": ["c"]}', **patch).json["tags"] == ["c"]
    assert api.post(UPSERT, {"code": "osl", "size": "8"}, status=200).json["size"] == 8
    api.post_json(UPSERT, {"code": "osl"}, headers={"If-Match": made.headers["ETag"]}, status=412)
    api.post_json("/cities?_upsert=id", {"id": "1", "size": 9}, status=200)
    api.post_json("/cities?_upsert=id", {"name": "No key"}, status=201)
    assert listed(api, "name", "size") == [("Oslo", 9), ("No key", 1)]

    for name in ("Norway", "Côte d'Ivoire ?%2F#"):
        for status in (201, 200):
            api.post_json("/countries?_upsert=name", {"name": name}, status=status)


def test_an_array_is_upserted_in_order(eng, make_api):
    api = serve(make_api, eng)
    api.post_json("/cities", {"code": "a", "name": "A"})
    digits = "1234567890.123456789012345"
    items = [
        {"code": "b", "name": "B"},
        {"code": "a", "size": 2, "area": "DIGITS"},
        {"code": "b", "size": 3},
    ]
    body = json.dumps(items).replace('"DIGITS"', digits)
    reply = json.loads(api.post(UPSERT, body, status=201).text, parse_float=Decimal)
    assert [reply[name] for name in ("count", "created", "updated")] == [3, 1, 2]
    assert [(row["id"], row["size"]) for row in reply["data"]] == [(2, 1), (1, 2), (2, 3)]
    assert reply["data"][1]["area"] == Decimal(digits)
    again = api.post_json(UPSERT, [{"code": "a", "size": 4}], headers=MINIMAL, status=200)
    assert again.json == {"count": 1, "created": 0, "updated": 1}

    bad = [{"code": "a", "size": 5}, {"code": "b", "size": -1}, {"name": "C"}, {"code": "d"}, 7]
    assert faults(api.post_json(UPSERT, bad, status=400)) == ["1.size", "2.code", "3.name", "4"]
    taken = [{"code": "a", "secret": "s"}, {"code": "b", "secret": "s"}]
    assert faults(api.post_json(UPSERT, taken, status=409)) == ["1.secret"]
    assert listed(api, "code", "size") == [("a", 4), ("b", 3)]


def test_bad_upserts_are_refused(eng, make_api):
    def more(config, root, City):
        view = type("Inbox", (ModelView,), {"update": None})
        root.add("note", "notes", model=City, view=view)
        root.add("capital", model=City)

    api = serve(make_api, eng, more)
    item = {"code": "a", "name": "A", "secret": "s"}
    for query in ("name", "secret", "nothing", "", "code,id", "code&_upsert=id", "country"):
        assert faults(api.post_json(f"/cities?_upsert={query}", item, status=400)) == ["_upsert"]
    for url in ("/notes", "/capital"):
        assert faults(api.post_json(f"{url}?_upsert=code", item, status=400)) == ["_upsert"]
    for value in (None, 5, [], {"a": 1}, "\0"):
        assert faults(api.post_json(UPSERT, {**item, "code": value}, status=400)) == ["code"]
    assert faults(api.patch_json(UPSERT, {"size": 1}, status=400)) == ["_upsert"]
    foreign = {"Origin": "https://elsewhere.example"}
    api.post(UPSERT, json.dumps(item), headers=foreign, content_type="text/plain", status=403)
    assert listed(api, "id") == []


def test_a_url_matches_only_the_rows_that_it_serves(eng, make_api):
    def more(config, root, City):
        view = type("Large", (ModelView,), {"get_filters": lambda self: {"size__gt": 5}})
        root.add("metropolis", "metropolises", model=City, view=view)

    api = serve(make_api, eng, more)
    api.post_json("/countries", [{"name": "no"}, {"name": "se"}])
    item = {"code": "a", "name": "A"}
    for status in (201, 200):
        reply = api.post_json("/countries/no/cities?_upsert=code", item, status=status)
        assert reply.json["country"] == "no"
    for body in ({**item, "name": "B"}, [{**item, "name": "B"}]):
        api.post_json("/countries/se/cities?_upsert=code", body, headers=MINIMAL, status=409)
        api.post_json("/countries/dk/cities?_upsert=code", body, headers=MINIMAL, status=404)
        api.post_json("/metropolises?_upsert=code", body, headers=MINIMAL, status=409)
    assert listed(api, "name", "country") == [("A", "no")]


def test_events_and_steps_are_those_of_the_single_requests(eng, make_api):
    seen = []

    def more(config, root, City):
        class ByCode(ModelView):
            def get_item(self):
                return City.get_item(code=self.request.matchdict["id"])

            def perform_update(self, item, values):
                return super().perform_update(item, {**values, "size": item.size + 1})

        class ByHand(BaseView):
            def create(self):
                return City(**self._json_params).save()

            def update(self, id):
                return City.get_item(id=id).update({"name": "By hand"})

        def note(event):
            name = event.instance and event.instance.name
            seen.append((type(event).__name__, event.request.method, name))

        root.add("town", "towns", model=City, view=ByCode)
        root.add("place", "places", model=City, view=ByHand)
        kinds = [events.BeforeCreate, events.AfterCreate, events.BeforeUpdate, events.AfterUpdate]
        config.subscribe_to_events(note, kinds, model=City)
        config.add_field_processors([lambda **kw: kw["new_value"].title()], City, "name")

    api = serve(make_api, eng, more)
    items = [{"code": "2", "name": "old"}, {"code": "2", "name": "new"}]
    api.post_json(UPSERT, items, headers=MINIMAL)
    assert seen == [
        ("BeforeCreate", "POST", None),
        ("AfterCreate", "POST", None),
        ("BeforeUpdate", "PATCH", "Old"),
        ("AfterUpdate", "PATCH", "New"),
    ]
    # The first row's key is the code of the second, and the other way round.
    api.post_json("/towns?_upsert=code", [{"code": "1", "name": "other"}, {"code": "2"}])
    api.post_json("/places?_upsert=code", {"code": "1"}, status=200)
    assert listed(api, "name", "size") == [("New", 2), ("By hand", 1)]


@pytest.mark.parametrize("as_array", [False, True])
def test_simultaneous_upserts_make_one_row(eng, make_api, as_array):
    api, writers = serve(make_api, eng), 4
    start = Barrier(writers)

    def upsert(number):
        client, statuses = TestApp(api.app), []
        for code in "abc":
            item = {"code": code, "name": f"N{number}"}
            start.wait(30)
            body = [item] if as_array else item
            statuses.append(client.post_json(UPSERT, body, headers=MINIMAL, status="*").status_code)
        return statuses

    with ThreadPoolExecutor(writers) as pool:
        for statuses in zip(*pool.map(upsert, range(writers)), strict=True):
            assert sorted(statuses) == [200, 200, 200, 201]
    assert sorted(listed(api, "code")) == [("a",), ("b",), ("c",)]


@pytest.mark.local
def test_a_minimal_response_repeats_nothing(eng, make_api):
    api = serve(make_api, eng)
    identity = {"_type": "City", "_pk": "1", "_self": "http://localhost/cities/1"}
    for send, url, body, status, expected in [
        (api.post_json, "/cities", {"code": "a", "name": "A"}, 201, identity),
        (api.post_json, UPSERT, {"code": "a"}, 200, identity),
        (api.patch_json, "/cities/1", {"size": 2}, 200, identity),
        (api.put_json, "/cities/1", {"name": "B"}, 200, identity),
        (api.post_json, "/cities", [{"name": "C"}, {"name": "D"}], 201, {"count": 2}),
    ]:
        reply = send(url, body, headers=MINIMAL, status=status)
        assert (reply.json, reply.headers["Preference-Applied"]) == (expected, "return=minimal")
    tag = api.patch_json("/cities/1", {}, headers=MINIMAL).headers["ETag"]
    api.patch_json("/cities/1", {"size": 3}, headers={"If-Match": tag}, status=200)
    for prefer, is_applied in [
        ('respond-async, RETURN = "minimal"; x=1', True),
        ("return=representation, return=minimal", False),
        ('x="a, return=minimal"', False),
        ("return=minimalist", False),
    ]:
        reply = api.patch_json("/cities/1", {}, headers={"Prefer": prefer})
        assert ("Preference-Applied" in reply.headers) == ("name" not in reply.json) == is_applied
    assert "name" in api.get("/cities/1", headers=MINIMAL).json
    refused = api.post_json("/cities", {}, headers=MINIMAL, status=400)
    assert faults(refused) == ["name"] and "Preference-Applied" not in refused.headers
