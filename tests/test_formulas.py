"""Formulas: their terms, their refusals, and the warning about terms that an imputer lacked."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeRegressor

from skmi import ChainedImputer, Draws, MultipleImputer
from skmi.analysis import BackwardSelection, Linear
from skmi.exceptions import DataWarning


def patients(n=80, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 9, n),
            "crp": rng.gamma(3, size=n),
            "sex": rng.choice(["f", "m"], n),
            "stage": rng.integers(1, 4, n),
            "flag": rng.random(n) < 0.5,
        }
    )
    return table.assign(y=table["age"] / 9 + table["crp"] + rng.normal(size=n))


@pytest.mark.parametrize(
    "right",
    [
        "age * sex + np.log(crp)",
        "cr(age, df=4) * sex",
        "bs(age, df=5) + poly(crp, 2)",
        "sex:age + C(stage, contr.sum):crp",
        "0 + sex + C(stage)",
        "C(stage) / scale(age) + I(crp > 3)",
        "(sex + C(stage) + flag)**2",
    ],
)
def test_a_formula_spans_what_formulaic_spans_without_a_spare_term(right):
    table = patients()
    model, matrix = Linear(f"y ~ {right}").fit(table), formulaic.model_matrix(right, table)
    matrix = matrix.to_numpy(dtype=float)
    assert len(model.terms_) == np.linalg.matrix_rank(matrix)
    assert_allclose(model.predict(table), matrix @ np.linalg.lstsq(matrix, table["y"])[0])
    # Knots and centres are those of fit, so a row alone gets the same prediction.
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict(table.iloc[[3]]), model.predict(table)[3])


def test_terms_are_named_as_elsewhere():
    model = Linear("y ~ sex * age + C(stage, Treatment(2)) + cr(crp, df=3)").fit(patients())
    stage = "C(stage, Treatment(2))"
    assert model.terms_ == [
        *["Intercept", "sex[m]", "age", f"{stage}[T.1]", f"{stage}[T.3]"],
        *["cr(crp, df=3)[2]", "cr(crp, df=3)[3]", "sex[m]:age"],
    ]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I((age + crp)^2)", lambda t: (t["age"] + t["crp"]) ** 2),
        ("I((age > 60) + flag)", lambda t: 1 * (t["age"] > 60) + 1 * t["flag"]),
        ("I(sex == 'm')", lambda t: 1 * (t["sex"] == "m")),
    ],
)
def test_arithmetic_means_what_it_does_in_r(written, meant):
    table = patients()
    by_hand = Linear("y ~ term").fit(table.assign(term=meant))
    assert_allclose(Linear(f"y ~ {written}").fit(table).coef_, by_hand.coef_)


@pytest.mark.parametrize("name", ["C-reactive (mg/l)", "1/0", "a') + ('", "np", "class", "ph.ecog"])
def test_a_name_or_a_level_is_never_run(name):
    table = patients()
    odd = table.rename(columns={"crp": name}).replace({"sex": {"m": "m] + 1/0 + ["}})
    found = Linear(f"y ~ `{name}` + log(`{name}`):sex").fit(odd)
    assert_allclose(found.coef_, Linear("y ~ crp + log(crp):sex").fit(table).coef_)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + age**2", r"I\(x\*\*2\)"),
        ("age + age^2", r"I\(x\*\*2\)"),
        ("np.log(cpr)", r"'np.log\(cpr\)'.*'cpr'"),
        ("np.log(age - 60)", r"'np.log\(age - 60\)' has no finite value in rows"),
        ("I(age - age.mean())", r"center\(x\)"),
        ("rcs(age, 4)", r"cr\(x, df=4\)"),
        ("np.log(sex)", "'sex' is a category"),
        ("I(age + open('f').fileno())", "which a formula cannot"),
        ("I(age + 9**9**9)", "which a formula cannot"),
        ("age +", "could not be read"),
    ],
)
def test_a_formula_that_cannot_mean_what_it_says_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        Linear(f"y ~ {right}").fit(patients())


def test_a_level_that_fit_never_saw_is_refused():
    model = Linear("y ~ C(stage)").fit(patients())
    with pytest.raises(ValueError, match=r"'C\(stage\)' has no finite value in row 0"):
        model.predict(patients().head(1).assign(stage=4))


def impute(table=None, **options):
    table = patients() if table is None else table
    table = table.assign(crp=table["crp"].mask(table.index % 3 == 0))
    imputer = ChainedImputer(max_iter=2, **options)
    return MultipleImputer(imputer, n_imputations=3, random_state=0).fit(table)


@pytest.mark.filterwarnings("ignore:.*has no negative value")
def test_the_log_of_a_negative_fill_names_the_term_and_the_remedy():
    table = patients().assign(crp=lambda t: t["crp"] ** 3)
    with pytest.raises(
        ValueError, match=r"'np.log\(crp\)' has no finite value for some fills.*pmm"
    ):
        impute(table, models="normal").pool(Linear("y ~ np.log(crp)"))


@pytest.mark.parametrize(
    "analysis",
    [
        Linear("y ~ crp + I(crp**2)"),
        Linear("y ~ cr(crp, df=3)"),
        Linear("y ~ crp * sex"),
        Linear("y ~ I(crp * age)"),
        BackwardSelection(Linear("y ~ crp * sex"), keep=["crp:sex"]),
        lambda X, y: smf.ols("y ~ crp * sex", X).fit(),
    ],
)
def test_a_term_that_the_imputer_lacked_is_reported(analysis):
    with pytest.warns(DataWarning, match="'crp'.*biased toward zero.*compatible_with"):
        impute().pool(analysis)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("np.log(crp) + age * sex + cr(age, df=3):flag", {}),
        ("I(crp - age)", {}),
        ("crp * sex", {"by": "sex"}),
        ("crp * sex", {"models": {"crp": DecisionTreeRegressor(max_depth=2)}, "clip": True}),
        ("crp * sex", {"compatible_with": Linear("y ~ sex * cr(crp, df=3)"), "clip": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:Linear dropped")
def test_a_term_that_the_fills_allow_for_is_not(right, options):
    assert impute(**options).pool(Linear(f"y ~ {right}")).summary()["std_error"].gt(0).all()


def test_nothing_is_claimed_of_draws_from_a_file():
    draws = Draws.from_long(impute().draws_.to_long())
    assert len(draws.pool(Linear("y ~ crp * sex")).terms) == 4
