import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dfa_dask.runtime import runner as runners
from dfa_dask.runtime.runner import DaskRunner, Runner, ThreadRunner


def slow_square(number, pause):
    time.sleep(pause)
    return np.full(50_000, number**2)


def test_results_survive_many_timeouts_in_many_threads(client, monkeypatch):
    monkeypatch.setattr(runners, "_LOOK_SECONDS", 0.01)
    runner = DaskRunner(client)
    with ThreadPoolExecutor(5) as pool:
        squares = pool.map(lambda number: runner.result(runner.submit(slow_square, number, 0.008))[0], range(60))
        assert list(squares) == [number**2 for number in range(60)]


@pytest.mark.parametrize("error", [TimeoutError, ValueError, OSError])
def test_a_tasks_own_error_is_raised_as_it_is(client, error):
    def fail():
        raise error("from the task")

    runner = DaskRunner(client)
    with pytest.raises(error, match="from the task"):
        runner.result(runner.submit(fail))


@pytest.mark.parametrize("kind", ["serial", "threads", "dask"])
def test_streams_keep_order_and_run_only_a_little_ahead(client, kind):
    runner, taken = {"serial": Runner(), "threads": ThreadRunner(), "dask": DaskRunner(client)}[kind], []
    items = (taken.append(number) or number for number in range(40))
    for number, squares in enumerate(runner.stream(slow_square, items, 0)):
        assert squares[0] == number**2
        assert len(taken) <= number + 2 * runner.threads + 1
