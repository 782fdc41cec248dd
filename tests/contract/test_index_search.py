"""Conditions, order and paging: what every index back end must answer alike."""

import datetime as dt
import itertools
import operator
import random
from decimal import Decimal

import pytest

from nefertari.query import (
    EVERYTHING,
    NOTHING,
    And,
    Contains,
    Exists,
    Fuzzy,
    In,
    Not,
    Or,
    Phrase,
    Range,
    StartsWith,
    Wildcard,
)
from nefertari.query._cursor import cursor_after, rows_after
from nefertari.query._nodes import Query, Sort
from tests.support import indexing

bench = indexing.bench

pytestmark = pytest.mark.databases("sqlite")

#: Each in ascending order, with neighbours that a careless index would merge or swap.
LADDERS = {
    "text": ["", " ", '"', "*", "B", "\\", "a", "a\n", "a b", "é", "\uffff", "😀", "😀" * 1024],
    "whole": [-(2**63), -(2**63) + 1, -1, 0, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1],
    "real": [-1.7976931348623157e308, -5e-324, 0.0, 5e-324, 0.3, 0.1 + 0.2, 1.7976931348623157e308],
    "exact": [*map(Decimal, ["-1e40", "-1.23", "-1.2", "0", "1e-30", "1", "1." + "0" * 30 + "1"])],
    "moment": [
        dt.datetime.min,
        dt.datetime(1970, 1, 1),
        dt.datetime(1970, 1, 1, 0, 0, 0, 1),
        dt.datetime.max - dt.timedelta(microseconds=1),
        dt.datetime.max,
    ],
}
TEXTS = [
    "quick brown fox",
    "brown quick fox",
    "quick red and brown fox",
    "Quack",
    "東京都 Łódź",
    "a.b*c",
    "x" * 3000 + "needle" + "y" * 3000,
    "é" * 200,
    "",
]


def in_order(rows, sort):
    rows = sorted(rows, key=operator.itemgetter("id"))
    for key in reversed(sort.split(",")):
        name = key.lstrip("-")
        present = [row for row in rows if row[name] is not None]
        present.sort(key=operator.itemgetter(name), reverse=key != name)
        rows = present + [row for row in rows if row[name] is None]
    return [row["id"] for row in rows]


def test_values_are_compared_and_sorted_exactly(bench):
    size = max(map(len, LADDERS.values())) + 1
    rows = [
        {"id": n, **{name: ladder[n] for name, ladder in LADDERS.items() if n < len(ladder)}}
        for n in range(size)
    ]
    bench.start(rows[::-1])
    for name, ladder in LADDERS.items():
        present, absent = [*range(len(ladder))], [*range(len(ladder), size)]
        assert bench.ids(Exists(name)) == present
        assert bench.ids(Not(Exists(name))) == absent
        assert bench.ids(sort=f"{name},-id") == present + absent[::-1]
        assert bench.ids(sort=f"-{name},-id") == present[::-1] + absent[::-1]
        assert bench.ids(In(name, tuple(ladder[::2]))) == present[::2]
        for n, value in enumerate(ladder):
            assert bench.ids(In(name, (value,))) == [n], (name, value)
            assert bench.ids(Range(name, lower=value, include_lower=False)) == present[n + 1 :]
            assert bench.ids(Range(name, upper=value, include_upper=False)) == present[:n]
            assert bench.ids(Range(name, value, value)) == [n]
        assert bench.ids(Range(name, ladder[2], ladder[1])) == []
        assert bench.ids(Range(name, ladder[1], ladder[1], include_upper=False)) == []

    [stored] = bench.live.search(bench.query(In("id", (6,)))).documents
    assert stored["whole"] == 2**63 - 2
    assert (stored["real"], stored["exact"]) == (LADDERS["real"][6], str(LADDERS["exact"][6]))


def test_every_kind_of_condition(bench):
    rows = [{"id": n, "text": text} for n, text in enumerate(TEXTS)]
    rows.append({"id": 9, "tags": ["deep blue", "sky high"], "sizes": [1, 10], "flag": False})
    bench.start(rows)
    everything = [*range(10)]
    quick, brown_fox = Phrase("text", ("quick",)), Phrase("text", ("brown", "fox"))
    for where, expected in [
        (EVERYTHING, everything),
        (NOTHING, []),
        (Not(EVERYTHING), []),
        (Not(NOTHING), everything),
        (Not(quick), everything[3:]),
        (Not(Not(quick)), [0, 1, 2]),
        (And((quick, Not(brown_fox))), [1]),
        (And((Not(quick), Not(Exists("text")))), [9]),
        (Or((brown_fox, Not(Exists("text")))), [0, 2, 9]),
        (In("id", ()), []),
        (In("id", tuple(range(8, 70_000))), [8, 9]),
        (In("flag", (False,)), [9]),
        (In("tags", ("sky high", "sky")), [9]),
        (And((In("sizes", (1,)), In("sizes", (10,)))), [9]),
        (Range("sizes", 2, 9), []),
        (Exists("tags"), [9]),
        (In("text", (TEXTS[6],)), [6]),
        (In("text", (TEXTS[6][:-1],)), []),
        (StartsWith("text", "qu"), [0, 2]),
        (StartsWith("text", "東"), [4]),
        (StartsWith("text", ""), everything[:9]),
        (StartsWith("text", "a.b*"), [5]),
        (StartsWith("text", ".*"), []),
        (Contains("text", "k b"), [0]),
        (Contains("text", "*"), [5]),
        (Contains("text", "lodz"), []),
        (Contains("text", "xneedley"), [6]),
        (Contains("text", "é" * 200), [7]),
        (Contains("text", "é" * 201), []),
        (Contains("tags", "p b"), [9]),
        (Phrase("text", ("quick", "brown")), [0]),
        (Phrase("text", ("quick", "brown"), slop=1), [0]),
        (Phrase("text", ("quick", "brown"), slop=2), [0, 2]),
        (Phrase("text", ("quick", "and", "fox"), slop=1), []),
        (Phrase("text", ("quick", "and", "fox"), slop=2), [2]),
        (Phrase("text", ("fox", "fox"), slop=3), []),
        (Phrase("text", ("京", "都")), [4]),
        (Phrase("tags", ("deep", "blue")), [9]),
        (Phrase("tags", ("blue", "sky"), slop=20), []),
        (Wildcard("text", "qu?ck"), [0, 1, 2, 3]),
        (Wildcard("text", "*od*"), [4]),
        (Wildcard("text", "?"), [4, 5]),
        (Fuzzy("text", "quikc", 1), [0, 1, 2]),
        (Fuzzy("text", "quikc", 2), [0, 1, 2, 3]),
        (Fuzzy("text", "box", 1), [0, 1, 2]),
    ]:
        assert bench.ids(where) == expected, str(where)[:200]


def test_patterns_match_every_word_that_fits(bench):
    words = ["".join(letters) for letters in itertools.product("abcdefghijklm", repeat=3)]
    bench.start([{"id": n, "text": f"xy{word}"} for n, word in enumerate(words)])
    assert len(bench.ids(Wildcard("text", "xy*"), sort="")) == len(words)
    near = {n for n, word in enumerate(words) if any(map(operator.eq, word, "abc"))}
    for sort in ("", "id"):
        assert set(bench.ids(Fuzzy("text", "xyabc", 2), sort=sort)) >= near


def test_relevance_orders_matches_and_the_key_breaks_its_ties(bench):
    rows = [{"id": n, "text": "fox hen" if n % 50 == 7 else "fox cat"} for n in range(200)]
    bench.start(random.Random(1).sample(rows, len(rows)))
    where = Or((Phrase("text", ("fox",)), Phrase("text", ("hen",))))
    expected = sorted(range(200), key=lambda n: n % 50 != 7)
    for start, limit in ((0, 3), (2, 10), (90, 20), (195, 20)):
        assert bench.ids(where, "", start, limit) == expected[start : start + limit]
    hits = bench.live.search(bench.query(where, sort="", limit=5))
    assert hits.total == 200
    assert hits.scores[3] > hits.scores[4] > 0
    assert bench.live.search(bench.query(where)).scores is None

    boosted = Or((Phrase("text", ("hen",)), Phrase("text", ("cat",), boost=10_000)))
    assert bench.ids(boosted, sort="")[-4:] == expected[:4]


def test_pages_and_cursors_through_ties_and_nulls(bench):
    chance = random.Random(2)
    pools = {"text": ["a", "b", "", None], "whole": [*range(40), *[None] * 9], "real": [0.5, None]}
    rows = [
        {"id": n * 3 - 100, **{name: chance.choice(pool) for name, pool in pools.items()}}
        for n in chance.sample(range(300), 300)
    ]
    bench.start(rows[:150])
    bench.put(rows[100:])
    for sort in ("text", "-whole", "real,-text", "-text,real,whole", "whole,-id", "-id"):
        expected = in_order(rows, sort)
        for start, limit in ((0, 1), (0, 80), (70, 10), (140, 30), (290, 50), (300, 5), (5, 0)):
            hits = bench.live.search(bench.query(sort=sort, start=start, limit=limit))
            assert [hit["id"] for hit in hits.documents] == expected[start : start + limit], sort
            assert hits.total == 300

        keys = tuple(Sort(key.lstrip("-"), key.startswith("-")) for key in sort.split(","))
        walked, after = [], EVERYTHING
        while page := bench.live.page(bench.query(after, sort, limit=70)):
            walked += [document["id"] for document in page]
            cursor = cursor_after(None, bench.schema, Query(sort=keys), page[-1])
            after = rows_after(None, bench.schema, keys, cursor)
        assert walked == expected, sort


def test_small_cursor_pages_of_numbers_while_rows_come_and_go(bench):
    chance = random.Random(3)
    numbers = [None, 0, 0, 0, *range(-20, 40)]
    rows = [
        {"id": n, "whole": chance.choice(numbers), "real": chance.uniform(-5, 5)}
        for n in range(400)
    ]
    bench.start(rows)
    for sort in ("-whole", "whole,-real", "real"):
        keys = tuple(Sort(key.lstrip("-"), key.startswith("-")) for key in sort.split(","))
        walked, after = [], EVERYTHING
        while page := bench.live.page(bench.query(after, sort, limit=8)):
            walked += [document["id"] for document in page]
            after = rows_after(
                None,
                bench.schema,
                keys,
                cursor_after(None, bench.schema, Query(sort=keys), page[-1]),
            )
        assert walked == in_order(rows, sort), sort
        # What was learnt about the values is now wrong: most of a range has emptied.
        for row in rows:
            if row["whole"] in range(5, 30) and row["id"] % 9:
                row["whole"] = None
        bench.put(rows)


def test_any_depth_and_any_count(bench):
    size = 10_400
    rows = [{"id": n, "whole": n % 3 or None, "text": "word"} for n in range(size)]
    bench.start(rows)
    expected, word = in_order(rows, "-whole"), Phrase("text", ("word",))
    assert bench.live.search(bench.query(word, limit=0)).total == size
    assert bench.ids(limit=3) == [0, 1, 2]
    assert bench.ids(sort="-id", limit=2) == [size - 1, size - 2]
    assert bench.ids(sort="-whole", start=9_995, limit=10) == expected[9_995:10_005]
    assert bench.ids(word, "", start=10_390, limit=20) == [*range(10_390, size)]
    assert bench.ids(start=2**31 - 1, limit=10) == []
    assert bench.live.keys(bench.query(sort="-whole")) == [*map(str, expected)]
    assert bench.live.keys(bench.query(start=10_200, limit=2)) == ["10200", "10201"]
    later = bench.layout.lower_condition(Range("id", lower=100))
    assert [document["id"] for document in bench.live.scan(later)] == [*range(100, size)]
