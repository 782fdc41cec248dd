"""The MongoDB engine: `nefertari.engine = nefertari_mongodb`."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

if find_spec("mongoengine") is None or find_spec("pymongo") is None:
    raise ImportError(
        "nefertari_mongodb needs the mongodb extra: run pip install '.[mongodb]' in Nefertari's "
        "folder, or pip install 'nefertari[mongodb] @ git+<its repository URL>'"
    )

from pyramid.exceptions import ConfigurationError

from nefertari.backend import Store, exports
from nefertari.backend._store import TRIGGERS
from nefertari.backend.exports import *  # noqa: F403
from nefertari_mongodb._catalog import catalog
from nefertari_mongodb._migration import migrate
from nefertari_mongodb._store import MongoStore
from nefertari_mongodb.documents import BaseDocument, BaseMixin, ESBaseDocument, ESMetaclass

ESMetaClass = ESMetaclass

__all__ = [
    *exports.__all__,
    "BaseDocument",
    "BaseMixin",
    "ESBaseDocument",
    "ESMetaClass",
    "ESMetaclass",
    "catalog",
    "migrate",
    "open_store",
]


def open_store(settings: Mapping[str, Any]) -> Store:
    """Create the store for an app's settings, without connecting yet.

    Raises ConfigurationError if a `mongodb.*` setting is missing or invalid. Core calls this once
    for each app.
    """
    if TRIGGERS(settings):
        raise ConfigurationError(f"Setting {TRIGGERS.name} needs SQLite or PostgreSQL: remove it")
    return MongoStore(catalog, settings)


def includeme(config: Any) -> None:
    """`config.include("nefertari_mongodb")` chooses this engine, unless the settings name one."""
    config.get_settings().setdefault("nefertari.engine", __name__)
    config.include("nefertari.engine")
