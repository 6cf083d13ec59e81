"""Where tasks run: on a Dask client, or one after another in this thread."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
FAN_IN = 8


class Runner:
    """Runs each task at once, in the calling thread. A handle is then the result itself."""

    threads = 1

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    def result(self, handle: Any) -> Any:
        return handle

    def share(self, value: Any) -> Any:
        """A handle on a value that many tasks need. Unlike scattered data it outlives a worker."""
        return self.submit(_Constant(value).get)

    def reduce(self, combine: Callable[..., Any], handles: Sequence[Any]) -> Any:
        """A handle on `combine(*all results)`, built as a tree so that no task takes many inputs."""
        while len(handles) > 1:
            handles = [self.submit(combine, *handles[at : at + FAN_IN]) for at in range(0, len(handles), FAN_IN)]
        return handles[0]

    def stream(self, function: Callable[[Any, Any], T], items: Iterable[Any], common: Any) -> Iterator[T]:
        """Yield `function(item, common)` in order, with a bounded number in flight."""
        shared = self.share(common)
        pending: deque[Any] = deque()
        for item in items:
            pending.append(self.submit(function, item, shared))
            if len(pending) > 2 * self.threads:
                yield self.result(pending.popleft())
        while pending:
            yield self.result(pending.popleft())


class _Constant:
    """Hides a value from Dask, which would search tuples and dicts for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def get(self) -> Any:
        return self.value


class DaskRunner(Runner):
    """Runs tasks on a `distributed.Client`. Handles are futures."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.threads = max(1, sum(client.nthreads().values()))

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        name = function.__name__.strip("_")
        return self.client.submit(function, *args, key=f"{name}-{uuid.uuid4().hex}")

    def result(self, handle: Any) -> Any:
        return handle.result()
