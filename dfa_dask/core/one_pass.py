"""Many answers from one reading of a model's parts.

An answer says how a block is reduced, how two results combine, and how the total is finished. On a cluster it is made
on a worker and all three steps run there, so the driver gets only what is finished.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, open_part
from dfa_dask.core.purchases import Purchases
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import FAN_IN, Runner

Partial = TypeVar("Partial")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class OpenBlock:
    """One part of a model. Its history and its paths are read when an answer first asks, and then serve all."""

    number: int
    source: Any
    shared: Shared
    ledger: Sequence[Any] = ()  # the layers of its lines
    cache: dict[str, Any] = field(default_factory=dict)  # for what several answers work out

    @cached_property
    def lines(self) -> Any:
        """The lines that stand in its ledger. None in a model without one."""
        layers = [layer.read() for layer in self.ledger]
        return layers[0].join(layers).standing() if layers else None

    @cached_property
    def purchases(self) -> Purchases:
        if getattr(self.source, "ledger", ()) and self.shared.members is None:
            return self.source.purchases_in(self.lines, self.shared)
        purchases = open_part(getattr(self.source, "without_paths", self.source), self.shared, True).purchases
        assert purchases is not None
        return purchases

    @cached_property
    def tastes(self) -> Part:
        """All its customers with their tastes. Their activity is left out where it would have to be worked out."""
        if hasattr(self.source, "with_paths"):
            return self.source.with_paths(self.purchases, self.shared, activity=False)
        return open_part(self.source, self.shared, True)

    def whole(self, rows: NDArray[np.integer]) -> Part:
        """The customers at these positions, with all that their rates need."""
        if hasattr(self.source, "with_paths"):
            return self.source.with_paths(self.purchases.take(rows), self.shared)
        return self.tastes.take(rows)


class Answer(ABC, Generic[Partial, Result]):
    """Its constructor takes the model, and then its own arguments."""

    @abstractmethod
    def reduce(self, block: OpenBlock) -> Partial: ...

    def combine(self, earlier: Any, later: Any) -> Partial:
        """Results come in the order of their blocks."""
        return earlier + later

    @abstractmethod
    def finish(self, total: Partial) -> Result: ...


class Pass:
    """Answers are asked for one by one, and then worked out together."""

    def __init__(self, model: ModelData) -> None:
        self._sources, self._runner, self._answers = model.sources, model.runner, dict[str, Any]()
        self._ledgers = [list(each) for each in model.ledger] or [[]] * len(model.sources)
        # Only the readers of a stored model's parts can travel inside it.
        portable = replace(model, runner=Runner(), sources=model.sources if model.folder else (), ledger=())
        self._model = self._runner.share(portable if self._runner.concurrent else model)

    def ask(self, name: str, answer: Callable[..., Answer], *args: Any) -> None:
        self._answers[name] = self._runner.submit(_made, answer, self._model, self._runner.share(args))

    def results(self, progress: Stage | None = None) -> dict[str, Any]:
        finished = self._on_workers(progress) if self._runner.concurrent else self._on_threads(progress)
        return dict(zip(self._answers, finished, strict=True))

    def _on_threads(self, progress: Stage | None) -> list[Any]:
        answers, totals = list(self._answers.values()), None
        blocks = self._runner.stream(
            lambda at, _: _reduced(at, self._sources[at], self._ledgers[at], self._model, *answers),
            range(len(self._sources)),
            None,
        )
        for done, results in enumerate(blocks, 1):
            totals = results if totals is None else [*map(_combined, answers, totals, results)]
            if progress:
                progress.count(done, len(self._sources), "blocks")
        return list(
            self._runner.stream(lambda each, _: _finished(*each), zip(answers, totals or (), strict=True), None)
        )

    def _on_workers(self, progress: Stage | None) -> list[Any]:
        runner, answers, workers = self._runner, list(self._answers.values()), self._runner.worker_threads
        blocks = [
            runner.submit_at(
                workers[number % len(workers)], _reduced, number, source, self._ledgers[number], self._model, *answers
            )
            for number, source in enumerate(self._sources)
        ]
        finished, counted = [], runner.map(len, blocks)
        for at, answer in enumerate(answers):
            results = runner.items(blocks, at)
            while len(results) > FAN_IN:
                results = [
                    runner.submit(_combined, answer, *results[i : i + FAN_IN]) for i in range(0, len(results), FAN_IN)
                ]
            finished.append(runner.submit(_finished, answer, *results))
        del blocks, results
        for done, handle in enumerate(counted if progress else (), 1):
            runner.result(handle)
            if progress:
                progress.count(done, len(counted), "blocks")
        return [runner.result(handle) for handle in finished]


def answered(
    model: ModelData, answer: Callable[..., Answer[Any, Result]], *args: Any, progress: Stage | None = None
) -> Result:
    """One answer, in a pass of its own."""
    (single := Pass(model)).ask("it", answer, *args)
    return single.results(progress)["it"]


def quotas(model: ModelData, n_customers: int) -> NDArray[np.int64]:
    """How many of the first customers each part has. They are in order of hash, so these are a random sample."""
    return np.diff(np.minimum(np.cumsum([0, *(part.customers for part in model.manifest.parts)]), n_customers))


def _made(answer: Callable[..., Answer], model: ModelData, args: tuple[Any, ...]) -> Answer:
    return answer(model, *args)


def _reduced(number: int, source: Any, ledger: list[Any], model: ModelData, *answers: Answer) -> list[Any]:
    block = OpenBlock(number, source, model.shared, ledger)
    return [answer.reduce(block) for answer in answers]


def _combined(answer: Answer, *results: Any) -> Any:
    return reduce(answer.combine, results)


def _finished(answer: Answer, *results: Any) -> Any:
    return answer.finish(_combined(answer, *results))
