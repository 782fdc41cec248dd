"""Nefertari's engine for SQLite and PostgreSQL, on SQLAlchemy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nefertari.backend import Store, exports
from nefertari.backend.exports import *  # noqa: F403
from nefertari_sqla._catalog import catalog
from nefertari_sqla._scoped import Session
from nefertari_sqla._store import SQLStore
from nefertari_sqla.documents import (
    BaseDocument,
    BaseMixin,
    ESBaseDocument,
    ESMetaClass,
    ESMetaclass,
)

__all__ = [
    "BaseDocument",
    "BaseMixin",
    "ESBaseDocument",
    "ESMetaClass",
    "ESMetaclass",
    "Session",
    "catalog",
    "draft_migration",
    "migrate",
    "open_store",
]
__all__ += exports.__all__


def includeme(config: Any) -> None:
    config.include("nefertari.backend._transactions")


def open_store(settings: Mapping[str, Any]) -> Store:
    return SQLStore(settings)


def migrate(
    app: Any, folder: Path, allow_data_loss: bool = False, dry_run: bool = False
) -> list[str]:
    """Bring the tables in line with the models. Returns a line for each thing it did."""
    from nefertari_sqla import _migrations  # Alembic is slow to import

    return _migrations.migrate(app, Path(folder), allow_data_loss, dry_run)


def draft_migration(app: Any, folder: Path) -> list[str]:
    """Write the next script for the user to edit, and change no table."""
    from nefertari_sqla import _migrations

    return _migrations.draft(app, Path(folder))
