"""The dead-letter list: rows that cannot be indexed are parked, so that they block no others."""

import hashlib
import logging
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from nefertari._core.batching import batched
from nefertari.backend import Store
from nefertari.query import In, Query
from nefertari.search._contract import Index, Rejection
from nefertari.search._layout import IndexLayout
from nefertari.search._rows import keys_of

log = logging.getLogger("nefertari.search")

_PREFIX = "search:parked:"
_REASON_LENGTH = 500
_BATCH = 500


class ParkedRow(NamedTuple):
    model: str
    key: str
    reason: str


def _name(model: str, key: str) -> str:
    return _PREFIX + hashlib.sha256(f"{model} {key}".encode()).hexdigest()[:32]


def read_parked(store: Store) -> list[ParkedRow]:
    stored = map(orjson.loads, store.notes.list(_PREFIX).values())
    return sorted(ParkedRow(item["model"], item["key"], item["reason"]) for item in stored)


def park(store: Store, model: str, rejections: Iterable[Rejection]) -> None:
    news = []
    for key, full_reason in rejections:
        reason = " ".join(full_reason.encode(errors="replace").decode().split())[:_REASON_LENGTH]
        text = orjson.dumps({"format": 1, "model": model, "key": key, "reason": reason}).decode()
        if store.notes.get(_name(model, key)) != text:
            store.notes.put(_name(model, key), text)
            news.append((key, reason))
    if news:
        log.error("Cannot index %d of %s, such as %r: %s", len(news), model, *news[0])


def release(store: Store, layout: IndexLayout, index: Index, parked: Iterable[ParkedRow]) -> None:
    """Unpark the model's rows that have a document by now, or that are gone."""
    schema = layout.schema
    for texts in batched((item.key for item in parked if item.model == schema.name), _BATCH):
        query = Query(In(schema.pk.name, tuple(keys_of(schema, texts))))
        with store.committed() as reader:
            still = set(map(schema.key_text, reader.keys(schema, query)))
        still.difference_update(index.keys(layout.lower(query)))
        for text in texts:
            if text not in still:
                store.notes.remove(_name(schema.name, text))
