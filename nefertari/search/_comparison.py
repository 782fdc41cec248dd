"""Compares an index with the database, a range of keys at a time, while both keep changing."""

from typing import Any, NamedTuple

import orjson

from nefertari.query import EVERYTHING, Condition, In, Query, Range, Sort, all_of
from nefertari.schema import Key, Schema
from nefertari.search import _rows, _subscriptions
from nefertari.search._contract import IndexDamaged
from nefertari.search._generations import Generation, Generations
from nefertari.search._layout import IndexLayout
from nefertari.search._location import IndexLocation

_MOST_PENDING = 20_000


class Difference(NamedTuple):
    """A key for which the index and the database disagree."""

    key: str
    #: `missing` (a row without a document), `stale`, or `extra` (a document without a row).
    kind: str


class KeyRange(NamedTuple):
    """What one step of a comparison saw. Without a lock, a suspect may be a change under way."""

    #: The key texts of its rows.
    rows: list[str]
    suspects: list[str]
    #: The key after which the next step begins, or None at the end.
    last: Key | None


class Comparison:
    """Compares one model's current generation with its table."""

    def __init__(
        self, location: IndexLocation, generations: Generations, layout: IndexLayout, size: int
    ) -> None:
        self._location = location
        self._store = location.store
        self._generations = generations
        self._layout = layout
        self._schema: Schema = layout.schema
        self._size = size

    def step(self, after: Key | None) -> KeyRange:
        """Look at the keys that follow `after`: at most `size` rows, and as many documents."""
        schema, size = self._schema, self._size
        rest = EVERYTHING if after is None else _rows.after(schema, after)
        stored, last = self._stored(rest), None
        if len(stored) == size:
            last = schema.pk.convert(stored[-1]["_pk"])
        batches = _rows.scan(self._store, self._layout, size, self._up_to(rest, last))
        batch, last_row = next(batches, (_rows.DocumentBatch([], [], []), None))
        rows = [item.key for item in batch.documents] + [item.key for item in batch.rejections]
        if len(rows) == size and last_row != last:
            last = last_row
            stored = self._stored(self._up_to(rest, last))
        expected = {item.key: item.source for item in batch.documents}
        suspects = [
            document["_pk"]
            for document in stored
            if (source := expected.pop(document["_pk"], None)) is None
            or orjson.loads(source) != document
        ]
        suspects += [*expected, *(rejection.key for rejection in batch.rejections)]
        return KeyRange(rows, list(dict.fromkeys(suspects)), last)

    def _up_to(self, rest: Condition, last: Key | None) -> Condition:
        return rest if last is None else all_of([rest, Range(self._schema.pk.name, upper=last)])

    def _stored(self, where: Condition) -> list[dict[str, Any]]:
        query = self._layout.lower(Query(where, (Sort(self._schema.pk.name),), limit=self._size))
        try:
            return self.generation().index.page(query)
        except IndexDamaged:  # a rebuild may just have replaced it
            return self.generation(recheck=True).index.page(query)

    def generation(self, recheck: bool = False) -> Generation:
        generation = self._generations.current(self._schema, recheck=recheck)
        if generation is None:
            raise IndexDamaged(f"the index of {self._schema.name} is gone")
        return generation

    def confirm(self, suspects: list[str]) -> list[Difference] | None:
        """The lasting differences among these keys, or None if too many changes are pending.

        It compares again under the write lock, where each later change still has its entry.
        """
        with self._location.write_lock():
            generation = self.generation(recheck=True)
            if not (differences := self._compare(generation, suspects)):
                return []
            pending = self._pending(generation, set(suspects))
            self._location.require_lock("write")
        if pending is None:
            return None
        return [found for found in differences if found.key not in pending]

    def _compare(self, generation: Generation, texts: list[str]) -> list[Difference]:
        among = In(self._schema.pk.name, tuple(_rows.keys_of(self._schema, texts)))
        stored: dict[str, list[Any]] = {}
        for document in generation.index.page(self._layout.lower(Query(among))):
            stored.setdefault(document["_pk"], []).append(document)
        expected, gone = self._expected(texts)
        differences, stale = [], []
        for text in texts:
            if text in gone:
                if text in stored:
                    differences.append(Difference(text, "extra"))
            elif text not in stored:
                differences.append(Difference(text, "missing"))
            elif stored[text] != expected.get(text):
                stale.append(text)
        # A model's own `to_dict` may give another document each time, as with the time of day.
        again = self._expected(stale)[0]
        lasting = (text for text in stale if again.get(text) == expected.get(text))
        differences += (Difference(text, "stale") for text in lasting)
        positions = {text: position for position, text in enumerate(texts)}
        return sorted(differences, key=lambda found: positions[found.key])

    def _expected(self, texts: list[str]) -> tuple[dict[str, list[Any]], set[str]]:
        batch = _rows.load(self._store, self._layout, texts)
        return {item.key: [orjson.loads(item.source)] for item in batch.documents}, set(batch.gone)

    def _pending(self, generation: Generation, texts: set[str]) -> set[str] | None:
        """Those of these keys that an entry concerns, or None if there are too many entries."""
        pending: set[str] = set()
        # A link that is cut during one pass has its own entry in the next.
        for _ in range(1 + max(map(len, self._schema.embeddings), default=0)):
            entries = self._store.outbox.read(generation.queues, _MOST_PENDING)
            if len(entries) >= _MOST_PENDING:
                return None
            changes = _subscriptions.changes(entries)
            for chunk in _rows.affected(self._store, self._schema, changes, self._size):
                pending.update(texts.intersection(chunk))
        return pending
