"""An array that is written as a whole gives what its items would give one by one."""

import datetime as dt
import random

import pytest
from pyramid.events import NewRequest

from nefertari import events
from nefertari.errors import TransientError
from nefertari.query import Query
from nefertari.search import _service
from nefertari.search._backoff import FailureTracker
from nefertari.view import ModelView, _bulk_create
from tests.api.test_upserts import MINIMAL
from tests.auth.support import SETTINGS, admin, declare_user
from tests.auth.test_no_inference import body_of

GOOD = {
    "name": ["Oslo", "Bodø", "50%s"],
    "size": [1, "2", None],
    "area": [1.5, "1.50", None],
    "founded": ["2024-03-01T10:00:00.123456Z", "2024-03-01T10:00:00Z", None],
    "holidays": [["2024-05-17"], ["2024-12-24", "2024-05-17"]],
    "noon": ["12:00:01.5", None],
    "offset": [3600, -1.5, None],
    "seal": ["AAEC", "", None],
    "height": [0.1, 2, None],
    "is_capital": [True, "no"],
    "tags": [["a"], ["-a", "b"], [], None],
    "details": [{"a": 1}, {"a": True}, {"-a": None, "b": {"c": 1}}, None],
    "country": ["no", "se"],
    "secret": ["s"],
    "_type": ["Anything"],
}
BAD = [{"name": None}, {"size": -1}, {"country": "dk"}, {"unknown": 1}, {"id": 1}, {"code": "a"}]


@pytest.fixture
def views(monkeypatch):
    """Counts the items that got a view of their own."""
    made, write = [], _bulk_create._write_one
    monkeypatch.setattr(_bulk_create, "_write_one", lambda *a: made.append(1) or write(*a))
    return made


def declare_twins(eng):
    class Country(eng.ESBaseDocument):
        code = eng.StringField(primary_key=True)

    def twin(name):
        class Fields:
            id = eng.IntegerField(primary_key=True)
            code = eng.StringField(unique=True)
            name = eng.StringField(required=True)
            size = eng.IntegerField(default=7, min_value=0)
            area = eng.DecimalField(scale=2)
            founded = eng.DateTimeField()
            holidays = eng.ListField(item_type=eng.DateField)
            noon = eng.TimeField()
            offset = eng.IntervalField()
            seal = eng.BinaryField()
            height = eng.FloatField(name="height%")
            is_capital = eng.BooleanField()
            tags = eng.ListField(item_type=eng.StringField, default=list)
            details = eng.DictField()
            secret = eng.StringField(hidden=True)
            state = eng.StringField(default="new", onupdate="changed")

        link = eng.Relationship(
            document="Country", uselist=False, backref_name=name.lower(), backref_uselist=True
        )
        return type(eng.ESBaseDocument)(name, (Fields, eng.ESBaseDocument), {"country": link})

    return Country, twin("Whole"), twin("Each")


def test_both_ways_give_the_same_rows_answers_and_index(eng, make_api, views):
    Country, Whole, Each = declare_twins(eng)

    class OneByOne(ModelView):
        def perform_create(self, values):
            return super().perform_create(values)

    def configure(config, root):
        root.add("country", "countries", model=Country)
        root.add("whole", "wholes", model=Whole)
        root.add("each", "eachs", model=Each, view=OneByOne)

    api, pick = make_api(configure, **{"nefertari.defaults": "1.1"}), random.Random(1)
    api.post_json("/countries", [{"code": "no"}, {"code": "se"}])
    keys, were_whole = iter(range(1, 1000)), 0

    def an_item(code):
        item = {name: pick.choice(values) for name, values in GOOD.items() if pick.random() < 0.5}
        return {"name": "N", **item, "code": code, "id": next(keys)}

    def same(send):
        whole, each = (str(body_of(send(name))).lower() for name in ("whole", "each"))
        assert whole.replace("whole", "each") == each

    for turn in range(24):
        is_upsert = turn % 4 > 0
        codes = pick.sample("abcdefgh", 4) if is_upsert else [f"{turn}.{n}" for n in range(3)]
        items = [*map(an_item, codes)]
        if turn % 3 == 2:
            items[2].update(BAD[turn // 3 % len(BAD)])
        options = {"status": "*", "headers": pick.choice([{}, MINIMAL])}
        if pick.random() < 0.3:
            options["content_type"] = "application/merge-patch+json"

        def post(name, items=items, options=options, query="?_upsert=code" * is_upsert):
            nonlocal were_whole
            views.clear()
            reply = api.post_json(f"/{name}s{query}", items, **options)
            were_whole += not views
            return reply

        same(post)
        if turn % 6 == 5:
            same(lambda name: api.get(f"/{name}s?_sort=id&_limit=100&_fields=-_score"))
            for country in api.get("/countries").json["data"]:
                assert country["whole"] == country["each"]
    assert 16 <= were_whole < 24


def test_generated_keys_follow_the_items(eng, make_api, views):
    class Note(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        text = eng.StringField()
        added = eng.DateTimeField(default=dt.datetime.now)

    api = make_api({"note/notes": Note}, **{"nefertari.max_row_size": "500"})
    api.post_json("/notes", [{"id": 10}, {"id": 20}], status=201)
    notes = api.post_json("/notes", [{"text": str(n)} for n in range(1100)]).json["data"]
    assert [(note["id"], note["text"]) for note in notes] == [(21 + n, str(n)) for n in range(1100)]
    assert notes[0]["added"] and api.get("/notes?_count").json["data"] == 1102
    assert not views
    for item, name in [({"text": "x" * 500}, "1.text"), ({"id": 2**31 - 1}, "1.id")]:
        items = [{"id": 5}, {"id": 6, **item}]
        assert api.post_json("/notes", items, status=400).json["errors"][0]["name"] == name


def test_the_apps_code_sees_each_item(eng, make_api, database):
    seen, hooks, models = [], {}, {}

    def note(*args, **kwargs):
        seen.append(1)

    def passing(method, base=eng.BaseDocument):
        def call(self, /, *args, **kwargs):
            note()
            return getattr(base, method)(self, *args, **kwargs)

        return {method: call}

    def declare(name, members=(), **options):
        fields = {"id": eng.IntegerField(primary_key=True), "text": eng.StringField(**options)}
        models[name] = type(eng.BaseDocument)(name, (eng.BaseDocument,), fields | dict(members))
        return models[name]

    for method in ("save", "__init__", "__setattr__"):
        declare(f"With{method.strip('_')}", passing(method))
    declare("Ruled", {"row_rule": classmethod(note)})
    declare("Validated", validation=note)
    declare("Counted", {"number": eng.IntegerField(default=lambda: note() or 1)})
    declare("Heard"), declare("Processed"), declare("Viewed")
    if database.name == "mongodb":
        declare("Cleaned", {"clean": note})
    else:
        from sqlalchemy import event, orm

        declare("Checked", {"check": orm.validates("text")(lambda *args: note() or args[2])})
        event.listen(declare("Inserted"), "before_insert", note)
        event.listen(declare("Made"), "init", note)
        event.listen(declare("Assigned").text, "set", note)
    hooks["Viewed"] = type("View", (ModelView,), passing("perform_create", ModelView))
    updated = declare("Updated", passing("update"))
    declare("Requested")

    def configure(config, root):
        for name, model in models.items():
            root.add(name, f"{name}s", model=model, view=hooks.get(name))
        config.add_subscriber(note, events.AfterCreate, model=models["Heard"])
        config.add_field_processors([note], models["Processed"], "text")
        config.add_subscriber(lambda e: e.request.method == "PATCH" and note(), NewRequest)

    api = make_api(configure)
    items = [{"id": key, "text": "a"} for key in (1, 2, 3)]
    for name in models:
        is_update = name in (updated.__name__, "Requested")
        for query in ("", "?_upsert=id")[: 1 + is_update]:
            seen.clear()
            api.post_json(f"/{name}s{query}", items, headers=MINIMAL)
        assert len(seen) >= 3, name


@pytest.mark.local
def test_a_load_waits_for_an_index_that_is_far_behind(eng, make_api, monkeypatch):
    class Note(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)

    monkeypatch.setattr(_service, "_LARGE_BACKLOG", 150)
    api = make_api({"note/notes": Note}, **{"search.wait": "60"})
    api.post_json("/notes", [{}] * 200, headers=MINIMAL)
    runtime, schema = api.nefertari.search.runtime, Note.__schema__
    assert runtime.generations.current(schema).index.search(Query(limit=0)).total == 200


def test_a_busy_database_is_logged_only_if_it_stays_busy(caplog):
    failures = FailureTracker()
    for attempts, warnings in [(2, 0), (10, 1)]:
        for _ in range(attempts):
            failures.failed("acknowledge", TransientError())
        failures.succeeded("acknowledge")
        assert [record.levelname for record in caplog.records].count("WARNING") == warnings


def test_a_login_and_an_idempotency_key_do_not_slow_a_load(eng, make_api, views):
    declare_user(eng)
    Country, City, _ = declare_twins(eng)
    root = admin(make_api({"country/countries": Country, "city/cities": City}, **SETTINGS))
    root.post_json("/countries", [{"code": "no"}])
    for key, status in [("a", 201), ("a", 201), ("b", 200)]:
        items, headers = [{"code": "a", "name": key, "country": "no"}], {"Idempotency-Key": key}
        root.post_json("/cities?_upsert=code", items, headers=headers | MINIMAL, status=status)
    assert not views and root.get("/cities").json["data"][0]["name"] == "b"


def test_an_odd_item_slows_only_its_neighbours(eng, make_api, views):
    Country, City, _ = declare_twins(eng)
    api = make_api({"country/countries": Country, "city/cities": City})
    items = [{"code": str(n), "name": str(n)} for n in range(200)]
    bad = [{**item, "size": -(n in (70, 199))} for n, item in enumerate(items)]
    errors = api.post_json("/cities", bad, status=400).json["errors"]
    assert [error["name"] for error in errors] == ["70.size", "199.size"]
    items[150]["code"] = items[21]["code"] = "20"
    assert api.post_json("/cities", items, status=409).json["errors"][0]["name"] == "21.code"
    reply = api.post_json("/cities?_upsert=code", items).json
    assert (reply["created"], reply["updated"]) == (198, 2)
    assert [row["name"] for row in reply["data"]] == [item["name"] for item in items]
    assert api.get("/cities?code__exact=20").json["data"][0]["name"] == "150"
    assert len(views) <= 4 * 8
