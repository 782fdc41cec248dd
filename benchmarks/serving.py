"""Runs an app under granian, on loopback."""

import contextlib
import http.client
import os
import resource
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import orjson

ROOT = Path(__file__).parents[1]
#: Every WSGI contender was fastest with one.
THREADS = 1


class Server(NamedTuple):
    port: int
    pid: int

    @contextlib.contextmanager
    def open(
        self, method: str, target: str, body: Any = None, cookie: str = ""
    ) -> Iterator[http.client.HTTPResponse]:
        headers = {"Accept": "application/json", "Content-Type": "application/json"}
        if cookie:
            headers["Cookie"] = cookie
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 900)) as link:
            link.request(method, target, body and orjson.dumps(body), headers)
            response = link.getresponse()
            if response.status >= 300:
                raise RuntimeError(f"{method} {target}: {response.status} {response.read(500)!r}")
            yield response

    def json(self, method: str, target: str, body: Any = None, cookie: str = "") -> Any:
        with self.open(method, target, body, cookie) as response:
            return orjson.loads(response.read())

    def worker_memory(self, measure: str = "RssAnon") -> float:
        """Megabytes: by default those that the worker has allocated, without mapped index files."""
        family = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        return max(megabytes(int(pid), measure) for pid in family)


def megabytes(pid: int, measure: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(measure)), 0)


@contextlib.contextmanager
def serve(
    module: str,
    folder: Path,
    interface: str = "wsgi",
    environ: Mapping[str, str] | None = None,
    *,
    checkout: Path = ROOT,
    threads: int = THREADS,
    address_space: int = resource.RLIM_INFINITY,
    log: IO[str] | None = None,
) -> Iterator[Server]:
    """Run `benchmarks.apps.<module>` of a checkout, with at most `address_space` bytes."""
    port = free_port()
    command = [sys.executable, "-m", "granian", f"benchmarks.apps.{module}:app"]
    command += ["--interface", interface, "--host", "127.0.0.1", "--port", str(port)]
    command += ["--workers", "1", "--no-ws", "--log-level", "error"]
    command += ["--workers-kill-timeout", "5"]
    if interface == "wsgi":
        command += ["--blocking-threads", str(threads)]
    environ = {**environ_for(checkout), "BENCH_FOLDER": str(folder), **(environ or {})}
    process = subprocess.Popen(command, cwd=checkout, env=environ, stderr=log)
    if address_space != resource.RLIM_INFINITY:  # the worker, which starts later, inherits it
        resource.prlimit(process.pid, resource.RLIMIT_AS, (address_space, address_space))
    with supervise(process, port) as server:
        yield server


def environ_for(checkout: Path) -> dict[str, str]:
    """An environment in which Python imports Nefertari from this checkout."""
    return {**os.environ, "PYTHONPATH": str(checkout)}


@contextlib.contextmanager
def supervise(process: "subprocess.Popen[bytes]", port: int) -> Iterator[Server]:
    """Wait until a process listens on its port, and stop it afterwards."""
    try:
        while not _is_listening(port):
            if process.poll() is not None:
                raise RuntimeError(f"{process.args!r} did not start")
            time.sleep(0.05)
        yield Server(port, process.pid)
    finally:
        process.terminate()
        process.wait(30)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
