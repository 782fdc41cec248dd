"""The life cycle that all servers share."""

import json
import os
import random
import signal
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ._process import Process
from ._system import ServerError, last_lines, write_private

HOST = "127.0.0.1"
# Below the ports Linux gives to clients, so that none takes a server's port while it is down.
_PORTS = range(20000, 32000)
# A cluster chooses all its ports before it binds any.
_chosen_ports: set[int] = set()
_START_SECONDS = 150
_STOP_SECONDS = 30

_Self = TypeVar("_Self", bound="Server")


class Server(ABC):
    """A server whose port, data and log live in `folder`.

    It outlives the Python process that starts it, and any object made on the same folder controls
    it. As a context manager it starts on entry and stops on exit.
    """

    name: str
    _stop_signal = signal.SIGTERM

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self.log = self.folder / "server.log"
        self._state_file = self.folder / "state.json"
        self._child: subprocess.Popen[bytes] | None = None

    @property
    @abstractmethod
    def url(self) -> str:
        """Where clients connect, credentials included. Restarts do not change it."""

    @property
    def port(self) -> int:
        return int(self._remember("port", free_port))

    @property
    def pid(self) -> int | None:
        """The id of the server's process, or None if it is not running."""
        process = self._process()
        return process.pid if process else None

    def start(self: _Self) -> _Self:
        """Install and start the server as far as needed, and return once it takes writes."""
        self.launch()
        deadline = time.monotonic() + _START_SECONDS
        while not self._try_set_up():
            if self.pid is None:
                raise self._failure("exited while starting")
            if time.monotonic() > deadline:
                raise self._failure(f"did not answer within {_START_SECONDS} s")
            time.sleep(0.1)
        return self

    def launch(self) -> None:
        """Like `start`, but without waiting, so that several servers can boot at once."""
        if self.pid is not None:
            return
        if not _is_free(self.port):
            raise ServerError(
                f"{self.name}'s port {self.port} is taken: free it, or delete {self.folder}."
            )
        command = self._prepare()
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._process_options(),
            )
        self._store("process", Process.find(self._child.pid))

    def stop(self) -> None:
        """Shut down cleanly. The data stays."""
        if process := self._process():
            process.send(self._stop_signal)
            self.thaw()
            process.wait(_STOP_SECONDS)
        self.kill()

    def kill(self) -> None:
        """Crash the server with SIGKILL, and return once it is gone. The data stays."""
        process = self._process()
        if process and not process.kill_with_children(_STOP_SECONDS):
            raise ServerError(f"{self.name} (process {process.pid}) survived SIGKILL.")
        if self._child:
            self._child.wait()
            self._child = None

    def freeze(self) -> None:
        """Suspend it and its children with SIGSTOP. Connections stay open, and get no answer."""
        if process := self._process():
            process.send_with_children(signal.SIGSTOP)

    def thaw(self) -> None:
        """Let a frozen server go on."""
        if process := self._process():
            process.send_with_children(signal.SIGCONT)

    def __enter__(self: _Self) -> _Self:
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *exc_info: object) -> None:
        self.stop()

    @abstractmethod
    def _prepare(self) -> list[str]:
        """Install what is missing, create the data folder, and return the command to run."""

    @abstractmethod
    def _set_up(self) -> bool:
        """Take the running server one step towards accepting writes; return whether it does."""

    def _process_options(self) -> dict[str, Any]:
        return {"cwd": self.folder}

    def _try_set_up(self) -> bool:
        try:
            return self._set_up()
        except OSError:  # not listening yet
            return False

    def _failure(self, what: str) -> ServerError:
        tail = last_lines(self.log.read_text(errors="replace"))
        return ServerError(f"{self.name} {what}. The end of {self.log}:\n{tail}")

    def _process(self) -> Process | None:
        recorded = self._state().get("process")
        process = Process(*recorded) if recorded else None
        return process if process and process.is_alive() else None

    def _state(self) -> dict[str, Any]:
        return json.loads(self._state_file.read_text()) if self._state_file.exists() else {}

    def _store(self, key: str, value: object) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        write_private(self._state_file, json.dumps({**self._state(), key: value}))

    def _remember(self, key: str, choose: Callable[[], object]) -> Any:
        if key not in self._state():
            self._store(key, choose())
        return self._state()[key]


def free_port() -> int:
    # Not the global generator: tests seed it, and would all pick the same port.
    for port in random.SystemRandom().sample(_PORTS, 100):
        if port not in _chosen_ports and _is_free(port):
            _chosen_ports.add(port)
            return port
    raise ServerError(f"Found no free port from {_PORTS.start} to {_PORTS.stop}.")


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True
