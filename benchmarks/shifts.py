"""`shifts` on a real log whose truth is known by construction: `python -m benchmarks.shifts LOG PRODUCTS LEVEL`.

First each customer's baskets are shuffled in time. Then a fifth of the customers lose one of their regular categories
from a random date on, and another fifth gain one of someone else's.
"""

import logging
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.categories import FILE, fitted, with_categories

_REGULAR = 0.2  # of a customer's baskets
_BASKETS = (20, 40, 80, 160, np.inf)


def shuffled(log: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    baskets = log[["customer", "time"]].drop_duplicates()
    moved = baskets.assign(then=baskets.groupby("customer")["time"].transform(rng.permutation))
    return log.merge(moved).assign(time=lambda rows: rows["then"])


def planted(log: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The log, and the truth by customer. The date is that of a basket in the middle two fifths of theirs."""
    times = log.drop_duplicates(["customer", "time"]).sort_values("time").groupby("customer")["time"]
    counts = times.size()
    shares = log.drop_duplicates(["customer", "time", "group"]).value_counts(["customer", "group"])
    shares = shares.div(counts, level="customer")
    regular = shares[shares >= _REGULAR].reset_index(name="share")
    regular = regular[regular["customer"].map(counts) >= _BASKETS[0]]
    own, lines = regular.groupby("customer"), log.groupby(["customer", "group"])
    removed, added, truth = [], [], []
    for customer in counts.index[counts >= _BASKETS[0]]:
        visits, lot = times.get_group(customer), rng.integers(5)
        later = visits.iloc[int(len(visits) * rng.uniform(0.3, 0.7)) :]
        row = {"customer": customer, "baskets": len(visits), "date": later.iloc[0], "planted": "nothing"}
        if lot == 0 and customer in own.groups:
            group = rng.choice(own.get_group(customer)["group"])
            rows = lines.get_group((customer, group))
            removed += rows.index[rows["time"] >= row["date"]].tolist()
            row |= {"planted": "removed", "category": group}
        elif lot == 1:
            donor = regular[~regular["group"].isin(shares[customer].index)].sample(random_state=rng).iloc[0]
            when = later[rng.random(len(later)) < donor["share"]]
            rows = lines.get_group((donor["customer"], donor["group"])).sample(
                len(when), replace=True, random_state=rng
            )
            added.append(rows.assign(customer=customer, time=when.to_numpy()))
            row |= {"planted": "added", "category": donor["group"]}
        truth.append(row)
    return pd.concat([log.drop(removed), *added]), pd.DataFrame(truth)


@click.command(help=__doc__)
@click.argument("path", type=FILE)
@click.argument("products", type=FILE)
@click.argument("level")
@click.option("--rank", type=int, help="Spares the choice of rank.")
def main(path: Path, products: Path, level: str, rank: int | None) -> None:
    logging.getLogger("dfa_dask").setLevel("ERROR")
    log, rng, options = with_categories(path, products, level), np.random.default_rng(0), {"rank": rank} if rank else {}
    model = fitted(shuffled(log, rng).iloc[:, :3], products, **options)
    print(f"Shuffled: {len(model.shifts())} discoveries, and {len(model.shifts(all=True)):,} rows with p < 0.05")
    log, truth = planted(log, rng)
    model = fitted(log.iloc[:, :3], products, **options)
    shifts, changes = model.shifts().query("level == @level"), model.changes().compute(scheduler="sync")
    bare = shifts["category"].str.split(" in ").str[0]  # a name that several parents share is given with its parent
    ours = truth.merge(
        shifts.assign(category=bare).drop_duplicates(["customer", "category"]), "left", ["customer", "category"]
    )
    right = (ours["after"] > ours["before"]) == (ours["planted"] == "added")
    theirs = truth.merge(changes[changes["p_value"] < 0.01], "left", "customer")
    errors = {"shifts": ours["time"].where(right) - truth["date"], "changes": theirs["time"] - truth["date"]}
    days = pd.DataFrame({name: error.abs() / pd.Timedelta(days=1) for name, error in errors.items()})
    groups = [truth["planted"], pd.cut(truth["baskets"], _BASKETS, right=False)]
    table = {"found": days.notna().groupby(groups).mean(), "median days off": days.groupby(groups).median()}
    table["customers"] = truth.groupby(groups).size().to_frame("")
    print(pd.concat(table, axis="columns").round(2).to_string())


if __name__ == "__main__":
    main()
