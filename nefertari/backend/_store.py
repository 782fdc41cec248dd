"""The engine contract: what core asks of a database.

An engine is a module with the names in `nefertari.backend.exports`, plus:

- `BaseMixin`, `BaseDocument`, `ESBaseDocument`, `ESMetaclass`: base classes on `DocumentMixin`;
- `catalog`: its `nefertari.schema.Catalog`;
- `open_store(settings) -> Store`, which checks the settings and does not connect yet;
- `includeme(config)` and `__all__`.

Driver errors never escape a store. A duplicate is `duplicate(schema, names)`, a value the
database refuses is a 400, a deadlock, write conflict or busy file is a `TransientError`, and a
server that cannot be reached is `unavailable(...)`. Each keeps the driver's error as its cause.
Every method is safe from any thread, and after a fork.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, boolean
from nefertari.fields import Field
from nefertari.query import Condition, Query
from nefertari.schema import Key, Record, Schema

TRIGGERS = Setting("search.triggers", False, boolean)


class Reader(ABC):
    """Reads rows. Queries hold no word conditions and no paths into embedded documents.

    A call makes a fixed number of round trips, however many rows or keys are involved. A to-many
    relationship lists its keys in ascending order, unless it has `order_by`.
    """

    @abstractmethod
    def fetch(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        """The records of those keys that exist, in any order."""

    def fetch_columns(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        """The same, for a caller that will not look at the relationships."""
        return self.fetch(schema, keys)

    @abstractmethod
    def select(self, schema: Schema, query: Query) -> list[Record]:
        """The matching records, in the query's order."""

    @abstractmethod
    def keys(self, schema: Schema, query: Query) -> list[Key]:
        """The matching keys, in the query's order."""

    @abstractmethod
    def count(self, schema: Schema, where: Condition) -> int:
        """How many rows match."""

    @abstractmethod
    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        """The documents (model instances) of those keys that exist, in any order."""


class Entry(NamedTuple):
    """One outbox entry: this row's record may have changed."""

    id: Any
    model: str
    #: As `Schema.key_text` spells it.
    key: str


class Outbox(ABC):
    """Changes that the index has yet to see.

    The store itself adds an entry, in the transaction of the change, for each row of a tracked
    model (`Schema.is_tracked`) whose *record* changes: the row that is saved or deleted, the rows
    that gain or lose a link to it, and the rows a delete rule reaches. That includes writes through
    the native ORM. Rows that merely embed a changed row are found later, by the indexer.

    These methods work outside the current transaction, and see committed entries only. Ids are
    never reused, and grow over time, but their order is not the order of commits.
    """

    @abstractmethod
    def read(self, models: Collection[str], limit: int, up_to: Any = None) -> list[Entry]:
        """The oldest entries of these models, with ids no greater than `up_to` if it is given.

        Strong reads call this, usually to find that there are none. There may be more than `limit`,
        where one stored entry stands for several rows: remove those together.
        """

    @abstractmethod
    def newest(self, models: Collection[str]) -> Any:
        """The greatest id among these models' entries, or None."""

    def state(self) -> Any:
        """A value that differs once any entry has been added, or None if that is not cheap to know.

        While it stays the same, strong reads reuse what they found pending. So it should also
        differ once the outbox has been emptied.
        """
        return None

    @abstractmethod
    def backlog(self, models: Collection[str]) -> tuple[int, float]:
        """How many entries these models have, and the age of the oldest in seconds."""

    @abstractmethod
    def remove(self, ids: Collection[Any], *, wait: bool = True) -> bool:
        """Delete exactly these entries. It need not be durable: a lost removal only repeats work.

        Returns False, having done nothing, when the database is locked by a writer and either
        `wait` is false or that writer is this thread.
        """

    @abstractmethod
    def add(self, changes: Iterable[tuple[str, str]]) -> None:
        """Add (model, key) entries. `model` may be any queue name."""


class KeyValueStore(ABC):
    """Small named texts that all processes of an app share. An expired note does not exist."""

    @abstractmethod
    def get(self, name: str) -> str | None: ...

    @abstractmethod
    def list(self, prefix: str) -> dict[str, str]:
        """The notes whose names start with `prefix`."""

    @abstractmethod
    def put(self, name: str, value: str, lifetime: float | None = None) -> None: ...

    @abstractmethod
    def add(self, name: str, value: str, lifetime: float | None = None) -> bool:
        """Write the note unless it exists. Of concurrent callers, exactly one gets True."""

    def replace(self, name: str, old: str, new: str) -> bool:
        """Compare and swap: write `new` only if the note is `old`. Returns whether it was.

        It is for notes without a lifetime. Engines override this default, which is not atomic.
        """
        if is_same := self.get(name) == old:
            self.put(name, new)
        return is_same

    @abstractmethod
    def increment(self, name: str, lifetime: float | None = None) -> int:
        """Atomically add one to a count that starts at 0. `lifetime` runs from the first call."""

    @abstractmethod
    def remove(self, name: str) -> None: ...


class EmbeddingStore(ABC):
    """The vectors of `_semantic_fields`, by a text's id of 63 bits. A write commits at once.

    They can all be computed again, so a lost write costs only time.
    """

    @abstractmethod
    def prepare(self) -> None:
        """Create what is missing, as `Store.prepare` does."""

    @abstractmethod
    def get(self, ids: Collection[int]) -> dict[int, bytes]:
        """The vectors of those ids that have one."""

    @abstractmethod
    def put(self, vectors: Mapping[int, bytes]) -> None:
        """Add or replace from 1 to 400 vectors."""

    @abstractmethod
    def ids(self, after: int, limit: int) -> list[int]:
        """The next ids, ascending."""

    @abstractmethod
    def remove(self, ids: Collection[int]) -> None: ...


class RecordWriter(ABC):
    """Writes one model's rows from checked records, in the current transaction."""

    #: The to-one relationships that a record may set, to the key of a row that exists.
    links: Collection[str]

    @abstractmethod
    def lock_matching(self, field: Field, values: Collection[Any]) -> list[Record]:
        """The columns and `links` of the rows with these values, safe to base an update on."""

    @abstractmethod
    def write(self, new: list[Record], changes: Mapping[Key, Record]) -> bool:
        """Insert the new rows, and set the given fields of stored ones, with outbox entries.

        A new row lacks the fields that are null. Either all have a key, or each is given one here.
        Returns False, having written nothing, if the database refuses a row.
        """


class Store(Reader):
    """One app's database.

    Reads and writes belong to the current transaction (`current_transaction_manager()`), and
    reads see its writes. A request that only reads takes no lock and joins no transaction.
    """

    outbox: Outbox
    #: Notes outside any transaction: each write is committed at once.
    notes: KeyValueStore
    #: The same notes, written and read in the current transaction.
    transaction_notes: KeyValueStore
    #: The database's file, when it is one. The embedded index goes beside it.
    file: Path | None = None
    #: Set by core. The store calls it after a commit that added outbox entries.
    after_commit: Callable[[], None] | None = None

    @property
    def rolls_back(self) -> bool:
        """Whether an aborted transaction leaves nothing behind."""
        return True

    @abstractmethod
    def prepare(self) -> None:
        """Create what is missing for the catalog's models: database, tables, indexes.

        Idempotent, and safe when several processes start at once. Raises ConfigurationError, in
        one line that names the setting or the command to run.
        """

    @abstractmethod
    def identity(self) -> str:
        """A random name that the database got when it was first prepared."""

    def address(self) -> str:
        """Where the database is, without a login. A copy has the same identity, but not this."""
        return ""

    def embeddings(self) -> EmbeddingStore:
        """Where vectors are kept. Only an app with `_semantic_fields` asks."""
        raise ConfigurationError("This engine stores no vectors: remove _semantic_fields")

    def history(self) -> str | None:
        """A name for the database's line of commits, or None if the engine cannot tell.

        It differs after anything that may have lost commits: a fail-over, a recovery, a restore.
        It may also differ when none was lost, as after a restart. All processes get the same one.
        """
        return None

    def check_triggers(self, restore: bool = False) -> str | None:
        """Why `search.triggers` misses other programs' writes, or None if it is off or works.

        With `restore` it puts missing triggers back where it may, and logs what it cannot mend.
        """
        return None

    def check_writable(self) -> None:
        """Raise `unavailable(...)` within seconds unless the database takes writes.

        `/_health` calls it. This default only finds out whether the database answers.
        """
        self.notes.get("nefertari.health")

    @abstractmethod
    def close(self) -> None:
        """Close the connections. The store opens new ones if it is used again."""

    @abstractmethod
    def committed(self) -> AbstractContextManager[Reader]:
        """A reader of the latest committed data, apart from the current transaction."""

    @abstractmethod
    def mutex(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        """A lock across threads, processes and hosts, which dies with its holder.

        Yields whether it was taken within `timeout` seconds. A holder that is frozen or cut off
        from a database server loses it, and finds that out through `holds`.
        """

    def holds(self, name: str) -> bool:
        """Whether the `mutex` that this thread took has been its own ever since.

        Ask before a step that would do harm beside a new holder.
        """
        return True

    @abstractmethod
    def query_set(self, schema: Schema, query: Query, within: Any = None) -> Any:
        """The ORM's own lazy query object, which takes attributes. `within` is one to narrow."""

    @abstractmethod
    def keys_of(self, query_set: Any) -> tuple[Schema, list[Key]] | None:
        """The model and ordered keys of a native query for documents; None for anything else."""

    @abstractmethod
    def lock(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        """Load documents for a write: fresh, and safe from other writers until the commit.

        Values that the caller has already changed on a document are kept.
        """

    @abstractmethod
    def save(self, documents: Sequence[Any]) -> None:
        """Insert or update now, without committing; never an upsert.

        Calls `prepare_write` on each new or changed document first, fills in generated values,
        and keeps both sides of every relationship in step.
        """

    def after_own_commit(self, callback: Callable[[], None]) -> bool:
        """If the write under way commits by itself, call back once it has ended, and return True.

        This default is for an engine whose writes all belong to the current transaction.
        """
        return False

    def record_writer(self, schema: Schema) -> RecordWriter | None:
        """A faster way to write many rows, or None if the ORM runs app code for each document."""
        return None

    @abstractmethod
    def delete(self, schema: Schema, keys: Collection[Key]) -> None:
        """Delete now what `deletion_plan` lists, and unlink every row that points there."""
