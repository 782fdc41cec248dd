"""What an engine is built from: the store contract, and the logic that all engines share."""

from nefertari.backend._app import current_app, current_transaction_manager, use_app
from nefertari.backend._deletion import deletion_plan
from nefertari.backend._document import DocumentMixin
from nefertari.backend._store import Entry, KeyValueStore, Outbox, Reader, Store
from nefertari.backend._validation import duplicate_error, initial_values, prepare_write

__all__ = [
    "DocumentMixin",
    "Entry",
    "KeyValueStore",
    "Notes",
    "Outbox",
    "Reader",
    "Store",
    "current_app",
    "current_transaction_manager",
    "deletion_plan",
    "duplicate",
    "duplicate_error",
    "initial_values",
    "prepare_write",
    "use_app",
]

#: The names that these had in 1.0.
Notes = KeyValueStore
duplicate = duplicate_error
