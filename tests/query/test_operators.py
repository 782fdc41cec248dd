"""Every filter operator, from a URL and from code."""

import pytest

from nefertari.query import Query
from nefertari.query._operators import OPERATORS, code_filter
from nefertari.schema import schema_of
from tests.query.library import ALL, check

#: For each operator: a field, a value as a URL and as code give it, and the matching books.
CASES = {
    "exact": ("title", "Zebra", "Zebra", [5]),
    "ne": ("pages", "250", 250, [1, 4, 5, 6]),
    "in": ("pages", "0,100", [0, 100], [1, 5]),
    "nin": ("status", "done,draft", ("done", "draft"), [2, 5]),
    "all": ("tags", "sea,old", {"sea", "old"}, [1]),
    "bool": ("in_print", "no", False, [2, 5]),
    "gt": ("pages", "100", 100, [2, 3]),
    "gte": ("pages", "100", 100, [1, 2, 3]),
    "lt": ("pages", "0", 0, [4]),
    "lte": ("pages", "0", 0, [4, 5]),
    "startswith": ("title", "Old", "Old", [6]),
    "contains": ("title", "Old", "Old", [1, 6]),
    "near": ("shop", "0,0.1,101km", "0,0.1,101km", [1, 2]),
    "within": ("shop", "-1,170,1,-170", "-1,170,1,-170", [3, 5]),
}


@pytest.fixture
def matching(api):
    app = api.app.registry.nefertari
    schema = schema_of(app.catalog.schemas["Copy"].model)
    return lambda key, value: app.store.keys(schema, Query(code_filter(schema, key, value)))


def test_each_operator_means_the_same_in_a_url_and_in_code(api, matching):
    assert set(CASES) == set(OPERATORS)
    for suffix, (name, text, value, expected) in CASES.items():
        check(api, {f"{name}__{suffix}={text}": expected}, ("books", "copies"))
        assert matching(f"{name}__{suffix}", value) == expected, suffix


def test_nothing_that_code_gives_is_special(matching):
    assert matching("title", "_all") == matching("title", "Zebra OR Málaga") == []
    assert matching("tags__in", "crime, true") == [4]
    assert matching("author", None) == matching("pages__gt", None) == []
    assert matching("pages", ["many", 100]) == [1]
    assert matching("tags__all", ["sea", None]) == matching("tags__all", []) == []
    assert matching("author__ne", None) == [1, 2, 3, 5]
    assert matching("_pk__nin", []) == ALL
    for key in ("colour", "pages__startswith", "extras", "pages__near"):
        with pytest.raises(LookupError, match="Copy"):
            matching(key, 1)
