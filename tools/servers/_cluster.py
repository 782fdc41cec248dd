"""The life cycle that all clusters share."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from ._proxy import TcpProxy
from ._server import Server
from ._system import ServerError

_WAIT_SECONDS = 150

_T = TypeVar("_T")
_Self = TypeVar("_Self", bound="Cluster")


class Cluster(ABC):
    """Servers in subfolders of `folder`, and the proxies that connect them.

    The proxies are threads, so a cluster works only as long as the process that started it.
    As a context manager it starts on entry and stops on exit.
    """

    #: Every server process.
    nodes: Sequence[Server]
    #: The proxies through which clients connect.
    links: Sequence[TcpProxy]

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self._proxies: list[TcpProxy] = []

    @property
    @abstractmethod
    def url(self) -> str:
        """Where clients connect. No fault changes it."""

    def launch(self) -> None:
        """Like `start`, but without waiting, so that several clusters can boot at once."""
        for proxy in self._proxies:
            proxy.start()
        for node in self._first_nodes():
            node.launch()

    def start(self: _Self) -> _Self:
        """Start each node that is not running, and return once the cluster takes writes."""
        self.launch()
        self._set_up()
        return self

    def stop(self) -> None:
        """End every node and proxy. Nodes are killed, since they would wait for each other."""
        with ExitStack() as stack:
            for proxy in self._proxies:
                stack.callback(proxy.stop)
            for node in self.nodes:
                stack.callback(node.stop)
                stack.callback(node.kill)

    def __enter__(self: _Self) -> _Self:
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *exc_info: object) -> None:
        self.stop()

    def _first_nodes(self) -> Sequence[Server]:
        """Those that can boot before any other is up."""
        return self.nodes

    @abstractmethod
    def _set_up(self) -> None:
        """Join the launched nodes, and wait until they take writes."""

    def _proxy(self, target: int) -> TcpProxy:
        self._proxies.append(TcpProxy(target))
        return self._proxies[-1]

    def _wait_until(self, condition: Callable[[], _T | None], what: str) -> _T:
        deadline = time.monotonic() + _WAIT_SECONDS
        while time.monotonic() < deadline:
            with suppress(OSError):  # not listening yet
                if result := condition():
                    return result
            time.sleep(0.1)
        raise ServerError(f"Waited {_WAIT_SECONDS} s until {what}. The logs are in {self.folder}.")
