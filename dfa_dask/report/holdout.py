"""What a split of a list can show, in sentences."""

from collections.abc import Iterator

import pandas as pd

from dfa_dask.report.wording import joined, quoted


def split_in_words(split: pd.DataFrame, out: str) -> Iterator[str]:
    """`split` is from `Model.holdout`, and was written to `out`."""
    info = split.attrs
    yield f"Split at {out}: {info['treated']:,} customers are treated, and {info['control']:,} are the control."
    if info["unknown"]:
        yield f"The log lacks {info['unknown']:,} of them, who are expected to buy nothing."
    if info["detectable_lift"] is None:
        yield f"Hardly any customers like these bought within {info['horizon']}, so no power can be given."
    else:
        what = f" in {joined([*map(quoted, info['categories'])])}" if info["categories"] else ""
        yield (
            f"Over {info['horizon']}, a lift of {info['detectable_lift']:.1%} in {info['measure']}{what} would be "
            f"detected {info['power']:.0%} of the time, with 5% of false alarms."
        )
        if info["detectable_at_half"] < 0.95 * info["detectable_lift"]:
            yield f"An even split would detect {info['detectable_at_half']:.1%}."
    yield "Send the campaign to the treated alone. Afterwards, give this file to `dfa-dask effect` as --treated."
