"""What the commands print about a model."""

from typing import TYPE_CHECKING, Any

from dfa_dask.runtime.redaction import redact

if TYPE_CHECKING:
    from dfa_dask.model import Model

_TOLD_SHIFTS = 10


def rank_table(model: "Model") -> str:
    table = model.selection.dropna(axis="columns", how="all")
    table[""] = [_verdict(row, model.rank) for row in model.info["selection"]]
    table = table.drop(columns=["stopped_early", "share"], errors="ignore")
    formats = dict.fromkeys(("loglik", "held_out", "penalty", "ic"), "{:,.1f}".format)
    if "ic" not in table:
        formats |= dict.fromkeys(("gain", "noise"), "{:z.4f}".format)
    return table.to_string(index=False, formatters=formats, float_format="{:.4g}".format, na_rep="")


def _verdict(row: dict[str, Any], chosen: int) -> str:
    if not row.get("stopped_early"):
        return "<- chosen" if row["rank"] == chosen else ""
    return "stopped early" + (f", on {row['share']:.0%} of customers" if row.get("share", 1) < 1 else "")


def gain_table(model: "Model") -> str:
    """What each term adds on held-out baskets, between blank lines; nothing if the model does not say."""
    rows = [f"  {row['term']:<15}{row['gain']:+z.3f} ± {row['se']:.3f}" for row in model.info.get("gains", ())]
    heading = "What each term adds on held-out baskets, in nats a purchase, ± a standard error:"
    return "\n".join(["", "", heading, *rows, ""]) if rows else ""


def update_summary(model: "Model") -> str:
    record = model.info["updates"][-1]
    lines = [
        "Added {added:,} row(s), {late:,} of them late, with {new_customers:,} new customer(s) and "
        "{new_products:,} new product(s). Known already: {known:,} row(s)."
    ]
    if record.get("returns"):
        lines.append("Set {returns:,} return(s) against earlier purchases.")
    if record.get("repriced"):
        lines.append("{repriced:,} known row(s) came with another amount or quantity, and now have that.")
    if record.get("cancelled"):
        lines.append("Took back {cancelled:,} row(s) that were cancelled, or moved to another customer.")
    if record.get("of_guests"):
        lines.append("Added {of_guests:,} row(s) of guests to the ledger.")
    if record["expired"] or record["forgotten"]:
        lines.append(
            "Removed {expired:,} row(s) outside the window, "
            "and {forgotten:,} of {forgotten_customers:,} forgotten customer(s)."
        )
    if not record["adjusted"] and (record["added"] or record["expired"]):
        lines.append("The loadings stay as they are until more has changed.")
    if record["score"] is not None:
        lines.append("It foresaw the new days {score:.3f} ± {se:.3f} nats a purchase better than popularity did.")
    lines = [line.format(**record) for line in lines]
    dropped = ", ".join(f"{rows:,} {reason.replace('_', ' ')}" for reason, rows in record["dropped"].items())
    lines += [f"Left out of the fit: {dropped}."] * bool(dropped)
    return "\n".join(lines)


def new_shifts(model: "Model", quick: bool) -> list[str]:
    """Lines on the shifts that the latest update brought to light. A quick one tests only if it writes answers."""
    from dfa_dask.answers.shifts.stories import story_table
    from dfa_dask.answers.tables import read_answer
    from dfa_dask.report.wording import label

    if model._held.manifest.previous_end is None:
        return []
    if (shifts := read_answer(model._data, "shifts")) is None and quick:
        return []
    stories = story_table((shifts := model.shifts() if shifts is None else shifts)[shifts["new"]])
    told = [f"  {label(row.customer)}: {label(row.story, 300)}" for row in stories.head(_TOLD_SHIFTS).itertuples()]
    more = [f"  ... and {len(stories) - len(told):,} more, marked `new` by `dfa-dask shifts`."] * (
        len(stories) > len(told)
    )
    return [f"New shifts in what customers buy: {len(stories) or 'none'}.", *told, *more]


def answer_files(model: "Model", out: str) -> str:
    """Where the page and the tables of an analysis are."""
    from dfa_dask.runtime import files
    from dfa_dask.store.folder import ANSWERS, REPORT

    folder, present = out.rstrip("/"), files.top_names(f"{files.absolute(out)}/answers")
    main = [f"  {folder}/{ANSWERS[name]}" for name in ("customers", "products", "next_purchases")]
    others = [
        f"{name}.csv" for name in ANSWERS if f"{name}.csv" in present and f"  {folder}/{ANSWERS[name]}" not in main
    ]
    heading = f"Open {folder}/{REPORT}. Its tables, with a horizon of {model.info['analysis']['horizon']}, are:"
    return redact("\n".join([heading, *main, f"  and beside them {', '.join(others)}."]))


def describe(model: "Model", out: str) -> str:
    info = model.info
    counts = {what: info[f"n_{what}s"] for what in ("customer", "product", "event")}
    sizes = ", ".join(f"{count:,} {what}{'s' * (count != 1)}" for what, count in counts.items())
    return redact(f"Model at {out}: {info['method']} method, rank {model.rank}, {sizes}.")
