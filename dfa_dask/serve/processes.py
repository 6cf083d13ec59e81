"""Running the server: in this process, or in several workers that share its socket."""

import logging
import multiprocessing
import signal
import socket
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait

from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.runtime.allocator import keep_freed_memory
from dfa_dask.runtime.progress import logger
from dfa_dask.serve.app import application
from dfa_dask.serve.connections import BACKLOG, bound_socket, http_server
from dfa_dask.serve.live import LiveModel

_SWITCH_SECONDS = 0.0005  # Python's 5 ms would be each wait of the event loop for a thread that computes
_SECONDS_TO_STOP = 10


@dataclass(frozen=True)
class Site:
    """What is served, and to whom."""

    folder: str
    horizon: str | None
    prefix: str
    token: str | None = field(repr=False)


def serve(site: Site, host: str, port: int, workers: int, ready: Callable[[str], None]) -> None:
    """Until a signal stops it. `ready` is given the address once requests are answered."""
    with bound_socket(host, port) as listener:
        address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}{site.prefix}/"
        if workers == 1:
            _answer_requests(site, listener, lambda: ready(address))
        else:
            _supervise(site, listener, workers, lambda: ready(address))


def _answer_requests(site: Site, listener: socket.socket, ready: Callable[[], None]) -> None:
    server = http_server(application(LiveModel(site.folder, site.horizon), site.token, site.prefix))
    logger.setLevel(max(logger.level, logging.WARNING))  # a request's progress is nobody's news
    sys.setswitchinterval(_SWITCH_SECONDS)
    listener.listen(BACKLOG)
    ready()
    server.run([listener])


def _supervise(site: Site, listener: socket.socket, count: int, ready: Callable[[], None]) -> None:
    """A worker that ends is replaced. One that cannot start ends the server."""
    workers: list[_ServerProcess] = []
    try:
        workers.extend(_ServerProcess(site, listener) for _ in range(count))
        for worker in workers:
            worker.wait_until_ready()
        ready()
        while ended := wait([worker.process.sentinel for worker in workers]):
            for at, worker in enumerate(workers):
                if worker.process.sentinel in ended:
                    worker.process.join()
                    logger.warning(f"A worker ended with code {worker.process.exitcode}. Another takes its place.")
                    workers[at] = _ServerProcess(site, listener)
                    workers[at].wait_until_ready()
    finally:
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.process.join(_SECONDS_TO_STOP)
            worker.process.kill()


class _ServerProcess:
    def __init__(self, site: Site, listener: socket.socket) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_work, args=(site, listener, theirs))
        with theirs:
            self.process.start()

    def wait_until_ready(self) -> None:
        try:
            failure = self._pipe.recv()
        except EOFError:
            raise ClusterError(
                "A worker ended as it started, perhaps for want of memory. Use fewer --workers."
            ) from None
        if failure is not None:
            kind, message = failure
            raise kind(message)


def _work(site: Site, listener: socket.socket, supervisor: Connection) -> None:
    def end_with_supervisor() -> None:
        wait([supervisor])  # it sends nothing, so this is its end of the pipe closing
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the supervisor to report
    threading.Thread(target=end_with_supervisor, daemon=True).start()
    keep_freed_memory()
    try:
        _answer_requests(site, listener, lambda: supervisor.send(None))
    except (InputError, ClusterError, OSError) as error:
        supervisor.send((InputError if isinstance(error, InputError) else ClusterError, with_flags(error)))
