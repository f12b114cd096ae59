"""Pooling the fits of other libraries, checked against the covariances that statsmodels gives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

import skmi
from skmi import MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox
from skmi.exceptions import ConvergenceWarning, PenalizedFitWarning
from skmi.pooling import rubin
from tests.simulate import numeric_cohort

X, Y = numeric_cohort()
UNPENALIZED = {"C": np.inf, "solver": "newton-cholesky", "tol": 1e-12}


def fitted(y, estimator=None, **params):
    imputer = NelsonAalenCovariateImputer(hazard="none")
    return MultipleImputer(imputer, estimator, n_imputations=4, random_state=0).fit(X, y, **params)


def assert_same(ours, theirs):
    assert_allclose(ours.summary(), theirs.summary(), rtol=1e-4)
    assert_allclose(ours.covariance, theirs.covariance, rtol=1e-4, atol=1e-15)


def test_statsmodels_fits_pool_by_name_with_their_residual_df():
    mi = fitted(Y["time"])
    fits = [smf.ols("age ~ marker", table).fit() for table in mi.draws_]
    by_hand = rubin([f.params for f in fits], [f.cov_params() for f in fits], df_complete=298)
    pooled = mi.pool(lambda X, y: smf.ols("age ~ marker", X).fit())
    assert pooled.terms == ["Intercept", "marker"]
    assert_same(pooled, by_hand)


def test_linear_regression_with_weights_is_wls():
    weights = np.random.default_rng(0).uniform(1, 3, len(X))
    mi = fitted(Y["time"], LinearRegression(), sample_weight=weights)
    assert mi.pool().terms == ["intercept", *X.columns]
    assert_same(mi.pool(), mi.pool(lambda X, y: sm.WLS(y, sm.add_constant(X), weights).fit()))


def test_logistic_regression_is_a_glm():
    mi = fitted(Y["event"], LogisticRegression(**UNPENALIZED))
    glm = mi.pool(lambda X, y: sm.GLM(y, sm.add_constant(X), sm.families.Binomial()).fit())
    assert_same(mi.pool(), glm)


def test_several_classes_are_pooled_against_the_first():
    mi = fitted(np.digitize(Y["time"], [0.2, 0.8]), LogisticRegression(**UNPENALIZED))
    assert mi.pool().terms[3:5] == ["smoker[1]", "intercept[2]"]
    assert_same(mi.pool(), mi.pool(lambda X, y: sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)))


def test_every_cox_model_pools_alike_with_events_minus_terms_as_df():
    mi = fitted(Y, CoxPHSurvivalAnalysis(tol=1e-13))
    ours = mi.pool(Cox(), df_complete=Y["event"].sum() - 3)
    assert_same(mi.pool(), ours)
    assert_same(mi.pool(lambda X, y: sm.PHReg(y["time"], X, y["event"]).fit()), ours)
    assert_same(mi.pool(lambda X, y: Cox().fit(X, y)), ours)


def test_lifelines_cox_pools_as_ours():
    lifelines = pytest.importorskip("lifelines", reason="lifelines needs pandas 2")

    def analysis(X, y):
        return lifelines.CoxPHFitter().fit(X.join(pd.DataFrame(y)), "time", "event")

    assert_same(fitted(Y).pool(analysis), fitted(Y).pool(Cox()))


def test_a_model_ending_a_pipeline_pools_on_its_own_terms():
    mi = fitted(Y["time"], make_pipeline(StandardScaler(), LinearRegression()))

    def analysis(X, y):
        return sm.OLS(y, sm.add_constant((X - X.mean()) / X.std(ddof=0))).fit()

    assert mi.pool().terms == ["intercept", *X.columns]
    assert_same(mi.pool(), mi.pool(analysis))


def test_a_function_may_return_numbers_whose_df_are_unknown():
    mi = fitted(None)
    pooled = mi.pool(lambda X, y: (X["marker"].mean(), X["marker"].sem() ** 2)).summary()
    assert pooled["df"].item() == pytest.approx(3 * (1 + 1 / pooled["riv"].item()) ** 2)


@pytest.mark.parametrize(
    ("model", "y"),
    [(LogisticRegression(), Y["event"]), (Ridge(), Y["time"]), (CoxPHSurvivalAnalysis(1.0), Y)],
)
def test_a_penalised_fit_warns_once(model, y):
    with pytest.warns(PenalizedFitWarning, match="for inference") as caught:
        fitted(y, model).pool()
    assert len(caught) == 1


def test_a_model_without_coefficients_is_refused_and_still_predicts():
    mi = fitted(Y["time"], RandomForestRegressor(3))
    with pytest.raises(TypeError, match=r"no coefficients.*predictions still pool"):
        mi.pool()
    assert mi.predict(X).shape == (len(X),)


def test_terms_that_change_between_imputations_are_refused():
    with pytest.raises(ValueError, match="imputation 2 differ"):
        fitted(None).pool(lambda X, y: (pd.Series({f"{X['marker'].sum()}": 1.0}), [1.0]))


@pytest.mark.parametrize("scales", [(1e12, 1), (1, 1e-9)])
@pytest.mark.parametrize("model", [LinearRegression(), LogisticRegression(C=np.inf)])
def test_a_fit_that_lost_a_column_to_its_scale_warns(model, scales):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    y = (X.sum(axis=1) + rng.normal(size=300) > 0).astype(int)
    X[:9, 0] = np.nan
    imputer = skmi.MonotoneBlockImputer()
    mi = skmi.MultipleImputer(imputer, n_imputations=2, random_state=0).fit(X * scales, y)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        mi.pool(model)


def test_the_complete_data_df_are_the_smallest_of_any_table():
    mi, rows = fitted(None), iter([50, 12, 90, 300])
    pooled = mi.pool(lambda X, y: smf.ols("age ~ 1", X.assign(age=X.index % 2)[: next(rows)]).fit())
    assert pooled.summary()["df"].item() == pytest.approx(11 * 12 / 14)


def test_rows_of_weight_zero_are_no_degrees_of_freedom():
    weights = 1.0 * (np.arange(len(X)) < 30)
    mi = fitted(Y["time"], LinearRegression(), sample_weight=weights)
    assert_same(mi.pool(), mi.pool(lambda X, y: sm.OLS(y[:30], sm.add_constant(X)[:30]).fit()))
