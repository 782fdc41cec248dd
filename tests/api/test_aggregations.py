"""`_aggs` over HTTP. The expected answers are worked out by hand from SALES."""

import datetime as dt
import itertools
import json
from decimal import Decimal
from urllib.parse import quote

import pytest

from nefertari.elasticsearch import ES
from nefertari.query import EVERYTHING
from nefertari.search._aggregations import parse_aggregations
from nefertari.search._aggregations._running import AggregationRun

pytestmark = pytest.mark.databases("sqlite")
local = pytest.mark.local

BIG = 2**63 - 1
COLUMNS = ("id", "shop", "units", "weight", "price", "paid", "at", "day", "tags", "sizes")
SALES = [
    (1, "b", 1, 0.1, "1.10", True, "2024-01-31T23:30:00Z", "2023-12-31", ["x", "y"], [1, 2, 2]),
    (2, "b", 5, 0.3, "2.20", True, "2024-02-01T00:00:00Z", "2024-01-01", ["x"], [2, 15]),
    (3, "a", 10, 0.3, "2.20", False, "2024-03-31T12:00:00Z", "2024-01-07", ["y", "y"], []),
    (4, "a", 30, None, None, True, "2024-05-01T00:00:00Z", "2024-01-08", [], [31]),
    (5, "É", -2, 0.5, "10", None, None, None, ["z"], []),
    (6, None, None, None, None, None, None, None, [], []),
]


@pytest.fixture
def shop(eng, make_api):
    class Sale(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        shop = eng.StringField()
        units = eng.BigIntegerField()
        weight = eng.FloatField()
        price = eng.DecimalField()
        paid = eng.BooleanField()
        at = eng.DateTimeField()
        day = eng.DateField()
        opens = eng.TimeField()
        took = eng.IntervalField()
        tags = eng.ListField(item_type=eng.StringField)
        sizes = eng.ListField(item_type=eng.IntegerField)
        extras = eng.DictField()
        secret = eng.StringField(hidden=True)
        clerk = eng.Relationship(document="Clerk", uselist=False)
        _nested_relationships = ["clerk"]

    class Clerk(eng.ESBaseDocument):
        id = eng.IntegerField(primary_key=True)
        shop = eng.StringField()
        weight = eng.StringField()

    class Draft(eng.BaseDocument):
        id = eng.IntegerField(primary_key=True)

    def make(rows=None, **settings):
        models = {"sale/sales": Sale, "clerk/clerks": Clerk, "draft/drafts": Draft}
        api = make_api(models, **{"nefertari.dates": "iso", **settings})
        api.post_json("/clerks", [{"id": 1, "shop": "a"}, {"id": 2, "shop": "c"}])
        api.post_json("/sales", rows or [dict(zip(COLUMNS, row, strict=True)) for row in SALES])
        return api

    return make


def url(kind, more="", on="/sales", **options):
    """A request for one aggregation named `a`. In option names `__` stands for a dot."""
    pairs = (f"_aggs.a.{kind}.{n.replace('__', '.')}={quote(str(v))}" for n, v in options.items())
    return f"{on}?{'&'.join(pairs)}&{more}"


def ask(api, *args, **options):
    return api.get(url(*args, **options)).json["a"]


def counts(api, *args, key="key", **options):
    return [(bucket[key], bucket["doc_count"]) for bucket in ask(api, *args, **options)["buckets"]]


def test_terms(shop):
    api = shop()
    assert api.get("/sales?_aggregations.by.terms.field=shop&_aggs.by.terms.size=2").json == {
        "by": {
            "doc_count_error_upper_bound": 0,
            "sum_other_doc_count": 1,
            "buckets": [{"key": "a", "doc_count": 2}, {"key": "b", "doc_count": 2}],
        }
    }
    assert ask(api, "terms", field="tags", size=1)["sum_other_doc_count"] == 3
    assert counts(api, "terms", field="tags", size=0) == [("x", 2), ("y", 2), ("z", 1)]
    assert counts(api, "terms", field="sizes") == [(2, 2), (1, 1), (15, 1), (31, 1)]
    assert counts(api, "terms", field="price") == [(2.2, 2), (1.1, 1), (10, 1)]
    assert counts(api, "terms", field="weight", min_doc_count=2) == [(0.3, 2)]
    assert counts(api, "terms", field="shop", order___key="desc") == counts(
        api, "terms", field="shop", order___term="desc"
    )
    assert counts(api, "terms", field="shop", missing="É") == [("a", 2), ("b", 2), ("É", 2)]
    assert counts(api, "terms", field="tags", missing="-") == [
        ("-", 2), ("x", 2), ("y", 2), ("z", 1),
    ]  # fmt: skip
    assert counts(api, "terms", "units__gte=5&_limit=1&q=a", field="shop") == [("a", 2)]
    assert counts(api, "terms", "units=77", field="shop") == []
    assert ask(api, "terms", field="paid")["buckets"] == [
        {"key": 1, "key_as_string": "true", "doc_count": 3},
        {"key": 0, "key_as_string": "false", "doc_count": 1},
    ]
    assert ask(api, "terms", field="day", size=1)["buckets"] == [
        {"key": 1703980800000, "key_as_string": "2023-12-31", "doc_count": 1}
    ]

    api.patch_json("/sales?id__in=1,2", {"clerk": 2, "opens": "08:30:00", "took": 1.5})
    assert counts(api, "terms", field="clerk") == [(2, 2)]
    assert counts(api, "terms", field="clerk.shop") == [("c", 2)]
    assert counts(api, "terms", field="took") == [(1.5, 2)]
    assert counts(api, "terms", field="opens", key="key_as_string") == [("08:30:00", 2)]


def test_metrics(shop):
    api = shop()
    stats = {"count": 5, "min": -2, "max": 30, "avg": 8.8, "sum": 44}
    assert ask(api, "stats", field="units") == stats
    for kind in ("min", "max", "avg", "sum"):
        assert ask(api, kind, field="units") == {"value": stats[kind]}
        nothing = 0 if kind == "sum" else None
        assert ask(api, kind, "id=6", field="units") == {"value": nothing}
        assert ask(api, kind, "id=99", field="price") == {"value": nothing}
    assert ask(api, "stats", field="units", missing=-8) == {
        "count": 6, "min": -8, "max": 30, "avg": 6, "sum": 36,
    }  # fmt: skip
    assert ask(api, "stats", field="sizes")["sum"] == 53
    assert ask(api, "sum", field="price")["value"] == pytest.approx(15.5)
    assert ask(api, "avg", field="paid") == {"value": 0.75}
    assert ask(api, "max", field="at") == {
        "value": 1714521600000,
        "value_as_string": "2024-05-01T00:00:00Z",
    }
    for kind, field, value in [
        ("value_count", "shop", 5),
        ("value_count", "sizes", 6),
        ("cardinality", "shop", 3),
        ("cardinality", "sizes", 4),
        ("cardinality", "price", 3),
    ]:
        assert ask(api, kind, field=field) == {"value": value}, (kind, field)
    assert ask(api, "missing", field="shop") == {"doc_count": 1}
    assert ask(api, "missing", field="sizes") == {"doc_count": 3}


def test_ranges(shop):
    api = shop()
    spans = {"ranges__0__from": 5, "ranges__1__to": 5, "ranges__2__from": 0.5, "ranges__2__to": 1e7}
    assert ask(api, "range", field="units", **spans)["buckets"] == [
        {"key": "*-5.0", "to": 5, "doc_count": 2},
        {"key": "0.5-1.0E7", "from": 0.5, "to": 1e7, "doc_count": 4},
        {"key": "5.0-*", "from": 5, "doc_count": 3},
    ]
    listed = json.dumps([{"to": 2.2, "key": "cheap"}, {"from": 2.2}])
    assert ask(api, "range", field="price", ranges=listed, keyed="true")["buckets"] == {
        "cheap": {"to": 2.2, "doc_count": 1},
        "2.2-*": {"from": 2.2, "doc_count": 3},
    }
    assert counts(api, "range", field="sizes", ranges__to=16) == [("*-16.0", 2)]
    assert counts(api, "range", field="weight", ranges__from=0.3) == [("0.3-*", 3)]
    assert counts(api, "range", field="units", ranges__from="1e30") == [("1.0E30-*", 0)]
    assert counts(api, "range", field="units", ranges__from=9, ranges__to=1) == [("9.0-1.0", 0)]
    for bound in ("2024-02-01", 1706745600000):
        assert ask(api, "date_range", field="at", ranges__from=bound)["buckets"] == [
            {
                "key": "2024-02-01T00:00:00Z-*",
                "from": 1706745600000,
                "from_as_string": "2024-02-01T00:00:00Z",
                "doc_count": 3,
            }
        ]


def test_histograms(shop):
    api = shop()
    tens = {"field": "units", "interval": 10}
    assert counts(api, "histogram", **tens) == [(-10, 1), (0, 2), (10, 1), (20, 0), (30, 1)]
    assert counts(api, "histogram", **tens, min_doc_count=2) == [(0, 2)]
    assert counts(api, "histogram", **tens, offset=5) == [(-5, 2), (5, 2), (15, 0), (25, 1)]
    assert counts(api, "histogram", **tens, order___count="desc")[:2] == [(0, 2), (-10, 1)]
    bounds = {"extended_bounds__min": 0, "extended_bounds__max": 25}
    assert counts(api, "histogram", "id=3", **tens, **bounds) == [(0, 0), (10, 1), (20, 0)]
    assert counts(api, "histogram", "id=6", **tens) == []
    assert list(ask(api, "histogram", "id=3", **tens, keyed="true")["buckets"]) == ["10.0"]
    assert counts(api, "histogram", field="sizes", interval=15) == [(0, 2), (15, 1), (30, 1)]
    assert counts(api, "histogram", field="price", interval=1.1, min_doc_count=1) == [
        (1.1, 1), (2.2, 2), (9.9, 1),
    ]  # fmt: skip
    assert counts(api, "histogram", field="weight", interval=0.1) == [
        (0.1, 1), (0.2, 0), (0.3, 2), (0.4, 0), (0.5, 1),
    ]  # fmt: skip


def test_date_histograms(shop):
    api = shop()

    def dated(field="at", **options):
        options.setdefault("format", "MM-dd'T'HH")
        return dict(counts(api, "date_histogram", key="key_as_string", field=field, **options))

    months = {"01-01T00": 1, "02-01T00": 1, "03-01T00": 1, "04-01T00": 0, "05-01T00": 1}
    assert dated(calendar_interval="month") == dated(interval="1M") == months
    assert dated(calendar_interval="quarter") == {"01-01T00": 3, "04-01T00": 1}
    assert dated(interval="year", format="yyyy") == {"2024": 4}
    assert dated("day", interval="week") == {"12-25T00": 1, "01-01T00": 2, "01-08T00": 1}
    assert dated(fixed_interval="12h", min_doc_count=1) == dict.fromkeys(
        ["01-31T12", "02-01T00", "03-31T12", "05-01T00"], 1
    )
    assert dated(interval="day", offset="+6h", min_doc_count=2) == {"01-31T06": 2}
    assert dated(interval="hour", time_zone="+05:30", min_doc_count=2) == {"02-01T05": 2}

    paris = ask(api, "date_histogram", field="at", interval="month", time_zone="Europe/Paris")
    assert [tuple(bucket.values()) for bucket in paris["buckets"]] == [
        ("2024-02-01T00:00:00+01:00", 1706742000000, 2),
        ("2024-03-01T00:00:00+01:00", 1709247600000, 1),
        ("2024-04-01T00:00:00+02:00", 1711922400000, 0),
        ("2024-05-01T00:00:00+02:00", 1714514400000, 1),
    ]


def test_aggregations_nest_and_order_buckets(shop):
    api = shop()
    inner = (
        "_aggs.a.aggs.units.stats.field=units&_aggs.a.aggs.kinds.cardinality.field=weight"
        "&_aggs.a.aggregations.tag.terms.field=tags"
        "&_aggs.a.aggregations.tag.aggs.h.histogram.field=units"
        "&_aggs.a.aggregations.tag.aggs.h.histogram.interval=5"
        "&_aggs.a.aggregations.tag.aggs.h.aggs.top.max.field=price"
    )

    def bar(key, price):
        return {"key": key, "doc_count": 1, "top": {"value": price}}

    [b] = ask(api, "terms", inner, field="shop", size=1, order__kinds="desc")["buckets"]
    assert (b["key"], b["kinds"], b["units"]["sum"]) == ("b", {"value": 2}, 6)
    assert b["tag"]["buckets"] == [
        {"key": "x", "doc_count": 2, "h": {"buckets": [bar(0, 1.1), bar(5, 2.2)]}},
        {"key": "y", "doc_count": 1, "h": {"buckets": [bar(0, 1.1)]}},
    ]
    ordered = counts(api, "terms", inner, field="shop", order__units__max="asc")
    assert [key for key, _ in ordered] == ["É", "b", "a"]

    empty = ask(api, "histogram", inner, field="units", interval=10)["buckets"][3]
    assert (empty["doc_count"], empty["units"]["min"], empty["tag"]["buckets"]) == (0, None, [])
    assert ask(api, "missing", inner, field="paid")["units"]["sum"] == -2


def test_nothing_is_rounded(shop):
    prices = ["0.1000000000000000000000000001", "0.1000000000000000000000000002"]
    texts = ["long " * 300 + end for end in "ab"]
    moments = ["0001-01-01T00:00:00.000001Z", "9999-12-31T23:59:59.999999Z"]
    api = shop(
        [
            {"id": n, "units": BIG - n, "price": prices[n], "shop": texts[n], "at": moments[n]}
            | {"weight": 1.7e308}
            for n in range(2)
        ]
    )

    def exactly(*args, **options):
        return json.loads(api.get(url(*args, **options)).text, parse_float=Decimal)["a"]

    def keys(*args, **options):
        return [bucket["key"] for bucket in exactly(*args, **options)["buckets"]]

    for field, values in (("units", [BIG - 1, BIG]), ("price", [*map(Decimal, prices)])):
        stats = exactly("stats", field=field)
        assert [stats["min"], stats["max"]] == keys("terms", field=field) == values
    assert keys("histogram", field="units", interval=1) == [BIG - 1, BIG]
    assert counts(api, "range", field="units", ranges__from=BIG)[0][1] == 1
    assert sorted(keys("terms", field="shop")) == texts
    stats = exactly("stats", field="at")
    assert [stats["min_as_string"], stats["max_as_string"]] == moments
    years = {"field": "at", "interval": "year", "min_doc_count": 1, "format": "yyyy"}
    assert counts(api, "date_histogram", key="key_as_string", **years) == [("0001", 1), ("9999", 1)]
    assert len(keys("date_histogram", **years, time_zone="Asia/Tokyo")) == 2
    assert ask(api, "sum", field="weight") == {"value": None}
    assert counts(api, "histogram", field="weight", interval=1e308) == [(1e308, 2)]


def test_several_collections_are_counted_together(shop):
    api = shop()
    on = "/sales,clerks"
    assert counts(api, "terms", on=on, field="shop", size=2) == [("a", 3), ("b", 2)]
    assert counts(api, "terms", on=on, field="_type") == [("Sale", 6), ("Clerk", 2)]
    assert ask(api, "cardinality", on=on, field="shop") == {"value": 4}
    assert ask(api, "missing", on=on, field="units") == {"doc_count": 3}
    assert ask(api, "sum", on=on, field="id") == {"value": 24}
    assert counts(api, "histogram", on=on, field="id", interval=5) == [(0, 6), (5, 2)]
    assert "different types" in api.get(url("terms", on=on, field="weight"), status=400).text


@pytest.mark.indexes("elasticsearch")
def test_a_search_servers_own_aggregations_give_the_same(shop):
    """Across the spring change of clocks, and apart from the spelling of dates."""
    start = dt.datetime(2024, 3, 29)
    moments = [(start + dt.timedelta(minutes=211 * n)).isoformat() for n in range(30)]
    shop(
        [
            {"id": n, "at": at, "units": n * n % 17 - 5, "paid": n % 3 == 0}
            for n, at in enumerate(moments)
        ]
    )
    spec = {
        "terms": {"terms": {"field": "units", "size": 4}},
        "ordered": {
            "terms": {"field": "paid", "order": {"s.max": "asc"}},
            "aggs": {"s": {"stats": {"field": "id"}}},
        },
        "range": {"range": {"field": "units", "ranges": [{"from": 2}, {"from": 1e-4, "to": 1e7}]}},
        "bars": {"histogram": {"field": "units", "interval": 2.5, "offset": 1, "keyed": True}},
        "lacking": {"missing": {"field": "weight"}, "aggs": {"s": {"stats": {"field": "weight"}}}},
    }
    intervals = [{"calendar_interval": unit} for unit in ("hour", "day", "week", "quarter")]
    intervals += [{"fixed_interval": "12h"}, {"calendar_interval": "day", "offset": "-3h"}]
    for zone, interval in itertools.product(("UTC", "Europe/Paris", "Asia/Kathmandu"), intervals):
        spec[f"d{len(spec)}"] = {"date_histogram": {"field": "at", "time_zone": zone, **interval}}

    def unspelled(result):
        text = json.dumps(result)
        return json.loads(text, object_hook=lambda found: found | {"key_as_string": None})

    ours = unspelled(ES("Sale").aggregate(_aggregations_params=spec))
    theirs = unspelled(
        ES("Sale").aggregate(_aggregations_params=spec, body={"query": {"match_all": {}}})
    )
    for name in spec:
        assert ours[name] == theirs[name], spec[name]


@local
def test_a_related_row_that_may_not_be_read_counts_as_none(shop):
    api = shop()
    api.patch_json("/sales/1", {"clerk": 1})
    api.patch_json("/sales?id__in=2,3", {"clerk": 2})
    schema = api.nefertari.catalog.schemas["Sale"]

    def seen_with_only_clerk_1(**options):
        spec = {"a": {"terms": {"field": "clerk", **options}}}
        parsed = parse_aggregations([schema], spec, lambda path: True, 10)
        search, allowed = api.nefertari.search, {("Sale", "clerk"): {1}}
        result = search.aggregate([(schema, EVERYTHING)], parsed, allowed)[0]["a"]
        assert result["sum_other_doc_count"] == 0
        return [(bucket["key"], bucket["doc_count"]) for bucket in result["buckets"]]

    assert seen_with_only_clerk_1(size=1) == [(1, 1)]
    assert seen_with_only_clerk_1(missing=0) == [(0, 5), (1, 1)]
    assert seen_with_only_clerk_1(missing=2) == [(2, 5), (1, 1)]
    assert seen_with_only_clerk_1(missing=1) == [(1, 6)]


@local
def test_dates_follow_the_apps_style(shop):
    api = shop(**{"nefertari.dates": "0.7"})
    assert ask(api, "min", field="day")["value_as_string"] == "2023-12-31T00:00:00Z"


@local
def test_mistakes_are_named(shop):
    api = shop()
    for query, name in [
        ("a=1", "a"),
        ("a.terms=shop", "a.terms"),
        ("a.top_hits.size=1", "a.top_hits"),
        ("a.aggs.b.min.field=id", "a"),
        ("a.min.field=id a.max.field=id", "a"),
        ("a.terms.size=1", "a.terms.field"),
        ("a.terms.field=nosuch", "a.terms.field"),
        ("a.terms.field=extras", "a.terms.field"),
        ("a.terms.field=shop a.terms.field=id", "a.terms.field"),
        ("a.terms.field=shop a.terms.script=1", "a.terms.script"),
        ("a.terms.field=shop a.terms.size=-1", "a.terms.size"),
        ("a.terms.field=shop a.terms.size=ten", "a.terms.size"),
        ("a.terms.field=shop a.terms.min_doc_count=0", "a.terms.min_doc_count"),
        ("a.terms.field=shop a.terms.order=asc", "a.terms.order"),
        ("a.terms.field=shop a.terms.order.b=asc", "a.terms.order.b"),
        ("a.terms.field=shop a.terms.order._key=up", "a.terms.order._key"),
        ("a.terms.field=id a.terms.missing=none", "a.terms.missing"),
        ("a.terms.field=shop a.aggs.key.min.field=id", "a.aggs.key"),
        ("a.terms.field=shop a.aggs=1", "a.aggs"),
        ("a.sum.field=shop", "a.sum.field"),
        ("a.sum.field=id a.aggs.b.sum.field=id", "a.aggs"),
        ("a.range.field=id", "a.range.ranges"),
        ("a.range.field=id a.range.ranges=[1]", "a.range.ranges.0"),
        ("a.range.field=id a.range.ranges.0.to=x", "a.range.ranges.0.to"),
        ("a.range.field=id a.range.ranges.0.to=1e9999", "a.range.ranges.0.to"),
        ("a.date_range.field=at a.date_range.ranges.to=soon", "a.date_range.ranges.to"),
        ("a.histogram.field=id", "a.histogram.interval"),
        ("a.histogram.field=id a.histogram.interval=0", "a.histogram.interval"),
        ("a.histogram.field=id a.histogram.interval=NaN", "a.histogram.interval"),
        ("a.date_histogram.field=id", "a.date_histogram.field"),
        ("a.date_histogram.field=at", "a.date_histogram.calendar_interval"),
        ("a.date_histogram.field=at a.date_histogram.interval=0s", "a.date_histogram.interval"),
        ("a.date_histogram.field=at a.date_histogram.time_zone=../x", "a.date_histogram.time_zone"),
        ("a.date_histogram.field=at a.date_histogram.format=EEE", "a.date_histogram.format"),
    ]:
        reply = api.get("/sales?" + "&".join(f"_aggs.{p}" for p in query.split()), status=400)
        assert [error["name"] for error in reply.json["errors"]] == [f"_aggs.{name}"], query

    both = api.get("/sales?_aggs.a.min.field=x&_aggs.b.min.field=y", status=400)
    assert len(both.json["errors"]) == 2
    assert "indexed" in api.get(url("min", on="/drafts", field="id"), status=400).json["message"]
    hidden = api.get(url("terms", "_aggs.a.aggs.b.terms.field=secret", field="x"), status=403)
    assert hidden.json["message"] == "Not enough permissions to aggregate on fields: secret"


@local
def test_aggregations_are_off_until_enabled(shop):
    api = shop(**{"elasticsearch.enable_aggregations": "false"})
    assert "enable_aggregations" in api.get(url("min", field="id"), status=400).json["message"]


@local
def test_the_bucket_limit_counts_every_level(shop):
    api = shop(**{"search.max_buckets": "6"})
    assert len(counts(api, "terms", field="id")) == 6
    assert len(counts(api, "histogram", field="id", interval=1)) == 6
    assert len(counts(api, "histogram", field="units", interval="1e-9", min_doc_count=1)) == 5
    for too_many in (
        url("terms", field="shop", size=7),
        url("terms", "_aggs.a.aggs.b.terms.field=id", field="shop"),
        url("histogram", field="units", interval="1e-300"),
        url("histogram", field="id", interval=1, extended_bounds__max="1e300"),
        url("date_histogram", field="at", fixed_interval="1ms"),
        url("range", field="id", **{f"ranges__{n}__to": n for n in range(7)}),
    ):
        assert "search.max_buckets" in api.get(too_many, status=400).json["message"], too_many
    many = "&".join(f"_aggs.a{n}.min.field=id" for n in range(101))
    assert "at most 100 aggregations" in api.get(f"/sales?{many}", status=400).json["message"]


@local
def test_too_many_inner_buckets_are_refused_before_all_are_counted(shop, monkeypatch):
    rows = [{"id": n, "sizes": list(range(10))} for n in range(1, 1001)]
    api = shop(rows, **{"search.max_buckets": "2000"})
    nested = url("terms", "_aggs.a.aggs.b.terms.field=sizes", field="id", size=0)
    buckets = api.get(f"{nested}&_aggs.a.aggs.b.terms.size=1").json["a"]["buckets"]
    assert [(each["key"], len(each["b"]["buckets"])) for each in buckets] == [
        (row["id"], 1) for row in rows
    ]

    asked, answer = [], AggregationRun._answer
    monkeypatch.setattr(
        AggregationRun, "_answer", lambda run, new: asked.extend(new) or answer(run, new)
    )
    assert "search.max_buckets" in api.get(nested, status=400).json["message"]
    assert len(asked) < len(rows)
