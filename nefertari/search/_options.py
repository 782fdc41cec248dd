"""The settings of the indexer and of strong reads."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nefertari._core.settings import Setting, count, one_of, seconds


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


class Options(NamedTuple):
    chunk_size: int
    is_strong: bool
    #: Whether this process indexes changes that no reader is waiting for.
    indexes_unasked: bool
    wait: float
    delay: float
    #: Beyond this many entries, checking their rows for every read costs more than one commit.
    merge_limit: int

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Options":
        return cls(
            CHUNK_SIZE(settings),
            CONSISTENCY(settings) == "strong",
            INDEXER(settings) == "thread",
            WAIT(settings),
            DELAY(settings),
            MERGE_LIMIT(settings),
        )
