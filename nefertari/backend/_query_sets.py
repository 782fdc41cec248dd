"""What the engines' native query sets have in common."""

import weakref
from typing import Any


class EnvelopeMetaMixin:
    """Gives a query set `_nefertari_meta`, which stays true when code refines the query set.

    The ORM copies `_envelope_meta` to each refinement, which then counts its own rows if asked.
    """

    #: The query set that the values describe, and the values.
    _envelope_meta: "tuple[weakref.ref[Any], dict[str, Any]] | None" = None

    def _total_and_start(self) -> tuple[int, int]:
        """The number of matches whatever the limit and offset, and the offset."""
        raise NotImplementedError

    @property
    def _nefertari_meta(self) -> dict[str, Any]:
        if self._envelope_meta is None:
            raise AttributeError("_nefertari_meta")
        described, meta = self._envelope_meta
        if described() is not self:
            total, start = self._total_and_start()
            self._nefertari_meta = meta = {**meta, "total": total, "start": start}
        return meta

    @_nefertari_meta.setter
    def _nefertari_meta(self, meta: dict[str, Any]) -> None:
        self._envelope_meta = weakref.ref(self), meta
