"""Nefertari's engine for SQLite and PostgreSQL, on SQLAlchemy."""

import logging
from collections.abc import Callable, Mapping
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
    """Give each request a transaction, which is retried after a conflict."""
    config.include("nefertari.backend._transactions")


def open_store(settings: Mapping[str, Any]) -> Store:
    """Create the store for an app's settings, without connecting yet.

    Raises ConfigurationError if a `sqlalchemy.*` setting is missing or invalid. Core calls this
    once for each app.
    """
    return SQLStore(settings)


def migrate(
    app: Any,
    folder: Path,
    allow_data_loss: bool = False,
    dry_run: bool = False,
    *,
    _announce: Callable[[str], None] | None = None,
) -> list[str]:
    """Bring the tables in line with the models, as `nefertari migrate` does.

    `app` is `registry.nefertari`, and `folder` holds the scripts. `allow_data_loss` permits
    dropping and narrowing columns, and `dry_run` rolls everything back. Returns a line for each
    step. Raises ConfigurationError, having changed nothing, if a step fails or would damage data.
    """
    return list(_load_migrations().migrate(app, Path(folder), allow_data_loss, dry_run, _announce))


def draft_migration(app: Any, folder: Path) -> list[str]:
    """Write the next script into `folder` for the user to edit, and change no table.

    `app` is `registry.nefertari`. Returns a line for each step of the script, and one with its
    path.
    """
    return list(_load_migrations().draft(app, Path(folder)))


def _remove_triggers(app: Any, folder: Path, dry_run: bool) -> list[str]:
    return list(_load_migrations().remove_triggers(app, Path(folder), dry_run))


def _load_migrations() -> Any:
    """Import Alembic, which is slow, without the account of its workings that it logs as INFO."""
    logger = logging.getLogger("alembic")
    logger.setLevel(logger.level or logging.WARNING)
    from nefertari_sqla import _migrations

    return _migrations
