"""The public surface as named facts, and the rule for which changes to them are compatible.

Run as a script, it prints the facts of the `dfa_dask` that Python finds, in the form of released.txt.
"""

import ast
import inspect
import json
import tempfile
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from io import StringIO
from pathlib import Path
from typing import get_args

import click
import pandas as pd

import dfa_dask
from dfa_dask import DynamicFactorAnalysis, load_model, read_events
from dfa_dask.cli import cli, main
from dfa_dask.scripting import Folder
from dfa_dask.simulate import RetailDesign, simulate

METHODS = ("kernel", "static", "pooled", "retail")
NAMES = {
    "dfa_dask": "__version__ DynamicFactorAnalysis Model Link load_model read_events analyze "
    "CustomerFeatures InputError ClusterError DataWarning ConvergenceWarning",
    "dfa_dask.cluster": "connect",
    "dfa_dask.version": "identity",
    "dfa_dask.scripting": "run cluster_options cluster_from summary Folder redact",
    "dfa_dask.simulate": "simulate write_simulation load_truth Truth estimation_error principal_angles "
    "PaperDesign RetailDesign",
}
CONSTRUCTED_BY_USERS = ("DynamicFactorAnalysis", "CustomerFeatures", "PaperDesign", "RetailDesign", "Folder")
MEMBERS = {
    "DynamicFactorAnalysis": "fit evaluate",
    "Link": "rate",
    "Events": "columns paths to_pandas inspect",
    "Inspection": "columns events rows_read dropped notices warnings complete",
    "Folder": "url names read write",
    "Model": "rank info selection loadings factors factor_array activity_array customers grid times "
    "rate calendar report forecast similar_products changes transform update save "
    "segments categories substitutes shifts features effect price_response recommend "
    "complements holdout outlook predict receipts",
    "Forecast": "top_products save product_totals top_customers audience customers save_customers info totals spend_by",
    "Evaluation": "scores info",
    "Report": "sentences tables figures html save",
    "Truth": "loadings factors jumps start end design",
}
PIPELINES = {"pipelines.grocery": "pipelines.grocery", "pipelines.simulation": "pipelines.simulation.__main__"}


def is_compatible(fact, released, now):
    """Sets may grow, and so may lists if they keep their order: a CSV file only at its end. All else is equal."""
    if fact.endswith(" required"):
        return now <= released
    if fact.endswith((" positional", ".csv columns")) and isinstance(released, list):
        return now[: len(released)] == released
    if isinstance(released, set):
        return released <= now
    if isinstance(released, list):
        return [item for item in now if item in released] == released
    return now == released


def breaches(released, now):
    return [
        f"{fact}: was {value!r}, is {repr(now[fact]) if fact in now else 'gone'}"
        for fact, value in released.items()
        if fact not in now or not is_compatible(fact, value, now[fact])
    ]


def python_facts():
    log, truth = _simulated()
    estimator = DynamicFactorAnalysis(method="static", rank=1, tolerance=0.01)
    model = estimator.fit(log, client="serial")
    instances = {
        "DynamicFactorAnalysis": estimator,
        "Link": dfa_dask.Link,
        "Events": read_events(log),
        "Inspection": read_events(log).inspect(),
        "Folder": Folder(tempfile.gettempdir()),
        "Model": model,
        "Forecast": model.forecast("28d"),
        "Evaluation": estimator.evaluate(log, holdout="56d", client="serial"),
        "Report": model.report(),
        "Truth": truth,
    }
    for module, names in NAMES.items():
        for name in names.split():
            value = getattr(import_module(module), name)
            if inspect.isfunction(value) or name in CONSTRUCTED_BY_USERS:
                yield from _signature(f"{module}.{name}", value)
            elif inspect.isclass(value):
                yield f"{module}.{name} bases", {cls.__name__ for cls in value.__mro__ if cls.__module__ == "builtins"}
            else:
                yield f"{module}.{name} type", type(value).__name__
    for owner, names in MEMBERS.items():
        # Looked up statically, so that no figure is drawn just to see that it could be.
        methods = [name for name in names.split() if callable(inspect.getattr_static(instances[owner], name))]
        yield f"{owner} attributes", set(names.split()) - set(methods)
        for name in methods:
            yield from _signature(f"{owner}.{name}", getattr(instances[owner], name))
    yield "Events.to_pandas() columns", _columns(read_events(log).to_pandas())
    yield "Inspection.columns columns", _columns(instances["Inspection"].columns)
    yield "simulate() columns", _columns(log)
    yield "Truth.loadings columns", _columns(truth.loadings)
    yield "Truth.jumps() columns", _columns(truth.jumps())


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    yield f"{name} positional", [each.name for each in named if each.kind != each.KEYWORD_ONLY]
    yield f"{name} keywords", {each.name for each in named if each.kind != each.POSITIONAL_ONLY}
    yield f"{name} required", {each.name for each in named if each.default is each.empty}
    yield from ((f"{name}({each.name})", each.default) for each in named if each.default is not each.empty)


def command_facts():
    context = click.Context(cli)
    commands = {f"dfa-dask {name}": cli.get_command(context, name) for name in cli.list_commands(context)}
    commands |= {"dfa-dask": cli} | {name: import_module(module).command for name, module in PIPELINES.items()}
    for name, command in commands.items():
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        options = [each for each in command.params if isinstance(each, click.Option)]
        yield f"{name} positional", ["many" if each.nargs == -1 else "one" for each in arguments]
        yield (
            f"{name} required",
            {each.metavar or each.name for each in arguments if each.required}
            | {each.opts[0] for each in options if each.required},
        )
        yield f"{name} switches", {flag for each in options if each.is_flag for flag in each.opts + each.secondary_opts}
        for option in options:
            for flag in option.opts:
                yield f"{name} {flag}", option.to_info_dict()["default"]
                if isinstance(option.type, click.Choice):
                    yield f"{name} {flag} choices", set(option.type.choices)
            for flag in option.secondary_opts:
                yield f"{name} {flag}", not option.to_info_dict()["default"]


def output_facts(method, folder):
    log, _ = _simulated()
    estimator = DynamicFactorAnalysis(method=method, rank=2, tolerance=0.01)
    out = folder / "model"
    estimator.fit(log, client="serial", out=out, report=False)
    model = load_model(out, client="serial")
    customer, product = model.customers[0], model.loadings.index[0]
    forecast = model.forecast("28d")
    evaluation = estimator.evaluate(log, holdout="56d", client="serial", out=folder / "scores.json")
    # Categories name the tastes only where they follow them, so these are cut along the fitted loadings.
    ranks = model.loadings[["factor_1", "factor_2"]].rank(pct=True).reindex(list(map(str, range(20))))
    categories = ["wxyz"[quadrant] for quadrant in (ranks > 0.5) @ [1, 2]]
    report = model.report(
        products=pd.DataFrame({"product": range(20), "name": list("abcdefghijklmnopqrst"), "category": categories}),
        customers=pd.DataFrame({"customer": range(60), "age": range(20, 80)}),
    )
    _command("forecast", out, "--horizon", "28d", "--out", folder / "forecast.csv")
    _command("changes", out, "--out", folder / "changes.csv")
    _command("audience", out, "--product", product, "--horizon", "28d", "--out", folder / "audience.csv")
    _command("customers", out, "--horizon", "28d", "--out", folder / "customers.csv")
    written = ("forecast.csv", "changes.csv", "audience.csv", "customers.csv")
    frames = {
        **{name: getattr(model, name) for name in ("loadings", "factors", "selection")},
        "rate()": model.rate(customer, product, "2025-06-01"),
        "similar_products()": model.similar_products(product),
        "changes()": model.changes(),
        "top_products()": forecast.top_products(),
        "top_customers()": forecast.top_customers(product),
        "audience()": forecast.audience(product),
        "customers()": forecast.customers(),
        "product_totals()": forecast.product_totals().to_frame(),
        "scores": evaluation.scores,
        **{f"report table {name}": table for name, table in report.tables.items()},
        **{f"file {name}": pd.read_csv(folder / name) for name in written},
        **{
            f"file {name}": pd.read_parquet(out / name)
            for name in ("loadings.parquet", "arrays.parquet", "factors", "history")
        },
    }
    documents = {
        "model.json": json.loads((out / "model.json").read_text()),
        "Model.info": dict.fromkeys(model.info),
        "transformed Model.info": dict.fromkeys(model.transform(log, client="serial").info),
        "Forecast.info": forecast.info,
        "scores.json": json.loads((folder / "scores.json").read_text()),
    }
    if method == "retail":
        frames |= {"calendar()": model.calendar(), "file calendar.parquet": pd.read_parquet(out / "calendar.parquet")}
        updated = model.update(forget=[customer], client="serial", out=folder / "updated", report=False)
        documents["updated model.json"] = updated.info
    yield from ((f"{method}: {name} columns", _columns(frame)) for name, frame in frames.items())
    yield f"{method}: arrays.parquet names", set(frames["file arrays.parquet"]["name"])
    yield f"{method}: report figures", set(report.figures)
    for name, document in documents.items():
        yield from _keys(f"{method}: {name}", document)


def shop_facts(folder):
    """What a shop with categories and money gets from `analyze` and the server."""
    from dfa_dask.serve.api import router

    design = RetailDesign(customers=150, products=40, events_per_customer=60, separable=True, categories=10)
    log = simulate(design)[0].assign(amount=lambda rows: 1.0 + rows["product"] % 5)
    model = dfa_dask.analyze(log, out=folder, rank=2, segments=2, client="serial")
    effect = model.effect(model.customers[::2], start="2025-06-02", end="2025-06-29")
    prediction = model.predict("spend", "28d", at_least=10)
    frames = {
        "segments": model.segments,
        "categories": model.categories,
        "substitutes()": model.substitutes(1),
        "shifts()": model.shifts(),
        "features()": model.features("2025-06-01"),
        "price_response()": model.price_response(),
        "recommend()": model.recommend(1),
        "totals()": model.forecast("28d").totals(),
        "Effect.lifts": effect.lifts,
        "complements()": model.complements(1),
        "holdout()": model.holdout(model.customers, "28d", share=0.5),
        "outlook()": model.outlook("28d"),
        "receipts()": model.receipts(1),
        "Prediction.table": prediction.table,
        **{f"answers/{path.name}": pd.read_csv(path) for path in sorted(folder.glob("answers/*.csv"))},
        **{f"answers/parquet/{path.name}": pd.read_parquet(path) for path in sorted(folder.glob("answers/parquet/*"))},
        **{name: pd.read_parquet(folder / name) for name in ("history", "ledger")},
    }
    yield from ((f"{name} columns", _columns(frame)) for name, frame in frames.items())
    yield "Effect.info keys", set(effect.info)
    yield "Prediction.info keys", set(prediction.info)
    for route in router.routes:
        answer = next(iter(get_args(route.response_model)), route.response_model)
        yield f"{route.path} keys", set(answer.model_fields)
        yield f"{route.path} parameters", {each.name for each in route.dependant.query_params}


def _simulated():
    return simulate(RetailDesign(customers=60, products=20, rank=2, jump_share=0.1))


def _command(*arguments):
    try:
        with redirect_stdout(StringIO()):
            main(list(map(str, arguments)))
    except SystemExit as ended:
        if ended.code:
            raise AssertionError(f"dfa-dask {arguments[0]} exited {ended.code}") from None


def _columns(frame):
    return [f"index {frame.index.name}"] * (frame.index.name is not None) + list(frame.columns)


def _keys(name, value):
    if isinstance(value, list) and value:
        yield from _keys(f"{name}[]", value[0])
    elif isinstance(value, dict) and value:
        yield f"{name} keys", set(value)
        for key, inner in value.items():
            if key == "files" and inner:
                yield from _keys(f"{name}.files.*", next(iter(inner.values())))
            elif key != "seconds":  # keyed by the stages that happened to run
                yield from _keys(f"{name}.{key}", inner)


def read(path):
    """The facts of each section of a file that this script printed."""
    sections = {}
    for line in path.read_text().splitlines():
        if line.startswith("["):
            facts = sections[line.strip("[]")] = {}
        elif line and not line.startswith("#"):
            fact, literal = line.split(" = ", 1)
            facts[fact] = ast.literal_eval(literal)
    return sections


def _literal(value):
    return f"{{{', '.join(map(repr, sorted(value)))}}}" if isinstance(value, set) and value else repr(value)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"# The surface of dfa-dask {dfa_dask.__version__}, printed by surface.py. A lone name gives its default.")
    with tempfile.TemporaryDirectory() as scratch:
        outputs = {method: output_facts(method, Path(scratch) / method) for method in METHODS}
        outputs["shop"] = shop_facts(Path(scratch) / "shop")
        for section, facts in ({"python": python_facts(), "commands": command_facts()} | outputs).items():
            print(f"\n[{section}]", *(f"{fact} = {_literal(value)}" for fact, value in facts), sep="\n")
