"""The comparison of a whole index with the database, for `nefertari check`."""

import time
from collections.abc import Iterator

from nefertari.schema import Schema
from nefertari.search._comparison import Comparison, Difference
from nefertari.search._contract import IndexDamaged, IndexUnavailable
from nefertari.search._rebuild import Progress, no_progress
from nefertari.search._runtime import IndexerRuntime
from nefertari.search._snapshot import IndexNotBuilt, take_snapshot

_CATCH_UP_WAIT = 600.0
_ATTEMPTS = 3


class ConsistencyChecker:
    """Finds the differences between one model's index and its table."""

    def __init__(self, runtime: IndexerRuntime, schema: Schema) -> None:
        self._runtime = runtime
        self._schema = schema
        layout, size = runtime.plan.layouts[schema], runtime.options.chunk_size
        self._comparison = Comparison(runtime.location, runtime.generations, layout, size)

    def differences(self, progress: Progress = no_progress) -> Iterator[Difference]:
        """The lasting differences. A change that is still in the outbox does not count."""
        self._catch_up()
        after = None
        while True:
            rows, suspects, after = self._comparison.step(after)
            if suspects:
                yield from self._confirmed(suspects)
            progress(len(rows))
            if after is None:
                return

    def _catch_up(self) -> None:
        try:
            take_snapshot(self._runtime, self._schema, time.monotonic() + _CATCH_UP_WAIT)
        except IndexNotBuilt:
            raise IndexDamaged(f"the index of {self._schema.name} is gone") from None

    def _confirmed(self, suspects: list[str]) -> list[Difference]:
        for _ in range(_ATTEMPTS):
            if (differences := self._comparison.confirm(suspects)) is not None:
                return differences
            self._catch_up()
        raise IndexUnavailable("changes come faster than they are indexed")
