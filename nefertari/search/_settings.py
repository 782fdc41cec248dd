"""The settings that choose the index and tune the indexer."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from nefertari._core.settings import Setting, count, one_of, seconds


def _index_name(raw: Any) -> str:
    name = str(raw).strip()
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise ValueError(f"{raw!r} must be letters, digits, '_', '-', '+' and '.'")
    return name


SEARCH_PATH: Setting[Path | None] = Setting("search.path", None, Path)
INDEX_NAME = Setting("elasticsearch.index_name", "nefertari", _index_name)


def uses_server(settings: Mapping[str, Any]) -> bool:
    return bool(settings.get("elasticsearch.hosts"))


def _positive(raw: Any) -> int:
    if (number := count(raw)) < 1:
        raise ValueError("it must be 1 or more")
    return number


CHUNK_SIZE = Setting("elasticsearch.chunk_size", 500, _positive)
CONSISTENCY = Setting("search.consistency", "strong", one_of("strong", "eventual"))
INDEXER = Setting("search.indexer", "thread", one_of("thread", "off"))
WAIT = Setting("search.wait", 5.0, seconds)
DELAY = Setting("search.delay", 1.0, seconds)
MERGE_LIMIT = Setting("search.merge_limit", 50, count)
CHECK_RATE = Setting("search.check_rate", 20, count)


def _embedding_model(raw: Any) -> Any:
    return raw if callable(raw) else str(raw).strip()


def _neighbours(raw: Any) -> int:
    if not 1 <= (number := count(raw)) <= 10_000:  # the most that a search server finds
        raise ValueError("it must be from 1 to 10000")
    return number


EMBEDDING_MODEL = Setting("search.embedding_model", "Xenova/all-MiniLM-L6-v2", _embedding_model)
SEMANTIC_LIMIT = Setting("search.semantic_limit", 100, _neighbours)


class SearchOptions(NamedTuple):
    """The parsed settings of the indexer and of strong reads."""

    chunk_size: int
    is_strong: bool
    #: Whether this process indexes changes that no reader is waiting for.
    indexes_in_background: bool
    wait: float
    delay: float
    #: Beyond this many entries, checking their rows for every read costs more than one commit.
    merge_limit: int
    #: Rows a second that the background check compares, in all processes together.
    check_rate: int
    #: How many of the nearest rows a search by meaning matches.
    semantic_limit: int

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "SearchOptions":
        return cls(
            CHUNK_SIZE(settings),
            CONSISTENCY(settings) == "strong",
            INDEXER(settings) == "thread",
            WAIT(settings),
            DELAY(settings),
            MERGE_LIMIT(settings),
            CHECK_RATE(settings),
            SEMANTIC_LIMIT(settings),
        )
