"""What a forecast adds to a page."""

from dataclasses import dataclass
from typing import Any, Protocol


class VisitForecast(Protocol):
    """All that a page asks of a `Forecast`, which is of a later layer."""

    def customers(self) -> Any: ...


@dataclass(frozen=True)
class Outlook:
    horizon: str  # as it is to be read, such as "28 days"
    forecast: VisitForecast
    evaluation: dict[str, Any] | None  # shaped like `Evaluation.info`; None if the log is too short for a backtest
