"""Requests that are large or costly, each sent to a new server under a memory cap."""

import contextlib
import http.client
import random
import sqlite3
import string
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import click
import orjson

from benchmarks import seeding
from benchmarks.serving import Server, serve
from benchmarks.tables import table, verdict

ADDRESS_SPACE = 4 * 2**30
#: Just within the default limit on a body.
_BODY = 32 * 2**20 - 1024
#: As many as waitress has by default.
_THREADS = 4
_TIMEOUT = 60
_QUICKLY, _MEMORY, _ERRORS = 2, 300, 100


class Reply(NamedTuple):
    #: 0 if the server gave no answer.
    status: int
    seconds: float
    body: bytes


class Outcome(NamedTuple):
    replies: list[Reply]
    #: The worker's peak resident megabytes.
    memory: float
    #: The longest wait for a small read, during the requests or just after them.
    others_wait: float

    @property
    def seconds(self) -> float:
        return max(reply.seconds for reply in self.replies)

    def has_status(self, *statuses: int) -> bool:
        return all(reply.status in statuses for reply in self.replies)

    @property
    def is_refused_cheaply(self) -> bool:
        return (
            self.has_status(400, 413)
            and self.seconds <= _QUICKLY
            and self.memory <= _MEMORY
            and all(len(orjson.loads(r.body).get("errors", ())) <= _ERRORS for r in self.replies)
        )


class Target(NamedTuple):
    text: str
    is_met: Callable[[Outcome], bool]


_REFUSED = Target(f"Refused in {_QUICKLY} s and {_MEMORY} MB", lambda o: o.is_refused_cheaply)
_HARMLESS = Target(
    f"That, or others wait under {_QUICKLY} s",
    lambda o: o.is_refused_cheaply or (o.has_status(200, 201) and o.others_wait < _QUICKLY),
)
_MERGED = Target("Served in 1 s", lambda o: o.has_status(200) and o.seconds < 1)
_UNAVAILABLE = Target("503 within 10 s", lambda o: o.has_status(503) and o.seconds <= 10)

#: Prepares a server, and yields the function that makes the timed requests.
Scenario = Callable[[Server, Path], contextlib.AbstractContextManager[Callable[[], list[Reply]]]]


def send(server: Server, method: str, target: str, body: bytes | None = None) -> Reply:
    headers = {"Accept": "application/json", "Content-Type": "application/json"}
    started = time.perf_counter()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, _TIMEOUT)) as link:
        try:
            with contextlib.suppress(ConnectionError):  # a refusal may come before the body's end
                link.request(method, target, body, headers)
            response = link.getresponse()
            status, answer = response.status, response.read()
        except (OSError, http.client.HTTPException):
            status, answer = 0, b""
    return Reply(status, time.perf_counter() - started, answer)


def _requests(
    method: str,
    target: str,
    make_body: Callable[[], bytes | None] = lambda: None,
    times: int = 1,
    prepare: Callable[[Server], Any] = lambda server: None,
) -> Scenario:
    @contextlib.contextmanager
    def scenario(server: Server, folder: Path) -> Iterator[Callable[[], list[Reply]]]:
        prepare(server)
        body = make_body()
        yield lambda: [send(server, method, target, body) for _ in range(times)]

    return scenario


@contextlib.contextmanager
def _locked_database(server: Server, folder: Path) -> Iterator[Callable[[], list[Reply]]]:
    def post(_: int) -> Reply:
        return send(server, "POST", "/notes", b'{"title": "waiting"}')

    database = sqlite3.connect(folder / "cities.sqlite", isolation_level=None, timeout=_TIMEOUT)
    with contextlib.closing(database), ThreadPoolExecutor(_THREADS) as pool:
        database.execute("BEGIN IMMEDIATE")

        def wait_for_writes() -> list[Reply]:
            replies = list(pool.map(post, range(_THREADS)))
            database.execute("ROLLBACK")
            return replies

        yield wait_for_writes


def _repeated(opening: bytes, item: bytes, closing: bytes) -> bytes:
    return opening + b",".join([item] * (_BODY // (len(item) + 1))) + closing


def _prose(length: int) -> str:
    rng = random.Random(1)
    words = ["".join(rng.choices(string.ascii_lowercase, k=6)) for _ in range(50_000)]
    return " ".join(rng.choices(words, k=length // 7))


def _tags(start: int, count: int) -> dict[str, list[str]]:
    return {"tags": [f"{number:x}" for number in range(start, start + count)]}


def _add_replies(server: Server) -> None:
    server.json("POST", "/notes", {"id": 2, "text": _prose(26_000)})
    for _ in range(5):
        server.json("POST", "/replies", [{"note": 2}] * 1000)
    server.json("GET", "/replies?_count")


def _post(target: str, make_value: Callable[[], Any], times: int = 1) -> Scenario:
    return _requests("POST", target, lambda: orjson.dumps(make_value()), times)


_WILDCARDS = " OR ".join(f"{letter}*" * 32 for letter in string.ascii_lowercase[:20])
_LOGIN = "32 MiB to `/auth/login`"
_CASES: dict[str, tuple[Scenario, Target]] = {
    "Two POSTs, each with a list of 3.4 million strings": (
        _post("/notes", lambda: _tags(0, 3_400_000), times=2),
        _REFUSED,
    ),
    "Merging 40,000 list items into 40,000": (
        _requests(
            "PATCH",
            "/notes/2",
            lambda: orjson.dumps(_tags(40_000, 40_000)),
            prepare=lambda server: server.json("POST", "/notes", {"id": 2, **_tags(0, 40_000)}),
        ),
        _MERGED,
    ),
    "1 million unknown keys": (
        _post("/notes", lambda: {f"k{n}": 1 for n in range(10**6)}),
        _REFUSED,
    ),
    "32 MiB of `[{},...]`": (
        _requests("POST", "/notes", lambda: _repeated(b"[", b"{}", b"]")),
        _REFUSED,
    ),
    "32 MiB of decimals in a dict": (
        _requests("POST", "/notes", lambda: _repeated(b'{"details":{"a":[', b"1.25", b"]}}")),
        _HARMLESS,
    ),
    "490,000 unknown keys": (
        _post("/notes", lambda: {f"k{n}": 1 for n in range(490_000)}),
        _REFUSED,
    ),
    "490,000 items, each with an unknown key": (
        _post("/notes", lambda: [{"k": 1}] * 490_000),
        _REFUSED,
    ),
    "990,000 decimals in a dict": (
        _post("/notes", lambda: {"details": {"a": [1.25] * 990_000}}),
        _HARMLESS,
    ),
    "32 MiB of prose in one field": (_post("/notes", lambda: {"text": _prose(_BODY)}), _HARMLESS),
    "14 MiB of prose, within the limit on a row": (
        _post("/notes", lambda: {"text": _prose(14 * 2**20)}),
        _HARMLESS,
    ),
    _LOGIN: (_post("/auth/login", lambda: {"login": "ann", "password": _prose(_BODY)}), _REFUSED),
    "20 wildcards of 64 characters": (_requests("GET", f"/notes?q={quote(_WILDCARDS)}"), _REFUSED),
    "`_expand` of one 26 kB row, 5,000 times": (
        _requests("GET", "/replies?_expand=note&_limit=5000", prepare=_add_replies),
        _REFUSED,
    ),
    "Four writes while another program locks the SQLite file": (_locked_database, _UNAVAILABLE),
}


def _measure(folder: Path, scenario: Scenario, has_logins: bool) -> Outcome:
    settings = {"auth": "true", "auth_tkt_secret": uuid.uuid4().hex} if has_logins else {}
    seeding.configure_nefertari(folder, settings, "large_requests_app")
    with serve(
        "large_requests_app", folder, threads=_THREADS, address_space=ADDRESS_SPACE
    ) as server:
        send(server, "POST", "/notes", b'{"id": 1, "title": "small"}')
        send(server, "GET", "/notes?q=small")
        reads: list[Reply] = []
        is_over = threading.Event()

        def keep_reading() -> None:
            while not is_over.wait(0.05):
                reads.append(send(server, "GET", "/notes/1"))

        with scenario(server, folder) as make_requests, ThreadPoolExecutor(1) as pool:
            pool.submit(keep_reading)
            try:
                replies = make_requests()
            finally:
                is_over.set()
        reads.append(send(server, "GET", "/notes?q=small"))
        if not all(read.status for read in reads):
            return Outcome([Reply(0, _TIMEOUT, b"")], ADDRESS_SPACE / 2**20, _TIMEOUT)
        return Outcome(replies, server.worker_memory("VmHWM"), max(r.seconds for r in reads))


def results_table(folder: Path) -> str:
    rows = []
    for number, (title, (scenario, target)) in enumerate(_CASES.items()):
        outcome = _measure(folder / str(number), scenario, has_logins=title == _LOGIN)
        first = outcome.replies[0]
        if first.status >= 400:
            click.echo(f"{title}: {orjson.loads(first.body).get('message')!s:.200}", err=True)
        statuses = dict.fromkeys(str(reply.status or "died") for reply in outcome.replies)
        figures = f"{outcome.seconds:.2f}", f"{outcome.memory:.0f}", f"{outcome.others_wait:.2f}"
        rows.append(
            [title, ", ".join(statuses), *figures, target.text, verdict(target.is_met(outcome))]
        )
    header = ["Request", "Status", "Seconds", "Peak MB", "Others wait, s", "Target", "Met"]
    return table(header, rows)
