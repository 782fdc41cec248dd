"""A new field kind or condition fails here until the index handles it."""

import re
from decimal import Decimal
from pathlib import Path
from typing import get_args

import pytest

from nefertari import search
from nefertari.fields import GeoPoint, Kind
from nefertari.query import Contains, Exists, Fuzzy, In, Leaf, Phrase, Range, StartsWith, Wildcard
from nefertari.query._nodes import AtKey, Near, Search, SearchField, SearchWord, Within
from nefertari.search._layout_values import CODECS, UNINDEXED_KINDS
from nefertari.search._page_query import matching
from nefertari.search._pending import CannotMerge
from tests.support import indexing

bench = indexing.bench

ROWS = [{"id": 1, "text": "red apple"}, {"id": 2, "text": "green pear"}, {"id": 3}]
ROWS[2]["spot"] = GeoPoint(10.0, 180.0)
ROWS[0]["details"] = {"n": 2}
BEGUN = SearchWord(("gree",), ("gree",), beginnings=("gree",))
#: For each type of leaf: an example, and the rows that it matches.
EXAMPLES = {
    In: (In("text", ("green pear",)), [2]),
    Range: (Range("text", lower="h"), [1]),
    Exists: (Exists("text"), [1, 2]),
    StartsWith: (StartsWith("text", "gr"), [2]),
    Contains: (Contains("text", "d a"), [1]),
    Near: (Near("spot", GeoPoint(10.0, -179.9), 11_000), [3]),
    Within: (Within("spot", 0.0, 170.0, 10.0, -170.0), [3]),
    AtKey: (AtKey("details", "n", "number", Range("", lower=Decimal(1))), [1]),
    Phrase: (Phrase("text", ("red", "apple")), [1]),
    Wildcard: (Wildcard("text", "p?a*"), [2]),
    Fuzzy: (Fuzzy("text", "aple", 1), [1]),
    Search: (Search("id", (BEGUN,), (SearchField("text", 1, None),), None, None), [2]),
}
#: A pattern that could take exponential time waits for the index.
INDEX_ONLY = Wildcard("text", "p*r*")


@pytest.mark.parametrize("kind", Kind)
def test_each_kind_has_a_codec_or_is_declared_unindexed(kind):
    assert (kind in CODECS) != (kind in UNINDEXED_KINDS)
    assert kind in CODECS or not kind.facts.is_comparable


def test_only_the_codec_table_names_kinds():
    files = Path(search.__file__).parent.rglob("*.py")
    naming = [file.name for file in files if re.search(r"\bKind\.[A-Z]", file.read_text())]
    assert naming == ["_layout_values.py"]


@pytest.mark.databases("sqlite")
def test_each_condition_is_evaluated_by_the_index_and_on_pending_rows(bench):
    assert set(EXAMPLES) == set(get_args(Leaf))
    bench.start(ROWS)
    values = {int(document.key): document.values for document in bench.documents(ROWS)}
    for leaf, expected in EXAMPLES.values():
        assert bench.ids(leaf) == expected, leaf
        assert sorted(matching(bench.layout.lower_condition(leaf), values)) == expected, leaf
    with pytest.raises(CannotMerge):
        matching(bench.layout.lower_condition(INDEX_ONLY), values)
