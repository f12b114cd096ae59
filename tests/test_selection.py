import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from skmi import ChainedImputer, Draws, GammaImputer, MultipleImputer
from skmi.analysis import BackwardSelection, Cox, FineGray, Linear, Logistic, Poisson, Stacked
from skmi.exceptions import DataWarning
from tests.reference import read_data, read_reference
from tests.simulate import cohort, numeric_cohort

X, Y = cohort(300)
NUMERIC = X[["age", "marker", "smoker"]].assign(noise=np.random.default_rng(1).normal(size=300))
FULL, FULL_Y = numeric_cohort(200, missing=0)


def mi(estimator, m=3):
    return MultipleImputer(ChainedImputer(max_iter=3), estimator, n_imputations=m, random_state=0)


@pytest.mark.parametrize("kind", ["cox", "logistic"])
def test_selection_is_mices(kind):
    r = read_reference("cohorts")["pbc_draws_backward"][kind]
    draws, names = Draws.from_long(read_data("pbc_draws")), list(r["steps"][0]["all_p_values"])
    analysis = Cox(names, time="time", event="event")
    model = BackwardSelection(analysis if kind == "cox" else Logistic(f"event ~ {'+'.join(names)}"))
    fitted = model._fit_each(draws._tables)[0]
    assert fitted.selected_ == r["kept"]
    assert fitted.steps_["term"].tolist() == [step["removed"] for step in r["steps"]]
    assert_allclose(fitted.steps_["p_value"], [step["p_value"] for step in r["steps"]], rtol=1e-6)
    expected = [[term["estimate"], term["std_error"]] for term in r["final"]["terms"].values()]
    assert_allclose(draws.pool(model).summary()[["estimate", "std_error"]], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The imputer filled .* knowing nothing")
def test_factors_and_splines_go_whole_and_products_go_first():
    cox = Cox(formula="marker + cr(age, df=3) + site * smoker + stage")
    model = mi(BackwardSelection(cox, threshold=0, keep="marker")).fit(X, Y)
    order = model.estimators_[0].steps_["term"].tolist()
    assert sorted(order) == ["cr(age, df=3)", "site", "site:smoker", "smoker", "stage"]
    assert order.index("site:smoker") < min(order.index("site"), order.index("smoker"))
    full = model.pool(cox)
    own = [term for term in full.terms if term.startswith(order[0].split(":")[0])]
    own = [term for term in own if (":" in term) == (":" in order[0])]
    assert model.estimators_[0].steps_["p_value"][0] == pytest.approx(full.wald_test(own).p_value)
    kept = BackwardSelection(cox, threshold=0, keep=["smoker : site", "age"])
    assert model.pool(kept).terms == [t for t in full.terms if t[:5] not in ("marke", "stage")]


@pytest.mark.parametrize(
    ("analysis", "y"),
    [
        (Cox(), Y),
        (FineGray(), Y),
        (Linear(), np.log(Y["time"])),
        (Logistic(), Y["event"]),
        (Poisson(), np.random.default_rng(0).poisson(np.exp(X["age"] / 60))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_selected_model_predicts_as_its_analysis_without_the_dropped_columns(
    analysis, y, monkeypatch
):
    monkeypatch.setattr("skmi._parallel._CHUNK_CELLS", 1500)  # One table a chunk.
    model = mi(BackwardSelection(analysis, threshold=0.01)).fit(NUMERIC, y)
    model = pickle.loads(pickle.dumps(model))
    kept = model.estimators_[0].selected_
    assert "noise" not in kept and all(e.selected_ == kept for e in model.estimators_)
    plain = mi(type(analysis)(formula=" + ".join(kept))).fit(NUMERIC, y)
    assert is_classifier(model) == is_classifier(analysis)
    assert_allclose(model.pool().summary(), plain.pool().summary())
    assert model.score(NUMERIC, y) == pytest.approx(plain.score(NUMERIC, y))
    rows = NUMERIC.dropna()[:20]
    for fitted, expected in [(model, plain), (model.estimators_[1], plain.estimators_[1])]:
        assert_allclose(fitted.predict(rows[kept]), expected.predict(rows))


def test_selection_of_nothing():
    noise = NUMERIC[["noise"]]
    assert BackwardSelection(Logistic(), threshold=0).fit(noise, Y["event"]).terms_ == ["Intercept"]
    with pytest.warns(DataWarning, match="keeps the last, 'noise'"):
        assert BackwardSelection(Cox(), threshold=0).fit(noise, Y).selected_ == ["noise"]


def test_a_penalty_by_column_outlives_the_column():
    model = BackwardSelection(Cox(alpha={"age": 1, "marker": 2}), threshold=0, keep="marker")
    assert_allclose(model.fit(FULL, FULL_Y).coef_, Cox("marker", alpha=2).fit(FULL, FULL_Y).coef_)
    assert model.analysis.alpha == {"age": 1, "marker": 2}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BackwardSelection(Cox(), keep="sex"), "keep names 'sex'"),
        (BackwardSelection(Cox(), threshold=5), "threshold"),
        (BackwardSelection(CoxPHSurvivalAnalysis()), "instance of Cox"),
        (BackwardSelection(Cox), "instance of Cox"),
        (make_pipeline(StandardScaler(), Stacked(Cox())), "all the tables"),
    ],
)
def test_refusals(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mi(model).fit(NUMERIC, Y)


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (CoxnetSurvivalAnalysis(alphas=[0.05], l1_ratio=1, tol=1e-12), FULL_Y),
        (CoxPHSurvivalAnalysis(alpha=20), FULL_Y),
        (Cox(alpha=20, ties="breslow"), FULL_Y),
        (Ridge(alpha=50), FULL_Y["time"]),
        (LogisticRegression(C=0.05, solver="newton-cholesky"), pd.Series(FULL_Y["event"])),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_penalty_is_as_strong_on_stacked_copies_as_on_one_table(estimator, y):
    pipeline = make_pipeline(StandardScaler(), estimator)
    stacked = mi(Stacked(pipeline), 4).fit(FULL, y)
    assert_allclose(
        stacked.estimators_[0].estimator_[-1].coef_, pipeline.fit(FULL, y)[-1].coef_, atol=1e-5
    )
    assert stacked.score(FULL, y) == pytest.approx(pipeline.score(FULL, y))


def test_stacked_coxnet_is_tuned_inside_or_outside():
    lasso = CoxnetSurvivalAnalysis(l1_ratio=1, fit_baseline_model=True)
    grid = [[0.03], [0.25]]
    outer = GridSearchCV(mi(Stacked(lasso)), {"estimator__estimator__alphas": grid}, cv=2)
    inner = mi(Stacked(GridSearchCV(lasso, {"alphas": grid}, cv=2))).fit(pl.from_pandas(NUMERIC), Y)
    best = outer.fit(NUMERIC, Y).best_estimator_
    search = pickle.loads(pickle.dumps(inner)).estimators_[0].estimator_
    assert outer.best_index_ == search.best_index_ == 0 and search.cv == 2
    by_hand = lasso.set_params(alphas=[0.03]).fit(pd.concat(best.draws_), np.tile(Y, 3))
    assert_allclose(best.estimators_[2].estimator_.coef_, by_hand.coef_)
    curves = (m.predict_survival_function(NUMERIC[:9], True, times=1) for m in (best, inner))
    assert_allclose(*curves)
    with pytest.raises(TypeError, match="Stacked"):
        best.pool()
    with pytest.raises(TypeError, match="Stacked"):
        best.predict_risk(NUMERIC, 1)


def test_stacked_takes_weights_and_imputed_times_and_warns_without_weights():
    weights = np.arange(300) % 3
    model = mi(Stacked(Ridge())).fit(NUMERIC, Y["time"], sample_weight=weights)
    by_hand = Ridge().fit(pd.concat(model.draws_), np.tile(Y["time"], 3), np.tile(weights, 3) / 3)
    assert_allclose(model.estimators_[0].estimator_.coef_, by_hand.coef_)
    model = mi(Stacked(Cox())).set_params(imputer=GammaImputer(gamma=1)).fit(FULL, FULL_Y)
    by_hand = Cox(robust=True).fit(
        pd.concat(model.draws_), np.concatenate(model.draws_.outcomes), np.full(600, 1 / 3)
    )
    assert_allclose(model.estimators_[0].estimator_.coef_, by_hand.coef_)
    with pytest.warns(DataWarning, match="KNeighborsClassifier takes no sample_weight"):
        mi(Stacked(KNeighborsClassifier())).fit(NUMERIC, Y["event"])
