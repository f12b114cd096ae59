"""What both imputers of event times must do: exact values, both forms of outcome, pipelines."""

import io
import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skmi import (
    Draws,
    GammaImputer,
    MultipleImputer,
    NelsonAalenCovariateImputer,
    RiskScoreKMImputer,
    _parallel,
)
from skmi.analysis import Cox, LogRank
from skmi.exceptions import OutcomeNotPassedWarning
from tests.event_times import OUTCOME, impute, panel_of, split_outcome, trial
from tests.simulate import allow_negative_fills
from tests.test_estimator_checks import as_survival

COVARIATES = ["z1", "z2", "z3", "z4", "z5", "arm"]


@pytest.fixture(params=["risk_score", "gamma"])
def make(request):
    if request.param == "gamma":
        return partial(GammaImputer, gamma=0.3, random_state=0)
    return partial(RiskScoreKMImputer, arm="arm", random_state=0)


def assert_exact(data, table, limit):
    """Each time is the subject's own, a later subject's, or the ``limit`` without an event."""
    time, own, observed = table["time"], data["time"], data["event"] == 1
    assert table.dtypes.equals(data.dtypes)
    assert_frame_equal(table[observed], data[observed], check_exact=True)
    assert ((own <= time) & (time <= limit)).all()
    assert (time.isin(own) | ((time == limit) & (table["event"] == 0))).all()
    assert (time > own)[~observed & (table["event"] == 1)].all()
    assert (time == limit).any() and table["event"].sum() > observed.sum()


def durations(days, unit):
    return pd.to_timedelta((days * 86400e9).astype("int64"), unit="ns").dt.as_unit(unit)


@pytest.mark.parametrize("in_y", [False, True])
@pytest.mark.parametrize(
    "kind", ["float32", "Float32", "int16", "Int64", "ns", "us", "s", "days", "arrow"]
)
def test_times_come_back_exactly(make, kind, in_y):
    data = trial()
    time, end = data["time"] * 100, data["end"] * 100 + 1
    if kind.endswith("32"):
        time, limit = time.astype(kind), end.astype("float32")
        limit = limit.mask(limit > end, np.nextafter(limit, np.float32(0)))
    elif "nt" in kind:
        time, limit = np.ceil(time).astype(kind), np.floor(end)
    elif kind == "days":
        time, end = durations(np.ceil(time), "s"), durations(end, "ns")
        limit = end.dt.floor("s")
    elif kind == "arrow":
        time, end = (durations(t, "ms").astype("duration[ms][pyarrow]") for t in (time, end))
        limit = end
    else:
        time, end = durations(time, kind), durations(end, kind)
        limit = end
    data = data.assign(time=time, end=end)
    if in_y:
        X, y = data.drop(columns=["time", "event"]), data[["event", "time"]]
        tables = [data.assign(**y) for y in impute(make(cutoff="end"), X, y, m=2).draws_.outcomes]
    else:
        tables = impute(make(cutoff="end", **OUTCOME), data, m=2).draws_
    for table in tables:
        assert_exact(data, table, limit)


@pytest.mark.filterwarnings("ignore:.*exactly on the cut-off")
def test_times_that_differ_by_rounding_are_ties_and_keep_their_bits(make):
    clean = trial().assign(time=lambda d: np.ceil(d["time"] * 5) / 10)
    clean["end"] = clean["time"] + np.arange(160) % 5 / 10
    jitter = 1 + np.arange(160) % 3 * 2e-16
    data = clean.assign(time=clean["time"] * jitter)
    imputer = make(cutoff="end", **OUTCOME)
    table, expected = imputer.fit_transform(data), imputer.fit_transform(clean)
    assert_frame_equal(table, expected, rtol=1e-12)
    assert_exact(data, table, np.maximum(data["end"], data["time"]))


@pytest.mark.filterwarnings("ignore:.*exactly on the cut-off")
def test_an_infinite_cutoff_is_none_and_one_time_can_serve_all(make):
    data = trial().assign(end=np.inf)
    expected = make(**OUTCOME).fit_transform(data.drop(columns="end"))
    assert_frame_equal(
        make(cutoff="end", **OUTCOME).fit_transform(data), expected.assign(end=np.inf)
    )
    assert_frame_equal(make(cutoff=np.inf, **OUTCOME).fit_transform(data.iloc[:, :-1]), expected)
    short = data.assign(time=data["time"].clip(upper=2), end=2)
    by_column = make(cutoff="end", **OUTCOME).fit_transform(short).iloc[:, :-1]
    assert_frame_equal(make(cutoff=2, **OUTCOME).fit_transform(short.iloc[:, :-1]), by_column)


@pytest.mark.parametrize("dtype", [bool, "boolean", float, "category", "text"])
def test_events_keep_their_spelling(make, dtype):
    def respell(table):
        words = table["event"].map({0: "FALSE", 1: "TRUE"})
        return table.assign(event=words if dtype == "text" else table["event"].astype(dtype))

    imputer, data = make(cutoff="end", **OUTCOME), trial()
    expected = respell(imputer.fit_transform(data))
    assert_frame_equal(imputer.fit_transform(respell(data)), expected)
    censored = data["event"] == 0
    assert_frame_equal(imputer.transform(respell(data)[censored]), expected[censored])


def test_only_flagged_subjects_change(make):
    data = trial().assign(flag=lambda d: d["z1"].map({0: "N", 1: "Y"}).mask(d["event"] == 1))
    imputer = make(cutoff="end", to_impute="flag", **OUTCOME)
    table, flagged = imputer.fit_transform(data), data["flag"] == "Y"
    assert_frame_equal(table[~flagged], data[~flagged])
    assert imputer.n_imputed_ == flagged.sum() and (table["time"] > data["time"]).any()
    assert_frame_equal(imputer.fit_transform(data.assign(flag=False)), data.assign(flag=False))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(end=d["end"].mask(d.index == 3, 0)), "'end' is before .*row 3"),
        (lambda d: d.assign(end=np.nan), "'end' .* has missing values"),
        (lambda d: d.assign(end=pd.Timestamp("2020")), "'end' .* holds dates"),
        (lambda d: d.drop(columns="end"), "names 'end'"),
        (lambda d: d.assign(z2=d["z2"].mask(d.index == 3)), "'z2' has missing .*Impute it first"),
    ],
)
def test_bad_tables_are_refused(make, change, message):
    with pytest.raises(ValueError, match=message):
        make(cutoff="end", **OUTCOME).fit(change(trial()))


def test_transform_repeats_fit_transform_and_completes_new_rows_one_by_one(make):
    data, new = trial(), trial(60, seed=1)
    imputer = make(cutoff="end", **OUTCOME)
    assert_frame_equal(imputer.fit_transform(data), imputer.transform(data))
    table = imputer.transform(new)
    assert table["event"].sum() > new["event"].sum() and (table["time"] >= new["time"]).all()
    assert_frame_equal(imputer.transform(new[::-7]), table[::-7])
    assert_frame_equal(imputer.transform(new[COVARIATES]), new[COVARIATES])
    copies = new[new["event"] == 0].nsmallest(1, "time").iloc[[0] * 30]
    assert imputer.transform(copies)["time"].nunique() > 1


def test_both_forms_of_the_outcome_give_the_same_draws(make):
    data = trial()
    X, y = split_outcome(data)
    in_x, in_y = impute(make(cutoff="end", **OUTCOME), data), impute(make(cutoff="end"), X, y)
    for table, rest, outcome in zip(in_x.draws_, in_y.draws_, in_y.draws_.outcomes):
        assert_frame_equal(rest, data[COVARIATES])
        assert_array_equal(outcome, split_outcome(table)[1], strict=True)
    expected = in_x.pool(Cox(COVARIATES, **OUTCOME)).estimate
    assert_allclose(in_y.pool(CoxPHSurvivalAnalysis(ties="efron")).estimate, expected, atol=1e-6)


def test_a_plain_pipeline_passes_columns_on_and_warns_that_it_cannot_pass_y(make):
    data = trial()
    imputer, cox = make(cutoff="end", **OUTCOME), Cox(COVARIATES, **OUTCOME)
    expected = cox.fit(imputer.fit_transform(data)).predict(data)
    assert_allclose(make_pipeline(imputer, cox).fit(data).predict(data[COVARIATES]), expected)
    with pytest.warns(OutcomeNotPassedWarning, match="MultipleImputer"):
        model = make_pipeline(make(cutoff="end"), Cox()).fit(*split_outcome(data))
    assert model[-1].terms_ == COVARIATES == model[0].get_feature_names_out().tolist()


def incomplete_trial():
    data = trial()
    flags = {"flag": data["event"] == 0, "end": data["end"].mask(data["z1"] == 1, np.inf)}
    return data.assign(z2=data["z2"].mask(data.index % 4 == 0), **flags)


@pytest.mark.parametrize("first", [NelsonAalenCovariateImputer(), SimpleImputer()], ids=str)
@allow_negative_fills
def test_covariates_then_event_times_are_one_imputer(make, first):
    X, y = split_outcome(incomplete_trial())
    steps = make_pipeline(first, make(cutoff="end", to_impute="flag"))
    mi = MultipleImputer(steps, CoxPHSurvivalAnalysis(), n_imputations=3, random_state=0).fit(X, y)
    for table, outcome, model in zip(mi.draws_, mi.draws_.outcomes, mi.estimators_):
        assert list(table) == COVARIATES and table.notna().all(axis=None)
        assert outcome["event"].sum() > y["event"].sum() and np.all(outcome["time"] <= X["end"])
        assert_allclose(model.coef_, CoxPHSurvivalAnalysis().fit(table, outcome).coef_)
    predicted = mi.predict(X[COVARIATES])
    assert_array_equal(mi.predict(X.assign(flag=~X["flag"])), predicted)
    assert_array_equal(pickle.loads(pickle.dumps(mi)).predict(X), predicted)


@allow_negative_fills
def test_that_pipeline_takes_the_outcome_as_columns_too(make):
    data = incomplete_trial()
    steps = make_pipeline(
        NelsonAalenCovariateImputer(**OUTCOME), make(cutoff="end", to_impute="flag", **OUTCOME)
    )
    mi = MultipleImputer(steps, Cox(COVARIATES, **OUTCOME), n_imputations=3, random_state=0)
    for table in [*mi.fit(data).draws_, *mi.draw(data)]:
        assert table["z2"].notna().all()
        assert_exact(data.drop(columns="z2"), table.drop(columns="z2"), data["end"])
    assert_array_equal(mi.predict(data[COVARIATES]), mi.predict(data))


@allow_negative_fills
def test_a_covariate_imputer_does_not_fill_a_missing_gamma():
    X, y = split_outcome(incomplete_trial().drop(columns=["flag", "end"]))
    steps = make_pipeline(NelsonAalenCovariateImputer(), GammaImputer(gamma="step"))
    outcome = impute(steps, X.assign(step=X["arm"].map({1: 1.0})), y, m=2).draws_.outcomes[0]
    assert set(X["arm"][outcome != y]) == {1}


@pytest.mark.parametrize("as_frame", [False, True])
def test_completed_outcomes_survive_the_long_form(make, as_frame):
    X, y = split_outcome(trial())
    draws = impute(make(cutoff="end"), X, pd.DataFrame(y).astype(float) if as_frame else y).draws_
    restored = Draws.from_long(draws.to_long())
    for ours, theirs in zip(draws.outcomes, restored.outcomes, strict=True):
        assert_array_equal(theirs, ours, strict=True)
    from_text = Draws.from_long(pd.read_csv(io.StringIO(draws.to_long().to_csv(index=False))))
    assert_frame_equal(*(d.pool(LogRank("arm")).summary() for d in (from_text, draws)))


def test_grid_search_scores_against_the_observed_outcome(make):
    X, y = split_outcome(trial())
    model = MultipleImputer(make(cutoff="end"), Cox(), n_imputations=3, random_state=0)
    search = GridSearchCV(model, {"imputer__alpha": [0.1, 50]}, cv=2, error_score="raise").fit(X, y)
    assert len(set(search.cv_results_["mean_test_score"])) == 2 and search.best_score_ > 0.6
    risk = pd.DataFrame({"risk": search.predict(X[COVARIATES])})
    assert search.score(X, y) == pytest.approx(Cox().fit(risk, y).score(risk, y))


@pytest.mark.parametrize("outcome", [{}, OUTCOME], ids=["y", "columns"])
def test_grid_search_takes_the_whole_panel(outcome):
    data = trial(80).assign(id=np.arange(80))
    imputer = RiskScoreKMImputer(subject="id", cutoff="end", alpha=1, **outcome)
    model = MultipleImputer(
        Pipeline([("times", imputer)]), Cox(COVARIATES, **outcome), n_imputations=2, random_state=0
    )
    search = GridSearchCV(model, {"imputer__times__n_neighbors": [2, 9]}, cv=2, error_score="raise")
    table = (data,) if outcome else split_outcome(data)
    search.fit(*table, imputer__times__time_varying=panel_of(data))
    assert search.best_score_ > 0.55 and search.predict(data[COVARIATES]).shape == (80,)


def test_one_seed_gives_one_result_however_the_work_is_split(make, monkeypatch):
    mi = impute(make(cutoff="end", **OUTCOME), trial())
    expected = mi.draws_.to_long()
    monkeypatch.setattr(_parallel, "_CHUNK_CELLS", 1)
    with joblib.parallel_config("threading"):
        assert_frame_equal(mi.set_params(n_jobs=2).fit(trial()).draws_.to_long(), expected)


def partly_censored(y):
    y = as_survival(y)
    if y is not None:
        y["event"][1::3] = False
    return y


class RiskScoreOnAnyY(RiskScoreKMImputer):
    def _fit_alone(self, X, y, **params):
        return super()._fit_alone(X, partly_censored(y), **params)


class GammaOnAnyY(GammaImputer):
    def _fit_alone(self, X, y):
        return super()._fit_alone(X, partly_censored(y))


@pytest.mark.filterwarnings("ignore::skmi.exceptions.SkmiWarning")
@parametrize_with_checks(
    [RiskScoreOnAnyY(), GammaOnAnyY()],
    expected_failed_checks=lambda _: {
        "check_estimators_nan_inf": "transform reads no covariate of rows that have no outcome"
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
