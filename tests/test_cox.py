import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.nonparametric import nelson_aalen_estimator
from statsmodels.duration.hazard_regression import PHReg

from skmi.analysis import Cox
from skmi.exceptions import ConvergenceWarning, DataWarning
from skmi.models._cox import _MANY_ROWS, PartialLikelihood, fit_cox
from skmi.models._nelson_aalen import nelson_aalen
from skmi.models._risk_sets import RiskSets
from tests.reference import read_data, read_reference
from tests.simulate import cohort, numeric_cohort, survival_y


@pytest.fixture
def tied():
    X, y = numeric_cohort(missing=0)
    return X, survival_y(y["event"], y["time"].round(1))


@pytest.mark.parametrize(
    ("key", "options"),
    [("efron", {}), ("breslow", {"ties": "breslow"}), ("efron_by_sex", {"strata": "sex"})],
)
def test_matches_r_on_lung(key, options):
    expected = read_reference()["lung_cox"][key]
    lung = read_data("lung").dropna().assign(dead=lambda d: d["status"] == 2)
    cox = Cox(list(expected["coef"]), time="time", event="dead", **options).fit(lung)
    summary = cox.summary()
    assert_allclose(summary["estimate"], list(expected["coef"].values()), rtol=0, atol=1e-8)
    assert_allclose(summary["std_error"], list(expected["std_error"].values()), rtol=0, atol=1e-8)
    assert cox.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-8)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("stratified", [False, True])
def test_matches_statsmodels(tied, ties, stratified):
    X, y = tied
    centre = np.arange(len(X)) % 3 * stratified
    theirs = PHReg(y["time"], X, y["event"], strata=centre, ties=ties).fit()
    ours = Cox(strata="centre", ties=ties).fit(X.assign(centre=centre), y)
    assert_allclose(ours.coef_, theirs.params, rtol=1e-6)
    assert_allclose(ours.covariance_, theirs.cov_params(), rtol=1e-6)
    assert ours.df_complete_ == y["event"].sum() - 3


@pytest.mark.parametrize("alpha", [0, 5.0])
def test_predicts_as_scikit_survival(tied, alpha):
    X, y = tied
    theirs = CoxPHSurvivalAnalysis(alpha=alpha, ties="efron", tol=1e-13).fit(X, y)
    ours = Cox(alpha=alpha).fit(X, y)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)
    assert_allclose(ours.unique_times_, theirs.unique_times_)
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        expected = getattr(theirs, method)(X, return_array=True)
        assert_allclose(getattr(ours, method)(X, return_array=True), expected, atol=1e-5)
        assert getattr(ours, method)(X[:1])[0](0.5) == pytest.approx(
            getattr(theirs, method)(X)[0](0.5)
        )


def test_concordance_is_scikit_survivals_with_ties_in_time_and_risk(tied):
    X, y = tied
    cox = Cox(["smoker"]).fit(X, y)
    expected = concordance_index_censored(y["event"], y["time"], cox.predict(X))[0]
    assert cox.score(X, y) == pytest.approx(expected)


def test_weights_count_as_repeated_rows(tied):
    X, y = tied
    counts = np.random.default_rng(0).integers(0, 3, len(X))
    rows = np.repeat(np.arange(len(X)), counts)
    weighted = Cox(ties="breslow").fit(X, y, sample_weight=counts)
    repeated = Cox(ties="breslow").fit(X.iloc[rows], y[rows])
    assert_allclose(weighted.covariance_, repeated.covariance_)
    assert_allclose(weighted.coef_, repeated.coef_)
    assert weighted.score(X, y, counts) == pytest.approx(repeated.score(X.iloc[rows], y[rows]))


def test_rows_of_zero_weight_are_absent_from_efrons_ties(tied):
    X, y = tied
    kept = np.arange(len(X)) % 3 > 0
    assert_allclose(Cox().fit(X, y, kept).coef_, Cox().fit(X[kept], y[kept]).coef_)


# The larger batch is summed term by term, and its single fits are not.
@pytest.mark.parametrize("n", [80, _MANY_ROWS // 4])
def test_a_batch_with_its_own_outcomes_strata_and_weights_equals_single_fits(n):
    rng = np.random.default_rng(0)
    design, time = rng.normal(size=(4, 2, n)), rng.integers(0, 9, (4, n)).astype(float)
    event, strata = rng.random((4, n)) < 0.6, rng.integers(0, 3, (4, n))
    weights = rng.integers(0, 3, (4, n)).astype(float)

    def fit(k):
        sets = RiskSets(time[k], event[k], strata[k])
        return fit_cox(sets.sort(design[k]), PartialLikelihood(sets, sets.sort(weights[k])))

    singles = [fit(slice(k, k + 1)) for k in range(4)]
    assert_allclose(fit(slice(4)).coef, [one.coef[0] for one in singles])
    assert_allclose(fit(slice(4)).covariance, [one.covariance[0] for one in singles])


def test_nelson_aalen_is_scikit_survivals_within_each_stratum(tied):
    y = tied[1]
    strata = np.arange(len(y)) % 2
    ours = nelson_aalen(RiskSets(y["time"][None], y["event"][None], strata[None]))[0]
    for rows in (strata == 0, strata == 1):
        times, hazard = nelson_aalen_estimator(y["event"][rows], y["time"][rows])
        assert_allclose(ours[rows], hazard[np.searchsorted(times, y["time"][rows])], atol=1e-12)


def test_each_stratum_predicts_from_its_own_baseline(tied):
    X, y = tied
    cox = Cox(["marker"], strata="smoker").fit(X, y)
    for rows in (X["smoker"] == 0, X["smoker"] == 1):
        hazards = cox.predict_cumulative_hazard_function(X[rows])
        # Breslow's estimator makes the expected events equal the observed ones.
        expected = sum(hazard(time) for hazard, time in zip(hazards, y["time"][rows]))
        assert expected == pytest.approx(y["event"][rows].sum())


def test_levels_are_named_terms():
    X, y = cohort(missing=0)
    cox = Cox(["age", "site"]).fit(X, y)
    dummies = pd.get_dummies(X[["age", "site"]], drop_first=True, dtype=float)
    assert cox.terms_ == ["age", "site[liver]", "site[lung]"]
    assert_allclose(cox.coef_, Cox().fit(dummies, y).coef_)


def test_collinear_and_constant_terms_are_dropped_by_name(tied):
    X, y = tied
    with pytest.warns(DataWarning, match="'months', 'one'"):
        cox = Cox().fit(X.assign(months=12 * X["age"], one=0.1), y)
    assert cox.dropped_terms_ == ["months", "one"]
    assert_allclose(cox.coef_, Cox().fit(X, y).coef_)


def test_an_infinite_coefficient_is_named_and_a_ridge_mends_it(tied):
    X, y = tied
    X = X.assign(spared=(~y["event"]) & (np.arange(len(X)) % 2 == 0))
    with pytest.warns(ConvergenceWarning, match="of 'spared' may be infinite"):
        assert Cox().fit(X, y).summary().loc["spared", "std_error"] > 100
    assert -10 < Cox(alpha={"spared": 1}).fit(X, y).coef_[-1] < 0


def test_step_halving_reaches_the_maximum_past_an_outlier():
    rng = np.random.default_rng(1)
    x = rng.lognormal(0, 2.5, 200)
    y = survival_y(np.ones(200, bool), rng.exponential(1 / (1 + x)))
    theirs = CoxPHSurvivalAnalysis(tol=1e-14).fit(x[:, None], y)
    assert_allclose(Cox().fit(x[:, None], y).coef_, theirs.coef_, rtol=1e-5)


def test_missing_covariates_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"'marker' has missing values.*rows \d.*Impute it first"):
        Cox().fit(*cohort())


def test_a_category_of_one_level_is_dropped_by_name():
    X, y = numeric_cohort(missing=0)
    with pytest.warns(DataWarning, match="dropped the terms 'sex'"):
        fit = Cox().fit(X.assign(sex="F"), y)
    assert fit.dropped_terms_ == ["sex"]
    assert_allclose(fit.predict(X.assign(sex="F")), Cox().fit(X, y).predict(X))
