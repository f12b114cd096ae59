import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit
from sklearn.neighbors import KNeighborsClassifier

from skmi import MultipleImputer
from skmi import NelsonAalenCovariateImputer as Imputer
from skmi.analysis import BackwardSelection, Cox, FineGray, Logistic, Stacked
from skmi.exceptions import DataWarning
from skmi.validation import optimism, performance
from tests.reference import read_data, read_reference
from tests.simulate import numeric_cohort

X, Y = numeric_cohort(120)
FULL, FULL_Y = numeric_cohort(120, missing=0)
FEW = {"n_resamples": 3, "random_state": 0}


def mi(estimator, seed=0):
    return MultipleImputer(Imputer(max_iter=2), estimator, n_imputations=2, random_state=seed)


class Spy(Cox):
    """Notes the ages, which identify the patients, that it is fitted to and scored on."""

    samples: ClassVar = []
    shared: ClassVar = []

    def fit(self, X, y=None, sample_weight=None):
        self.seen_ = set(X["age"])
        self.samples.append(X)
        return Cox.fit(self, X, y)

    def score(self, X, y=None, sample_weight=None):
        self.shared.append(len(self.seen_ & set(X["age"])))
        return super().score(X, y)


@pytest.fixture
def spy():
    Spy.samples.clear()
    Spy.shared.clear()
    return Spy(["age", "marker"])


@pytest.mark.parametrize("kind", ["cox", "logistic"])
def test_optimism_agrees_with_rms(kind):
    r, table = read_reference("cohorts")[f"pbc_optimism_{kind}"], read_data("pbc_model").dropna()
    rows, y = table.drop(columns=["time", "event"]), table[["event", "time"]]
    model, y = (Cox(), y) if kind == "cox" else (Logistic(), y["event"])
    result = optimism(model, rows, y, n_resamples=60, random_state=0)
    for ours, theirs in [("concordance", r["concordance"]), ("calibration_slope", r["slope"])]:
        row = result.summary().loc[ours]
        gap = (row["corrected"] - theirs["estimate"]) / np.hypot(
            result.mc_error[ours], theirs["mc_error"]
        )
        print(f"{ours}: {row['corrected']:.4f} against {theirs['estimate']:.4f}, {gap:+.1f} errors")
        assert row["apparent"] == pytest.approx(theirs["apparent"], abs=1e-6) and abs(gap) < 4


def test_selection_from_noise_is_corrected_toward_a_coin():
    noise = np.random.default_rng(0).normal(size=(120, 10))
    model = BackwardSelection(Cox(), threshold=0.3)
    row = optimism(model, noise, FULL_Y, n_resamples=20, random_state=0).summary().iloc[0]
    assert row["apparent"] > 0.55 and abs(row["corrected"] - 0.5) < (row["apparent"] - 0.5) / 2


def test_the_apparent_measures_are_those_of_performance(capsys):
    result = optimism(mi(Cox()), X, Y, horizon=1, verbose=1, **FEW)
    expected = performance(mi(Cox()).fit(X, Y), X, Y, horizon=1, thresholds=0.5).summary()
    table = pickle.loads(pickle.dumps(result)).summary()
    assert_allclose(table["apparent"], expected["estimate"])
    assert_allclose(table["corrected"], table["apparent"] - table["optimism"])
    assert table.index.equals(expected.index) and "[optimism]" in capsys.readouterr().out
    polars = optimism(mi(Cox()), pl.from_pandas(X), Y, horizon=1, **FEW)
    assert_frame_equal(polars.summary(), table)


def test_one_seed_gives_one_result_with_any_workers():
    search = GridSearchCV(Cox(), {"alpha": [0, 3]}, cv=KFold(2, shuffle=True))
    options = {"horizon": 1, "n_resamples": 6, "random_state": 1}
    one, two = (optimism(mi(search, None), X, Y, n_jobs=j, **options) for j in (1, 2))
    assert_frame_equal(one.resamples, two.resamples, check_exact=True)
    assert_frame_equal(one.summary(), two.summary(), check_exact=True)


@pytest.mark.parametrize(
    "cv",
    [2, KFold(2, shuffle=True), list(KFold(2).split(X)), PredefinedSplit(np.arange(120) % 2)],
    ids=["number", "shuffled", "listed", "predefined"],
)
@pytest.mark.parametrize("wrap", [lambda s: s, lambda s: mi(Stacked(s))], ids=["alone", "stacked"])
def test_copies_of_a_patient_never_straddle_a_searchs_folds(spy, cv, wrap):
    search = GridSearchCV(spy, {"alpha": [0]}, cv=cv, error_score="raise")
    optimism(wrap(search), FULL, FULL_Y, horizon=1, n_resamples=2, random_state=0)
    assert Spy.shared == [0] * 6 and Spy.samples[-1]["age"].duplicated().any()


def test_clusters_are_drawn_whole_and_groups_follow_their_rows(spy):
    table = FULL.assign(site=np.arange(120) // 10)
    by_name = optimism(spy, table, FULL_Y, cluster="site", **FEW)
    for sample in Spy.samples[1:]:
        copies = sample.groupby(["site", "age"]).size().groupby("site")
        assert (copies.size() == 10).all() and (copies.nunique() == 1).all()
        assert len(sample) == 120 and sample["site"].nunique() < 12
    search = GridSearchCV(spy, {"alpha": [0]}, cv=GroupKFold(2), error_score="raise")
    site = table["site"]
    by_labels = optimism(search, FULL, FULL_Y, cluster=site, params={"groups": site}, **FEW)
    assert_frame_equal(by_name.summary(), by_labels.summary())


def test_a_rare_text_level_costs_no_resample():
    table = FULL.assign(kind=np.where(np.arange(120) % 2, "a", "b"))
    table.loc[FULL_Y["event"].argmax(), "kind"] = "c"
    result = optimism(Cox(alpha=1), table, FULL_Y, n_resamples=10, random_state=0)
    assert len(result.resamples) == 10 and "no training row" in result.warnings.index[0]


def test_failed_resamples_are_reported():
    class Fussy(Cox):
        def fit(self, X, y=None, sample_weight=None):
            if X["age"].max() < FULL["age"].max():
                raise ValueError("too young")
            return super().fit(X, y)

    with pytest.warns(DataWarning, match=r"of 30 bootstrap samples failed.*too young"):
        result = optimism(Fussy(), FULL, FULL_Y, n_resamples=30, random_state=0)
    assert len(result.resamples) + result.warnings["too young"] == 30


def test_competing_risks_and_an_outcome_in_x():
    table = X.assign(time=Y["time"], status=Y["event"] * (1 + np.arange(120) % 2))
    names = {"time": "time", "event": "status", "censored": 0}
    model = mi(FineGray(cause=1, **names)).set_params(imputer=Imputer(max_iter=2, **names))
    result = optimism(model, table, horizon=1, **FEW).summary()
    assert result.loc["observed_over_expected", "apparent"] == pytest.approx(1, abs=0.05)


def test_refusals():
    nested = GridSearchCV(LogisticRegressionCV(), {"tol": [0.1]})
    weighted = mi(Cox()).fit(X, Y, sample_weight=np.ones(120))
    for model, y, options, message in [
        (nested, FULL_Y["event"], {}, "LogisticRegressionCV, which is inside"),
        (weighted, FULL_Y, {}, "params="),
        (Cox(), FULL_Y, {"cluster": "site"}, "cluster names 'site'"),
        (Cox(), FULL_Y, {"cluster": [1] * 120}, "one value"),
        (Cox(), FULL_Y, {"cluster": pd.Series([None, *range(119)])}, "missing"),
        (KNeighborsClassifier(), FULL_Y["event"], {"n_resamples": 0}, "n_resamples"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimism(model, FULL, y, **options)
