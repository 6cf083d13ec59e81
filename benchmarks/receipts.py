"""A page's headlines against the raw rows: `python -m benchmarks.receipts FOLDER LOG [PRODUCTS]`.

FOLDER is what `analyze` made of LOG, a Parquet file of `customer`, `product`, `time` and any `amount`, without returns.
PRODUCTS has the id in its first column. Facts of the past are worked out again with pandas alone. Forecasts are held to
the tables that they sum up.
"""

import html
import re
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
N, NAME, DATE = r"([+−]?[$€£]?\d[\d,]*(?:\.\d+)?)", r"“([^”]*)”", r"(\d+ \w{3} \d{4})"
_CHECKS: dict[str, Callable[..., None]] = {}


def claim(pattern: str) -> Callable[..., Callable[..., None]]:
    return lambda check: _CHECKS.setdefault(pattern, check)


def agrees(said: str, value: float, rounded: bool = False) -> bool:
    """To the digits that are given, or to three if it is `rounded`."""
    number = float(re.sub(r"[^\d.-]", "", said.replace("−", "-")))
    return abs(number - value) <= max(0.51 * 10.0 ** -len(said.partition(".")[2]), 0.0051 * abs(value) * rounded)


class Receipts:
    def __init__(self, folder: Path, log: pd.DataFrame, products: pd.DataFrame | None = None) -> None:
        self.folder, self.log, self.end = folder, log.astype({"customer": str, "product": str}), log["time"].max()
        self.log["value"] = log.get("amount", 1.0)
        self.labels = None if products is None else products.set_index(products.iloc[:, 0].astype(str)).astype("str")
        self.customers = self.answer("customers").set_index("customer")

    def answer(self, name: str) -> pd.DataFrame:
        ids = dict.fromkeys(("customer", "product", "category"), str)
        return pd.read_csv(self.folder / f"answers/{name}.csv", dtype=ids, keep_default_na=False)

    @property
    def sentences(self) -> list[str]:
        findings = re.search(r'<ul class="card findings">(.*?)</ul>', (self.folder / "report.html").read_text(), re.S)
        items = re.findall(r"<li>(.*?)</li>", findings[1], re.S)
        return [html.unescape(re.sub(r"<[^>]*>", "", item)).strip() for item in items]

    def check(self) -> list[str]:
        """The headlines that no check covers. A false claim raises an AssertionError."""
        unchecked = []
        for sentence in self.sentences:
            matches = [(check, found) for pattern, check in _CHECKS.items() for found in re.finditer(pattern, sentence)]
            for check, found in matches:
                try:
                    check(self, *found.groups())
                except AssertionError as error:
                    raise AssertionError(f"{found[0]!r} is false. {error}") from error
            if not any(found.start() == 0 for _, found in matches):
                unchecked.append(sentence)
        return unchecked

    def within(self, days: str, ago: float = 0) -> pd.DataFrame:
        last = self.end - ago * DAY
        return self.log[self.log["time"].between(last - float(days) * DAY, last, "right")]

    def meanings(self, name: str) -> list[pd.Series]:
        """The rows that a name may stand for: a product's, or a category's at any level."""
        bare, product = re.sub(r"^(Product|Category) ", "", name), self.log["product"]
        found = [product == bare]
        for _, column in () if self.labels is None else self.labels.items():
            ids = column.index[column.isin([name, bare])]
            found += [product.isin(ids), *(product == one for one in ids[:200] if column.nunique() > len(column) / 2)]
        if " in " in bare and self.labels is not None:  # a category's full name, with its parents
            within = np.logical_and.reduce([(self.labels == part).any(axis="columns") for part in bare.split(" in ")])
            found.append(product.isin(self.labels.index[within]))
        return [rows for rows in found if rows.any()]


@claim(rf"^{N} customers? made {N} purchases?(?: of {N} products)? from {DATE} to {DATE}")
def _size(self: Receipts, customers: str, purchases: str, products: str | None, first: str, last: str) -> None:
    counts = self.log["customer"].nunique(), len(self.log), self.log["product"].nunique()
    assert all(map(agrees, (customers, purchases, products or "1"), counts))
    assert [pd.Timestamp(first), pd.Timestamp(last)] == [self.log["time"].min().normalize(), self.end.normalize()]


@claim(rf"{N}% came only once\.(?: The busiest tenth made {N}%)?")
def _mix(self: Receipts, once: str, busiest: str | None) -> None:
    assert agrees(once, 100 * (self.log.groupby("customer")["time"].nunique() == 1).mean())
    sizes = self.log["customer"].value_counts()
    assert busiest is None or agrees(busiest, 100 * sizes[: -(-len(sizes) // 10)].sum() / sizes.sum())


@claim(rf"^(?:Customers spent|They made) {N}(?: purchases)? in the last (\d+) days?\.(.*)")
def _latest(self: Receipts, total: str, days: str, detail: str) -> None:
    now = self.within(days)["value"].sum()
    assert agrees(total, now), now
    for size, side, span in re.findall(rf"{N}% (above|below) the (\d+|same) days", detail):
        then = self.within(days, 364 if span == "same" else float(days))["value"].sum()
        assert agrees(size, 100 * (now / then - 1) * (1 if side == "above" else -1))


@claim(rf"(?:whole log they|^Customers) spent {N}, after returns")
def _spent(self: Receipts, total: str) -> None:
    assert agrees(total, self.log["value"].sum())


@claim(rf"^In the next \d+ days?, expect .* about {N}.* from {N} to {N}\. About {N} of them")
def _outlook(self: Receipts, total: str, low: str, high: str, visitors: str) -> None:
    assert agrees(total, self.customers.get("expected_spend", self.customers["expected_purchases"]).sum(), True)
    assert agrees(visitors, self.customers["p_visit"].sum(), True)
    row = self.answer("totals").iloc[-1]
    assert agrees(low, row["low"], True)
    assert agrees(high, row["high"], True)


@claim(rf"closed, or nearly, for about {N} of the (last )?(\d+) days")
def _closed(self: Receipts, count: str, is_latest: str | None, days: str) -> None:
    daily = self.within(days, 0 if is_latest else float(days))["time"].dt.normalize().value_counts()
    is_open = daily > 0.2 * self.log["time"].dt.normalize().value_counts().median()
    assert abs(int(days) - is_open.sum() - int(count)) <= 7


@claim(r"n the next (\d+) days, (?:expect [^“]*?, )?if the shop stays open")
def _closed_last_year(self: Receipts, days: str) -> None:
    then = self.within(days, 364 - float(days))
    assert then["time"].dt.normalize().nunique() < 0.9 * float(days)


@claim(r"^Hardly any of these customers")
def _nobody(self: Receipts) -> None:
    assert self.customers["p_visit"].sum() < 5


@claim(rf"Tested on the last (\d+) days?, this forecast was {N}% too (high|low)")
def _bias(self: Receipts, days: str, size: str, side: str) -> None:
    later, row = self.within(days), self.answer("totals").iloc[-1]
    came = later["value"][later["customer"].isin(self.log["customer"].drop(later.index))].sum()
    assert agrees(size, 100 * (row["backtest_expected"] / row["backtest_actual"] - 1) * (1 if side == "high" else -1))
    assert np.isclose(row["backtest_actual"], came), came


@claim(rf"^The whole till should take about {N}.* from {N} to {N}\.")
def _till(self: Receipts, total: str, low: str, high: str) -> None:
    row, weeks = self.answer("totals").iloc[-1], self.answer("outlook")
    measure = "spend" if "amount" in self.log else "units"
    assert agrees(total, weeks["expected"][weeks["measure"] == measure].sum(), True)
    assert agrees(low, row["till_low"], True)
    assert agrees(high, row["till_high"], True)


@claim(rf"^The till took {N} (more|less) than in the (\d+) days? before")
def _moved(self: Receipts, change: str, side: str, days: str) -> None:
    now, then = (self.within(days, ago)["value"].sum() for ago in (0, float(days)))
    assert agrees(change, (now - then) * (1 if side == "more" else -1), True)


@claim(rf"^{NAME} (?:lost|more than).* its sales in the last 4 weeks\. It took {N}")
def _sudden(self: Receipts, name: str, taken: str) -> None:
    latest = self.log["time"] >= self.end.normalize() - 27 * DAY
    assert any(agrees(taken, self.log["value"][rows & latest].sum()) for rows in self.meanings(name))


@claim(rf"^A new customer spends about {N}")
def _worth(self: Receipts, worth: str) -> None:
    firsts = self.answer("cohorts").query("months == 0")
    firsts = firsts.assign(worth=pd.to_numeric(firsts["first_year_spend"])).dropna().tail(12)
    assert agrees(worth, np.average(firsts["worth"], weights=firsts["customers"]), True)


@claim(rf"in the last (\d+) days? they brought {N}")
def _newcomers(self: Receipts, days: str, total: str) -> None:
    later = self.within(days)
    assert agrees(total, later["value"][~later["customer"].isin(self.log["customer"].drop(later.index))].sum())


@claim(rf"^(?=\d)(?:{N} customers? (?:is|are) slipping)?(?: and )?(?:{N} (?:customers? )?ha\w+ lapsed)?\.(.*)")
def _lapsing(self: Receipts, slipping: str | None, lapsed: str | None, detail: str) -> None:
    states, last = self.customers["lapse_state"], self.log.groupby("customer")["time"].max()
    value = "spend" if "usual_spend" in self.customers else "purchases"
    days = self.log["time"].dt.normalize().groupby(self.log["customer"]).nunique()
    for said, state, most in ((slipping, "slipping", 0.9), (lapsed, "lapsed", 0.5)):
        rows = self.customers[states == state]
        assert agrees(said or "0", len(rows))
        assert (days[rows.index] > 1).all()
        rows = rows[(self.end - last[rows.index]) / DAY < 363]
        assert (rows[f"expected_{value}"] <= most * rows[f"usual_{value}"] + 0.01)[rows[f"usual_{value}"] > 0].all()
    if at_risk := re.search(rf"About {N} is at risk", detail):
        assert agrees(at_risk[1], self.customers["spend_at_risk"].sum(), True)


@claim(rf"^{N} customers? clearly changed")
def _shifts(self: Receipts, count: str) -> None:
    shifts = self.answer("shifts")
    assert agrees(count, shifts["customer"].nunique())
    by_customer, things = self.log.groupby("customer"), {}
    for row in shifts.itertuples():
        rows = by_customer.get_group(row.customer)
        if row.category not in things:
            things[row.category] = self.meanings(row.category)
        held = [each[rows.index].groupby(rows["time"]).any() for each in things[row.category]]
        shares = [each.groupby(each.index >= pd.Timestamp(row.time)).mean() for each in held]
        assert any(np.allclose(each, [row.before, row.after], atol=1e-5) for each in shares), (row, shares)


@claim(rf"^{N} (categor|product)\w* (?:is|are) (rising|falling|new|gone)(?: and {N} \w+ (\w+))?\.")
def _counts(self: Receipts, count: str, noun: str, trend: str, other_count: str | None, other: str | None) -> None:
    table = self.answer("products" if noun == "product" else "categories")
    if noun == "product":
        levels = [table[(table["replaces"] == "") & (table["replaced_by"] == "")]]
    else:
        levels = [rows for _, rows in table.groupby("level")]
    found = [rows["trend"].value_counts() for rows in levels]
    assert any(agrees(count, each.get(trend, 0)) and agrees(other_count or "0", each.get(other, 0)) for each in found)


@claim(rf"From {DATE} to {DATE}, against {DATE} to {DATE}: (.*)")
def _moves(self: Receipts, since: str, until: str, first: str, last: str, moves: str) -> None:
    time = self.log["time"]
    spans = [time.dt.normalize().between(*map(pd.Timestamp, ends)) for ends in ((first, last), (since, until))]
    days = [(time[rows].max() - time[rows].min()) / DAY for rows in spans]
    for name, *said in re.findall(rf"{NAME} (?:rose|fell) from {N} to {N} purchases a day", moves):
        paces = [[(rows & within).sum() for within in spans] / np.array(days) for rows in self.meanings(name)]
        # The page leaves out the weeks in which the shop was closed.
        assert any(np.allclose(pace, [float(x.replace(",", "")) for x in said], rtol=0.08) for pace in paces), paces


@claim(rf"is {NAME}, with {N} purchases?(?: (since|until) {DATE})?")
def _sold(self: Receipts, name: str, count: str, side: str | None, day: str | None) -> None:
    times = [self.log["time"][rows] for rows in self.meanings(name) if agrees(count, rows.sum())]
    ends = [(each.min() if side == "since" else each.max()).normalize() for each in times]
    assert pd.Timestamp(day) in ends if day else times


@claim(rf"^{N} (categor|product)\w* ha\w+ a season")
def _seasons(self: Receipts, count: str, noun: str) -> None:
    assert self.end - self.log["time"].min() > 720 * DAY
    assert int(count) <= (self.answer("products" if noun == "product" else "categories")["trend"] == "seasonal").sum()


@claim(rf"^For {N} products?, a single customer")
def _one_buyer(self: Receipts, count: str) -> None:
    products = self.answer("products").query("trend == 'one buyer'")["product"]
    assert agrees(count, len(products))
    for _, rows in self.log[self.log["product"].isin(products)].groupby("product"):
        assert rows["customer"].value_counts(normalize=True).iloc[0] > 0.2


@claim(rf"^Most of the range was replaced, or renumbered, around {DATE}")
def _renumbered(self: Receipts, day: str) -> None:
    before, after = (self.log["product"][(self.log["time"] - pd.Timestamp(day)) * side > 7 * DAY] for side in (-1, 1))
    assert after.isin(before).mean() < 0.3


@claim(rf"^{N} stable tastes? sets? ")
def _tastes(self: Receipts, count: str) -> None:
    assert agrees(count, (self.answer("tastes")["correlation"] >= 0.7).sum())


@claim(rf"^Customers fall into {N} .*?Segment (\d+) has {N}% of them and {N}% of the \w+\.(.*)")
def _segments(self: Receipts, count: str, number: str, of_them: str, share: str, detail: str) -> None:
    segment = self.customers["segment"]
    theirs = self.log["customer"].map(segment) == int(number)
    assert agrees(count, segment.nunique())
    assert agrees(of_them, 100 * (segment == int(number)).mean())
    assert agrees(share, 100 * self.log["value"][theirs].sum() / self.log["value"].sum())
    for name, lift, buyers in re.findall(rf"{NAME} has {N} times.*? {N}% of them have bought it", detail):
        found = [
            (rows[theirs].mean() / rows.mean(), rows[theirs].groupby(self.log["customer"]).any().mean())
            for rows in self.meanings(name)
        ]
        assert any(agrees(lift, times) and agrees(buyers, 100 * reach) for times, reach in found), found


@claim(rf"^{N} products? \w+ never recommended.* The {N} purchases?")
def _fees(self: Receipts, count: str, purchases: str) -> None:
    fees = self.answer("products").query("fee")["product"]
    assert agrees(count, len(fees))
    assert agrees(purchases, self.log["product"].isin(fees).sum())
    assert not self.answer("next_purchases")["product"].isin(fees).any()


@claim(rf"^In a backtest.*held {N}% .* forecast's {N}%")
def _lists(self: Receipts, theirs: str, ours: str) -> None:
    scores = pd.read_json(self.folder / "answers/backtest.json")["evaluation"]["scores"]
    assert agrees(ours, 100 * scores.pop("forecast")["recall_at_10"])
    assert any(agrees(theirs, 100 * row["recall_at_10"]) for row in scores.values())


@click.command(help=__doc__)
@click.argument("folder", type=Path)
@click.argument("log", type=Path)
@click.argument("products", type=Path, required=False)
def main(folder: Path, log: Path, products: Path | None) -> None:
    receipts = Receipts(folder, pd.read_parquet(log), products and pd.read_parquet(products))
    unchecked = receipts.check()
    print(f"{len(receipts.sentences) - len(unchecked)} headlines hold. Not checked: {unchecked or 'none'}")


if __name__ == "__main__":
    main()
