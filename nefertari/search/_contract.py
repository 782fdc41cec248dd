"""The index contract: the interface that each search back end implements.

A back end knows columns and their encoded values (`IndexLayout`), and nothing of field types. It
keeps generations of one index per model. Every method is safe from any thread, and after a fork.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from nefertari.query import EVERYTHING, Condition, Query
from nefertari.query._nodes import DistanceSort
from nefertari.search._layout import IndexDocument, IndexLayout


class IndexUnavailable(Exception):
    """The index cannot answer now, or answered only in part. Trying again later may work."""


class IndexDamaged(IndexUnavailable):
    """The generation is gone or unreadable, and has to be rebuilt."""


class CannotSearchByMeaning(IndexUnavailable):
    """The embedding model has failed, or the index holds no vectors. Keyword search is unharmed."""


class Stamp(NamedTuple):
    """What a generation was built from. It serves reads only while all of it still holds."""

    #: The version of our stored format.
    format: int
    #: `IndexLayout.fingerprint`: the columns, the documents' shape and the analyser.
    fingerprint: str
    #: `Store.identity()`.
    database: str


class Rejection(NamedTuple):
    """An index document that the back end refuses for good, with the reason."""

    key: str
    reason: str


class Hits(NamedTuple):
    """One page of search results."""

    #: The exact number of matches, before paging.
    total: int
    #: The sources, decoded, in order. The caller may change them.
    documents: list[dict[str, Any]]
    #: The relevance of each, or None when the query has a sort.
    scores: list[float] | None


#: Similarities are rounded, so that the last digits of a sum do not order equal rows.
SIMILARITY_DECIMALS = 5


class VectorHit(NamedTuple):
    """One result of `Index.search_vectors`."""

    key: str
    #: Its value in the column `TEXT_ID`.
    text_id: int
    #: The cosine, to `SIMILARITY_DECIMALS`.
    similarity: float


class AggregationSpec(NamedTuple):
    """One aggregation request to a back end: count rows in groups, and measure each group.

    `_aggregations` builds every kind of aggregation from these, and formats the results.
    """

    #: Narrows the rows of the whole batch.
    where: Condition = EVERYTHING
    #: A column with a group for each of its values, exactly. A row counts once in each group.
    #: Without it there is one group, whose key is None.
    by: str | None = None
    #: With these, group n has the rows with `edges[n] <= value < edges[n + 1]`, and its key is n.
    #: They ascend, and `by` is a number column with one value a row. Edges and values are all
    #: exact as doubles, so a `range` aggregation can answer.
    edges: tuple[int | float, ...] | None = None
    #: The columns to give a `Stats` of, in each group.
    measures: tuple[str, ...] = ()
    #: Only this many groups are needed: those with the most rows, and of equal ones those with
    #: the lowest keys. More may be returned, so a back end is free to ignore it.
    top: int | None = None


class Stats(NamedTuple):
    """One column's values in a group, as doubles. Of a KEYWORD column only `size` is read."""

    #: The number of values.
    size: int = 0
    sum: float = 0.0
    min: float | None = None
    max: float | None = None

    def plus(self, other: "Stats") -> "Stats":
        lows = [value for value in (self.min, other.min) if value is not None]
        highs = [value for value in (self.max, other.max) if value is not None]
        size, total = self.size + other.size, self.sum + other.sum
        return Stats(size, total, min(lows, default=None), max(highs, default=None))


class Group(NamedTuple):
    """One group in the result of an `AggregationSpec`."""

    #: The column's encoded value, exact and in its Python type; see `AggregationSpec`.
    key: Any
    rows: int
    #: One for each of `AggregationSpec.measures`.
    stats: tuple[Stats, ...] = ()

    def plus(self, other: "Group") -> "Group":
        """One group for these rows and those of another, with the same measures."""
        stats = tuple(map(Stats.plus, self.stats, other.stats))
        return Group(self.key, self.rows + other.rows, stats)


class Index(ABC):
    """One generation of one model's index. It takes lowered queries (`IndexLayout.lower`).

    A condition too complex to run raises `errors.bad_request`.
    """

    #: Unique among the model's generations.
    name: str
    stamp: Stamp
    #: Differs once the back end has restored the generation from a snapshot, if it can tell.
    instance = ""
    #: Why it keeps no vectors although its layout has them, if that is so.
    vector_problem: str | None = None

    @abstractmethod
    def write(
        self, documents: Sequence[IndexDocument], deleted: Sequence[str], version: int
    ) -> list[Rejection]:
        """Add or replace documents, and delete others by key text.

        Searches may see the writes before `commit`. Only one caller at a time writes to a
        generation. Where that cannot be certain (`Backend.needs_versions`), a write or delete never
        undoes one with a greater `version`.
        """

    @abstractmethod
    def commit(self) -> None:
        """Make every write durable, and visible to each search that starts later in any process.

        Afterwards another process may write. If it raises, the writes may or may not be there.
        """

    @abstractmethod
    def abandon(self) -> None:
        """Release the locks of uncommitted writes, so that another process may write."""

    @abstractmethod
    def search(self, query: Query) -> Hits:
        """One page, at any depth, from one consistent view.

        An empty sort means relevance, then `IndexLayout.key_column` or a `RankedQuery`'s ties.
        """

    def page(self, query: Query) -> list[dict[str, Any]]:
        """The sources that `search` would return, without the total. It may be much cheaper."""
        return self.search(query).documents

    @abstractmethod
    def nearest(self, where: Condition, key: DistanceSort, count: int | None) -> Hits:
        """The first `count` matches by distance alone, with their exact distances as scores.

        Ties are in any order. No other method takes a `DistanceSort`.
        """

    @abstractmethod
    def keys(self, query: Query) -> list[str]:
        """The key texts of the matches, in order, at any count."""

    @abstractmethod
    def scan(self, where: Condition) -> Iterator[dict[str, Any]]:
        """The source of every match, in key order, in constant memory."""

    @abstractmethod
    def aggregate(self, where: Condition, specs: Sequence[AggregationSpec]) -> list[list[Group]]:
        """The groups of each spec among the rows that match `where`, in any order.

        A group without rows may be left out. Each level of an aggregation sends one batch, of one
        spec or of thousands.
        """

    @abstractmethod
    def search_vectors(self, where: Condition, vector: bytes, limit: int) -> list[VectorHit]:
        """Of the rows that match and have a vector, the `limit` nearest to this one, in any order.

        A back end whose search is exact breaks a tie for the last places by key.
        """

    def compact_vectors(self) -> None:  # noqa: B027
        """Free the space of vectors that no document has any more. The caller may write."""


class Backend(ABC):
    """The storage of one app's indexes: creates, lists, promotes and deletes generations."""

    #: Whether writes need a growing `version`, because a stalled writer may outlive its lock.
    needs_versions: bool
    #: Whether `create` and `promote` may replace an index or alias that we did not make.
    take_over = False

    @abstractmethod
    def live(self, layout: IndexLayout) -> Index | None:
        """The model's promoted generation, whatever its stamp, or None. Raises IndexDamaged.

        It notices a promotion by another process.
        """

    @abstractmethod
    def generations(self, layout: IndexLayout) -> list[Index]:
        """Every readable generation of the model that we made, promoted or not."""

    @abstractmethod
    def create(self, layout: IndexLayout, stamp: Stamp) -> Index:
        """A new, empty generation beside the others."""

    @abstractmethod
    def promote(self, index: Index) -> None:
        """Atomically make this generation the live one."""

    @abstractmethod
    def prune(self, layout: IndexLayout, keep: Sequence[str]) -> None:
        """Delete the model's generations, damaged ones too, except those named in `keep`."""

    def prepare_prune(self, layout: IndexLayout) -> Callable[[Sequence[str]], None]:
        """`prune` for later. Where a lock can be lost, it spares generations made meanwhile."""
        return partial(self.prune, layout)

    @abstractmethod
    def close(self) -> None:
        """Release files and connections."""
