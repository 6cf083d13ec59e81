"""Error against the number of products, on log scales."""

import io

import pandas as pd

from pipelines.simulation import study

PLOTTED = ("dependent", "independent")
COLOURS = {"kernel": "#0072B2", "static": "#D55E00", "pooled": "#009E73"}


def error_plot(summary: pd.DataFrame) -> bytes | None:
    """A PNG with a panel for each setting of the two main tables, or None if neither has results."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    names = [name for name in PLOTTED if name in set(summary["table"])]
    if not names:
        return None
    published = study.published()
    figure = Figure(figsize=(12, 1 + 2.6 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), len(study.SETTINGS), sharex=True, sharey=True, squeeze=False)
    for name, line in zip(names, panels, strict=True):
        line[0].set_ylabel(f"Error, {name} events")
        for setting, panel in zip(study.SETTINGS, line, strict=True):
            for method in ("kernel", "static"):
                panel.loglog(published.loc[name, method][setting], color=COLOURS[method], lw=1, alpha=0.7)
            cells = summary[(summary["table"] == name) & (summary["setting"] == setting)]
            for method, ours in cells.groupby("row"):
                spread = 2 * ours["standard_error"].fillna(0)
                panel.errorbar(ours["size"], ours["ours"], spread, fmt="o", ms=4, color=COLOURS[str(method)])
            panel.set_title(setting, fontsize=10)
            panel.set_xticks(study.TABLES[name].sizes, map(str, study.TABLES[name].sizes))
            panel.set_xticks([], minor=True)
            panel.grid(alpha=0.2)
            panel.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Products J (customers N = 2J)", fontsize=10)
    methods = [method for method in COLOURS if method in set(summary["row"])]
    keys = [Line2D([], [], color=COLOURS[each], marker="o", ls="", label=f"{each}, ± 2 s.e.") for each in methods]
    keys.append(Line2D([], [], color="grey", lw=1, label="published"))
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
