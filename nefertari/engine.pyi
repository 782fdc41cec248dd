# What type checkers see of `nefertari.engine`: the part that is the same on every engine.

from types import ModuleType
from typing import Any

from typing_extensions import Self

from nefertari.backend import DocumentMixin
from nefertari.backend.exports import *  # noqa: F403
from nefertari.schema import Catalog

class BaseMixin(DocumentMixin):
    """The methods of every model."""

    def __init__(self, /, **values: Any) -> None:
        """Make an unsaved row from field values. Raises a 400 for a bad or unknown one."""

class BaseDocument(BaseMixin):
    """The base class of a model that is stored in the database alone."""

    # SQLAlchemy's.
    __tablename__: Any
    __table__: Any
    __mapper__: Any
    metadata: Any
    registry: Any

    # MongoEngine's.
    meta: Any
    objects: Any
    pk: Any
    DoesNotExist: type[Exception]
    MultipleObjectsReturned: type[Exception]
    modify: Any
    to_mongo: Any
    drop_collection: Any
    ensure_indexes: Any
    def reload(self, *fields: str) -> Self:
        """Read the row again. On MongoDB only."""

class ESBaseDocument(BaseDocument):
    """The base class of a model that has a search index as well."""

class ESMetaclass(type): ...

ESMetaClass = ESMetaclass

#: The engines that `nefertari.engine` names in the settings. Models are declared on the first.
engines: list[ModuleType]
catalog: Catalog
open_store: Any
migrate: Any
#: On SQL only.
Session: Any
draft_migration: Any

def includeme(config: Any) -> None: ...
