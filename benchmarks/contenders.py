"""Who takes part, how each spells the same requests, and how each is started."""

import contextlib
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import pymongo

from benchmarks import recording, seeding
from benchmarks.cities import OWNER, PAGE, TOP, City
from benchmarks.serving import Server, serve
from tests.support.backends import private_database


@dataclass(frozen=True)
class Contender:
    name: str
    module: str
    #: URL templates, by kind of request. A contender sits out the work it has no URL for.
    urls: dict[str, str] = field(hash=False)
    is_peer: bool = False
    interface: str = "wsgi"
    #: Where a page has its rows and its total.
    rows_key: str = "data"
    total_keys: tuple[str, ...] = ("total",)


@dataclass
class Running:
    contender: Contender
    server: Server
    cookie: str = ""

    def get(self, target: str) -> Any:
        return self.server.json("GET", target, cookie=self.cookie)


_CRUD = {"item": "/cities/{}", "create": "/cities"}
_PLAIN = {**_CRUD, "page": f"/cities?country={{}}&limit={PAGE}"}
_OUR_PAGE = {"page": f"/cities?country={{}}&_sort=-population&_limit={PAGE}"}
_OUR_SEARCH = f"/cities?q={{}}&_search_fields=name&_sort=-population&_limit={TOP}"
_DRF_ORDER = "ordering=-population,id"
# A page by relevance waits for the indexer, where a sorted one would merge the last rows in.
_OUR_CRUD = {**_CRUD, **_OUR_PAGE, "created": "/cities?country={}&_limit=1"}

NEFERTARI = Contender("Nefertari", "nefertari_app", {**_OUR_CRUD, "search": _OUR_SEARCH})
LOGGED_IN = replace(NEFERTARI, name="Nefertari, logged in", urls=_OUR_PAGE)
ON_MONGODB = replace(NEFERTARI, name="Nefertari on MongoDB", urls=_OUR_CRUD)
ON_SEARCH_SERVER = replace(NEFERTARI, name="Nefertari on OpenSearch", urls=_OUR_PAGE)
FLOOR = Contender("Bare WSGI", "floor", _PLAIN)
SEARCH_FLOOR = Contender("Bare WSGI on OpenSearch", "search_floor", {"page": _PLAIN["page"]})
DRF = Contender(
    "Django REST Framework",
    "drf_app",
    {
        **_CRUD,
        "page": f"{_PLAIN['page']}&{_DRF_ORDER}",
        "search": f"/cities?search={{}}&limit={TOP}&{_DRF_ORDER}",
    },
    is_peer=True,
    rows_key="results",
    total_keys=("count",),
)
_EVE_FILTER = "where=%7B%22country%22:%22{}%22%7D"
EVE = Contender(
    "Eve on MongoDB",
    "eve_app",
    {
        **_CRUD,
        "page": f"/cities?{_EVE_FILTER}&sort=-population,id&max_results={PAGE}",
    },
    is_peer=True,
    rows_key="_items",
    total_keys=("_meta", "total"),
)
ON_SQLITE = [
    FLOOR,
    DRF,
    Contender("FastAPI", "fastapi_app", _PLAIN, is_peer=True, interface="asgi"),
    Contender("Flask-RESTful", "flask_restful_app", _PLAIN, is_peer=True),
    Contender("Cornice", "cornice_app", _PLAIN, is_peer=True),
]


class Stage(contextlib.ExitStack):
    """Starts contenders, each on its own copy of the cities, and clears up after them."""

    def __init__(self, folder: Path, cities: list[City], mongodb: str, search_server: str) -> None:
        super().__init__()
        self.folder = folder
        self.cities = cities
        self.mongodb = mongodb
        self.search_server = search_server

    def start_all(self, countries: list[str]) -> Iterator[Running]:
        seeding.fill_sqlite(self.folder / "source", self.cities)
        yield self._nefertari(NEFERTARI, self._copy("nefertari"))
        for contender in ON_SQLITE:
            yield self._start(contender, self._copy(contender.module))
        yield self._start(EVE, self.folder, BENCH_MONGODB=self._mongodb("cities", "id"))
        settings = {
            "nefertari.engine": "nefertari_mongodb",
            "mongodb.url": self._mongodb("city", "_id"),
            "search.path": str(self.folder / "mongodb" / "index"),
        }
        yield self._nefertari(ON_MONGODB, self.folder / "mongodb", settings)
        yield self._logged_in()

        folder, index_name = self._copy("search_server"), f"bench_{uuid.uuid4().hex[:8]}"
        self.callback(seeding.drop_indexes, self.search_server, index_name)
        settings = {
            "elasticsearch.hosts": self.search_server,
            "elasticsearch.index_name": index_name,
        }
        yield self._nefertari(ON_SEARCH_SERVER, folder, settings)
        targets = {code: _OUR_PAGE["page"].format(code) for code in countries}
        recording.record_searches(folder, self.search_server, targets)
        yield self._start(SEARCH_FLOOR, folder)

    def start_on_postgres(self) -> Iterator[Running]:
        """Nefertari and the peers that speak SQL, each with a database of its own."""

        def new_database() -> str:
            backend = self.enter_context(private_database("postgres", self.folder))
            return backend.settings["sqlalchemy.url"]

        url, folder = new_database(), self.folder / "nefertari"
        settings = {"sqlalchemy.url": url, "search.path": str(folder / "index")}
        seeding.configure_nefertari(folder, settings)
        seeding.build_index(folder)  # which makes the empty table
        seeding.fill_postgres(url, self.cities)
        for contender in (each for each in ON_SQLITE if each.is_peer):
            seeding.copy_postgres(url, copy := new_database())
            yield self._start(contender, self.folder, BENCH_POSTGRES=copy)
        yield self._nefertari(NEFERTARI, folder, settings)

    def _copy(self, name: str) -> Path:
        return Path(shutil.copytree(self.folder / "source", self.folder / name))

    def _mongodb(self, collection: str, key: str) -> str:
        name = f"bench_{uuid.uuid4().hex[:8]}"
        self.callback(self.enter_context(pymongo.MongoClient(self.mongodb)).drop_database, name)
        url = urlsplit(self.mongodb)._replace(path=f"/{name}").geturl()
        seeding.fill_mongodb(url, collection, key, self.cities)
        return url

    def _logged_in(self) -> Running:
        folder = self.folder / "logged_in"
        seeding.fill_sqlite(folder, self.cities, with_owners=True)
        settings = {"auth": "true", "auth_tkt_secret": uuid.uuid4().hex}
        running = self._nefertari(LOGGED_IN, folder, settings)
        account = {"username": OWNER, "email": "ann@example.org", "password": uuid.uuid4().hex}
        with running.server.open("POST", "/auth/register", account) as response:
            running.cookie = response.headers["Set-Cookie"].partition(";")[0]
        return running

    def _nefertari(
        self, contender: Contender, folder: Path, settings: dict[str, str] | None = None
    ) -> Running:
        seeding.configure_nefertari(folder, settings or {})
        seeding.build_index(folder)
        return self._start(contender, folder)

    def _start(self, contender: Contender, folder: Path, **environ: str) -> Running:
        server = serve(contender.module, folder, contender.interface, environ)
        return Running(contender, self.enter_context(server))
