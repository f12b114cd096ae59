import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmi import ChainedImputer, MultipleImputer
from skmi.analysis import BackwardSelection, Cox, FineGray, Linear, Logistic, Poisson
from skmi.pooling import rubin
from skmi.tables._completed import Completed
from tests.simulate import cohort, numeric_cohort

X, Y = cohort(200)
NEW = cohort(25, seed=1)[0].set_axis(range(100, 125))
FORMULA = "cr(age, df=3) + marker * smoker + stage"
BACKWARD = pd.Categorical(np.where(Y["event"], "dead", "living"), ["living", "dead"])


def mi(estimator, m=4):
    return MultipleImputer(ChainedImputer(max_iter=2), estimator, n_imputations=m, random_state=0)


@pytest.mark.parametrize(
    ("analysis", "y", "horizon"),
    [
        (Cox(formula=FORMULA), Y, 1),
        (Cox(formula=FORMULA, strata="site"), Y, 1),
        (BackwardSelection(FineGray()), Y, 1),
        (Logistic(FORMULA, offset="age / 100"), pd.Series(BACKWARD), None),
        (Linear(FORMULA), Y["time"], None),
        (Poisson("site + marker", offset="np.log(age)"), Y["time"].round(), None),
    ],
    ids=lambda value: type(value).__name__,
)
def test_built_in_models_predict_on_arrays_as_they_do_on_frames(analysis, y, horizon, monkeypatch):
    model = mi(analysis).fit(X, y)
    methods = [m for m in ("predict", "predict_proba", "decision_function") if hasattr(model, m)]

    def everything():
        risks = [model.predict_risk(NEW, horizon)] if hasattr(analysis, "predict_risk") else []
        return [pd.DataFrame(getattr(model, method)(NEW)) for method in methods] + risks

    with monkeypatch.context() as patch:
        patch.setattr("skmi.multiple._batched.Batch.of", lambda *_: None)
        slow = everything()
    monkeypatch.setattr(Completed, "table", None)
    monkeypatch.setattr("skmi.multiple._batched.chunks", lambda *_: [range(1), range(1, 4)])
    for ours, expected in zip(everything(), slow):
        assert_frame_equal(ours, expected, rtol=1e-10)


def test_the_risk_is_the_mean_and_the_interval_is_rubins():
    model = mi(Cox()).fit(X, Y)
    table = model.predict_risk(NEW, 1, level=0.9)
    each = np.array([e._risk_on_link(t, 1) for e, t in zip(model.estimators_, model.draw(NEW))])
    pooled = rubin(each[:, 0], each[:, 1]).summary(0.9)
    assert_allclose(table["risk"], (1 - np.exp(-np.exp(each[:, 0]))).mean(axis=0))
    assert_allclose(table.iloc[:, 1:], 1 - np.exp(-np.exp(pooled[["ci_low", "ci_high"]])))
    assert table.index.equals(NEW.index)
    assert_frame_equal(model.predict_risk(NEW[3:4], 1, 0.9), table[3:4])
    assert_allclose(model.predict_risk(pl.from_pandas(NEW), 1, 0.9), table)


def test_without_gaps_the_result_is_the_one_models_through_a_pipeline_too():
    rows, y = numeric_cohort(150, missing=0)
    for analysis, outcome, horizon in [(Cox(), y, 1), (Logistic(), y["event"], None)]:
        expected = analysis.fit(rows, outcome).predict_risk(rows, horizon)
        for estimator in (analysis, make_pipeline(StandardScaler(), analysis)):
            for table in (rows, rows.to_numpy()):
                fitted = mi(estimator).fit(table, outcome)
                assert_frame_equal(fitted.predict_risk(table, horizon), expected)


@pytest.mark.parametrize(
    "analysis", [Logistic("event ~ age + marker"), Cox(["marker"], time="time", event="event")]
)
def test_an_outcome_that_the_imputer_takes_for_a_covariate_is_hidden_from_it(analysis):
    outcome = ["event"] if isinstance(analysis, Logistic) else ["event", "time"]
    table = X[["age", "marker"]].join(pd.DataFrame(Y)[outcome])
    model, horizon = mi(analysis).fit(table), None if isinstance(analysis, Logistic) else 1
    expected = model.predict_risk(table.drop(columns=outcome), horizon)
    assert_frame_equal(model.predict_risk(table.assign(event=~table["event"]), horizon), expected)
    if isinstance(analysis, Logistic):
        assert model.score(table) == np.mean((expected["risk"] > 0.5) == table["event"])


def test_fine_gray_is_scored_as_it_scores_itself():
    rows, y = numeric_cohort(150, missing=0)
    y = pd.DataFrame({"status": y["event"] * (1 + np.arange(150) % 2), "time": y["time"]})
    analysis = FineGray(cause=2, censored=0)
    model = mi(BackwardSelection(analysis, threshold=1)).set_params(imputer=SimpleImputer())
    assert model.fit(rows, y).score(rows, y) == pytest.approx(analysis.fit(rows, y).score(rows, y))
    with pytest.raises(ValueError, match="FineGray"):
        model.set_params(estimator=Cox(cause=2, censored=0)).fit(rows, y).predict_risk(rows, 1)


@pytest.mark.parametrize(
    ("estimator", "y", "options", "message"),
    [
        (LogisticRegression(), Y["event"], {}, "LogisticRegression gives no risk"),
        (Linear(), Y["time"], {}, "Linear gives no risk"),
        (None, Y, {}, "needs an estimator"),
        (Cox(), Y, {}, "horizon must be one time"),
        (Cox(), Y, {"horizon": 1, "level": 95}, "level"),
        (Logistic(), Y["event"], {"horizon": 1}, "no horizon"),
    ],
)
def test_refusals(estimator, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mi(estimator, 2).fit(X[["marker"]], y).predict_risk(NEW[["marker"]], **options)
