import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dfa_dask import InputError
from dfa_dask.answers.regression import regress

N = 200


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.integers(20, 80, N),
            "income": rng.choice(["high", "low", "mid"], N, p=[0.25, 0.25, 0.5]),
            "kids": rng.random(N) < 0.4,
            "home size": pd.Categorical(rng.choice(["S", "M", "L"], N), ["none", "S", "M", "L"]),
        },
        index=[f"c{at}" for at in range(N)],
    )


@pytest.fixture
def scores(people):
    return np.random.default_rng(1).normal(size=(N, 2)) + np.outer(people["age"] / 30 - people["kids"], [1, 0])


def assert_is_least_squares(regression, scores, columns):
    design = np.column_stack([np.ones(len(scores)), *columns.values()]).astype(float)
    freedom = len(design) - design.shape[1]
    for factor, score in enumerate(scores.T, 1):
        inverse = np.linalg.inv(design.T @ design)
        estimate = inverse @ design.T @ score
        squares = np.sum((score - design @ estimate) ** 2)
        error = np.sqrt(np.diag(inverse) * squares / freedom)
        reach = stats.t.ppf(0.975, freedom) * error
        p_value = 2 * stats.t.sf(np.abs(estimate / error), freedom)
        terms = regression.terms[regression.terms["factor"] == factor].set_index("term")
        assert set(terms.index) == {"Intercept", *columns}
        np.testing.assert_allclose(
            terms.loc[["Intercept", *columns], ["estimate", "std_error", "low", "high", "p_value"]].T,
            [estimate, error, estimate - reach, estimate + reach, p_value],
            rtol=1e-6,
        )
        fit = regression.fits.iloc[factor - 1]
        assert fit["r_squared"] == pytest.approx(1 - squares / np.sum((score - score.mean()) ** 2))
        assert fit["customers"] == len(score)


def dummies(people, name, levels):
    return {f"{name}: {level}": people[name] == level for level in levels}


def test_every_column_is_a_term_by_default(scores, people):
    columns = {"age": people["age"], "kids": people["kids"]}
    columns |= dummies(people, "income", ["high", "low"]) | dummies(people, "home size", "ML")
    assert_is_least_squares(regress(scores, people), scores, columns)


@pytest.mark.parametrize("size", ["`home size`", "Q('home size')", "C(`home size`, Treatment(reference='S'))"])
def test_interactions_get_the_right_labels(scores, people, size):
    incomes, sizes = dummies(people, "income", ["high", "low"]), dummies(people, "home size", "ML")
    both = {f"{one} × {other}": incomes[one] & sizes[other] for one in incomes for other in sizes}
    columns = {"np.log(age)": np.log(people["age"]), **incomes, **sizes, **both}
    regression = regress(scores, people, f"~ np.log(age) + income * {size}")
    assert_is_least_squares(regression, scores, columns)
    assert regression.baselines == ("income: mid", "home size: S")


def test_blanks_and_repeated_terms_are_left_out_aloud(scores, people):
    table = people[["age"]].astype(float).assign(months=people["age"] * 12, kids=people["kids"].astype("boolean"))
    table.loc["c0", "age"], table.loc["c1", "age"], table.loc["c2", "kids"] = np.nan, np.inf, pd.NA
    regression = regress(scores, table)
    assert_is_least_squares(regression, scores[3:], {"age": people["age"][3:], "kids": people["kids"][3:]})
    assert "3 customer(s)" in regression.notes[0]
    assert "months" in regression.notes[1]


def test_units_do_not_matter(scores, people):
    plain, scaled = (regress(scores, people.assign(age=people["age"] * unit)) for unit in (1, 1e13))
    np.testing.assert_allclose(scaled.terms["p_value"], plain.terms["p_value"], rtol=1e-6)


def test_columns_that_are_no_covariates_are_named(scores, people):
    odd = pd.DataFrame({"email": people.index, "shop": "A", "joined": pd.date_range("2020", periods=N), "fax": None})
    regression = regress(scores, odd)
    assert regression.terms is None
    assert all(name in " ".join(regression.notes) for name in odd)
    assert regress(scores[:3], people[:3]).terms is None


def test_a_header_is_never_code(scores, people):
    headers = ["1/0", "a`b')", "年齢 ~ $x$", "np"]
    regression = regress(scores, people.set_axis(headers, axis="columns"))
    assert {"1/0", "a`b'): low", "年齢 ~ $x$", "np: L"} <= set(regression.terms["term"])


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("agee + kids", "'agee'.*has only age, income"),
        ("home size", "backticks"),
        ("kids ~ age", "right-hand side"),
        ("age +", "Cannot use"),
        ("nope(age)", "Cannot use"),
        ("I(age +* 2)", "Cannot use"),
        ("age - 1", "intercept"),
        ("C(age) * income", "terms"),
        ("1", "names no column"),
        ("", "names no column"),
    ],
)
def test_a_bad_formula_is_explained(scores, people, formula, cause):
    with pytest.raises(InputError, match=cause):
        regress(scores, people, formula)
