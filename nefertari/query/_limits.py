"""How much one query may ask."""

from collections.abc import Mapping
from typing import Any

from nefertari._core.settings import Setting, count

MAX_LIMIT = Setting("nefertari.max_limit", 10_000, count)
MAX_BUCKETS = Setting("search.max_buckets", 10_000, count)
# Elasticsearch refuses 1,024, and row rules and cursors add a few of their own.
MAX_CLAUSES = Setting("search.max_clauses", 900, count)
MAX_QUERY_LENGTH = Setting("search.max_query_length", 4096, count)
MAX_QUERY_DEPTH = Setting("search.max_query_depth", 20, count)
MAX_WILDCARD_TERMS = Setting("search.max_wildcard_terms", 20, count)
MAX_WILDCARD_LENGTH = Setting("search.max_wildcard_length", 64, count)
MAX_CONTAINS_LENGTH = Setting("search.max_contains_length", 200, count)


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
    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.clauses = Limit(MAX_CLAUSES, settings, "clauses, one for each word in each field")
        self.length = Limit(MAX_QUERY_LENGTH, settings, "characters")
        self.depth = Limit(MAX_QUERY_DEPTH, settings, "levels of nesting")
        self.wildcards = Limit(MAX_WILDCARD_TERMS, settings, "wildcard and fuzzy terms")
        self.wildcard_length = Limit(
            MAX_WILDCARD_LENGTH, settings, "characters in a wildcard or fuzzy term"
        )
        self.contains_length = Limit(MAX_CONTAINS_LENGTH, settings, "characters to look for")
