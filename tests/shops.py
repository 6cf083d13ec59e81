"""Small shops whose truths are known, made without the package's simulator."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2025-01-01")
AISLES = ("Baby", "Baking", "Pets", "Wine")


def rows(customer, product, day):
    time = (START + pd.to_timedelta(np.asarray(day, float), "D")).round("s")
    frame = pd.DataFrame({"customer": customer, "product": product, "time": time})
    return frame.assign(customer="c" + frame["customer"].astype(str), product="p" + frame["product"].astype(str))


def day_of(log):
    return (log["time"] - START) / pd.Timedelta(days=1)


def plain(customers=300, products=60, visits=20, days=365, seed=0):
    """Each customer favours one aisle of four, and has no habit. Nothing changes."""
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(customers), 1 + rng.poisson(visits * rng.gamma(4, 1 / 4, customers)))
    day = rng.integers(days, size=len(owner)) + rng.uniform(8, 20, len(owner)) / 24
    appeal = (np.arange(products) + 8.0) ** -0.8 * np.where(np.arange(products) % 4 == owner[:, None] % 4, 6, 1)
    basket, product = np.nonzero(rng.random(appeal.shape) < 4 * appeal / appeal.sum(axis=1, keepdims=True))
    return rows(owner[basket], product, day[basket])


def catalogue(products=60):
    number = np.arange(products)
    return pd.DataFrame({"product": [f"p{n}" for n in number], "category": np.array(AISLES)[number % 4]})


def priced(log):
    return log.assign(amount=1.25 + log["product"].str.extract(r"(\d+)$")[0].astype(int) % 7)


def wholesaler():
    """From day 250 one customer buys ten products in bulk, and nobody else changes."""
    day = np.random.default_rng(1).uniform(250, 364, 1000)
    return pd.concat([plain(), rows("bulk", np.tile(np.arange(40, 50), 1000), day.repeat(10))], ignore_index=True)


def subscribers():
    """600 renew every 30 days, and the first 60 cancel on day 240."""
    customer, renewal = np.indices((600, 13)).reshape(2, -1)
    day = 30 * renewal + customer * 7 % 30 + 0.25
    return rows(customer, customer % 20, day)[day < np.where(customer < 60, 240, 365)]


def renumbered(**options):
    log = plain(**options)
    return log.assign(product=log["product"].mask(day_of(log) >= 182, "new-" + log["product"]))


def house_card():
    """One card has a third of the rows, and buys as the crowd does."""
    log = plain()
    return pd.concat([log, plain(seed=1).iloc[: len(log) // 2].assign(customer="till")], ignore_index=True)


def reopened():
    """Closed for 91 days, until six weeks before the end."""
    log = plain(visits=28)
    return log[~day_of(log).between(232, 323)]


def stepped_up():
    """Four products sell at one pace for 30 months. A year before the end, ten others raise the trade tenfold."""
    rng = np.random.default_rng(0)
    steady, later = rng.uniform(0, 910, 1200), rng.uniform(545, 910, 4400)
    product = np.append(rng.integers(4, size=1200), rng.integers(4, 14, size=4400))
    return rows(rng.integers(800, size=len(product)), product, np.append(steady, later))


def till(days=365):
    """Two stores. Customers arrive at a steady pace and stay for months, and a fifth of the orders are guests'."""
    log, rng = plain(customers=2000, visits=days / 14, days=days), np.random.default_rng(1)
    number, day = log["customer"].str[1:].astype(int), day_of(log)
    first, stay = rng.uniform(-600, days, 2000)[number], rng.exponential(200, 2000)[number]
    log = log[(day >= first) & (day < first + stay)]
    order = log.groupby(["customer", "time"]).ngroup()
    log = log.assign(order=order.astype(str), store=np.where(order % 3, "North", "South"), quantity=1 + order % 4)
    log = priced(log.assign(customer=log["customer"].mask(rng.random(order.max() + 1)[order] < 0.2)))
    return log.assign(amount=log["amount"] * log["quantity"]).merge(catalogue())
