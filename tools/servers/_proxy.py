"""A loopback TCP proxy that stands for a network, and for the name that leads to a server."""

import asyncio
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from ._server import HOST, free_port


class TcpProxy:
    """Forwards connections from `port` to the loopback port `target`, in a thread.

    Setting `target` redirects new connections and keeps the open ones, as a change in DNS does.
    As a context manager it starts on entry and stops on exit.
    """

    def __init__(self, target: int) -> None:
        self.target = target
        self.port = free_port()
        self._thread: threading.Thread | None = None
        self._links: set[asyncio.Task[Any]] = set()
        self._is_cut = False

    def start(self) -> "TcpProxy":
        """Listen, unless it does already."""
        if self._thread is None:
            self._loop = asyncio.new_event_loop()
            self._flowing = asyncio.Event()
            self._flowing.set()
            self._listener = self._loop.run_until_complete(
                asyncio.start_server(self._serve, HOST, self.port)
            )
            self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
            self._thread.start()
        return self

    def stop(self) -> None:
        """Close the port and every connection."""
        if self._thread is not None:
            self._loop.call_soon_threadsafe(self._listener.close)
            self.cut()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self._thread, self._is_cut = None, False

    def cut(self) -> None:
        """Close every connection, losing what is under way, and each new one until `restore`."""
        self._is_cut = True
        self._run(self._close_links())

    def stall(self) -> None:
        """Deliver nothing until `restore`, not even that one side has closed its connection."""
        self._run(self._let_flow(False))

    def restore(self) -> None:
        """End a cut or a stall. What a stall held back arrives now."""
        self._is_cut = False
        self._run(self._let_flow(True))

    def __enter__(self) -> "TcpProxy":
        return self.start()

    def __exit__(self, *exc_info: object) -> None:
        self.stop()

    def _run(self, step: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(step, self._loop).result()

    async def _let_flow(self, is_flowing: bool) -> None:
        (self._flowing.set if is_flowing else self._flowing.clear)()

    async def _close_links(self) -> None:
        for link in self._links:
            link.cancel()
        await asyncio.gather(*self._links, return_exceptions=True)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._is_cut:
            writer.transport.abort()
            return
        link = asyncio.current_task()
        assert link
        self._links.add(link)
        ends = [writer]
        try:
            answers, requests = await asyncio.open_connection(HOST, self.target)
            ends.append(requests)
            await asyncio.gather(self._copy(reader, requests), self._copy(answers, writer))
        except (OSError, asyncio.CancelledError):
            for end in ends:
                end.transport.abort()
        finally:
            self._links.discard(link)

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                await self._flowing.wait()
                writer.write(data)
                await writer.drain()
        await self._flowing.wait()
        writer.close()
