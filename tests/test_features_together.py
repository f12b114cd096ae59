"""Features that meet in one study: each pair gives the right result, or says what is wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import skmi
from skmi import ChainedImputer, GammaImputer, MultipleImputer, ReferenceBasedImputer
from skmi.analysis import (
    ANCOVA,
    MMRM,
    BackwardSelection,
    Cox,
    FineGray,
    Linear,
    Logistic,
    Subgroups,
)
from skmi.exceptions import DataWarning
from skmi.validation import optimism, performance

N = 120
NAMES = {"time": "time", "event": "event"}
ROLES = {"outcome": "score", "arm": "arm", "visit": "visit", "reference": "a"}


def cohort():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"])
    time = rng.exponential(np.exp(-full["a"] / 2))
    y = pd.DataFrame({"event": rng.random(N) < 0.7, "time": time})
    return full, full.assign(a=full["a"].mask(rng.random(N) < 0.15)), y


FULL, X, Y = cohort()
GROUPS = {"arm": np.tile(["a", "b"], N // 2), "sex": np.repeat(["f", "m"], N // 2)}


def trial():
    """Long data in which every fifth subject has no row for the last visit."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(GROUPS).rename_axis("id").reset_index()
    rows = rows.merge(pd.DataFrame({"visit": [1, 2]}), how="cross")
    rows["score"] = rng.normal(size=2 * N) + rng.normal(size=N).repeat(2) + (rows["arm"] == "b")
    return rows[(rows["visit"] == 1) | (rows["id"] % 5 > 0)].reset_index(drop=True)


def mi(estimator=None, imputer=None, **settings):
    imputer = imputer or ChainedImputer(max_iter=2, **{"models": "normal"} | settings)
    return MultipleImputer(imputer, estimator, n_imputations=2, random_state=0)


def measures(*args, **options):
    return performance(*args, thresholds=0.3, n_imputations=2, **options).summary()


def loaded(model, folder, times=None):
    model.export(folder / "model.json", times)
    return skmi.load(folder / "model.json")


def test_a_loaded_model_is_validated_for_its_own_event_class(tmp_path):
    state = pd.Categorical(np.where(Y["time"] < 0.4, "dead", "well"), ["well", "dead"])
    data = X.assign(state=state)
    model = mi(Logistic("state ~ a + b")).fit(data)
    expected, copy = measures(model, data), loaded(model, tmp_path)
    assert_allclose(measures(copy, data), expected)
    assert_allclose(measures(copy, X, data["state"]), expected)


@pytest.mark.parametrize(
    ("analysis", "event"),
    [
        (Cox(censored=1, **NAMES), 1 - Y["event"]),
        (FineGray(cause=2, censored=0, **NAMES), Y["event"] * (1 + np.arange(N) % 2)),
    ],
)
def test_a_loaded_model_reads_the_outcome_as_it_was_coded(analysis, event, tmp_path):
    data = X.assign(time=Y["time"], event=event)
    model = mi(analysis, censored=analysis.censored, **NAMES).fit(data)
    copy = loaded(model, tmp_path, 0.5)
    assert_allclose(measures(copy, data, horizon=0.5), measures(model, data, horizon=0.5))


def test_a_loaded_model_takes_a_cohort_with_a_dropped_column_and_without_a_kept_one(tmp_path):
    model = mi(BackwardSelection(Cox(), threshold=0.001, keep="a")).fit(X, Y)
    with pytest.warns(DataWarning, match="no value of 'a'"):
        assert len(measures(loaded(model, tmp_path, 0.5), X[["b"]], Y, horizon=0.5)) == 4


def test_export_names_no_site_unless_asked(tmp_path):
    model = mi(Cox(), cluster="site").fit(X.assign(site=np.tile(list("pqrs"), N // 4)), Y)
    with pytest.raises(ValueError, match=r"each value of 'site'.*clusters=True"):
        model.export(tmp_path / "model.json", 0.5)


def test_a_cohort_is_imputed_without_the_settings_that_it_cannot_meet():
    data = X.assign(total=X["a"] + X["b"], site=np.arange(N) % 6)
    model = mi(Cox(["total"]), cluster="site", passive={"total": "a + b"}).fit(data, Y)
    other = data.drop(columns=["site", "b"])
    assert measures(model, other, Y, horizon=0.5, missing="impute").notna().all(axis=None)


def test_a_cohorts_fills_suit_the_log_of_a_model_that_has_no_imputer():
    model = Cox(formula="np.log(a)").fit(np.exp(FULL), Y)
    options = {"horizon": 0.5, "missing": "impute", "random_state": 0}
    assert measures(model, np.exp(X), Y, **options).notna().all(axis=None)


@pytest.mark.parametrize(
    ("settings", "analysis", "message"),
    [
        ({"censored": 1}, Cox(["a"]), "takes the censored rows for events"),
        ({}, Cox(["a"], censored=1), "takes the censored rows for events"),
        ({}, Cox(["a"], entry="start"), "Give the imputer entry='start'"),
        ({"entry": "start"}, Cox(), "takes that column for a covariate"),
        ({"cluster": "site"}, Cox(), "'site' numbers the imputer's clusters"),
    ],
)
def test_an_imputer_and_an_analysis_that_disagree_are_named(settings, analysis, message):
    start = Y["time"].clip(upper=0.1) * np.random.default_rng(0).random(N)
    data, y = X.assign(start=start, site=np.arange(N) % 6), Y.astype({"event": int})
    model = mi(**settings).fit(data, y)
    with pytest.warns(DataWarning, match=message):
        model.pool(analysis)


def test_weights_are_not_lost_in_silence():
    weights = 1.0 + np.arange(N) % 3
    with pytest.raises(ValueError, match="'imputer__sample_weight': weights"):
        optimism(mi(Cox()).fit(X, Y, imputer__sample_weight=weights), X, Y)
    with pytest.warns(DataWarning, match="without the sample_weight"):
        mi(Cox()).fit(X, Y, sample_weight=weights).compare(Cox(), Cox(["a"]))


def test_subgroups_judge_each_imputer_of_a_pipeline_by_its_own_model():
    data, analysis = X.assign(**GROUPS), Subgroups(Cox(["arm", "a"]), "sex")
    first = ChainedImputer(max_iter=2, by="arm")
    aware = GammaImputer(covariates=["a"], strata=["arm", "sex"])
    mi(imputer=make_pipeline(first, aware)).fit(data, Y).pool(analysis)
    with pytest.warns(DataWarning, match=r"both columns as strata.$"):
        mi(imputer=make_pipeline(first, GammaImputer())).fit(data, Y).pool(analysis)


def test_intercurrent_events_are_routed_into_a_pipeline_that_adds_rows():
    data = trial()
    events = pd.DataFrame({"id": range(0, N, 5), "visit": 2, "strategy": "JR"})
    imputer = ReferenceBasedImputer(**ROLES, subject="id")
    steps = make_pipeline(ChainedImputer(), imputer)
    named = mi(imputer=steps).fit(data, imputer__referencebasedimputer__intercurrent=events)
    with config_context(enable_metadata_routing=True):
        imputer.set_fit_request(intercurrent=True)
        routed = mi(imputer=steps).fit(data, intercurrent=events)
    for analysis in (ANCOVA(**ROLES), MMRM(**ROLES, subject="id")):
        assert_allclose(routed.pool(analysis).summary(), named.pool(analysis).summary())
    assert routed.draws_[0].dtypes.equals(data.dtypes)
    missing = routed.describe()["missing"]
    assert missing["score"] == len(events) == missing.sum()


def test_one_patient_as_a_dict_is_told_what_to_pass():
    with pytest.raises(TypeError, match=r"DataFrame\(\[patient\]\)"):
        Cox().fit(FULL, Y).predict({"a": 0.0, "b": 1.0})


def test_resamples_share_the_whole_tables_knots_and_centres():
    def jackknife(formula, data):
        return skmi.jackknife(SimpleImputer(), Linear(formula), data).summary().to_numpy()

    data = FULL[:12].assign(c=np.arange(12.0))
    by_hand = data.assign(b=data["b"] - data["b"].mean())
    assert_allclose(jackknife("a ~ center(b) * c", data), jackknife("a ~ b * c", by_hand))


def test_resampling_keeps_clusters_whole_and_refuses_a_selection():
    data = FULL.assign(site=np.arange(N) % 5)
    result = skmi.jackknife(SimpleImputer(), Linear("a ~ b", cluster="site"), data)
    assert "over 5 subjects" in repr(result)
    with pytest.raises(TypeError, match="BackwardSelection keeps other terms"):
        skmi.bootstrap(ChainedImputer(), BackwardSelection(Cox()), X, Y)
