"""Which models are indexed, and which models' changes affect each index."""

from collections.abc import Iterable

from nefertari.schema import Catalog, Schema
from nefertari.search._contract import Stamp
from nefertari.search._layout import FORMAT, IndexLayout, LayoutOptions


class IndexPlan:
    """A snapshot of a catalog, so that background threads never see models half declared."""

    def __init__(self, catalog: Catalog, database: str, options: LayoutOptions) -> None:
        self.revision = catalog.revision
        self.schemas = dict(catalog.schemas)
        self.indexed = [schema for schema in self.schemas.values() if schema.is_indexed]
        self.layouts = {schema: IndexLayout.of(schema, options) for schema in self.indexed}
        self.stamps = {
            schema: Stamp(FORMAT, layout.fingerprint, database)
            for schema, layout in self.layouts.items()
        }
        #: For each indexed model, the names of the models whose rows its documents hold.
        self.sources = {
            schema: tuple(
                dict.fromkeys([schema.name, *(c[-1].target.name for c in schema.embeddings)])
            )
            for schema in self.indexed
        }
        self.tracked = {name for names in self.sources.values() for name in names}
        #: The models whose changes this code does not put in the outbox.
        self.untracked = self.schemas.keys() - self.tracked

    def dependents(self, models: Iterable[str]) -> list[Schema]:
        """The indexed models whose documents hold rows of these models."""
        names = set(models)
        return [schema for schema in self.indexed if not names.isdisjoint(self.sources[schema])]
