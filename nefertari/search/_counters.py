"""Totals of rebuilds and repairs, which all processes of an app share."""

from typing import NamedTuple

from nefertari.backend import Store

_PREFIX = "search:count:"


class Counters(NamedTuple):
    #: Generations that were built, each model's first included.
    rebuilds: int
    #: Documents that the indexer found to differ from their rows, and rewrote or deleted.
    repairs: int


def read_counters(store: Store) -> Counters:
    notes = store.notes.list(_PREFIX)
    return Counters(*(int(notes.get(_PREFIX + name, 0)) for name in Counters._fields))


def count(store: Store, name: str, amount: int = 1) -> None:
    total, rest = store.notes.increment(_PREFIX + name), amount - 1
    while rest and not store.notes.replace(_PREFIX + name, str(total), str(total + rest)):
        total, rest = store.notes.increment(_PREFIX + name), rest - 1
