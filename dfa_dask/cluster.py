"""Joining a Dask cluster, or starting one on this machine."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime.allocator import ENVIRONMENT
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import PATIENCE_SECONDS, PAUSE_CURE, DaskRunner, Runner

if TYPE_CHECKING:
    from tornado.ioloop import IOLoop

_LEAST_MEMORY = 500e6  # a worker's imports and compiled kernels take most of this
_BATCH_SECONDS = 0.02  # longer than any of Dask's streams waits between two batches of messages

_timeouts: dict[Any, float] = {}  # by client, for as long as its `connect` block is open


@contextmanager
def connect(
    scheduler: str | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    *,
    wait_for_workers: int = 1,
    timeout: float = PATIENCE_SECONDS,
) -> Iterator[Any]:
    """Join a Dask cluster, or start one on this machine, for the length of a `with` block.

    With no arguments, it joins the cluster at DASK_SCHEDULER_ADDRESS if that is set. Otherwise it starts one of
    threads in this process, which start at once and share their memory. A local cluster listens on loopback only.

    Args:
        scheduler: The `tcp://` or `tls://` address of a cluster to join.
        workers: Start this many local processes, of one thread each, instead of threads.
        memory_limit: The most memory for each such process, such as "3GB". It also implies processes.
        wait_for_workers: Wait until this many workers have joined.
        timeout: Seconds to wait for the scheduler, or for workers.

    Yields:
        A `distributed.Client`. Pass it as `client=`, since it does not become Dask's default.

    Example:
        >>> with connect() as client:
        ...     client.status
        'running'
    """
    import dask
    from distributed import Client

    local = workers is not None or memory_limit is not None
    if scheduler and local:
        raise InputError("--workers and --memory-limit size a local cluster. Drop them, or drop --scheduler.")
    address = scheduler or (None if local else dask.config.get("scheduler-address", None))
    with ExitStack() as stack:
        loop = stack.enter_context(_event_loop())
        if address:
            stack.enter_context(_without_client_tracebacks())
            client = _join(address, timeout, loop)
        else:
            cluster = _local_cluster(workers, memory_limit, loop)
            stack.callback(_close, cluster)
            client = Client(cluster, set_as_default=False)
        stack.callback(_close, client)
        _await_workers(client, wait_for_workers, timeout)
        _timeouts[client] = timeout
        stack.callback(_timeouts.pop, client)
        logger.info("Dask dashboard: %s", client.dashboard_link)
        yield client


@contextmanager
def runner_for(client: Any) -> Iterator[Runner]:
    """The runner behind a `client=` argument: a Client, "serial", or None for a cluster of its own."""
    if isinstance(client, str) and client == "serial":
        yield Runner()
    elif client is None and (client := _current_client()) is None:
        with connect() as own:
            runner = checked_runner(own)
            runner.temporary = True
            yield runner
    else:
        yield checked_runner(client)


def checked_runner(client: Any) -> DaskRunner:
    if not hasattr(client, "scheduler_info"):
        raise InputError(f'client must be a distributed.Client, "serial" or None, not {redact(repr(client))}.')
    if client.status != "running":
        raise ClusterError("The Dask client is closed. Pass a running one.")
    patience = _timeouts.get(client, PATIENCE_SECONDS)
    _await_workers(client, 1, patience)
    runner = DaskRunner(client, patience)
    runner.check_workers()
    return runner


def _current_client() -> Any:
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


@contextmanager
def _event_loop() -> Iterator["IOLoop"]:
    """A loop in a thread, which runs on briefly after the client and the cluster have closed.

    They leave the timers of their batched streams behind, and would stop a loop of their own at once. A timer that
    comes due in a loop's last turn is never awaited, and asyncio prints "Future exception was never retrieved".
    """
    from distributed.utils import LoopRunner, sync

    thread = LoopRunner()
    thread.start()
    try:
        yield thread.loop
    finally:
        with suppress(TimeoutError):
            sync(thread.loop, asyncio.sleep, _BATCH_SECONDS, callback_timeout=1)
        with suppress(TimeoutError):
            thread.stop()


@contextmanager
def _without_client_tracebacks() -> Iterator[None]:
    """A client logs tracebacks when its scheduler goes away; the error that we raise says it better."""

    # A filter of its own and not a level, so that overlapping blocks may end in any order.
    def is_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    with ExitStack() as stack:
        for name in ("distributed.client", "distributed.batched"):
            logging.getLogger(name).addFilter(is_critical)
            stack.callback(logging.getLogger(name).removeFilter, is_critical)
        yield


def _join(address: str, timeout: float, loop: "IOLoop") -> Any:
    from distributed import Client

    logger.info("Connecting to %s ...", redact(address))
    client = Client.__new__(Client)  # in hand even if it fails to start: left unclosed, it blocks the exit
    try:
        Client.__init__(client, address, loop=loop, timeout=timeout, set_as_default=False)
        return client
    except Exception as error:
        _close(client)
        cause = str(error.__cause__ or error).rpartition(">: ")[2]  # without the connector's repr
        cure = "Check the address, and that the scheduler runs"
        if address.startswith("tls://"):
            cure += ", and set the CA file and the client's certificate and key under distributed.comm.tls"
        # Silence may pass, so a job should try again; a bad address or certificate will not.
        silent = "Timed out" in str(error) and not re.search("ssl|tls|closed", cause, re.IGNORECASE)
        raise (ClusterError if silent else InputError)(
            redact(f"No scheduler let us in at {address} ({cause:.200}). {cure}.")
        ) from None


def _await_workers(client: Any, count: int, timeout: float) -> None:
    """Wait for running workers. An adaptive cluster starts workers only for tasks, so dummy tasks are queued."""
    deadline = time.monotonic() + timeout
    demand: list[Any] = []
    try:
        while len(threads := client.sync(client.scheduler.ncores_running)) < count:
            if not demand:
                logger.info("Waiting for %d worker(s) ...", count)
            if time.monotonic() > deadline:
                raise _too_few(client, len(threads), count, timeout)
            if (more := count * max(threads.values(), default=1) * _tasks_for_a_thread() - len(demand)) > 0:
                # No worker has this resource, so they wait until they are cancelled.
                demand += client.map(int, range(more), pure=False, resources={"dfa-dask-demand": 1})
            time.sleep(0.1)
    finally:
        if demand and client.status == "running":
            client.cancel(demand)


def _tasks_for_a_thread() -> int:
    """How many waiting tasks make Dask ask for one more thread."""
    import dask
    from dask.utils import parse_timedelta

    names = ("adaptive.target-duration", "scheduler.unknown-task-duration")
    target, each = (parse_timedelta(dask.config.get(f"distributed.{name}")) for name in names)
    return math.ceil(target / each)


def _too_few(client: Any, running: int, count: int, timeout: float) -> ClusterError:
    if (paused := len(client.nthreads()) - running) > 0:
        return ClusterError(
            f"Only {running} of {count} worker(s) ran within {timeout:.0f} s: {paused} more are paused, "
            f"as their memory is full. {PAUSE_CURE}."
        )
    return ClusterError(
        f"Only {running} of {count} worker(s) joined within {timeout:.0f} s. "
        "Start workers with `dask worker ADDRESS`, or wait longer with --timeout."
    )


def _local_cluster(workers: int | None, memory_limit: str | int | None, loop: "IOLoop") -> Any:
    import dask
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed import LocalCluster

    common = {"loop": loop, "silence_logs": logging.ERROR, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    if workers is None and memory_limit is None:
        # TCP, since Dask's in-process transport would name the machine's outward address.
        return LocalCluster(n_workers=1, threads_per_worker=CPU_COUNT, processes=False, protocol="tcp://", **common)
    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise InputError(f"--memory-limit cannot be {memory_limit!r}. Give a size such as 3GB.") from None
    if isinstance(limit, int) and limit < _LEAST_MEMORY:
        raise InputError(f"--memory-limit {memory_limit} cannot hold even an idle worker. Give 2GB or more.")
    with dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in ENVIRONMENT.items()}):
        return LocalCluster(n_workers=workers or CPU_COUNT, threads_per_worker=1, memory_limit=limit, **common)


def _close(thing: Any) -> None:
    # A cluster that is gone, or slow to stop, must not hide the job's own outcome.
    with suppress(OSError):
        thing.close(timeout=10)
