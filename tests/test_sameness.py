"""Every pair of database and index gives the oracle's answers, and so each other's.

For a longer run: NEFERTARI_SEEDS=1,2,3 NEFERTARI_ROUNDS=40 pytest tests/test_sameness.py
"""

import json
import os
import re
from collections import Counter
from decimal import Decimal
from urllib.parse import quote, urlencode

import pytest

from tests.support.oracle_places import PlaceOracle, PlaceScenario
from tests.support.scenarios import STATES, Request

SEEDS = [int(seed) for seed in os.environ.get("NEFERTARI_SEEDS", "0").split(",")]
ROUNDS = int(os.environ.get("NEFERTARI_ROUNDS", "6"))
READS = 25


@pytest.fixture
def start(eng, make_api):
    class Owner(eng.ESBaseDocument):
        id = eng.StringField(primary_key=True)
        name = eng.StringField()
        thing_count = eng.CountField("things")

    class Values:
        details = eng.DictField(index=True)
        fan_count = eng.CountField("fans")
        name = eng.StringField()
        note = eng.TextField()
        state = eng.ChoiceField(choices=STATES)
        count = eng.BigIntegerField()
        ratio = eng.FloatField()
        price = eng.DecimalField()
        took = eng.IntervalField()
        done = eng.BooleanField()
        at = eng.DateTimeField()
        day = eng.DateField()
        opens = eng.TimeField()
        spot = eng.GeoPointField()
        tags = eng.ListField(item_type=eng.StringField)
        sizes = eng.ListField(item_type=eng.IntegerField)

    class Thing(Values, eng.ESBaseDocument):
        id = eng.StringField(primary_key=True)
        owner = eng.Relationship(
            document="Owner", uselist=False, backref_name="things", backref_uselist=True
        )
        fans = eng.Relationship(document="Owner", backref_name="liked", backref_uselist=True)
        _nested_relationships = ["owner"]

    class Plain(Values, eng.BaseDocument):
        id = eng.BigIntegerField(primary_key=True)
        owner = eng.Relationship(document="Owner", uselist=False)
        fans = eng.Relationship(document="Owner", backref_name="plains", backref_uselist=True)

    models = {"owner/owners": Owner, "thing/things": Thing, "plain/plains": Plain}
    # A read that gave up waiting for the index on a busy machine would differ for no fault.
    settings = {"nefertari.dates": "iso", "search.wait": "60"}
    return lambda **more: make_api(models, **settings, **more)


def url_of(request):
    key = "" if request.key is None else "/" + quote(str(request.key))
    return f"/{request.collection}{key}?{urlencode(request.params)}"


def send(api, method, url, body=None):
    content = b"" if body is None else json.dumps(body).encode()
    reply = api.request(
        url, method=method, body=content, content_type="application/json", expect_errors=True
    )
    return reply.status_code, json.loads(reply.text, parse_float=Decimal)


def fields_of(document):
    return {
        name: fields_of(value) if isinstance(value, dict) else value
        for name, value in document.items()
        if not name.startswith("_")
    }


def answer(api, request):
    """The status, and the part of the body that the oracle gives too."""
    status, body = send(api, request.method, url_of(request), request.body)
    if status != 200 or (request.method == "DELETE" and request.key is not None):
        return status, None
    if request.key is not None:
        return status, fields_of(body)
    if request.method != "GET":
        return status, int(re.search(r"\d+", body["message"])[0])
    if "total" not in body:
        return status, body
    total, documents = body["total"], body["data"]
    while body.get("next"):
        _, body = send(api, "GET", body["next"])
        assert body["total"] == total
        documents += body["data"]
    return status, {"total": total, "data": [fields_of(document) for document in documents]}


def first_difference(found, expected, place=""):
    if isinstance(found, dict) and isinstance(expected, dict) and found.keys() == expected.keys():
        pairs = [(name, found[name], expected[name]) for name in expected]
    elif isinstance(found, list | tuple) and len(found) == len(expected or ()):
        pairs = zip(range(len(found)), found, expected, strict=True)
    else:
        return f"{place}: {found!r:.500} instead of {expected!r:.500}"
    return next(first_difference(a, b, f"{place}/{name}") for name, a, b in pairs if b != a)


@pytest.mark.all_pairs
@pytest.mark.timeout(ROUNDS * 30)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_answer_is_the_oracles(start, seed):
    api, oracle, outcomes, differences = start(), PlaceOracle(), Counter(), []
    for request in PlaceScenario(seed).requests(ROUNDS, READS):
        expected, found = oracle.answer(*request), answer(api, request)
        status, body = expected
        outcomes["rows" if isinstance(body, dict) and body.get("data") else status] += 1
        if expected != found:
            where = f"{request.method} {url_of(request):.1500} {request.body or ''!r:.500}"
            differences.append(f"{where}\n  {first_difference(found, expected)}")
            if request.method != "GET":
                break  # the rows differ from here on
    if differences:
        pytest.fail("\n".join(differences[:10]), pytrace=False)
    assert outcomes["rows"] > outcomes.total() / 4, "too few requests found anything to compare"


@pytest.mark.timeout(ROUNDS * 30)
@pytest.mark.parametrize("seed", SEEDS)
def test_so_is_every_answer_with_pending_rows_merged_in(start, seed):
    api = start(**{"search.indexer": "off", "search.merge_limit": "50"})
    oracle, scenario = PlaceOracle(), PlaceScenario(seed)
    outbox = api.nefertari.store.outbox

    def compare(request):
        expected, found = oracle.answer(*request), answer(api, request)
        assert expected == found, f"{url_of(request):.1500}\n{first_difference(found, expected)}"

    def change_things():
        keys = {scenario.key("things") for _ in range(20)}
        api.nefertari.search.wait()
        for key in sorted(keys):
            # A link would change an owner, whose documents only the indexer can find.
            row = {n: v for n, v in scenario.row(key).items() if n not in ("owner", "fans")}
            compare(Request("POST", "things", body=row))
            compare(Request("PATCH", "things", key, body=row))

    for request in scenario.requests(rounds=0, reads=0):
        compare(request)
    merged = 0
    for _ in range(ROUNDS * READS):
        request = scenario.read()
        if request.collection != "things" or any("_aggs" in name for name in request.params):
            continue
        if outbox.newest(["Thing"]) is None:
            change_things()
        compare(request)
        merged += outbox.newest(["Thing"]) is not None
    assert merged > ROUNDS * READS / 5, "too many reads waited for the index"
