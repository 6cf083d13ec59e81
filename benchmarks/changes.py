"""Power and false alarms of `changes` on simulated baskets: `python -m benchmarks.changes`."""

import logging

from scipy.stats import mannwhitneyu

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.simulate import RetailDesign, simulate


def measure(events: int, mood: float) -> str:
    """Three in ten customers jump by one standard deviation of one taste; the rest stay as they are."""
    design = RetailDesign(
        customers=3000, products=500, events_per_customer=events, mood=mood, constant=True, jump_share=0.3
    )
    log, truth = simulate(design)
    model = DynamicFactorAnalysis(rank=3, method="pooled", tolerance=1e-4).fit(log, client="serial")
    found = model.changes().compute(scheduler="sync").set_index("customer")
    jumped = found.index.isin(truth.jumps().index)
    auc = mannwhitneyu(found["score"][jumped], found["score"][~jumped]).statistic / (jumped.sum() * (~jumped).sum())
    flagged = found["p_value"] < 0.05
    return f"| {events} | {mood} | {auc:.3f} | {flagged[jumped].mean():.1%} | {flagged[~jumped].mean():.1%} |"


if __name__ == "__main__":
    logging.getLogger("dfa_dask").setLevel(logging.ERROR)
    print("| Events a customer | Mood | AUC | Found at p < 0.05 | False alarms |\n|---|---|---|---|---|")
    for events, mood in [(100, 0), (300, 0), (600, 0), (600, 0.5)]:
        print(measure(events, mood), flush=True)
