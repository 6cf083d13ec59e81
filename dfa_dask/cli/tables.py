"""What the commands print about a model."""

from typing import TYPE_CHECKING

from dfa_dask.runtime.redaction import redact

if TYPE_CHECKING:
    from dfa_dask.model import Model


def rank_table(model: "Model") -> str:
    table = model.selection.dropna(axis="columns", how="all")
    table[""] = ["<- chosen" if rank == model.rank else "" for rank in table["rank"]]
    formats = dict.fromkeys(("loglik", "penalty", "ic"), "{:,.1f}".format)
    return table.to_string(index=False, formatters=formats, float_format="{:.4g}".format, na_rep="")


def describe(model: "Model", out: str) -> str:
    info = model.info
    sizes = f"{info['n_customers']:,} customers, {info['n_products']:,} products, {info['n_events']:,} events"
    return redact(f"Model at {out}: {info['method']} method, rank {model.rank}, {sizes}.")
