"""An app in processes of its own: an ini file, gunicorn, the commands, and an HTTP client."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from tests.support.backends import ROOT

# Linux shares the processor out by session, so a new one would escape `nice`.
_OWN_GROUP = {"process_group": 0} if sys.version_info >= (3, 11) else {"start_new_session": True}

LOGGING = """
[loggers]
keys = root, search
[handlers]
keys = console
[formatters]
keys = plain
[logger_root]
level = WARNING
handlers = console
[logger_search]
level = INFO
handlers =
qualname = nefertari.search
[handler_console]
class = StreamHandler
args = (sys.stderr,)
formatter = plain
[formatter_plain]
format = %(asctime)s %(process)d %(levelname)s %(name)s: %(message)s
"""


def write_ini(path, module, settings, more=""):
    """An ini file for the app that the module's `main` makes."""
    lines = [f"{name} = {value}" for name, value in settings.items()]
    path.write_text("\n".join(["[app:main]", f"use = call:{module}:main", *lines, more]))
    return path


def until(condition, what, seconds=90):
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s in vain until {what}")
        time.sleep(0.05)
    return result


def spawn(program, *arguments, **options):
    """Start one of this environment's scripts, leading a process group of its own."""
    return subprocess.Popen(
        [Path(sys.executable).with_name(program), *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        **_OWN_GROUP,
        **options,
    )


def kill(process):
    """SIGKILL a spawned process and its children. Returns whether it was still running."""
    if process.poll() is not None:
        return False
    os.killpg(process.pid, signal.SIGKILL)
    return process.wait() == -signal.SIGKILL


class Reply(NamedTuple):
    status: int
    headers: Any
    json: Any


class Gunicorn:
    """Its socket outlives a crash, so clients wait for the next server as behind a proxy."""

    def __init__(self, factory, log, workers=2, threads=3):
        sizes = [f"--workers={workers}", f"--threads={threads}"]
        self._arguments = [*sizes, "--no-control-socket", factory]
        self._log = log
        self._socket = socket.create_server(("127.0.0.1", 0))
        self._port = self._socket.getsockname()[1]
        self._process = None

    def start(self, preload):
        """With `preload`, the workers are forked from a process that has made the app."""
        descriptor = self._socket.fileno()
        options = [f"--bind=fd://{descriptor}", "--timeout=120", *(["--preload"] * preload)]
        self._process = spawn(
            "gunicorn", *options, *self._arguments, pass_fds=[descriptor], stderr=self._log
        )

    @property
    def is_running(self):
        return self._process is not None and self._process.poll() is None

    def serving_workers(self):
        """The ids of those with more threads than the main one and the indexer's two."""
        pid = self._process.pid
        try:
            children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            return [int(child) for child in children if len(os.listdir(f"/proc/{child}/task")) > 3]
        except (FileNotFoundError, ProcessLookupError):
            return []

    def kill(self):
        return self._process is not None and kill(self._process)

    def close(self):
        self.kill()
        self._socket.close()

    def request(self, method, path, body=None, headers=(), timeout=60):
        """The reply, or None if it did not come."""
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=timeout)
        with contextlib.closing(connection):
            try:
                payload = None if body is None else json.dumps(body).encode()
                sent = {"Content-Type": "application/json", **dict(headers)}
                connection.request(method, path, payload, sent)
                response = connection.getresponse()
                content = response.read()
            except (OSError, http.client.HTTPException):
                return None
        is_json = response.headers.get_content_type() == "application/json"
        if not content:  # cut off within the headers
            return None
        return Reply(response.status, response.headers, json.loads(content) if is_json else content)
