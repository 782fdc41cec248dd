"""What collection reads ask of an app's search service, which lives in the layer above."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from nefertari.query import Condition, Query
from nefertari.schema import Key, Schema


class Found(NamedTuple):
    """One page of hits from an index."""

    total: int
    documents: list[dict[str, Any]]
    scores: list[float] | None
    #: Seconds by which the answer may be behind, when the wait for the indexer ran out.
    lag: float | None = None


class FacetPart(NamedTuple):
    """One model's share of a facet."""

    schema: Schema
    #: The name of a path, or `_type`.
    path: str
    where: Condition
    #: The only values that the caller may learn of, or None for any.
    visible: frozenset[Any] | None = None


class SearchService(Protocol):
    """Conditions name indexed paths. An index that cannot answer is a 503."""

    def start(self) -> None:
        """Create missing indexes, and start the indexer."""

    def close(self) -> None:
        """Stop the indexer and close the indexes. They open again at the next use."""

    def find(self, schema: Schema, query: Query, *, after: Condition | None = None) -> Found:
        """One page. `after` narrows the page but not the total."""

    def keys(self, schema: Schema, query: Query) -> list[Key]:
        """The keys for a bulk write, which never come from a lagging index."""

    def with_neighbours(
        self, targets: Sequence[tuple[Schema, Condition]]
    ) -> tuple[list[Condition], float | None]:
        """The conditions, with the rows that are nearest to their `_search`; and the index's lag.

        Where that fails, a hybrid search loses its `meaning`, and a semantic one is a 503.
        """

    def aggregate(
        self,
        targets: Sequence[tuple[Schema, Condition]],
        aggregations: Any,
        allowed_values: dict[tuple[str, str], set[Any]] | None = None,
    ) -> tuple[dict[str, Any], float | None]:
        """The aggregations' results over these rows, and the index's lag."""

    def facets(
        self, facets: Mapping[str, Sequence[FacetPart]]
    ) -> tuple[dict[str, Any], float | None]:
        """Each facet as a response has it, and the index's lag."""

    def wait(self, schemas: Iterable[Schema] | None = None) -> None:
        """Return once every committed change of these models is searchable."""

    def apply_backpressure(self, schema: Schema) -> None:
        """After a large write: wait for the indexer if it is far behind. It never raises."""
