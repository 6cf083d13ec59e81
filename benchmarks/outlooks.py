"""The outlook's weekly spend beside time-series rivals: `python -m benchmarks.outlooks LOG WEEKS MONDAY...`.

LOG is a Parquet file of `customer`, `product`, `time`, `amount` and any `category`. Each Monday is a cut. The error is
the sum of absolute errors over the sum of spends (WAPE), for the shop and for the 300 categories and products that
were most bought in the 13 weeks before the cut.

statsforecast asks for an older pandas than this project does, so install it without its pins:

    pip install --no-deps statsforecast coreforecast utilsforecast fugue triad adagio tqdm
"""

import logging
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from statsforecast.models import AutoETS
from statsmodels.tsa.holtwinters import SimpleExpSmoothing

from dfa_dask import DynamicFactorAnalysis

WEEK, _SERIES, _QUARTER, _YEAR = pd.Timedelta(weeks=1), 300, 13, 52


def by_week(log: pd.DataFrame, cut: pd.Timestamp, weeks: int, by: str | None) -> pd.DataFrame:
    """Whole weeks x series, numbered from the cut."""
    week, group = (log["time"] - cut) // WEEK, log[by] if by else pd.Series("shop", log.index)
    chosen = group.isin(group[week.between(-_QUARTER, -1)].value_counts().index[:_SERIES])
    table = log["amount"][chosen].groupby([week, group]).sum().unstack(fill_value=0.0)
    return table.reindex(range(week.min() + 1, weeks), fill_value=0.0)


def rivals(past: np.ndarray, weeks: int) -> dict[str, np.ndarray]:
    """AutoETS is not among those that `their mean` is of."""
    smoothed = [SimpleExpSmoothing(each, initialization_method="estimated").fit().forecast(1)[0] for each in past.T]
    levels = {"last 4": past[-4:].mean(axis=0), "last 13": past[-_QUARTER:].mean(axis=0), "smoothing": smoothed}
    found = {name: np.tile(level, (weeks, 1)) for name, level in levels.items()}
    if len(past) >= _YEAR + _QUARTER and weeks <= _YEAR:
        growth = past[-_QUARTER:].sum() / past[-_YEAR - _QUARTER : -_YEAR].sum()
        found["last year"] = growth * pd.DataFrame(past).rolling(3, 1, center=True).mean().to_numpy()[-_YEAR:][:weeks]
    automatic = np.array([AutoETS().forecast(each, weeks)["mean"] for each in past.T]).T.clip(0)
    return found | {"their mean": np.mean([*found.values()], axis=0), "AutoETS": automatic}


def contest(log: pd.DataFrame, cut: pd.Timestamp, weeks: int) -> pd.DataFrame:
    """The outlook uses no tastes, so none are fitted."""
    model, rows = DynamicFactorAnalysis(method="retail", rank=0).fit(log[log["time"] < cut], client="serial"), {}
    for by in (None, *log.columns.intersection(["category"]), "product"):
        table = by_week(log, cut, weeks, by)
        truth, ours = table.loc[0:], model.outlook(weeks * WEEK, by=by).query("measure == 'spend'")
        ours = ours.set_index([(ours["time"] - cut) // WEEK, ours["group"] if by else np.repeat("shop", len(ours))])
        expected, low, high = (ours[end].unstack().reindex_like(truth).fillna(0) for end in ("expected", "low", "high"))
        forecasts = rivals(table.loc[:-1].to_numpy(), weeks) | {"outlook": expected}
        errors = {name: (truth - each).abs().sum().sum() / truth.sum().sum() for name, each in forecasts.items()}
        facts = {
            "held": ((low <= truth) & (truth <= high)).mean(axis=None),
            "total": expected.sum().sum() / truth.sum().sum(),
        }
        rows[str(cut.date()), by or "shop"] = errors | facts
    return pd.DataFrame(rows).T


@click.command(help=__doc__)
@click.argument("path", metavar="LOG", type=click.Path(exists=True, path_type=Path))
@click.argument("weeks", type=int)
@click.argument("cuts", metavar="MONDAY...", nargs=-1, required=True, type=pd.Timestamp)
def main(path: Path, weeks: int, cuts: tuple[pd.Timestamp, ...]) -> None:
    logging.getLogger("dfa_dask").setLevel("WARNING")
    warnings.simplefilter("ignore")
    log = pd.read_parquet(path).astype({"customer": str, "product": str})
    table = pd.concat([contest(log, cut, weeks) for cut in cuts])
    means = table.groupby(level=1, sort=False).mean()
    ratios = {name: means["outlook"] / means[name] for name in ("their mean", "AutoETS")}
    ratios["best single"] = means["outlook"] / means.drop(columns=["outlook", "their mean", "held", "total"]).min(
        axis=1
    )
    print(table.round(3).to_string(), "Over all cuts, the outlook's error as a share of:", sep="\n")
    print(pd.DataFrame(ratios).assign(held=means["held"]).round(3).to_string())


if __name__ == "__main__":
    main()
