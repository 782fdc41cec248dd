"""Finds and repairs documents that differ from their rows, while the index serves.

A *full check* compares a whole generation as fast as it can, after the database may have lost
commits. The *background check* goes round all of them for ever, at `search.check_rate`.
"""

import logging
import math
from collections import Counter

from nefertari.schema import Schema
from nefertari.search import _counters, _dead_letters, _rows, _subscriptions
from nefertari.search._comparison import Comparison
from nefertari.search._contract import IndexUnavailable
from nefertari.search._generations import Generation, Generations
from nefertari.search._indexer import Indexer, Stopped
from nefertari.search._location import IndexLocation
from nefertari.search._plan import IndexPlan
from nefertari.search._subscriptions import FullCheck

log = logging.getLogger("nefertari.search")

_HISTORY_KEY = "search:history"
_POSITION_KEY = "search:check:position"
_TURN_KEY = "search:check:turn"
#: Rows in one turn of the background check, if that leaves from 1 to 30 seconds between turns.
_TURN_ROWS = 500
#: What a step costs at least, in rows, so that many small tables are no cheaper than they are.
_STEP_COST = 20


class Repairer:
    """Runs full checks and the background check. One process at a time does either."""

    def __init__(
        self,
        location: IndexLocation,
        plan: IndexPlan,
        generations: Generations,
        indexer: Indexer,
        rate: int,
    ) -> None:
        self._location = location
        self._store = location.store
        self._plan = plan
        self._generations = generations
        self._indexer = indexer
        self._rate = rate
        #: Seconds between turns of the background check.
        self.interval = min(max(_TURN_ROWS / rate, 1.0), 30.0) if rate else math.inf
        self._history: str | None = None

    def watch_history(self) -> None:
        """Request full checks if the database may have lost commits."""
        self._store.check_triggers(restore=True)  # first, since that changes the history
        if (history := self._store.history()) is None:
            return
        recorded = self._store.notes.get(_HISTORY_KEY)
        # Each process asks anew, since it may have indexed lost rows after another one asked.
        if {recorded, self._history} - {None, history}:
            log.info("The database was restarted, restored or altered: checking the index")
            self._location.advance_version()
            _subscriptions.request_full_checks(self._store)
        if recorded != history:
            self._store.notes.put(_HISTORY_KEY, history)
        self._history = history

    def unverified(self) -> set[Schema]:
        """The models whose index awaits the end of a full check. It only reads."""
        # In the order opposite to `watch_history`, so that no moment falls between the two.
        if self._store.notes.get(_HISTORY_KEY) not in (None, self._store.history()):
            return set(self._plan.indexed)
        return {generation.schema for generation, _ in self._full_checks()}

    def _full_checks(self) -> list[tuple[Generation, FullCheck]]:
        if not (checks := _subscriptions.read_full_checks(self._store)):
            return []
        current = filter(None, map(self._generations.current, self._plan.indexed))
        return [(found, checks[found.queue]) for found in current if found.queue in checks]

    def run_full_checks(self, most_rows: float = math.inf) -> None:
        """Work on the full checks, unless another process does. The models take turns."""
        if not self._full_checks():
            return
        with self._location.lock("check", 0) as held:
            while held and most_rows > 0 and (checks := self._full_checks()):
                self._location.require_lock("check")
                for generation, check in checks:
                    size = self._indexer.chunk_size
                    rows, after = self._step(generation.schema, check.after, size, is_full=True)
                    _subscriptions.record_progress(self._store, check, after)
                    most_rows -= rows

    def take_turn(self) -> None:
        """Compare the next rows, unless a process has done so within the interval."""
        notes = self._store.notes
        if not notes.add(_TURN_KEY, "", self.interval):
            return
        with self._location.lock("check", 0) as held:
            if not held:
                return
            name, has_begun, text = (notes.get(_POSITION_KEY) or "").partition(" ")
            schemas = sorted(self._plan.indexed, key=lambda found: (found.name < name, found.name))
            after = text if has_begun and schemas[0].name == name else None
            budget, done = round(self._rate * self.interval), 0
            while budget > 0 and done < len(schemas):
                schema, size = schemas[done], min(budget, self._indexer.chunk_size)
                if self._generations.current(schema) is None:  # it is being rebuilt
                    after = None
                else:
                    rows, after = self._step(schema, after, size, is_full=False)
                    budget -= max(rows, _STEP_COST) if after is None else size
                done += after is None
            name = schemas[done % len(schemas)].name
            notes.put(_POSITION_KEY, name if after is None else f"{name} {after}")

    def _step(
        self, schema: Schema, after: str | None, size: int, is_full: bool
    ) -> tuple[int, str | None]:
        """Compare and repair one range. Returns its number of rows, and its last key text."""
        if self._indexer.stopping.is_set():
            raise Stopped
        comparison = Comparison(self._location, self._generations, self._plan.layouts[schema], size)
        keys = [] if after is None else _rows.keys_of(schema, [after])
        rows, suspects, last = comparison.step(keys[0] if keys else None)
        if suspects:
            self._repair(schema, comparison, suspects)
        if is_full and rows and schema.has_custom_serializer:
            # Such a document need not show every value that is searched.
            self._rewrite(comparison, rows)
        return len(rows), None if last is None else schema.key_text(last)

    def _repair(self, schema: Schema, comparison: Comparison, suspects: list[str]) -> None:
        parked = {row[:2] for row in _dead_letters.read_parked(self._store)}
        if not (suspects := [key for key in suspects if (schema.name, key) not in parked]):
            return
        if (differences := comparison.confirm(suspects)) is None:
            raise IndexUnavailable("changes come faster than they are indexed")
        if not differences:
            return
        # The cause may be versions that the database lost, and the repair would be ignored too.
        self._location.advance_version()
        rejected = self._rewrite(comparison, [found.key for found in differences])
        if repaired := [found for found in differences if found.key not in rejected]:
            kinds = sorted(Counter(found.kind for found in repaired).items())
            log.warning(
                "The index of %s differed from the database, and was repaired: %s, such as %r",
                schema.name,
                ", ".join(f"{number} {kind}" for kind, number in kinds),
                repaired[0].key,
            )
            _counters.count(self._store, "repairs", len(repaired))

    def _rewrite(self, comparison: Comparison, texts: list[str]) -> set[str]:
        """Index these rows again. Returns the key texts of those that were rejected."""
        with self._location.write_lock():
            generation = comparison.generation(recheck=True)
            layout, version = self._plan.layouts[generation.schema], self._location.version()
            rejections = self._indexer.write_keys(layout, generation.index, [texts], version)
        return {rejection.key for rejection in rejections}
