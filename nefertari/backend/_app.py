"""One app's database, search and options. It lives on the registry, as `registry.nefertari`."""

import logging
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import transaction
from pyramid.exceptions import ConfigurationError
from pyramid.threadlocal import manager as threadlocals

from nefertari._core.context import current_request
from nefertari._core.defaults import DEFAULTS, V1_1
from nefertari._core.settings import Setting, boolean, one_of
from nefertari.backend._row_limits import RowLimits
from nefertari.backend._row_policy import ModelRules
from nefertari.backend._search import SearchService
from nefertari.backend._serialization import fetch_serialized
from nefertari.backend._store import Store
from nefertari.fields import File
from nefertari.query._parameters import QueryParser
from nefertari.query._search_text import semantic_fields
from nefertari.schema import Catalog, Key, Schema
from nefertari.schema._checks import check_models

if TYPE_CHECKING:
    from nefertari.backend._files._service import Files

log = logging.getLogger("nefertari")

AUTH = Setting("auth", False, boolean)
#: Unset, it follows `nefertari.defaults`.
DATES: Setting[str | None] = Setting("nefertari.dates", None, one_of("0.7", "iso"))


class Loading(NamedTuple):
    """How a command loads an app."""

    #: Called before the app first touches its database.
    before_prepare: Callable[[], None] | None


class Hooks(NamedTuple):
    """What an app needs from the layers above this one. `nefertari.engine` supplies them."""

    #: `(request, value)`: the value as plain data, with only what the caller may read.
    apply_privacy: Callable[[Any, Any], Any]
    #: `(request, data, options)`: raises ValidationError if `data` names closed fields.
    validate_privacy: Callable[[Any, Any, Any], None]
    open_search: Callable[["App"], SearchService]
    #: `(request)`: what `row_rule` allows its caller.
    model_rules: Callable[[Any], ModelRules]
    #: `(request, path)`: whether field privacy lets its caller read that field.
    may_read: Callable[[Any, Any], bool]


class BackgroundWork(Protocol):
    """A thread that starts once the app's tables exist, and stops before its connections close."""

    def start(self) -> None: ...

    def close(self) -> None: ...


class App:
    """One configured app: its settings, its store and its search service, each opened on demand."""

    #: The app that models use outside a request, as in a script or while seeding.
    latest: ClassVar["App | None"] = None
    #: The apps that have not been closed.
    _open: ClassVar["weakref.WeakSet[App]"] = weakref.WeakSet()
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
        self.row_limits = RowLimits(self.settings)
        dates = DATES(self.settings)
        self.iso_dates = self.defaults >= V1_1 if dates is None else dates == "iso"
        #: Where `request.user` is ours: gives the caller without building the ORM's object.
        self.account_of: Callable[[Any], Any] | None = None
        #: The root of the resource tree. None in an app that includes only `nefertari.engine`.
        self.root_resource: Any = None
        self.background: list[BackgroundWork] = []
        self._store: Store | None = None
        self._search: SearchService | None = None
        self._files: Files | None = None
        self._prepared_revision = -1
        self.is_command = self.loading is not None
        self._lock = threading.RLock()
        self._has_warned = False

    @classmethod
    def install(cls, registry: Any, engine: Any, hooks: Hooks) -> None:
        if not hasattr(registry, "nefertari"):
            registry.nefertari = cls(registry, engine, hooks)
        cls.latest = registry.nefertari
        cls._open.add(registry.nefertari)

    @property
    def settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = self.registry.settings
        return settings

    @property
    def unprepared_store(self) -> Store:
        """The store as it is, for tools that must not create or check tables."""
        with self._lock:
            if self._store is None:
                self._store = self.engine.open_store(self.settings)
            return self._store

    @property
    def store(self) -> Store:
        """The store, with a table for every model declared so far."""
        if self._store is None or self._prepared_revision != self.catalog.revision:
            return self.prepare()
        return self._store

    def prepare(self) -> Store:
        if self.loading and self.loading.before_prepare:
            self.loading.before_prepare()
        with self._lock:
            store = self.unprepared_store
            revision = self.catalog.revision
            if self._prepared_revision != revision:
                self.catalog.configure()
                semantic = [semantic_fields(schema) for schema in self.catalog.schemas.values()]
                store.prepare()
                if any(semantic):
                    store.embeddings().prepare()
                self._prepared_revision = revision
            return store

    @property
    def search(self) -> SearchService:
        if self._search is None:
            with self._lock:
                self._search = self._search or self.hooks.open_search(self)
        return self._search

    @property
    def files(self) -> "Files":
        if self._files is None:
            from nefertari.backend._files._service import Files

            with self._lock:
                self._files = self._files or Files(self)
        return self._files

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
        check_models(self.catalog, self.settings)
        self.parser  # noqa: B018 - a bad limit must stop start-up, not the first request
        if self.catalog.schemas:
            self.prepare()
        if any(schema.is_indexed for schema in self.catalog.schemas.values()):
            self.search.start()
        for work in self.background:
            work.start()

    def close(self) -> None:
        """Stop the indexer and close connections."""
        self._open.discard(self)
        for work in self.background:
            work.close()
        if self._files is not None:
            self._files.cleaner.close()
        if self._search is not None:
            self._search.close()
        if self._store is not None:
            self._store.close()

    def _check_is_only_app(self) -> None:
        """Models must not change databases unnoticed because a second app was configured."""
        if not any(app.settings != self.settings for app in list(self._open) if app is not self):
            return
        message = (
            "Models were used outside a request while several apps are open: choose one with "
            "`with nefertari.backend.use_app(app):`, or call `app.registry.nefertari.close()` on "
            "the others"
        )
        if self.defaults >= V1_1:
            raise ConfigurationError(message)
        if not self._has_warned:
            self._has_warned = True
            log.warning("%s. The app that was configured last is used", message)


def current_app() -> App:
    """The app that models use now: that of the request, configuration or `use_app` under way.

    Otherwise it is the process's one app. Raises ConfigurationError if there is none. If there are
    several, that is an error too under the 1.1 defaults, and a warning under 1.0.
    """
    stack = threadlocals.stack
    app: App | None = getattr(stack[-1]["registry"], "nefertari", None) if stack else None
    if app is not None:
        return app
    if len(App._open) == 1:
        return next(iter(App._open))
    if App.latest is None:
        raise ConfigurationError('No app is configured: call config.include("nefertari") first')
    App.latest._check_is_only_app()
    return App.latest


File._open_stored = lambda file_id: current_app().files.open(file_id)


@contextmanager
def use_app(app: Any) -> Iterator[None]:
    """Make models use this app's database and index within the block, in this thread.

    `app` is the WSGI app that Pyramid made, or its Configurator. Only a process with several apps
    needs it, and only outside their requests.
    """
    if not hasattr(getattr(app, "registry", None), "nefertari"):
        raise TypeError(f"use_app takes a Pyramid app that includes nefertari, not {app!r}")
    threadlocals.push({"registry": app.registry, "request": None})
    try:
        yield
    finally:
        threadlocals.pop()


def current_transaction_manager() -> Any:
    """The request's transaction manager, or the thread's outside a request."""
    return getattr(current_request(), "tm", None) or transaction.manager
