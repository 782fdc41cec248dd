"""The `mongodb.*` settings, and each process's client."""

import datetime as dt
import os
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import parse_qsl, unquote

import mongoengine
import pymongo
from bson import Timestamp
from pymongo import MongoClient, ReadPreference, WriteConcern
from pymongo.client_session import ClientSession
from pymongo.collection import Collection
from pymongo.database import Database
from pymongo.read_concern import ReadConcern
from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, count
from nefertari_mongodb._internals import connection_settings

URL = Setting("mongodb.url", "", str)
HOST = Setting("mongodb.host", "localhost", str)
PORT = Setting("mongodb.port", 27017, count)
DB = Setting("mongodb.db", "", str)

OUTBOX = "nefertari_outbox"
#: Notes, counters, leases and the format version.
STATE = "nefertari_state"
#: So that a result takes one round trip, up to the server's 16 MB.
CURSOR_BATCH_SIZE = 1_000_000

_ALIAS = mongoengine.DEFAULT_CONNECTION_NAME
_SCHEMES = ("mongodb://", "mongodb+srv://")
# Each applies unless the URL sets it.
_DEFAULTS: dict[str, Any] = {
    "serverSelectionTimeoutMS": 3000,
    "connectTimeoutMS": 3000,
    "socketTimeoutMS": 60_000,
    # Calls to a node that has gone silent end when its heartbeat is `connectTimeoutMS` overdue.
    "heartbeatFrequencyMS": 2000,
    "w": "majority",
    "journal": True,
}
_CLOCK_CHECK_INTERVAL = 30


class ServerAddress:
    """The validated connection settings. Creating one connects to nothing."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        url, host = URL(settings), HOST(settings)
        #: The setting to name when the server refuses us.
        self.setting = URL.name if url else HOST.name
        self._url = url or _url_of(host, PORT(settings))
        if not self._url.startswith(_SCHEMES):
            raise ConfigurationError(f"Setting {self.setting}: a URL must start with mongodb://")
        location, _, query = self._url.partition("://")[2].partition("?")
        given = {name.lower() for name, _ in parse_qsl(query)}
        self._options = {n: v for n, v in _DEFAULTS.items() if n.lower() not in given}
        # Only in an address that the driver accepts can the hosts be told from the password.
        with self._client() as client:
            self.hosts, _, path = location.rpartition("@")[2].partition("/")
            self.database = unquote(path) or DB(settings)
            if not self.database:
                raise ConfigurationError(
                    f"Setting {URL.name} must name a database, as in mongodb://localhost/app "
                    f"(or set {DB.name})"
                )
            try:
                client.get_database(self.database)
            except pymongo.errors.InvalidName as error:
                setting = self.setting if path else DB.name
                raise ConfigurationError(f"Setting {setting}: {error}") from None

    def _client(self) -> MongoClient[Any]:
        try:
            return MongoClient(self._url, connect=False, tz_aware=False, **self._options)
        except (pymongo.errors.ConfigurationError, ValueError, OSError):
            # The driver's message may quote the password.
            raise ConfigurationError(
                f"Setting {self.setting} is not a valid MongoDB address: check its host, port, "
                "database and options, and percent-encode the user name and password"
            ) from None

    def register(self) -> None:
        """Make this MongoEngine's default connection, which is opened only if it is used."""
        # The UUID form is MongoEngine's default, which it warns about unless it is named.
        mongoengine.register_connection(
            _ALIAS, self.database, host=self._url, connect=False, uuidRepresentation="pythonLegacy"
        )

    def connect(self) -> Database[Any]:
        # Reading from a secondary would break read-your-writes, and the index with it.
        return self._client().get_database(self.database, read_preference=ReadPreference.PRIMARY)


def _url_of(host: str, port: int) -> str:
    if "://" in host:
        return host
    has_port = host.count(":") == 1 or "]:" in host
    return f"mongodb://{host}" if has_port else f"mongodb://{host}:{port}"


class MongoConnection:
    """One process's client, with the server's clock offset and whether it has transactions."""

    def __init__(self, address: ServerAddress) -> None:
        self.pid = os.getpid()
        self.database = address.connect()
        self.client = self.database.client
        #: The same database, without what a fail-over could still undo.
        self.majority = self.database
        if self.database.write_concern.document.get("w") == "majority":
            self.majority = self.database.with_options(read_concern=ReadConcern("majority"))
        #: For bookkeeping that is worthless after a crash, and so does not wait for the disk.
        self.unjournaled = self.database.with_options(write_concern=WriteConcern(w=1, j=False))
        self._has_transactions: bool | None = None
        self._is_sharded = False
        self._operation_time: Timestamp | None = None
        self._clock_offset = 0.0
        self._checked_at = 0.0
        self._lock = threading.Lock()

    @property
    def has_transactions(self) -> bool:
        if self._has_transactions is None:
            self._refresh_server_info()
        return bool(self._has_transactions)

    @property
    def is_sharded(self) -> bool:
        return self.has_transactions and self._is_sharded

    @contextmanager
    def observing_session(self) -> Iterator[ClientSession]:
        """A session that every later `causal_session` of this process follows."""
        with self.client.start_session(causal_consistency=False) as session:
            yield session
            if (seen := session.operation_time) is not None:
                with self._lock:
                    self._operation_time = max(seen, self._operation_time or seen)

    def causal_session(self) -> ClientSession:
        """A session whose reads have every commit that an `observing_session` saw a part of.

        A plain read does not wait for a shard that is slow to commit its part of a transaction,
        nor for a new primary to learn what a majority has.
        """
        session = self.client.start_session(causal_consistency=True)
        if self._operation_time is not None:
            session.advance_operation_time(self._operation_time)
        return session

    def time(self) -> float:
        """The server's clock, which every host agrees on."""
        is_due = time.monotonic() - self._checked_at > _CLOCK_CHECK_INTERVAL
        if is_due or self._has_transactions is None:
            self._refresh_server_info()
        return time.monotonic() + self._clock_offset

    def date(self, seconds_ahead: float = 0) -> dt.datetime:
        return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=self.time() + seconds_ahead)

    def _refresh_server_info(self) -> None:
        self._checked_at = sent = time.monotonic()
        hello = self.client.admin.command("hello")
        received = time.monotonic()
        told = hello["localTime"].replace(tzinfo=dt.timezone.utc).timestamp()
        with self._lock:
            # The server read its clock between our two readings. A slow reply says little, so
            # an estimate stands for as long as it fits.
            is_first = self._has_transactions is None
            if is_first or not told - received <= self._clock_offset <= told - sent + 0.001:
                self._clock_offset = told - received
            self._is_sharded = hello.get("msg") == "isdbgrid"
            self._has_transactions = "setName" in hello or self._is_sharded


class ConnectionFactory:
    """Returns this process's connection when called, opening it on first use and after a fork."""

    def __init__(self, address: ServerAddress) -> None:
        self.address = address
        self._open: dict[int, MongoConnection] = {}
        self._registered: Any = None

    def __call__(self) -> MongoConnection:
        pid = os.getpid()
        if (connection := self._open.get(pid)) is None:
            made = MongoConnection(self.address)
            if (connection := self._open.setdefault(pid, made)) is not made:
                made.client.close()
        return connection

    def register_default_connection(self) -> None:
        """Let plain MongoEngine documents use this database, as in 0.7, unless one is set."""
        if _ALIAS not in connection_settings():
            self.address.register()
            self._registered = connection_settings()[_ALIAS]

    def close(self) -> None:
        if self._registered is not None and connection_settings().get(_ALIAS) is self._registered:
            mongoengine.disconnect()
        if connection := self._open.pop(os.getpid(), None):
            connection.client.close()


def insert_into(
    collection: Collection[Any], rows: Sequence[Any], session: ClientSession | None = None
) -> None:
    # The driver's bulk machinery costs about as much as the round trip of one row.
    if len(rows) == 1:
        collection.insert_one(rows[0], session=session)
    elif rows:
        collection.insert_many(rows, session=session)
