"""Tallies, from which core builds every aggregation."""

import pytest

from nefertari.query import EVERYTHING, NOTHING, In, Range
from nefertari.search._contract import AggregationSpec, Group, Stats
from tests.support import indexing

bench = indexing.bench

pytestmark = pytest.mark.databases("sqlite")

BIG = 2**63 - 1
ROWS = [
    {"id": 1, "text": "a", "whole": BIG, "real": 0.5, "tags": ["x", "y", "x"], "sizes": [1, 1, 4]},
    {"id": 2, "text": "a", "whole": BIG - 1, "real": 2.0, "tags": ["x"], "sizes": [4]},
    {"id": 3, "text": "", "whole": -BIG - 1, "real": -1e300},
    {"id": 4, "text": "é", "whole": 7, "real": 2.0},
    {"id": 5},
]


def groups(bench, spec, where=EVERYTHING):
    [found] = bench.live.aggregate(where, [spec])
    return {group.key: group for group in found if group.rows}


def sizes(bench, *args):
    return {key: group.rows for key, group in groups(bench, *args).items()}


def test_groups_by_value_and_between_edges(bench):
    bench.start([*ROWS, {"id": 6, "text": "deleted", "whole": 9}])
    bench.put([], deleted=["6"])
    key, text, whole, real = map(bench.column, ("id", "text", "whole", "real"))
    assert sizes(bench, AggregationSpec()) == {None: 5}
    assert sizes(bench, AggregationSpec(by=text)) == {"a": 2, "": 1, "é": 1}
    assert sizes(bench, AggregationSpec(by=whole)) == {BIG: 1, BIG - 1: 1, -BIG - 1: 1, 7: 1}
    assert sizes(bench, AggregationSpec(by=real)) == {0.5: 1, 2.0: 2, -1e300: 1}
    assert {type(key) for key in sizes(bench, AggregationSpec(by=real))} == {float}
    assert sizes(bench, AggregationSpec(by=bench.column("tags"))) == {"x": 2, "y": 1}
    assert sizes(bench, AggregationSpec(by=bench.column("sizes"))) == {1: 1, 4: 2}
    assert sizes(bench, AggregationSpec(by=bench.column("moment"))) == {}
    assert sizes(bench, AggregationSpec(Range(key, upper=3), text), Range(key, lower=2)) == {
        "a": 1,
        "": 1,
    }
    assert (
        sizes(bench, AggregationSpec(NOTHING))
        == sizes(bench, AggregationSpec(by=text), NOTHING)
        == {}
    )

    assert sizes(bench, AggregationSpec(by=real, edges=(0.0, 0.5, 2.0, 2.5))) == {1: 1, 2: 2}
    assert sizes(bench, AggregationSpec(by=key, edges=(-3, 2, 3, 5))) == {0: 1, 1: 1, 2: 2}
    assert sizes(bench, AggregationSpec(by=bench.column("moment"), edges=(0, 1))) == {}


def test_measures(bench):
    bench.start(ROWS)
    text, real, tags = map(bench.column, ("text", "real", "tags"))
    measures = (real, bench.layout.fields["sizes"].number, tags)
    found = groups(bench, AggregationSpec(by=text, measures=measures))
    assert found["a"] == Group("a", 2, (Stats(2, 2.5, 0.5, 2.0), Stats(4, 10, 1, 4), Stats(3)))
    assert found["é"] == Group("é", 1, (Stats(1, 2.0, 2.0, 2.0), Stats(), Stats()))
    best = groups(bench, AggregationSpec(by=text, measures=measures, top=2))
    assert (best["a"], best[""].stats[0].sum) == (found["a"], -1e300)
    [whole] = groups(bench, AggregationSpec(measures=(bench.column("whole"),)))[None].stats
    assert (whole.size, whole.min, whole.max) == (4, -(2.0**63), 2.0**63)
    edged = groups(bench, AggregationSpec(by=bench.column("id"), edges=(1, 3, 9), measures=(real,)))
    assert [edged[n].stats[0].max for n in range(2)] == [2.0, 2.0]


def test_a_large_batch_keeps_its_order(bench):
    bench.start(ROWS)
    key = bench.column("id")
    specs = [AggregationSpec(In(key, tuple(range(n % 7 + 1)))) for n in range(1200)]
    found = bench.live.aggregate(EVERYTHING, specs)
    assert [sum(group.rows for group in each) for each in found] == [
        min(n % 7, 5) for n in range(1200)
    ]


def test_more_groups_than_an_index_gives_at_once(bench):
    rows, each = 700, 100
    values = [range(n * each, (n + 1) * each) for n in range(rows)]
    bench.start(
        {"id": n, "sizes": [*own, -1], "tags": [*map(str, own), "zz" if n % 2 else "zy"]}
        for n, own in enumerate(values)
    )
    key, tags, numbers = map(bench.column, ("id", "tags", "sizes"))
    assert sizes(bench, AggregationSpec(by=numbers)) == {
        -1: rows,
        **dict.fromkeys(range(rows * each), 1),
    }

    top = sizes(bench, AggregationSpec(by=tags, top=4))
    best = sorted(top.items(), key=lambda pair: (-pair[1], pair[0]))[:4]
    assert best == [("zy", 350), ("zz", 350), ("0", 1), ("1", 1)]

    edges = tuple(range(-65_000, 1000))
    assert sizes(bench, AggregationSpec(by=key, edges=edges)) == {
        65_000 + n: 1 for n in range(rows)
    }
