"""``ChainedImputer``, and the options that all three covariate imputers share."""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skmi import ChainedImputer, MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox
from skmi.exceptions import ConvergenceWarning, DataWarning
from tests.reference import read_data
from tests.simulate import cohort, survival_y

BMI = {"bmi": "weight / height ** 2"}
PRESETS = {
    "chained": ChainedImputer,
    "nelson_aalen": NelsonAalenCovariateImputer,
    "compatible": lambda **options: NelsonAalenCovariateImputer(hazard="compatible", **options),
    "monotone_blocks": MonotoneBlockImputer,
}
presets = pytest.mark.parametrize("make", PRESETS.values(), ids=PRESETS)


def impute(imputer, X, y=None, m=3):
    return MultipleImputer(imputer, n_imputations=m, random_state=0).fit(X, y)


def bodies(n=200, seed=0, missing=0.2):
    rng = np.random.default_rng(seed)
    height = rng.normal(1.7, 0.08, n)
    weight = 25 * height**2 + rng.normal(0, 6, n)
    X = pd.DataFrame({"height": height, "weight": weight, "waist": weight + rng.normal(0, 3, n)})
    X = X.mask(rng.random(X.shape) < missing)
    X = X.assign(bmi=X.eval(BMI["bmi"]), arm=np.arange(n) % 2)
    return X, survival_y(rng.random(n) < 0.7, rng.exponential(size=n))


@pytest.mark.filterwarnings("ignore::skmi.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "formula", "m"),
    [
        ("nhanes2", "chl ~ bmi", 200),
        ("boys", "tv ~ age + hc", 40),
        ("pbc", "bili ~ chol + copper + platelet + hepato", 40),
    ],
)
def test_agrees_with_mice(name, formula, m):
    data = read_data(name).drop(columns="id", errors="ignore")
    mi = impute(ChainedImputer(), data, m=m)
    tables, pooled = list(mi.draws_), mi.pool(lambda X, y: smf.ols(formula, X).fit()).summary()
    figures = pd.read_csv(Path(__file__).with_name("mice_fills.csv")).query("table == @name")
    gaps = []
    for theirs in figures.itertuples():
        if theirs.what.startswith("~"):
            estimate, error, std_error = pooled.loc[
                theirs.what[1:], ["estimate", "mc_error", "std_error"]
            ]
            assert std_error == pytest.approx(theirs.std_error, rel=0.1)
        else:
            column, _, level = theirs.what.partition("=")
            fills = np.array([table[column][data[column].isna()] for table in tables])
            each = (fills == level if level else fills).mean(axis=1)
            estimate, error = each.mean(), each.std(ddof=1) / np.sqrt(m)
            if column in ("gen", "phb"):
                # mice does not draw a multinomial model's parameters. skmi does, which shows where
                # the model reaches far beyond its data, as here from ages 8 to 21 down to birth.
                assert estimate == pytest.approx(theirs.estimate, abs=0.05)
                continue
        gaps.append((estimate - theirs.estimate) / np.hypot(error, theirs.mc_error))
    print(f"{name}: {len(gaps)} figures, at most {np.abs(gaps).max():.1f} Monte Carlo errors")
    assert np.abs(gaps).max() <= 4


def test_numbers_are_matched_unless_another_model_is_named():
    X, y = cohort()
    gaps, observed = X["marker"].isna(), X["marker"].dropna()
    assert ChainedImputer(random_state=0).fit_transform(X, y)["marker"].isin(observed).all()
    for models in ("normal", {"marker": "normal"}):
        filled = ChainedImputer(models=models, random_state=0).fit_transform(X, y)
        assert not filled["marker"][gaps].isin(observed).any()
        assert set(filled["smoker"]) == {0, 1}


def test_the_three_imputers_share_their_column_options():
    shared = set(inspect.signature(ChainedImputer).parameters) - {"compatible_with", "max_tries"}
    for other in (NelsonAalenCovariateImputer, MonotoneBlockImputer):
        assert shared <= set(inspect.signature(other).parameters)
        assert all(f"{name}" in other.__doc__ for name in shared)


@presets
def test_options_mean_the_same_in_each(make):
    X, y = bodies()
    X = X.drop(columns="bmi").assign(pill=np.where(X["arm"], X["weight"] > 70, np.nan))
    X.loc[:9, "pill"] = np.nan
    imputer = make(
        predictors={"height": ["weight"]},
        always_include="arm",
        log_transform=["weight"],
        constraints={"weight": (70, 75), "waist": "waist > weight"},
        defined_where={"pill": {"arm": 1}},
    )
    mi = impute(imputer, X, y)
    for table in (mi.draws_[1], mi.draw(X)[1], mi.imputer_.transform(X)):
        assert table["weight"][X["weight"].isna() & X["waist"].isna()].between(70, 75).all()
        assert (table["waist"] > table["weight"])[X["waist"].isna()].all()
        assert table["pill"].isna().equals(X["arm"] == 0)
    used = {name for name in mi.imputer_.predictors_["height"] if not name.startswith("<")}
    assert used == {"arm", "weight"}


@presets
@pytest.mark.filterwarnings("ignore::skmi.exceptions.ConvergenceWarning")
def test_arms_are_imputed_apart_and_predictors_are_selected(make):
    X, y = bodies()
    X = X.drop(columns="bmi").assign(waist=X["waist"] * (1 - 2 * X["arm"]))
    mi = impute(make(by="arm", max_predictors=1), X, y)
    filled = mi.draws_[0][X["waist"].isna() & X["weight"].notna()]
    assert (filled["waist"].abs() - filled["weight"]).std() < 5
    assert "weight" in mi.imputer_.predictors_["waist"]


@presets
@pytest.mark.parametrize("rule", [BMI["bmi"], lambda t: t.weight / t["height"] ** 2])
def test_a_passive_column_follows_its_parts_and_never_predicts_them(make, rule):
    (X, y), new = bodies(), bodies(30, seed=1)[0]
    X.loc[X["bmi"].first_valid_index(), "bmi"] = 31.0
    mi = impute(make(passive={"bmi": rule}), X, y)
    for table, source in [
        (mi.draws_[2], X),
        (mi.draw(new)[2], new),
        (mi.imputer_.transform(new), new),
    ]:
        assert_allclose(table["bmi"], source["bmi"].fillna(table.eval(BMI["bmi"])))
    predictors = mi.imputer_.predictors_
    assert "bmi" in predictors["waist"]
    assert "bmi" not in [*predictors["height"], *predictors["weight"]]


def test_passive_columns_may_be_empty_chained_and_constrained_through_their_parts():
    X = bodies()[0].assign(obese=pd.array([None] * 200, "boolean"), bmi=np.nan, log=np.nan)
    passive = {"obese": "bmi > 27", "log": "np.log(bmi)", **BMI}
    imputer = ChainedImputer(passive=passive, models="normal", constraints={"weight": "bmi < 28"})
    mi = pickle.loads(pickle.dumps(impute(imputer, X)))
    for table in (mi.draws_[0], mi.draw(X)[0]):
        assert_allclose(table["log"], np.log(table.eval(BMI["bmi"])))
        assert (table["obese"] == (table["bmi"] > 27)).all()
        assert table["bmi"][X["weight"].isna()].max() < 28


def test_a_total_sticks_to_its_parts_unless_it_is_passive():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(
        rng.normal(size=(400, 1)) + rng.normal(size=(400, 3)) / 2, columns=list("abc")
    )
    X = full.mask(rng.random(full.shape) < 0.2).assign(total=lambda t: t["a"] + t["b"] + t["c"])
    with pytest.warns(ConvergenceWarning, match="passive"):
        impute(ChainedImputer(models="normal"), X, m=10)
    mi = impute(ChainedImputer(models="normal", passive={"total": "a + b + c"}), X, m=10)
    correlation = np.mean([table["a"].corr(table["b"]) for table in mi.draws_])
    assert correlation == pytest.approx(full["a"].corr(full["b"]), abs=0.02)


def test_bmi_of_boys_is_their_weight_over_height_squared():
    boys, rule = read_data("boys"), "wgt / (hgt / 100) ** 2"
    table = impute(ChainedImputer(passive={"bmi": rule}), boys).draws_[0]
    assert_allclose(table["bmi"], boys["bmi"].fillna(table.eval(rule)))
    assert table["bmi"].between(10, 35).all()


def test_a_passive_term_is_in_the_compatible_likelihood():
    rng, n = np.random.default_rng(0), 1500
    x = rng.normal(size=n)
    y = survival_y(np.ones(n, dtype=bool), rng.exponential(np.exp(-0.5 * x**2)))
    X = pd.DataFrame({"x": x, "square": x**2})
    X[rng.random(n) < 0.4] = np.nan
    imputer = NelsonAalenCovariateImputer(hazard="compatible", passive={"square": "x ** 2"})
    row = impute(imputer, X, y, m=5).pool(Cox()).summary().loc["square"]
    assert abs(row["estimate"] - 0.5) < 3 * row["std_error"] < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"passive": {"bmi": "wieght / 2"}}, r"passive\['bmi'\] could not be evaluated"),
        ({"passive": {"bmi": 3}}, "must be an expression"),
        ({"passive": {"bmi": lambda t: t["weight"] - t["weight"].mean()}}, "that row alone"),
        ({"passive": BMI | {"weight": "bmi * height ** 2"}}, "from each other"),
        ({"passive": BMI, "models": {"bmi": "pmm"}}, "'bmi' are passive"),
        ({"passive": BMI, "constraints": {"bmi": (0, 50)}}, "Apply it to their parts"),
        ({"passive": {"waist": "weight + 0 * log(weight - 65)"}}, "no finite value for rows"),
    ],
)
def test_bad_passive_rules_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ChainedImputer(**options, random_state=0).fit(bodies()[0])


def test_a_rule_in_the_wrong_unit_warns():
    with pytest.warns(DataWarning, match="does not give the observed values of 'bmi'"):
        ChainedImputer(passive={"bmi": "weight / (height / 100) ** 2"}).fit(bodies()[0])


def test_matching_is_refused_with_compatible_draws():
    with pytest.raises(ValueError, match="need a normal or a logistic model"):
        NelsonAalenCovariateImputer(hazard="compatible", models="pmm").fit(*cohort())


def test_nelson_aalen_with_matching_is_chained_equations_on_numbers():
    X, y = bodies()
    one, other = (
        make(models="pmm", passive=BMI, random_state=0).fit_transform(X, y)
        for make in (ChainedImputer, NelsonAalenCovariateImputer)
    )
    assert_frame_equal(one, other)
