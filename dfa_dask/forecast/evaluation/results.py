"""The scores of an evaluation, as users see them."""

import copy
from typing import Any

import pandas as pd

from dfa_dask.forecast.evaluation.measures import MeasureSums, Reliability, differences
from dfa_dask.forecast.evaluation.scorer import Scores
from dfa_dask.forecast.evaluation.spend import RULES

_HEADINGS = {"deviance": "deviance", "ndcg_at_10": "NDCG@10", "recall_at_10": "recall@10"}
_PREFIXES = {"all": "", "new": "new_"}
_BASELINE = "recent_counts"


class Evaluation:
    """Scores on held-out days. Made by `DynamicFactorAnalysis.evaluate`; print it for a table."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self._facts = facts

    @property
    def info(self) -> dict[str, Any]:
        """What the JSON file holds. `dfa-dask evaluate --help` describes its keys."""
        return copy.deepcopy(self._facts)

    @property
    def scores(self) -> pd.DataFrame:
        """One row for each forecast. Columns that begin with `new_` leave out products bought before."""
        return pd.DataFrame.from_dict(self._facts["scores"], orient="index", dtype=float).rename_axis("forecast")

    def __repr__(self) -> str:
        held, training, visits, audience = (self._facts[key] for key in ("held_out", "training", "visits", "audience"))
        headings = _HEADINGS | {f"new_{name}": f"new {heading}" for name, heading in _HEADINGS.items()}
        table = self.scores[list(headings)].rename(columns=headings).rename_axis(None)
        leads = self._facts["differences"]
        table["forecast's lead in NDCG@10 (95%)"] = pd.Series(
            {name: _lead(leads[name]["ndcg_at_10"]) for name in leads}
        )
        dropped = ", ".join(f"{rows:,} {reason.replace('_', ' ')}" for reason, rows in held["dropped"].items() if rows)
        origins = f" in {count} stretches" if (count := len(self._facts["origins"])) > 1 else ""
        buyers = "" if origins else f" of {held['n_customers']:,} customers"  # stretches would count some again
        return (
            f"{table.to_string(float_format='{:.3f}'.format, na_rep='-')}\n"
            f"Who returns: AUC {_text(visits['forecast']['auc'])}, {_lead(visits['differences']['auc'])} over recent "
            f"counts. Expected over actual visitors: {_text(visits['forecast']['expected_over_actual'], '.2f')}.\n"
            f"Audiences of the best sellers: the top tenth of customers holds {_text(audience['forecast'], '.0%')} of "
            f"the buyers; by recent counts, {_text(audience[_BASELINE], '.0%')}.\n"
            f"{_spend(self._facts.get('spend'))}"
            f"{training['method'].capitalize()} method, rank {training['rank']}. Held out{origins}: after "
            f"{held['after']}, {held['n_events']:,} events{buyers}. Not scored: {dropped or 'none'}."
        )


def list_scores(scores: Scores) -> dict[str, Any]:
    return {
        name: {
            prefix + measure: value
            for products, prefix in _PREFIXES.items()
            for measure, value in scores[name, products].measures().items()
        }
        for name, scored in scores
        if scored == "all"
    }


def summary(scores: Scores) -> dict[str, Any]:
    lists = list_scores(scores)
    leads = {
        name: {
            prefix + measure: lead
            for products, prefix in _PREFIXES.items()
            for measure, lead in differences(
                scores["forecast", products].sums,
                scores[name, products].sums,
                lambda sums: MeasureSums(sums).measures(),
            ).items()
        }
        for name in lists
        if name != "forecast"
    }
    ours, theirs = scores["forecast", "visits"], scores[_BASELINE, "visits"]
    expected, actual = scores["forecast", "totals"].tolist()
    volumes = {"visits_over_actual": expected[0] / actual[0], "purchases_over_actual": expected[1] / actual[1]}
    spend = scores["forecast", "spend"].summary() if ("forecast", "spend") in scores else None
    return {
        "scores": lists,
        "differences": leads,
        "visits": {
            "forecast": ours.measures() | volumes,
            _BASELINE: theirs.measures(),
            "differences": differences(ours.sums, theirs.sums, lambda sums: Reliability(sums).measures()),
        },
        "audience": {name: scores[name, "audience"].in_top_tenth() for name in ("forecast", _BASELINE)},
        "calibration": {"probability": scores["forecast", "listed"].deciles(), "p_visit": ours.deciles()},
    } | ({"spend": spend} if spend else {})


def _spend(spend: dict[str, Any] | None) -> str:
    if spend is None:
        return ""
    rules = (f"{rule.replace('_', ' ')} {spend[rule]['gini']:.3f}, {spend[rule]['rmse']:.3f}" for rule in RULES)
    return (
        f"Spend, by Gini and RMSE: {'; '.join(rules)}. Expected over actual: "
        f"{spend['forecast']['expected_over_actual']:.2f}. {spend['above_high']:.0%} spent above their interval.\n"
        "Slipping: {customers:,} customers had {at_risk:,.0f} at risk, and fell {lost:,.0f} short of their usual "
        "share. As many by longest absence fell {lost_by_recency:,.0f} short.\n".format(**spend["slipping"])
    )


def _text(value: float | None, style: str = ".3f") -> str:
    return "-" if value is None else format(value, style)


def _lead(lead: dict[str, float | None]) -> str:
    return "{} ({} to {})".format(*(_text(value, "+.3f") for value in lead.values()))
