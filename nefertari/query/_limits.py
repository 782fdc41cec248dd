"""How much one query may ask."""

import math
from collections.abc import Mapping
from typing import Any

from nefertari._core.settings import Setting, count
from nefertari.query._nodes import Condition, Contains, Fuzzy, Near, Phrase, Wildcard, leaves

MAX_LIMIT = Setting("nefertari.max_limit", 10_000, count)
MAX_FACET_VALUES = Setting("search.max_facet_values", 100, count)
MAX_BUCKETS = Setting("search.max_buckets", 10_000, count)
# Elasticsearch refuses 1,024, and row rules and cursors add a few of their own.
MAX_CLAUSES = Setting("search.max_clauses", 900, count)
MAX_QUERY_LENGTH = Setting("search.max_query_length", 4096, count)
MAX_QUERY_DEPTH = Setting("search.max_query_depth", 20, count)
MAX_WILDCARD_TERMS = Setting("search.max_wildcard_terms", 20, count)
MAX_WILDCARD_LENGTH = Setting("search.max_wildcard_length", 64, count)
MAX_CONTAINS_LENGTH = Setting("search.max_contains_length", 200, count)
MAX_PATTERN_COST = Setting("search.max_pattern_cost", 500, count)
# Their keys go into one query, and MongoDB takes 16 MB.
MAX_RELATED_ROWS = Setting("nefertari.max_related_rows", 250_000, count)

#: Of reading every word or value of a field. A point is 2 to 4 ms on a quarter million rows.
_SCAN_COST = 25


class OverLimit(Exception):
    """A query asks too much. The text completes "<parameter>: ..."."""


class Limit:
    """One limit, with its value in one app."""

    def __init__(self, setting: Setting[int], settings: Mapping[str, Any], unit: str) -> None:
        self.most = setting(settings)
        self._complaint = f"may have at most {self.most} {unit} ({setting.name})"

    def check(self, amount: int) -> None:
        if amount > self.most:
            raise OverLimit(self._complaint)


class Limits:
    """One app's limits on a query."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.clauses = Limit(MAX_CLAUSES, settings, "clauses, one for each word in each field")
        self.length = Limit(MAX_QUERY_LENGTH, settings, "characters")
        self.depth = Limit(MAX_QUERY_DEPTH, settings, "levels of nesting")
        self.wildcards = Limit(MAX_WILDCARD_TERMS, settings, "wildcard and fuzzy terms")
        self.wildcard_length = Limit(
            MAX_WILDCARD_LENGTH, settings, "characters in a wildcard or fuzzy term"
        )
        self.contains_length = Limit(MAX_CONTAINS_LENGTH, settings, "characters to look for")
        self.pattern_cost = Limit(
            MAX_PATTERN_COST, settings, "points of wildcard, fuzzy, proximity and substring work"
        )
        self.related_rows = Limit(MAX_RELATED_ROWS, settings, "matching related rows")


class PatternCost:
    """An estimate of the work in a request's patterns, made without asking a back end.

    Each pattern is compiled once for each field. Scans count only on the most scanned field,
    because one scan of every field is no more than one pass over the data.
    """

    def __init__(self) -> None:
        self._compiling = 0
        self._scans: dict[str, int] = {}

    def add(self, condition: Condition) -> int:
        """Count one more condition, and return the total so far."""
        for leaf in leaves(condition):
            if isinstance(leaf, Wildcard):
                self._compiling += _automaton_cost(leaf.pattern)
                if leaf.pattern[0] in "*?":
                    self._scans[leaf.field] = self._scans.get(leaf.field, 0) + 1
            elif isinstance(leaf, Contains):
                self._scans[leaf.field] = self._scans.get(leaf.field, 0) + 1
            elif isinstance(leaf, Near):
                self._compiling += _SCAN_COST
            elif isinstance(leaf, Fuzzy):
                self._compiling += 1
            elif isinstance(leaf, Phrase) and leaf.slop:
                # The embedded index tries each way of spreading the slop between the words.
                self._compiling += math.comb(leaf.slop + len(leaf.tokens) - 1, leaf.slop) // 100
        return self._compiling + _SCAN_COST * max(self._scans.values(), default=0)


def _automaton_cost(pattern: str) -> int:
    """Its states grow with the length and with each `*`, and most with a `?` after a `*`."""
    stars = max(pattern.count("*"), 1)
    return stars + 5 * pattern.partition("*")[2].count("?") + len(pattern) // 8
