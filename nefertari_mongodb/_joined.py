"""PyMongo's collection API, in the current transaction."""

import functools
from collections.abc import Callable
from typing import Any

from pymongo.collection import Collection

_SESSION_METHODS = (
    "aggregate bulk_write count_documents delete_many delete_one distinct find find_one "
    "find_one_and_delete find_one_and_replace find_one_and_update insert_many insert_one "
    "replace_one update_many update_one"
)


class TransactionalCollection(Collection[Any]):
    """A PyMongo collection whose calls belong to the transaction under way, if there is one."""

    def __init__(self, store: Any, plain: Collection[Any]) -> None:
        options = ("codec_options", "read_preference", "write_concern", "read_concern")
        super().__init__(plain.database, plain.name, **{n: getattr(plain, n) for n in options})
        self._store = store

    def with_options(self, *args: Any, **kwargs: Any) -> Any:
        return TransactionalCollection(self._store, super().with_options(*args, **kwargs))


def _with_session(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: TransactionalCollection, *args: Any, **kwargs: Any) -> Any:
        kwargs["session"] = (
            kwargs.get("session") or self._store.transactions.session_for_native_call()
        )
        return method(self, *args, **kwargs)

    return call


for _name in _SESSION_METHODS.split():
    setattr(TransactionalCollection, _name, _with_session(getattr(Collection, _name)))
