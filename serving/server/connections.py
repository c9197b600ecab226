"""Keeps clients that do nothing from using up the server's file descriptors."""

import asyncio
import contextlib
import resource
from collections.abc import Iterator
from typing import Any

from aiohttp import web

from . import limits


def raise_file_limit() -> None:
    """The usual soft limit of 1,024 is there for programs that use select()."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def max_connections() -> int:
    """For each protocol. The last third of the descriptors is for the slate log and for loading models."""
    return min(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 3, limits.MAX_CONNECTIONS)


class ImpatientServer(web.Server):
    """Drops a connection that keeps it waiting too long, and when full, the one that has done so longest.

    It waits for a client to send a request, to finish one, and to read the answer.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._open: dict[web.RequestHandler, asyncio.Transport] = {}
        self._waiting: dict[web.RequestHandler, asyncio.TimerHandle] = {}  # The longest comes first.

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if self._waiting and len(self._open) >= max_connections():
            self._drop(next(iter(self._waiting)))
        self._open[handler] = transport
        self.wait_for(handler)

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._stop_waiting(handler)
        self._open.pop(handler, None)

    def wait_for(self, handler: web.RequestHandler) -> None:
        """Starts its time afresh."""
        self._stop_waiting(handler)
        if handler in self._open:
            loop = asyncio.get_running_loop()
            self._waiting[handler] = loop.call_later(limits.IDLE_SECONDS, self._drop, handler)

    @contextlib.contextmanager
    def answering(self, handler: web.RequestHandler) -> Iterator[None]:
        """Meanwhile it is the client that waits."""
        self._stop_waiting(handler)
        try:
            yield
        finally:
            self.wait_for(handler)

    def _stop_waiting(self, handler: web.RequestHandler) -> None:
        if timer := self._waiting.pop(handler, None):
            timer.cancel()

    def _drop(self, handler: web.RequestHandler) -> None:
        self._stop_waiting(handler)
        self._open.pop(handler).abort()  # `close` would wait for the client to read what is unsent.
