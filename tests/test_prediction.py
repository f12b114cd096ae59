import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import is_classifier, is_regressor
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sksurv import metrics
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis, IPCRidge

from skmi import GammaImputer, MultipleImputer
from skmi import NelsonAalenCovariateImputer as Imputer
from skmi.analysis import Cox
from skmi.exceptions import DataWarning
from tests.cases import survival_table
from tests.simulate import cohort, numeric_cohort

X, Y = numeric_cohort(200)
NEW, NEW_Y = numeric_cohort(60, seed=1)
SURVIVAL_MODELS = [
    Cox(),
    make_pipeline(StandardScaler(), Cox()),
    make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()),
    CoxnetSurvivalAnalysis(alphas=[0.01], fit_baseline_model=True),
    RandomSurvivalForest(3, min_samples_leaf=20),
    GradientBoostingSurvivalAnalysis(n_estimators=5),
]


def model(estimator, hazard="nelson_aalen"):
    return MultipleImputer(Imputer(hazard=hazard), estimator, n_imputations=3, random_state=0)


def each(mi, method, **options):
    pairs = zip(mi.estimators_, mi.draw(NEW))
    return np.array([getattr(fitted, method)(table, **options) for fitted, table in pairs])


@pytest.mark.parametrize("estimator", SURVIVAL_MODELS, ids=lambda e: str(e)[:25])
def test_survival_predictions_are_the_means_and_spreads_of_the_m_models(estimator):
    mi = model(estimator).fit(X, Y)
    risks = each(mi, "predict")
    assert_allclose(
        mi.predict(NEW, return_std=True), [risks.mean(0), risks.std(0, ddof=1)], atol=1e-12
    )
    expected = metrics.concordance_index_censored(NEW_Y["event"], NEW_Y["time"], risks.mean(0))
    assert mi.score(NEW, NEW_Y) == pytest.approx(expected[0])
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        curves = each(mi, method, return_array=True)
        mean, spread = getattr(mi, method)(NEW, return_array=True, return_std=True)
        assert_allclose([mean, spread], [curves.mean(0), curves.std(0, ddof=1)], atol=1e-12)
        assert_allclose(getattr(mi, method)(NEW)[3](mi.unique_times_), mean[3])


def test_incomplete_rows_have_the_wider_spread():
    spread = model(Cox()).set_params(n_imputations=20).fit(X, Y).predict(NEW, return_std=True)[1]
    assert spread[NEW["marker"].isna()].mean() > spread[NEW.notna().all(axis=1)].mean()


def test_an_estimator_with_its_own_score_keeps_it_and_its_curves():
    scorer = metrics.as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis(), tau=0.8)
    wrapped, plain = (model(e).fit(X, Y) for e in (scorer, CoxPHSurvivalAnalysis()))
    assert_allclose(*(mi.predict_survival_function(NEW, True) for mi in (wrapped, plain)))
    assert wrapped.score(NEW, NEW_Y) == pytest.approx(each(wrapped, "score", y=NEW_Y).mean())


def test_a_model_that_predicts_times_is_scored_the_right_way_round():
    assert model(IPCRidge()).fit(X, Y).score(X, Y) > 0.55


def test_classes_come_from_the_averaged_probabilities():
    labels = np.array(["early", "middle", "late"])[np.digitize(Y["time"], [0.2, 0.8])]
    mi = model(LogisticRegression(solver="newton-cholesky"), "none").fit(X, labels)
    probabilities = each(mi, "predict_proba").mean(axis=0)
    assert is_classifier(mi) and list(mi.classes_) == ["early", "late", "middle"]
    assert_allclose(mi.predict_proba(NEW), probabilities)
    assert_array_equal(mi.predict(NEW), mi.classes_[probabilities.argmax(axis=1)])
    assert mi.score(X, labels) == np.mean(mi.predict(X) == labels)


def test_a_classifier_without_probabilities_uses_its_decision_function():
    mi = model(LinearSVC(), "none").fit(X, Y["event"])
    assert_array_equal(mi.predict(NEW), each(mi, "decision_function").mean(axis=0) > 0)


def test_methods_are_present_only_where_the_estimator_has_them():
    regressor = model(LinearRegression(), "none")
    assert is_regressor(regressor) and hasattr(regressor, "predict")
    assert not hasattr(regressor, "predict_proba") and not hasattr(model(None), "predict")
    assert not hasattr(regressor, "predict_survival_function")


@pytest.mark.parametrize(
    "scorer",
    [
        lambda mi: metrics.as_concordance_index_ipcw_scorer(mi, tau=0.8),
        lambda mi: metrics.as_cumulative_dynamic_auc_scorer(mi, times=[0.2, 0.5]),
        lambda mi: metrics.as_integrated_brier_score_scorer(mi, times=[0.2, 0.5]),
    ],
    ids=["ipcw", "auc", "brier"],
)
def test_scikit_survivals_scorers_prefer_the_model_that_is_not_shrunk_to_nothing(scorer):
    # IPCW needs every test time within the training follow-up.
    y = Y.copy()
    y["event"], y["time"] = Y["event"] & (Y["time"] < 1), Y["time"].clip(max=1)
    grid = {"estimator__estimator__alpha": [0, {"marker": 1e6, "age": 1e9}]}
    search = GridSearchCV(scorer(model(Cox())), grid, cv=2, error_score="raise").fit(X, y)
    assert search.best_index_ == 0


def test_the_designs_grid_search_tunes_the_imputer():
    mi = model(make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()))
    grid = {"imputer__hazard": ["nelson_aalen", "cox", "compatible"]}
    search = GridSearchCV(mi, grid, cv=2, error_score="raise").fit(X, Y)
    assert search.best_score_ > 0.6 and search.predict(NEW).shape == (len(NEW),)


def test_the_imputer_alone_is_a_step_of_a_tuned_pipeline():
    pipeline = make_pipeline(Imputer(random_state=0), Cox())
    grid = {"nelsonaalencovariateimputer__interactions": [False, True]}
    assert GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*cohort()).best_score_ > 0.6


def test_permutation_importance_ranks_noise_last():
    noisy = X.assign(noise=np.random.default_rng(1).normal(size=len(X)))
    result = permutation_importance(
        model(Cox()).fit(noisy, Y), noisy, Y, n_repeats=2, random_state=0
    )
    assert noisy.columns[result.importances_mean.argmin()] == "noise"


def test_a_test_folds_outcomes_and_other_rows_cannot_change_a_prediction():
    def first_row(X, y):
        return cross_val_predict(model(Cox()), X, y, cv=KFold(2))[row]

    row = np.flatnonzero(X["marker"].isna())[0]
    others = np.setdiff1d(np.arange(100), [row])
    spoiled_y, spoiled_X = Y.copy(), X.copy()
    spoiled_y[:100] = Y[:100][::-1]
    spoiled_X.iloc[others, 1] += 50
    assert first_row(spoiled_X, spoiled_y) == pytest.approx(first_row(X, Y), rel=1e-12)


def test_an_outcome_in_x_cannot_change_a_prediction_and_need_not_be_there():
    names = {"time": "time", "event": "event"}
    mi = model(Cox(**names)).set_params(imputer=Imputer(**names)).fit(X.join(pd.DataFrame(Y)))
    known = NEW.join(pd.DataFrame(NEW_Y))
    for new in (known, known.assign(time=np.nan, event=True)):
        assert_array_equal(mi.predict(new), mi.predict(NEW))
    assert mi.score(known) == model(Cox()).fit(X, Y).score(NEW, NEW_Y)


def test_a_pickled_model_predicts_identically_whether_or_not_it_has_predicted_before():
    mi = model(Cox()).fit(X, Y)
    before = pickle.dumps(mi)
    expected = mi.predict(NEW)
    for stored in (before, pickle.dumps(mi)):
        assert_array_equal(pickle.loads(stored).predict(NEW), expected)


def test_a_declared_level_that_a_fold_lacks_is_predicted_with_a_warning():
    X, y = cohort()
    X["site"] = pd.Categorical(X["site"], ["colon", "liver", "lung", "skin"])
    new = X[:1].assign(site=pd.Categorical(["skin"]), marker=np.nan)
    with pytest.warns(DataWarning, match="'site'.*no training row.*'skin'") as caught:
        assert np.isfinite(model(Cox()).fit(X, y).predict(new)).all()
    assert len(caught) == 1


def test_sample_weights_reach_fit_and_score_with_and_without_routing():
    weights, y = np.random.default_rng(0).uniform(0, 3, len(X)), Y["time"]
    train, test = np.arange(120), np.arange(120, 200)
    plain = model(LinearRegression(), "none").fit(X[:120], y[train], sample_weight=weights[train])
    by_hand = LinearRegression().fit(plain.draws_[1], y[train], weights[train])
    assert_allclose(plain.estimators_[1].coef_, by_hand.coef_)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = model(LinearRegression().set_fit_request(sample_weight="w"), "none")
        routed.set_score_request(sample_weight="w")
        scores = cross_validate(
            routed, X, y, cv=[(train, test)], params={"w": weights}, error_score="raise"
        )
    expected = r2_score(y[test], plain.predict(X[120:]), sample_weight=weights[test])
    assert scores["test_score"][0] == pytest.approx(expected)


def test_metadata_that_nothing_requested_is_refused():
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises(ValueError, match="set_fit_request"),
    ):
        model(Cox()).fit(X, Y, sample_weight=np.ones(len(X)))


def test_predicting_leaves_an_outcome_in_x_unimputed():
    names, table = {"time": "time", "event": "event"}, survival_table()
    mi = MultipleImputer(
        GammaImputer(gamma=0, cutoff="end", **names), Cox(["age"], **names), random_state=0
    )
    mi.fit(table.assign(end=1000.0))
    assert_array_equal(mi.predict(table), mi.predict(table.drop(columns=["time", "event"])))


@pytest.mark.parametrize("estimator", SURVIVAL_MODELS[:4], ids=lambda e: str(e)[:25])
def test_curves_at_chosen_times_are_those_of_the_whole_grid(estimator, monkeypatch):
    monkeypatch.setattr("skmi.multiple._curves._BLOCK_CELLS", 5000)
    mi = model(estimator).fit(X, Y)
    times = [1.0, mi.unique_times_[7], 0.5]
    for method in (mi.predict_survival_function, mi.predict_cumulative_hazard_function):
        expected = [function(times) for function in method(NEW)]
        assert_allclose(method(NEW, times=times, return_array=True), expected)
        assert_allclose([function(times) for function in method(NEW, times=times)], expected)
    with pytest.warns(DataWarning, match="later than the last training time"):
        mi.predict_survival_function(NEW, times=1826)


def test_curves_too_large_for_memory_are_refused_by_naming_times(monkeypatch):
    mi = model(Cox()).fit(X, Y)
    monkeypatch.setattr("skmi._limits._physical_memory", lambda: 1e5)
    for fitted in (mi, mi.estimators_[0]):
        with pytest.raises(ValueError, match=r"times=\[...\]"):
            fitted.predict_survival_function(NEW.dropna())
        assert len(fitted.predict_survival_function(NEW.dropna(), times=1)) == len(NEW.dropna())
