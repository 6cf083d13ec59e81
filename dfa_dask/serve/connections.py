"""The server's socket and its HTTP connections: how long they are kept, and when they are dropped."""

import asyncio
import os
import socket

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from dfa_dask.errors import InputError

IDLE_SECONDS = 75  # longer than a load balancer's 60, or it would send requests down connections that are closing
SENDING_SECONDS = 10  # from a request's first byte to its last
_LONGEST_REQUEST = 2**15  # in bytes, of one that has not ended yet
_SECONDS_TO_FINISH = 5
BACKLOG = 2048


def bound_socket(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise InputError(f"Cannot listen on {host}:{port} ({error.strerror}). Choose another port or host.") from None
    return listener


def http_server(app: ASGIApp) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        http=_TimedProtocol,
        ws="none",
        lifespan="off",
        log_level="error",  # its warnings are of clients, and would come with each of their requests
        access_log=False,  # addresses hold customers' ids
        proxy_headers=False,
        server_header=False,
        backlog=BACKLOG,
        timeout_keep_alive=IDLE_SECONDS,
        timeout_graceful_shutdown=_SECONDS_TO_FINISH,
    )
    return uvicorn.Server(config)


class _TimedProtocol(HttpToolsProtocol):
    """uvicorn times only the wait between two requests. This also times that for the first, and each one's sending."""

    _deadline: asyncio.TimerHandle | None = None
    _unfinished = 0  # the bytes of a request that is on its way

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.timeout_keep_alive_handler)

    def data_received(self, data: bytes) -> None:
        self._unfinished += len(data)
        super().data_received(data)
        if self._unfinished > _LONGEST_REQUEST:
            self.transport.close()
        elif self._unfinished and self._deadline is None:
            self._deadline = self.loop.call_later(SENDING_SECONDS, self.transport.close)

    def on_message_complete(self) -> None:
        super().on_message_complete()
        self._unfinished = 0
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None
        if self.cycle.response_complete:  # it was refused before it ended
            self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.transport.close)
