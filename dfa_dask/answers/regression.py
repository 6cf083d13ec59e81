"""Least squares of customers' time-averaged factor scores on their covariates."""

import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.errors import InputError

_MOST_LEVELS = 20  # of a text column that is used unasked
_MOST_TERMS = 100
_NAMED = re.compile(
    r"""`(?P<ticked>[^`]+)` | \bQ\((['"])(?P<q>.+?)\2\)
    | "[^"]*" | '[^']*'  # a string, to be left alone
    | (?<![\w.]) (?P<bare>[^\W\d]\w*+) (?!\s*(?:\(|=[^=]))  # a word that is no function or keyword argument
    """,
    re.VERBOSE,
)
_ALIAS = re.compile(r"_column(\d+)_")


@dataclass(frozen=True)
class Regression:
    """`terms` has a row for each factor and term, `fits` one for each factor. Both are None if there is no fit."""

    terms: pd.DataFrame | None
    fits: pd.DataFrame | None
    formula: str
    notes: list[str]
    baselines: tuple[str, ...] = ()


def regress(scores: NDArray[np.float64], covariates: pd.DataFrame, formula: str | None = None) -> Regression:
    """Row i of the scores belongs to row i of the covariates. Without a formula, every usable column is a term."""
    names = [str(name) for name in covariates.columns]
    columns = [_as_variable(covariates.iloc[:, at]) for at in range(len(names))]
    notes: list[str] = []
    if formula is None:
        usable = _usable(names, columns, notes)
        if not usable:
            return Regression(None, None, "", [*notes, "No column of the customer table can serve as a covariate."])
        coded, shown = " + ".join(map(_alias, usable)), " + ".join(names[at] for at in usable)
    else:
        coded, shown = _with_aliases(formula, names), formula
    design, baselines = _design(coded, shown, names, columns)
    if missing := len(scores) - len(design):
        notes.append(f"Left out: {missing:,} customer(s) with a blank or infinite value.")
    design = _independent(design, notes)
    if len(design) <= design.shape[1] or design.shape[1] < 2:
        problem = f"The {len(design):,} customer(s) with complete values are too few, or too alike, for {shown!r}."
        if formula is not None:
            raise InputError(f"{problem} Use fewer terms, or a customer table that covers more of the model.")
        return Regression(None, None, shown, [*notes, f"{problem} Choose fewer terms with a formula."])
    return Regression(*_fit(scores[design.index], design), shown, notes, baselines)


def _alias(at: int) -> str:
    """Stands for a column inside the formula, so that no header is ever read as code."""
    return f"_column{at}_"


def _as_variable(column: pd.Series) -> pd.Series:
    """Floats (True is 1), or categories whose first is the baseline: the user's first, or else the most common."""
    column = column.reset_index(drop=True).infer_objects()
    if pd.api.types.infer_dtype(column) in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return pd.to_numeric(column).astype(float).replace([np.inf, -np.inf], np.nan)
    if column.dtype.kind in "mM":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    text = column.astype("str")
    counts = text.value_counts().sort_index()
    baseline = counts.nlargest(1).index
    return text.astype(pd.CategoricalDtype(baseline.append(counts.index.drop(baseline))))


def _usable(names: list[str], columns: list[pd.Series], notes: list[str]) -> list[int]:
    usable, terms = [], 1
    left_out: dict[str, list[str]] = {}
    for at, column in enumerate(columns):
        distinct = column.nunique()
        width = distinct - 1 if isinstance(column.dtype, pd.CategoricalDtype) else 1
        faults = {
            "mostly blank": column.isna().mean() > 0.5,
            "the same for all": distinct < 2,
            "dates": column.dtype.kind in "mM",
            f"text with over {_MOST_LEVELS} values, or nearly one a customer": width >= _MOST_LEVELS
            or width > max(len(column) // 2, 1),
            f"beyond {_MOST_TERMS} terms": terms + width > _MOST_TERMS,
        }
        if fault := next((fault for fault, holds in faults.items() if holds), None):
            left_out.setdefault(fault, []).append(names[at])
        else:
            usable.append(at)
            terms += width
    notes.extend(f"Columns not used ({fault}): {', '.join(unused)}." for fault, unused in left_out.items())
    return usable


def _with_aliases(formula: str, names: list[str]) -> str:
    """Columns are named bare, in backticks, or as patsy's Q("name")."""

    def alias(match: re.Match[str]) -> str:
        quoted, bare = match["ticked"] or match["q"], match["bare"]
        name = quoted or bare
        if name in names:
            return _alias(names.index(name))
        if quoted or (bare and not keyword.iskeyword(bare) and bare not in ("np", "Treatment", "Sum", "Poly")):
            raise InputError(
                f"The formula names {name!r}, but the customer table has only {', '.join(names)}. "
                "Put a name with spaces or signs in backticks: `home size`."
            )
        return match[0]

    coded = _NAMED.sub(alias, formula.strip().removeprefix("~"))
    if "~" in re.sub(r"\"[^\"]*\"|'[^']*'", "", coded):
        raise InputError("Give only the formula's right-hand side, such as 'age + income': each factor is the left.")
    if not _ALIAS.search(coded):
        raise InputError(f"The formula {formula!r} names no column. Choose among {', '.join(names)}.")
    return coded


def _design(coded: str, shown: str, names: list[str], columns: list[pd.Series]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The model matrix with readable headers, indexed by the rows that have every value, and the baseline levels."""
    import patsy

    def readable(text: str) -> str:
        return _ALIAS.sub(lambda match: names[int(match[1])], re.sub(r"^C\((\w+)\s*(,.*)?\)$", r"\1", text))

    used = {match[0]: columns[int(match[1])] for match in _ALIAS.finditer(coded)}
    data = pd.DataFrame(used).dropna()
    if data.empty:
        return data, ()
    data = data.apply(lambda column: column.cat.remove_unused_categories() if column.dtype == "category" else column)
    try:
        with np.errstate(all="ignore"):
            info = patsy.incr_dbuilder(coded, lambda: iter([data]), patsy.EvalEnvironment([{"np": np}]))
            if len(info.column_names) > _MOST_TERMS:
                raise InputError(
                    f"The formula {shown!r} has {len(info.column_names):,} terms, and a report shows {_MOST_TERMS}. "
                    "Group the values of its text columns, or use fewer interactions."
                )
            design = patsy.build_design_matrices([info], data, return_type="dataframe")[0]
    except (patsy.PatsyError, SyntaxError) as error:
        cause = readable(str(getattr(error, "message", error)))
        raise InputError(f"Cannot use the formula {shown!r}: {cause}. An example is 'age + income * kids'.") from None
    if "Intercept" not in info.column_names:
        raise InputError(f"The formula {shown!r} drops the intercept, without which R² means nothing. Keep it.")
    design = design[np.isfinite(design).all(axis="columns")]
    return design.set_axis(_labels(info, readable), axis="columns"), _baselines(info, readable)


def _labels(info: Any, readable: Callable[[str], str]) -> list[str]:
    """`income: high × children` for patsy's `income[T.high]:children`."""
    labels = []
    for subterm in (subterm for subterms in info.term_codings.values() for subterm in subterms):
        combined: list[list[str]] = [[]]
        for factor in subterm.factors:  # patsy lets the leftmost factor vary fastest
            name = readable(factor.name())
            if factor in subterm.contrast_matrices:
                suffixes = subterm.contrast_matrices[factor].column_suffixes
                parts = [f"{name}: {_level(suffix)}" for suffix in suffixes]
            else:
                width = info.factor_infos[factor].num_columns
                parts = [name] if width == 1 else [f"{name} [{at + 1}]" for at in range(width)]
            combined = [[*earlier, part] for part in parts for earlier in combined]
        labels += [" × ".join(parts) or "Intercept" for parts in combined]
    return labels


def _baselines(info: Any, readable: Callable[[str], str]) -> tuple[str, ...]:
    """The levels that have no column, and that the others are compared with."""
    levels = [
        f"{readable(factor.name())}: {_level(f'[{level}]')}"
        for subterms in info.term_codings.values()
        for subterm in subterms
        for factor, contrast in subterm.contrast_matrices.items()
        for level, row in zip(info.factor_infos[factor].categories, contrast.matrix, strict=True)
        if not row.any()
    ]
    return tuple(dict.fromkeys(levels))


def _level(suffix: str) -> str:
    level = suffix[1:-1].removeprefix("T.") if suffix.startswith("[") else suffix.lstrip(".")
    return re.sub(r"^(-?\d+)\.0$", r"\1", level)


def _independent(design: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Without the terms that earlier ones add up to, whose effects least squares would split arbitrarily."""
    if len(design) <= design.shape[1]:
        return design
    columns = np.transpose(
        np.linalg.qr(design.to_numpy(), mode="r")
    )  # as long, and at the same angles, as the design's
    kept: list[int] = []
    for at, column in enumerate(columns):
        basis = np.linalg.qr(columns[kept].T)[0]
        if np.linalg.norm(column - basis @ (basis.T @ column)) > 1e-9 * np.linalg.norm(column):
            kept.append(at)
    if repeats := [label for at, label in enumerate(design.columns) if at not in kept]:
        notes.append(f"Terms not used (empty, or a combination of earlier ones): {', '.join(repeats)}.")
    return design.iloc[:, kept]


def _fit(scores: NDArray[np.float64], design: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    from statsmodels.regression.linear_model import OLS

    matrix = design.to_numpy()
    lengths = np.linalg.norm(matrix, axis=0)  # scaled to one, so that no unit is lost to rounding
    spread = [column.std() if len(np.unique(column)) > 2 else np.nan for column in matrix.T]
    scaled, terms, fits = matrix / lengths, [], []
    for factor, score in enumerate(scores.T, 1):
        with np.errstate(all="ignore"):
            result = OLS(score, scaled, hasconst=True).fit(method="qr")
            low, high = result.conf_int().T / lengths
            estimates = {
                "estimate": result.params / lengths,
                "std_error": result.bse / lengths,
                "low": low,
                "high": high,
            }
            estimates |= {"p_value": result.pvalues, "term_sd": spread}
            fits.append((factor, result.rsquared, result.rsquared_adj, float(result.f_pvalue), len(score)))
        terms.append(pd.DataFrame({"factor": factor, "term": design.columns, **estimates}))
    columns = ["factor", "r_squared", "adjusted_r_squared", "p_value", "customers"]
    return pd.concat(terms, ignore_index=True), pd.DataFrame(fits, columns=columns)
