"""Every total that a folder's forecast has issued, kept so that it can be scored when its days have come."""

import pandas as pd

from dfa_dask.answers.tables import read_answer
from dfa_dask.core.model_data import ModelData


def issued_totals(model: ModelData, before: ModelData | None, totals: pd.DataFrame) -> pd.DataFrame:
    """Tonight's rows of `totals`, after those of the earlier nights that the model `before` has."""
    window, horizon = model.shared.window, model.manifest.analysis["horizon"]
    now, until = window.clock.to_times([window.end, window.end + window.clock.duration(horizon)])
    tonight = totals[["measure", "expected", "low", "high"]].assign(horizon=horizon, until=until, as_of=now)
    if before is None or (earlier := read_answer(before, "issued")) is None:
        return tonight
    stands = (earlier["as_of"] < now) | ((earlier["as_of"] == now) & (earlier["horizon"] != horizon))
    return pd.concat([earlier[stands], tonight], ignore_index=True)
