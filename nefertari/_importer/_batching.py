"""Groups records into requests of a size that suits the server."""

from collections.abc import Iterable
from dataclasses import dataclass

from nefertari._importer._records import Record

#: Half of what nginx allows by default.
_BATCH_BYTES = 1 << 19
_FIRST_SIZE, _LARGEST_SIZE = 500, 5000
#: A request that takes longer holds up other writers.
_SECONDS = 2.0


@dataclass(slots=True)
class Item:
    record: Record
    target: str
    body: bytes
    digest: bytes
    #: What a rejects file must add to the record, for it to reach the same target again.
    address: dict[str, str]
    #: The body of an update that must follow, with links to rows that do not exist yet.
    links: bytes | None = None


class Batches:
    """The items in order, with those of one target together."""

    def __init__(self, items: Iterable[Item], size: int | None, limit: int) -> None:
        """Without a `size`, batches grow while the server is quick. `limit` is the server's."""
        self._items = iter(items)
        self._ahead: list[Item] = []
        self._bytes = 0
        self._limit = self._most = max(1, min(size or _LARGEST_SIZE, limit))
        self._least = self._wanted = size or _FIRST_SIZE

    @property
    def size(self) -> int:
        return min(self._wanted, self._most)

    def read_ahead(self) -> None:
        """Prepare the next batch."""
        ahead, size = self._ahead, self.size
        if len(ahead) >= size or self._bytes >= _BATCH_BYTES:
            return
        if ahead and ahead[-1].target != ahead[0].target:
            return
        for item in self._items:
            ahead.append(item)
            self._bytes += len(item.body)
            if len(ahead) >= size or self._bytes >= _BATCH_BYTES or item.target != ahead[0].target:
                return

    def take(self) -> list[Item]:
        """The next batch; empty at the end."""
        self.read_ahead()
        batch = self._ahead[: self.size]
        if batch and batch[-1].target != batch[0].target:
            batch.pop()
        del self._ahead[: len(batch)]
        self._bytes = sum(len(item.body) for item in self._ahead)
        return batch

    def note_success(self, length: int, seconds: float) -> None:
        fitting = int(length * _SECONDS / max(seconds, 0.001))
        self._wanted = max(self._least, min(fitting, 4 * length, self._most))

    def note_refusal(self) -> None:
        """A refused batch is sent again, so files with rejects go faster in small ones."""
        self._wanted = self._least

    def note_too_large(self, length: int) -> None:
        """If a lone record is too large, the length of its batch was not at fault."""
        self._most = min(self._most, (length + 1) // 2) if length > 1 else self._limit

    def go_singly(self) -> None:
        self._limit = self._most = 1
