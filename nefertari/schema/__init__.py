"""What the framework knows about models, whichever engine stores them."""

from nefertari.schema._catalog import Catalog
from nefertari.schema._schema import Key, Path, Record, Schema, per_schema, schema_of

__all__ = ["Catalog", "Key", "Path", "Record", "Schema", "per_schema", "schema_of"]
