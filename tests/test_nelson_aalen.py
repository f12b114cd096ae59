import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.linear_model import LinearRegression
from sksurv.nonparametric import nelson_aalen_estimator

from skmi import MultipleImputer
from skmi import NelsonAalenCovariateImputer as Imputer
from skmi.analysis import Cox
from skmi.exceptions import ConvergenceWarning
from skmi.models._scale import zero_skew_log
from tests.reference import assert_agrees, read_data, read_reference
from tests.simulate import (
    allow_negative_fills,
    allow_strong_effects,
    cohort,
    numeric_cohort,
    survival_y,
)

TABLE_II = [
    {},
    {"interactions": True},
    {"hazard": "cox"},
    {"hazard": "cox", "cox_updates": None},
    {"hazard": "time"},
    {"hazard": "time_squared"},
    {"hazard": "log_time"},
]


def draws(imputer, X, y, m=20):
    return MultipleImputer(imputer, n_imputations=m, random_state=0).fit(X, y).draws_


def fills(tables, X, name):
    return np.array([table.loc[X[name].isna(), name] for table in tables])


@allow_negative_fills
def test_agrees_with_mice_on_pbc():
    expected = read_reference()["pbc_nelson_aalen"]
    outcome = {"time": "time", "event": "event"}
    mi = MultipleImputer(Imputer(**outcome), Cox(**outcome), n_imputations=500, random_state=0)
    summary = mi.fit(read_data("pbc_model")).pool().summary()
    for term, figures in expected.items():
        assert_agrees(summary.loc[term], **figures)


@pytest.mark.parametrize("options", TABLE_II, ids=str)
@allow_strong_effects
def test_each_model_with_the_outcome_keeps_the_effect_that_no_outcome_dilutes(options):
    X, y = numeric_cohort(3000, missing=0.4)
    full = Cox().fit(numeric_cohort(3000, missing=0)[0], y).coef_[1]
    kept = draws(Imputer(**options), X, y, m=5).pool(Cox()).estimate["marker"]
    diluted = draws(Imputer(hazard="none"), X, y, m=5).pool(Cox()).estimate["marker"]
    assert abs(kept - full) < abs(diluted - full)
    assert diluted < 0.7 * full


def test_the_models_of_table_ii_all_differ():
    X, y = cohort()
    tables = [Imputer(**o, random_state=0).fit_transform(X, y)["marker"] for o in TABLE_II]
    assert len({tuple(table) for table in tables}) == len(TABLE_II)


@pytest.mark.parametrize("stratified", [False, True])
def test_draws_follow_the_posterior_predictive_distribution(stratified):
    X, y = numeric_cohort(60)
    X = X[["age", "marker"]].assign(centre=np.arange(60) % 2 * stratified)
    hazard = np.empty(60)
    for rows in X.groupby("centre").indices.values():
        times, values = nelson_aalen_estimator(y["event"][rows], y["time"][rows])
        hazard[rows] = values[np.searchsorted(times, y["time"][rows])]
    design = np.c_[np.ones(60), X["age"], y["event"], hazard, X["centre"]][:, : 4 + stratified]
    seen, row = X["marker"].notna(), design[X["marker"].isna()][0]
    coef, (rss,), rank, _ = np.linalg.lstsq(design[seen], X["marker"][seen])
    df, leverage = seen.sum() - rank, row @ np.linalg.solve(design[seen].T @ design[seen], row)
    exact = stats.t(df, row @ coef, np.sqrt(rss / df * (1 + leverage)))
    drawn = draws(Imputer(strata="centre"), X, y, m=5000)._tables.patches["marker"].values[:, 0]
    assert stats.kstest(drawn, exact.cdf).pvalue > 0.001


@pytest.mark.parametrize("name", ["smoker", "site", "stage"])
@allow_strong_effects
def test_discrete_fills_have_the_shares_of_the_deleted_values_under_mar(name):
    X, y = cohort(6000, missing=0)
    gone = np.random.default_rng(1).random(6000) < stats.norm.cdf(X["age"], 62, 6)
    tables = draws(Imputer(), X.assign(**{name: X[name].mask(gone)}), y, m=10)
    drawn = pd.concat([table.loc[gone, name] for table in tables]).value_counts(normalize=True)
    truth, naive = (X.loc[rows, name].value_counts(normalize=True) for rows in (gone, ~gone))
    assert (drawn - truth).abs().max() < 0.05 < (naive - truth).abs().max()


@allow_negative_fills
def test_kinds_are_inferred_and_can_be_declared():
    X, y = cohort()
    X["score"] = X["stage"].cat.codes.replace(-1, np.nan)
    inferred = Imputer(predictors={"score": ["age"], "stage": ["age"]}).fit(X, y).kinds_
    assert list(inferred.values()) == [
        *["continuous", "continuous", "binary", "categorical", "ordinal", "ordinal"]
    ]
    filled = Imputer(kinds={"smoker": "continuous"}, random_state=0).fit_transform(
        X[["age", "smoker"]], y
    )
    assert filled["smoker"].nunique() > 2


def test_only_the_chosen_predictors_matter():
    X, y = numeric_cohort()
    imputer = Imputer(predictors={"marker": ["smoker"], "smoker": []}, random_state=0)
    first, second = (imputer.fit_transform(X.assign(age=a), y) for a in (X["age"], X["age"] ** 3))
    assert_frame_equal(first.drop(columns="age"), second.drop(columns="age"))


@pytest.mark.parametrize("sign", [1, -1])
@allow_strong_effects
@allow_negative_fills
def test_the_log_transform_removes_skewness_and_keeps_fills_on_the_right_side(sign):
    X, y = numeric_cohort(2000)
    X["marker"] = sign * np.exp(X["marker"])
    observed = X["marker"].dropna().to_numpy()
    assert stats.skew(zero_skew_log(observed).apply(observed)) == pytest.approx(0, abs=1e-8)
    plain = sign * fills(draws(Imputer(), X, y, m=5), X, "marker")
    logged = sign * fills(draws(Imputer(log_transform=["marker"]), X, y, m=5), X, "marker")
    assert np.mean(logged < 0) < 0.01 and np.mean(plain < 0) > 0.1


def test_draws_are_clipped_only_on_request():
    X, y = numeric_cohort()
    assert fills(draws(Imputer(), X, y, 50), X, "marker").max() > X["marker"].max()
    assert fills(draws(Imputer(clip=True), X, y, 50), X, "marker").max() == X["marker"].max()


def test_the_outcome_may_be_in_x_or_in_either_form_of_y():
    X, y = cohort()
    expected = Imputer(random_state=0).fit_transform(X, y)
    for frame in (pd.DataFrame(y), pd.DataFrame({"t": y["time"], "d": 1 * y["event"]})):
        assert_frame_equal(Imputer(random_state=0).fit_transform(X, frame), expected)
    imputer = Imputer(time="time", event="event", random_state=0)
    assert_frame_equal(imputer.fit_transform(X.join(pd.DataFrame(y)))[X.columns], expected)
    assert_frame_equal(imputer.transform(X), Imputer().fit(X, y).transform(X))


def test_transform_gives_the_outcome_free_regression():
    X, y = numeric_cohort(missing=0)
    new = X[:5].assign(marker=np.nan)
    expected = LinearRegression().fit(X[["age", "smoker"]], X["marker"])
    filled = Imputer().fit(X, y).transform(new)["marker"]
    assert_allclose(filled, expected.predict(new[["age", "smoker"]]))


def test_several_gaps_in_a_row_get_their_conditional_means():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(500, 3)) + rng.normal(size=(500, 1)))
    filled = Imputer(hazard="none").fit(X).transform(pd.DataFrame([[2.0, np.nan, np.nan]]))
    expected = LinearRegression().fit(X[[0]], X[[1, 2]]).predict([[2.0]])
    assert_allclose(filled[[1, 2]], expected, atol=1e-6)


@pytest.mark.parametrize("fill", ["auto", "draw"])
def test_a_new_rows_fill_ignores_the_outcome_the_batch_and_earlier_calls(fill):
    (X, y), new = cohort(), cohort(40, seed=1, missing=0.4)[0]
    imputer = Imputer(fill=fill, random_state=0).fit(X, y)
    one_by_one = pd.concat([imputer.transform(new[i : i + 1]) for i in range(len(new))])
    other = Imputer(fill=fill, random_state=0).fit(X, y[::-1])
    assert_frame_equal(other.transform(new[::-1])[::-1], one_by_one, rtol=1e-10)


def test_draws_for_new_rows_have_the_conditional_spread():
    X, y = numeric_cohort(2000, missing=0)
    new = numeric_cohort(2000, seed=1, missing=0)[0]
    drawn = Imputer(fill="draw", random_state=0).fit(X, y).transform(new.assign(marker=np.nan))
    assert stats.ks_2samp(drawn["marker"], new["marker"]).pvalue > 0.001


def test_expected_fills_use_neither_the_outcome_nor_the_seed():
    X, y = cohort()
    first = Imputer(fill="expected", random_state=0).fit_transform(X, y)
    assert_frame_equal(first, Imputer(fill="expected", random_state=1).fit_transform(X))


def test_the_outcome_free_models_wait_until_needed():
    X, y = cohort()
    imputer = Imputer().fit(X, y)
    imputer.transform(X.dropna())
    assert not imputer._models[0]._cache


def test_separation_gives_the_separated_level():
    X, y = numeric_cohort(missing=0)
    old = X["age"] > 60
    X["smoker"] = (1.0 * old).mask(np.arange(300) % 4 == 0)
    assert np.mean(fills(draws(Imputer(), X, y), X, "smoker") == old[::4].to_numpy()) > 0.9


def test_copies_and_constants_are_dropped_by_name_and_stay_copies():
    X, y = numeric_cohort()
    X = X.assign(months=12 * X["age"], one=1.0, twin=X["marker"])
    imputer = Imputer(random_state=0)
    filled = imputer.fit_transform(X, y)
    assert set(imputer.dropped_predictors_["marker"]) == {"months", "one", "twin"}
    assert_allclose(filled["twin"], filled["marker"])


def test_a_table_with_more_columns_than_rows_is_filled_sensibly():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8, 12))
    X[[0, 1], [0, 1]] = np.nan
    imputer = Imputer(random_state=0)
    assert np.abs(imputer.fit_transform(X, survival_y(np.arange(8) % 2, np.arange(8)))).max() < 20
    assert len(imputer.dropped_predictors_[0]) == 10


def test_slow_chains_are_named_and_quick_ones_are_not():
    X, y = numeric_cohort(missing=0.3)
    mi = MultipleImputer(Imputer(), random_state=0)
    assert mi.fit(X, y).imputer_.rhat_.max() < 1.3
    assert mi.imputer_.traces_.shape == (2 * 20 * 10, 2)
    X["echo"] = X["marker"] + np.random.default_rng(0).normal(0, 0.1, len(X))
    with pytest.warns(ConvergenceWarning, match="'(echo|marker)', '(echo|marker)': R-hat"):
        mi.fit(X, y)


def test_a_time_of_zero_has_a_logarithm():
    X, y = numeric_cohort()
    y["time"][:3] = 0
    assert_array_equal(np.isfinite(Imputer(hazard="log_time").fit_transform(X, y)), True)


def outcome(y, **changes):
    return pd.DataFrame(y).assign(**changes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X, None), "requires y.*time= and event="),
        (lambda X, y: (X, y["time"]), "not a survival outcome.*structured array"),
        (lambda X, y: (X, y[1:]), "300 rows and y has 299"),
        (lambda X, y: (X, outcome(y, event=False)), "'event' has no events"),
        (lambda X, y: (X, outcome(y, event=y["event"] + 1)), "'event'.*0/1.*1, 2.*mean an event"),
        (lambda X, y: (X, outcome(y, time=y["time"] - 0.1)), "'time'.*negative.*rows"),
        (lambda X, y: (X, outcome(y, time=X["marker"] ** 2)), "'time'.*missing.*rows"),
        (lambda X, y: (X, outcome(y, time=np.inf)), "'time' has infinite"),
        (lambda X, y: (X.assign(age=np.inf), y), "'age' has infinite.*NaN"),
        (lambda X, y: (X.assign(age=np.nan), y), "'age' has no observed values.*Drop"),
    ],
)
def test_bad_data_is_refused_by_name(spoil, message):
    with pytest.raises(ValueError, match=message):
        Imputer().fit(*spoil(*cohort()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hazard": "weibull"}, "hazard must be one of"),
        ({"fill": "mean"}, "fill must be one of"),
        ({"max_iter": 0}, "max_iter"),
        ({"random_state": -1}, "random_state"),
        ({"time": "age"}, "both time= and event="),
        ({"strata": "centre"}, "strata names 'centre'"),
        ({"strata": "site"}, "'site'.*missing"),
        ({"kinds": {"age": "binary"}}, "'age' binary.*more than 2"),
        ({"kinds": {"site": "continuous"}}, "'site' continuous"),
        ({"kinds": {"site": "ordinal"}}, "text has no order"),
        ({"kinds": {"weight": "binary"}}, "kinds names 'weight'"),
        ({"predictors": {"marker": ["weight"]}}, "predictors names 'weight'"),
        ({"log_transform": ["site"]}, "log_transform names 'site'"),
    ],
)
def test_bad_parameters_are_refused_in_fit(options, message):
    imputer = Imputer(**options)
    with pytest.raises(ValueError, match=message):
        imputer.fit(*cohort())
