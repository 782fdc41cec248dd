"""Every private name of MongoEngine and `transaction` that this engine uses.

The engine's documents and query sets subclass MongoEngine's and override private methods, so that
native writes reach the outbox. A renamed method would no longer be overridden, and nothing would
fail. So importing the engine fails unless all of these names exist.
"""

from typing import Any

import mongoengine
import transaction
from mongoengine.base import common

from nefertari.backend import current_transaction_manager

#: By what has them: the names that the engine reads, sets or overrides.
PRIVATE_NAMES = {
    "connection": "_connection_settings",
    "registry": "_document_registry",
    "document": """
        _build_index_spec _build_index_specs _changed_fields _class_name _created _data
        _db_field_map _dynamic_fields _fields _fields_ordered _from_son _get_changed_fields
        _get_collection _get_collection_name _get_db _initialised _meta _reverse_db_field_map
        _subclasses
    """,
    "field": "_validate",
    "query set": """
        _as_pymongo _batch_size _clone_into _collation _collection _cursor _cursor_args _cursor_obj
        _document _empty _get_scalar _iter _limit _loaded_fields _none _ordering _query _scalar
        _skip _where_clause
    """,
    "transaction manager": "_txn",
}


def connection_settings() -> dict[str, Any]:
    """MongoEngine's registered connections, by alias."""
    settings: dict[str, Any] = mongoengine.connection._connection_settings
    return settings


def unregister_document(model: Any) -> None:
    common._document_registry.pop(model._class_name, None)


def active_transaction() -> Any:
    """The transaction that pyramid_tm or the caller began, or None.

    `manager.get()` would begin one, and scripts written for 0.7 never commit on MongoDB.
    """
    manager = current_transaction_manager()
    is_per_thread = isinstance(manager, transaction.ThreadTransactionManager)
    return (manager.manager if is_per_thread else manager)._txn


def samples() -> dict[str, Any]:
    """An object of each sort in `PRIVATE_NAMES`."""
    model: Any = type("NefertariProbe", (mongoengine.Document,), {})
    unregister_document(model)
    return {
        "connection": mongoengine.connection,
        "registry": common,
        "document": model(),
        "field": mongoengine.StringField(),
        "query set": mongoengine.QuerySet(model, None),
        "transaction manager": transaction.TransactionManager(),
    }


def check_internals() -> None:
    """Raise ImportError if an installed library lacks one of these names."""
    for owner, sample in samples().items():
        if missing := set(PRIVATE_NAMES[owner].split()).difference(dir(sample)):
            raise ImportError(
                f"nefertari_mongodb relies on {min(missing)} of the {owner}, which MongoEngine "
                f"{mongoengine.__version__} or transaction lacks: install the versions that "
                "Nefertari requires"
            )


check_internals()
