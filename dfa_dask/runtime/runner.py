"""Where tasks run: one after another, on this machine's threads, or on a Dask cluster."""

import asyncio
import math
import operator
import shutil
import threading
import time
import uuid
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime import access, files
from dfa_dask.runtime.redaction import redact
from dfa_dask.version import identity

T = TypeVar("T")
FAN_IN = 8
PATIENCE_SECONDS = 60.0
PAUSE_CURE = "Add workers, or give them more memory, more disk or a higher distributed.worker.memory.max-spill"
SHARING_CURE = (
    "Use storage that the driver and all workers share, such as an s3:// URL with the same AWS_ENDPOINT_URL for all. "
    "Or work on this machine alone, without the cluster"
)
_LOOK_SECONDS = 2.0
_CONFIGURING = threading.Lock()  # Dask's settings are the whole process's, and threads would restore each other's


class Runner:
    """Runs each task at once, in the calling thread. A handle is then the result itself."""

    threads = 1
    concurrent = False  # whether tasks submitted from several threads run side by side
    temporary = False  # whether the cluster closes when the current job ends

    @property
    def running(self) -> bool:
        return True

    @property
    def worker_threads(self) -> list[Any]:
        """For each thread, its worker. Workers take turns."""
        return [None] * self.threads

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    def submit_at(self, worker: Any, function: Callable[..., Any], *args: Any) -> Any:
        """On that worker, unless it has gone or another stands idle."""
        return self.submit(function, *args)

    def map(self, function: Callable[..., Any], items: Sequence[Any], *common: Any) -> list[Any]:
        """Handles on `function(item, *common)`."""
        return [self.submit(function, item, *common) for item in items]

    def items(self, handles: Sequence[Any], at: int) -> list[Any]:
        """Handles on one item of each result."""
        return self.map(operator.getitem, handles, at)

    def result(self, handle: Any) -> Any:
        return handle

    def share(self, value: Any) -> Any:
        """A handle on a value that many tasks need. Unlike scattered data it outlives a worker."""
        return self.submit(Opaque(value).value_of)

    def narrow(self, combine: Callable[..., Any], handles: Sequence[Any]) -> Sequence[Any]:
        """Combine results in a tree until few enough are left for one task."""
        while len(handles) > FAN_IN:
            handles = [self.submit(combine, *handles[at : at + FAN_IN]) for at in range(0, len(handles), FAN_IN)]
        return handles

    def stream(self, function: Callable[[Any, Any], T], items: Iterable[Any], common: Any) -> Iterator[T]:
        """Yield `function(item, common)` in order, with a bounded number in flight."""
        shared = self.share(common)
        return self._in_order((self.submit(function, item, shared) for item in items), self.result)

    def _in_order(self, handles: Iterator[Any], result: Callable[[Any], T]) -> Iterator[T]:
        pending: deque[Any] = deque()
        for handle in handles:
            pending.append(handle)
            if len(pending) > 2 * self.threads:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())

    def worker_memory(self) -> list[tuple[int, int]]:
        """Each worker's memory in bytes, and its threads."""
        from distributed.system import MEMORY_LIMIT  # a container's, if that is less than the machine's

        return [(MEMORY_LIMIT, self.threads)]

    def spill_room(self) -> float:
        """The bytes that all workers together may move to their disks."""
        return math.inf

    def on_each_worker(self, function: Callable[..., T], *args: Any) -> dict[str, T]:
        """Results by worker address. Only a cluster has workers."""
        return {}

    def check_visible(self, paths: list[str]) -> None:
        """Refuse workers that lack any of these paths."""
        for worker, unseen in self.on_each_worker(_unseen, paths).items():
            if unseen:
                raise InputError(f"Worker {worker} cannot see {redact(unseen[0])}. {SHARING_CURE}.")

    def check_shared(self, folder: str, name: str) -> None:
        """If the folder has a file of this name, refuse workers that find none there, or another."""
        url = f"{folder}/{name}"
        for _ in range(2):  # a writer may replace it while the workers look
            theirs = self.on_each_worker(_checksum, url)
            if not theirs or (ours := _checksum(url)) is None or set(theirs.values()) == {ours}:
                return
        worker = next(worker for worker in theirs if theirs[worker] != ours)
        instead = "" if theirs[worker] is None else ": it has another folder at that path"
        raise InputError(f"Worker {worker} cannot see {redact(folder)}{instead}. {SHARING_CURE}.")


def _unseen(paths: list[str]) -> list[str]:
    return [path for path in paths if not files.exists(path)]


def _checksum(url: str) -> int | None:
    try:
        return zlib.crc32(files.read_bytes(url))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


class ThreadRunner(Runner):
    """Streams on this machine's cores. For reading a stored model, which needs no cluster."""

    def __init__(self) -> None:
        from dask.system import CPU_COUNT  # a container's quota, if that is less than the machine's cores

        self.threads = min(8, CPU_COUNT)

    def stream(self, function: Callable[[Any, Any], T], items: Iterable[Any], common: Any) -> Iterator[T]:
        with ThreadPoolExecutor(self.threads) as pool:
            futures = (pool.submit(function, item, common) for item in items)
            yield from self._in_order(futures, lambda future: future.result())


def side_by_side(runner: Runner, *jobs: Callable[[], Any]) -> list[Any]:
    return list(runner.stream(lambda job, _: job(), jobs, None))


class Opaque:
    """Hides a value from Dask, which would search tuples and dicts for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def value_of(self) -> Any:
        return self.value


class DaskRunner(Runner):
    """Runs tasks on a `distributed.Client`, and waits a bounded time for workers. Handles are futures."""

    concurrent = True

    def __init__(self, client: Any, patience: float = PATIENCE_SECONDS) -> None:
        self.client, self.patience = client, patience
        self._list_threads(client.nthreads())
        self._vetted: set[str] = set()
        self._stalled_since: dict[str, float] = {}
        self._last_look, self._empty_since = time.monotonic(), math.inf

    @property
    def running(self) -> bool:
        return self.client.status == "running"

    @property
    def worker_threads(self) -> list[Any]:
        return self._worker_threads

    def _list_threads(self, threads: dict[str, int]) -> None:
        turns = range(max(threads.values(), default=0))
        workers = [worker for turn in turns for worker in sorted(threads) if turn < threads[worker]]
        self._worker_threads: list[Any] = workers or [None]
        self.threads = len(self._worker_threads)

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.submit_at(None, function, *args)

    def submit_at(self, worker: Any, function: Callable[..., Any], *args: Any) -> Any:
        where = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        return self.client.submit(access.carrying(function), *args, key=_new_key(function), **where)

    def stream(self, function: Callable[[Any, Any], T], items: Iterable[Any], common: Any) -> Iterator[T]:
        from distributed import futures_of

        # Until it has seen many tasks of a kind, Dask sends them all to the worker that holds `common`.
        shared, first_workers = self.share(common), iter(2 * self.worker_threads)
        handles = (
            self.submit_at(None if futures_of(item) else next(first_workers, None), function, item, shared)
            for item in items
        )
        return self._in_order(handles, self.result)

    def share(self, value: Any) -> Any:
        import dask

        # It is sent once and on purpose, so Dask's advice on large graphs would only alarm.
        with _CONFIGURING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            return super().share(value)

    def map(self, function: Callable[..., Any], items: Sequence[Any], *common: Any) -> list[Any]:
        columns = ([value] * len(items) for value in common)
        return self.client.map(access.carrying(function), items, *columns, key=[_new_key(function) for _ in items])

    def result(self, handle: Any) -> Any:
        from distributed import KilledWorker

        # Not `handle.result(timeout)`: its timeout cancels a fetch that other threads may be sharing.
        fetch = asyncio.run_coroutine_threadsafe(_fetch(handle), self.client.loop.asyncio_loop)
        while True:
            try:
                if time.monotonic() - self._last_look > _LOOK_SECONDS:
                    self.check_workers()
                value = fetch.result(timeout=_LOOK_SECONDS)
                self._empty_since, self._stalled_since = math.inf, {}  # only a wait without progress counts
                return value
            except KilledWorker as error:
                raise ClusterError(
                    f"Workers died {error.allowed_failures + 1} times on one task, most likely for lack of memory. "
                    "Give each worker more memory or fewer threads, and run the same command again. "
                    "Or fit with more --blocks."
                ) from None
            except TimeoutError:
                if fetch.done() and fetch.exception():  # the task's own
                    raise
            except (InputError, ClusterError):
                raise
            except Exception:
                if handle.status == "error" and self.client.status == "running":
                    raise
                raise ClusterError(
                    "Lost the scheduler. Run the same command again once it is back: the fit resumes."
                ) from None

    def check_workers(self) -> None:
        """Refuse workers that run other code, and a cluster that has stood empty or paused for too long."""
        self._last_look = time.monotonic()
        workers = self._workers()
        self._list_threads({address: worker["nthreads"] for address, worker in _running(workers).items()})
        self._check_pauses(workers)
        self._empty_since = math.inf if workers else min(self._empty_since, self._last_look)
        if self._last_look - self._empty_since > self.patience:
            raise ClusterError(
                f"The scheduler has had no workers for {self.patience:.0f} s. Start some and run the same "
                "command again: the fit resumes."
            )
        if new := workers.keys() - self._vetted:
            # An expression, since a function of this package might not load on such a worker.
            probe = "__import__('dfa_dask.version').version.identity()"
            for worker, answer in self.client.run(eval, probe, workers=list(new), on_error="return").items():
                if isinstance(answer, OSError):
                    continue  # it has just left
                if answer != identity():
                    theirs = f"dfa-dask {answer}" if isinstance(answer, str) else "no dfa-dask that loads"
                    raise InputError(
                        f"Worker {worker} has {theirs}, but this is {identity()}. "
                        "Install the same version on the driver, the scheduler and every worker."
                    )
                self._vetted.add(worker)

    def _check_pauses(self, workers: dict[str, Any]) -> None:
        """A worker that cannot spill pauses for good, and Dask leaves the tasks that it was given with it."""
        now, before = self._last_look, self._stalled_since
        since = {address: before.get(address, now) for address, worker in workers.items() if _is_stalled(worker)}
        self._stalled_since = since
        if not (overdue := [address for address in since if now - since[address] > self.patience]):
            return
        if len(overdue) < len(workers):
            tasks = self._ask(self.client.scheduler.processing)
            overdue = [address for address in overdue if tasks.get(address)]
        if overdue:
            raise ClusterError(
                f"Worker {overdue[0]} has been paused for {self.patience:.0f} s: its memory is full and it can spill "
                f"no more. {PAUSE_CURE}, and run the same command again: the fit resumes."
            )

    def _workers(self) -> dict[str, Any]:
        return self._ask(self.client.scheduler.identity, n_workers=-1)["workers"]

    def spill_room(self) -> float:
        return sum(self.on_each_worker(_spill_room).values()) if _running(self._workers()) else math.inf

    def worker_memory(self) -> list[tuple[int, int]]:
        everyone = self._workers()
        workers = (_running(everyone) or everyone).values()
        unlimited = super().worker_memory()[0][0]
        return [(worker["memory_limit"] or unlimited, worker["nthreads"]) for worker in workers] or [(unlimited, 1)]

    def on_each_worker(self, function: Callable[..., T], *args: Any) -> dict[str, T]:
        handles = {worker: self.submit_at(worker, function, *args) for worker in _running(self._workers())}
        return {worker: self.result(handle) for worker, handle in handles.items()}

    def _ask(self, question: Any, **options: Any) -> Any:
        try:
            return self.client.sync(question, callback_timeout=self.patience, **options)
        except TimeoutError:
            raise ConnectionError("the scheduler does not answer") from None


def _running(workers: dict[str, Any]) -> dict[str, Any]:
    return {address: worker for address, worker in workers.items() if worker["status"] == "running"}


def _is_stalled(worker: dict[str, Any]) -> bool:
    """Paused, and with no task under way whose end would free memory."""
    return worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")


def _spill_room() -> float:
    from distributed import get_worker

    worker = get_worker()
    if not worker.memory_manager.memory_limit:
        return math.inf  # it never pauses
    if not hasattr(worker.data, "spilled_total"):
        return 0.0  # spilling is turned off
    disk = shutil.disk_usage(worker.local_directory).free + worker.data.spilled_total.disk
    limit = worker.memory_manager.max_spill
    return disk if limit is False else min(disk, limit)


async def _fetch(handle: Any) -> Any:
    return await handle


def _new_key(function: Callable[..., Any]) -> str:
    return f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
