"""Pages of hits at any depth and of any length."""

import zlib
from collections.abc import Callable
from typing import Any, TypeAlias

from nefertari.search._elasticsearch._documents import DOCUMENT

Json: TypeAlias = dict[str, Any]

#: How deep one request may reach. Each generation sets `index.max_result_window` to it.
WINDOW = 10_000
#: The endpoint. The parts of the answer that are wanted follow it.
SEARCH = "_search?allow_partial_search_results=false&filter_path=timed_out,_shards,"
DOCUMENTS = {"_source": False, "stored_fields": [DOCUMENT]}

_NO_FIELDS = {"stored_fields": "_none_"}
_PAGE = "hits.total.value,hits.hits.fields"
# The search type makes shards score by the whole index's word counts. One shard skips that step.
_RANKED = ",hits.hits._score&search_type=dfs_query_then_fetch&preference=q{:x}"


def page(
    search: Callable[[Json, str], Json],
    body: Json,
    fields: Json,
    start: int,
    limit: int | None,
    *,
    ranked: bool,
) -> tuple[int, list[Json]]:
    """The total and the hits. `body` has a sort without ties, and counts all matches."""
    # Copies of a shard score slightly differently, so all pages of one query ask the same ones.
    ranking = _RANKED.format(zlib.crc32(repr(body["query"]).encode())) if ranked else ""
    if limit == 0:
        start = 0
    if limit is not None and start + limit <= WINDOW:
        answer = search({**body, **fields, "from": start, "size": limit}, _PAGE + ranking)
        return _total(answer), hits_of(answer)

    wanted = f"{_PAGE},hits.hits.sort{ranking}"
    for passed in range(0, start, WINDOW):
        step = min(start - passed, WINDOW)
        # Only the first request may have `from`, which spares it all but its last hit.
        hop = {"size": step} if passed else {"from": step - 1, "size": 1}
        answer = search({**body, **_NO_FIELDS, **hop}, wanted)
        if len(skipped := hits_of(answer)) < hop["size"] or _total(answer) <= start:
            return _total(answer), []
        body = {**body, "search_after": skipped[-1]["sort"]}

    hits: list[Json] = []
    while True:
        size = WINDOW if limit is None else min(limit - len(hits), WINDOW)
        answer = search({**body, **fields, "size": size}, wanted)
        hits += (batch := hits_of(answer))
        if len(batch) < size or len(hits) == limit:
            return _total(answer), hits
        body = {**body, "search_after": batch[-1]["sort"]}


def hits_of(answer: Json) -> list[Json]:
    hits: list[Json] = answer.get("hits", {}).get("hits", [])  # `filter_path` drops what is empty
    return hits


def _total(answer: Json) -> int:
    return int(answer["hits"]["total"]["value"])
