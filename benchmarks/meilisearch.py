"""Meilisearch as a peer: installs it from conda-forge, runs it on loopback and fills it."""

import contextlib
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.serving import Server, free_port, supervise
from tools.servers._system import ServerError, cached, run

VERSION = "1.5.1"
_BATCH = 250_000


def find_program() -> Path:
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)

    def install(folder: Path) -> None:
        if conda is None:
            raise ServerError("Meilisearch is missing: install `micromamba`, or pass --no-peer.")
        options = ["--yes", "--override-channels", "--channel=conda-forge"]
        run(conda, "create", *options, "--prefix", folder / "env", f"meilisearch={VERSION}")

    return cached(f"meilisearch-{VERSION}", install) / "env" / "bin" / "meilisearch"


@contextlib.contextmanager
def serve(folder: Path) -> Iterator[Server]:
    folder.mkdir(parents=True)
    port = free_port()
    command = [find_program(), "--no-analytics", "--http-addr", f"127.0.0.1:{port}"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([*command, "--log-level", "ERROR"], cwd=folder, **quiet)
    with supervise(process, port) as server:
        yield server


def fill(server: Server, index: str, rows: list[dict[str, Any]], settings: dict[str, Any]) -> None:
    """Return once every row can be found."""
    tasks = [server.json("PATCH", f"/indexes/{index}/settings", settings)]
    for start in range(0, len(rows), _BATCH):
        target = f"/indexes/{index}/documents?primaryKey=id"
        tasks.append(server.json("POST", target, rows[start : start + _BATCH]))
    for task in tasks:
        while (state := server.json("GET", f"/tasks/{task['taskUid']}"))["finishedAt"] is None:
            time.sleep(0.1)
        if state["status"] != "succeeded":
            raise RuntimeError(f"Meilisearch refused the rows: {state['error']}")
