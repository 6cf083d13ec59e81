import numpy as np
import pandas as pd
import pytest


def _shop(seed=0, customers=300, products=60, events=60, taste=0.8, habit=None, switch=None):
    """A log over days 0 to 100, and each pair's expected events per day at its end.

    `habit` is the shape of a gamma frailty for each pair. On day `switch` the frailties are drawn anew.
    """
    random = np.random.default_rng(seed)
    score = taste * random.normal(size=(customers, 2)) @ random.normal(size=(2, products)) / np.sqrt(2)
    base = np.exp(score + random.normal(0, 0.7, products) + random.normal(0, 0.4, (customers, 1)))
    base *= events * customers / 100 / base.sum()
    frames = []
    for start, end in [(0, 100)] if switch is None else [(0, switch), (switch, 100)]:
        rate = base if habit is None else base * random.gamma(habit, 1 / habit, base.shape)
        pairs = np.repeat(np.arange(rate.size), random.poisson(rate * (end - start)).ravel())
        customer, product = np.divmod(pairs, products)
        frames.append(pd.DataFrame({"customer": customer, "product": product}))
        frames[-1]["time"] = random.uniform(start, end, len(pairs))
    truth = pd.DataFrame(rate).rename(index=str, columns=str)
    truth.attrs["base"] = base.tolist()  # the rates without the frailties
    return pd.concat(frames, ignore_index=True), truth


def _dense(forecast, **options):
    rows = forecast.top_products(10**6, **options).compute(scheduler="sync")
    return rows.pivot(index="customer", columns="product", values="expected")


@pytest.fixture(scope="session")
def shop():
    return _shop


@pytest.fixture(scope="session")
def dense():
    """A whole forecast as a frame of customers x products."""
    return _dense
