"""One app's database, search and options. It lives on the registry, as `registry.nefertari`."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import transaction
from pyramid.exceptions import ConfigurationError
from pyramid.threadlocal import manager as threadlocals

from nefertari._core.context import current_request
from nefertari._core.defaults import DEFAULTS
from nefertari._core.settings import Setting, boolean, one_of
from nefertari.backend._serialization import fetch_serialized
from nefertari.query._parameters import QueryParser
from nefertari.schema import Catalog, Key, Schema

if TYPE_CHECKING:
    from nefertari.backend._search import SearchService
    from nefertari.backend._store import Store

AUTH = Setting("auth", False, boolean)
DATES = Setting("nefertari.dates", "0.7", one_of("0.7", "iso"))


class Loading(NamedTuple):
    #: Called before the app first touches its database.
    before_prepare: Callable[[], None] | None


class Hooks(NamedTuple):
    """What an app needs from the layers above this one. `nefertari.engine` supplies them."""

    #: `(request, value)`: the value as plain data, with only what the caller may read.
    apply_privacy: Callable[[Any, Any], Any]
    #: `(request, data, options)`: raises ValidationError if `data` names closed fields.
    validate_privacy: Callable[[Any, Any, Any], None]
    open_search: Callable[["App"], "SearchService"]


class App:
    #: The app that models use outside a request, as in a script or while seeding.
    latest: ClassVar["App | None"] = None
    #: Set while a command loads the app, which the app's own `main` builds.
    loading: ClassVar[Loading | None] = None

    def __init__(self, registry: Any, engine: Any, hooks: Hooks) -> None:
        self.registry = registry
        self.hooks = hooks
        self.engine = engine
        self.catalog: Catalog = engine.catalog
        #: Compare it with `V1_1`.
        self.defaults = DEFAULTS(self.settings)
        self.auth = AUTH(self.settings)
        self.iso_dates = DATES(self.settings) == "iso"
        #: Where `request.user` is ours: gives the caller without building the ORM's object.
        self.account_of: Callable[[Any], Any] | None = None
        self._store: Store | None = None
        self._search: SearchService | None = None
        self._prepared_revision = -1
        self.is_command = self.loading is not None
        self._lock = threading.RLock()

    @classmethod
    def install(cls, registry: Any, engine: Any, hooks: Hooks) -> None:
        if not hasattr(registry, "nefertari"):
            registry.nefertari = cls(registry, engine, hooks)
        cls.latest = registry.nefertari

    @property
    def settings(self) -> dict[str, Any]:
        return self.registry.settings

    @property
    def unprepared_store(self) -> "Store":
        """The store as it is, for tools that must not create or check tables."""
        with self._lock:
            if self._store is None:
                self._store = self.engine.open_store(self.settings)
            return self._store

    @property
    def store(self) -> "Store":
        """The store, with a table for every model declared so far."""
        if self._store is None or self._prepared_revision != self.catalog.revision:
            return self.prepare()
        return self._store

    def prepare(self) -> "Store":
        if self.loading and self.loading.before_prepare:
            self.loading.before_prepare()
        with self._lock:
            store = self.unprepared_store
            revision = self.catalog.revision
            if self._prepared_revision != revision:
                self.catalog.configure()
                store.prepare()
                self._prepared_revision = revision
            return store

    @property
    def search(self) -> "SearchService":
        if self._search is None:
            with self._lock:
                self._search = self._search or self.hooks.open_search(self)
        return self._search

    @cached_property
    def parser(self) -> QueryParser:
        return QueryParser(self.settings, self)

    def cursor_secret(self) -> bytes:
        return self.store.identity().encode()

    def cursor_rows(self, schema: Schema, keys: Sequence[Key]) -> list[dict[str, Any]]:
        return fetch_serialized(self.store, schema, keys)

    def start(self) -> None:
        """Create missing tables and indexes. Runs when the WSGI app is made."""
        self.catalog.configure()
        self.parser  # noqa: B018 - a bad limit must stop start-up, not the first request
        if self.catalog.schemas:
            self.prepare()
        if any(schema.is_indexed for schema in self.catalog.schemas.values()):
            self.search.start()

    def close(self) -> None:
        """Stop the indexer and close connections."""
        if self._search is not None:
            self._search.close()
        if self._store is not None:
            self._store.close()


def current_app() -> App:
    """The app of the request or configuration under way, or else the one configured last."""
    stack = threadlocals.stack
    app = (getattr(stack[-1]["registry"], "nefertari", None) if stack else None) or App.latest
    if app is None:
        raise ConfigurationError('No app is configured: call config.include("nefertari") first')
    return app


def current_transaction_manager() -> Any:
    """The request's transaction manager, or the thread's outside a request."""
    return getattr(current_request(), "tm", None) or transaction.manager
