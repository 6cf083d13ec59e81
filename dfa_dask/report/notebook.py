"""How a model and a report show themselves in a notebook."""

from html import escape

from dfa_dask.core.model_data import ModelData


def model_card(model: ModelData) -> str:
    """A small table. It reads only the manifest, so it costs nothing for a model of any size."""
    manifest, window = model.manifest, model.shared.window
    stable = f", of which {sum(row.stable for row in manifest.stability)} stable" if manifest.stability else ""
    rows = [
        ("Purchases", f"{manifest.n_events:,}"),
        ("Customers", f"{manifest.n_customers:,}"),
        ("Products", f"{manifest.n_products:,}"),
        ("Window", f"{window.clock.label(window.start)} to {window.clock.label(window.end)}"),
        ("Factors", f"{manifest.rank}{stable}"),
        ("Converged", "yes" if manifest.converged else "no"),
        *(("Warning", warning.message) for warning in manifest.warnings),
    ]
    left = 'style="text-align:left"'
    cells = "".join(f"<tr><th {left}>{name}</th><td {left}>{escape(text)}</td></tr>" for name, text in rows)
    return f"<table><caption {left}>dfa-dask model, {escape(manifest.method)} method</caption>{cells}</table>"


def framed(page: str) -> str:
    """In a frame of its own, so that the page's styles and the notebook's leave each other alone."""
    # Without a base, a link to a section would load the notebook into the frame.
    inner = escape(page.replace("<head>", '<head><base href="about:srcdoc">', 1))
    return (
        '<iframe title="dfa-dask report" sandbox="allow-scripts" style="width:100%;height:720px;border:0" '
        f'srcdoc="{inner}"></iframe>'
    )
