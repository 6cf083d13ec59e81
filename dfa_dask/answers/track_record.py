"""Every outlook that a folder has issued, set against what came and against two rules of thumb."""

import numpy as np
import pandas as pd

from dfa_dask.forecast.till.outlook import TillOutlook

RIVALS = ("last_year", "last_weeks")
_YEAR, _LAST_WEEKS = 364, 4  # in days; and in weeks
_LONG_WEEKS = 3  # outside the interval, and all on one side


def track_record(outlook: TillOutlook, as_of: object, earlier: pd.DataFrame | None) -> pd.DataFrame:
    """Tonight's rows follow the earlier nights'. A row has its `actual` once its last day is in the log."""
    tonight, past = outlook.of_shop(), outlook.sales.trade.by_step.sum(axis=0)
    tonight = tonight[["time", "first", "last", "measure", "expected", "low", "high"]].assign(
        **_rivals(outlook, tonight)
    )
    tonight.insert(0, "as_of", as_of)
    record = tonight.assign(actual=np.nan)
    if earlier is not None:
        record = pd.concat([earlier[earlier["as_of"] < as_of], record], ignore_index=True)
    labels, running = outlook.past_labels[::-1], np.pad(past[:, ::-1].cumsum(axis=1), ((0, 0), (1, 0)))
    measure = pd.Index(outlook.measures).get_indexer(record["measure"])
    first, end = labels.searchsorted(record["first"]), labels.searchsorted(record["last"], "right")
    has_come = (record["last"] <= labels[-1 if outlook.is_last_whole else -2]) & (measure >= 0)
    came = pd.Series(running[measure, end] - running[measure, first]).where(has_come)
    # Days that the model no longer keeps stay as they were scored.
    record["actual"] = came.where(record["first"] > labels[0], record["actual"])
    record["held"] = (
        record["actual"].between(record["low"], record["high"]).astype("boolean").where(record["actual"].notna())
    )
    return record


def scores(record: pd.DataFrame, measure: str) -> pd.Series | None:
    """The sum of absolute errors over that of sales, of the outlook and of each rival that had a forecast throughout.

    Also the share of rows whose interval `held`, and the number of `nights` that were scored.
    """
    scored = record[(record["measure"] == measure) & record["actual"].notna()]
    if not scored["actual"].sum() > 0:
        return None
    errors = scored[["expected", *RIVALS]].sub(scored["actual"], axis="index").abs().sum(skipna=False)
    facts = {"held": scored["held"].mean(), "nights": scored["as_of"].nunique()}
    return pd.Series((errors / scored["actual"].sum()).dropna().to_dict() | facts)


def long_miss(record: pd.DataFrame, measure: str, outlook: TillOutlook) -> str | None:
    """A warning, if the latest weeks all lie on one side of the interval of the oldest outlook that had them."""
    scored = record[(record["measure"] == measure) & record["actual"].notna()]
    scored = scored.sort_values(["last", "first", "as_of"], ascending=[False, True, True])
    side, run = np.sign((scored["actual"] > scored["high"]) * 1 - (scored["actual"] < scored["low"])), list[int]()
    for at in scored.index:
        if run and scored["last"][at] >= scored["first"][run[-1]]:
            continue
        if not side[at] or (run and side[at] != side[run[0]]):
            break
        run.append(at)
    missed, labels = scored.loc[run], outlook.past_labels
    if not run or (labels >= missed["first"].min()).sum() < _LONG_WEEKS * outlook.shop.weeks.width:
        return None
    ratio = missed["actual"].sum() / max(missed["expected"].sum(), 1e-9)
    since = str(missed["first"].min()).partition(" 00:00:00")[0]
    return (
        f"Sales have been {'above' if side[run[0]] > 0 else 'below'} the outlook's 80% interval since {since}, "
        f"at {ratio:.0%} of the {measure} that it expected. Check that the deliveries are whole. If they are, "
        "bridge.csv says what has moved."
    )


def _rivals(outlook: TillOutlook, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each row: what its days took a year before, and at their weekdays' mean of the last weeks."""
    past, weeks = outlook.sales.trade.by_step.sum(axis=0), outlook.shop.weeks
    ahead, skipped = np.arange(1, outlook.steps + 1), int(not outlook.is_last_whole)
    year = _YEAR if weeks.are_of_days else round(weeks.year * weeks.width)
    padded = np.pad(past, ((0, 0), (0, 1)), constant_values=np.nan)
    alike = (-ahead - skipped) % weeks.width + skipped + weeks.width * np.arange(_LAST_WEEKS)[:, None]
    seen = (alike < past.shape[1]).sum(axis=0)
    by_step = (
        padded[:, np.where(ahead <= year, np.minimum(year - ahead, past.shape[1]), -1)],
        np.nansum(padded[:, np.minimum(alike, past.shape[1])], axis=1) / np.where(seen > 0, seen, np.nan),
    )
    measure = pd.Index(outlook.measures).get_indexer(table["measure"])
    rows = zip(
        measure,
        outlook.labels.searchsorted(table["first"]),
        outlook.labels.searchsorted(table["last"], "right"),
        strict=True,
    )
    sums = np.array([[rule[at, first:end].sum() for rule in by_step] for at, first, end in rows])
    return dict(zip(RIVALS, sums.T, strict=True))
