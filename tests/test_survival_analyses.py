"""``LogRank`` and ``KaplanMeier``. Figures are from R's survival 3.5 on the veterans' trial."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sksurv.compare import compare_survival
from sksurv.datasets import load_veterans_lung_cancer
from sksurv.nonparametric import kaplan_meier_estimator
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.proportion import proportion_confint

from skmi import Draws, MultipleImputer, RiskScoreKMImputer
from skmi.analysis import KaplanMeier, LogRank
from skmi.pooling import rubin
from tests.event_times import OUTCOME, impute, split_outcome, trial
from tests.simulate import survival_y

X, y = load_veterans_lung_cancer()
SURVDIFF = {
    0: (
        [-9.2207080265, 14.0608029160, -13.9535749386],
        [22.510073094, 20.671739921, 22.780322977],
        21.523115875,
    ),
    1: (
        [-7.9884246462, 9.8215594352, -6.5613688458],
        [8.3740792461, 9.3503617277, 9.0068980645],
        19.412885108,
    ),
}
SURVFIT = [
    [0.724069337880, 0.053885236893, 0.6021477028170, 0.81423458481],
    [0.501980843488, 0.060639756787, 0.3784337317318, 0.61335347731],
    [0.035404464873, 0.024407673323, 0.0066961294195, 0.10757471546],
    [0.676470588235, 0.056731842326, 0.5514526226139, 0.77361481875],
    [0.332647058824, 0.057753485168, 0.2232581753675, 0.44576502170],
    [0.073182352941, 0.034407558412, 0.0242446624444, 0.15910821198],
]
INTERVAL = ["estimate", "ci_low", "ci_high"]


@pytest.mark.parametrize("rho", [0, 1])
def test_stratified_log_rank_of_four_arms_equals_survdiff(rho):
    test = LogRank("Celltype", ["Treatment", "Prior_therapy"], rho).fit(X, y)
    assert test.terms_ == ["Celltype[large]", "Celltype[smallcell]", "Celltype[squamous]"]
    for ours, theirs in zip(
        [test.coef_, np.diag(test.covariance_), test.statistic_], SURVDIFF[rho]
    ):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_log_rank_equals_scikit_survival_whatever_the_reference():
    statistic, p, table, _ = compare_survival(y, X["Celltype"], return_stats=True)
    test = LogRank("Celltype", reference="squamous").fit(X, y)
    assert_allclose([test.statistic_, test.p_value_], [statistic, p])
    assert_allclose(test.expected_, table["expected"])
    assert_allclose(test.coef_, table["statistic"][:3])


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:statsmodels")
@pytest.mark.parametrize("rho", [0, 0.5, 1])
def test_log_rank_with_heavy_ties_equals_statsmodels(rho):
    data = trial().round({"time": 1})
    weights = {"weight_type": "fh", "fh_p": rho} if rho else {}
    expected = survdiff(data["time"], data["event"], data["arm"], strata=data["z1"], **weights)
    test = LogRank("arm", "z1", rho, **OUTCOME).fit(data)
    assert_allclose([test.statistic_, test.summary()["p_value"].item()], expected)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (LogRank("Treatment", reference="placebo"), "Choose one of 'standard', 'test'"),
        (LogRank("Treatment", strata="Treatment"), "nothing to compare"),
        (LogRank("Treatment", rho=-1), "rho must"),
        (LogRank("site"), "two or more arms"),
        (KaplanMeier([]), "times is empty"),
        (KaplanMeier([1, 1.0]), "times repeats 1.0"),
        (KaplanMeier([-1]), "negative times"),
    ],
)
def test_bad_requests_are_refused(analysis, message):
    with pytest.raises(ValueError, match=message):
        analysis.fit(X.assign(site="A"), y)


def test_kaplan_meier_equals_survfit():
    curves = KaplanMeier([30, 100, 400], by="Treatment").fit(X, y).curves()
    assert_allclose(curves[["estimate", "std_error", "ci_low", "ci_high"]], SURVFIT, rtol=1e-9)
    assert curves.loc["S(100 | Treatment=test)", ["group", "time"]].tolist() == ["test", 100]


def test_kaplan_meier_equals_scikit_survival_at_every_time():
    times, survival, limits = kaplan_meier_estimator(
        y["Status"], y["Survival_in_days"], conf_level=0.9, conf_type="log-log"
    )
    fit = KaplanMeier(times[::-1]).fit(X, y)
    assert_allclose(fit.summary(0.9)[INTERVAL][::-1], np.c_[survival, limits.T], atol=1e-12)
    assert fit.n_remaining_.tolist() == [(y["Survival_in_days"] > t).sum() for t in times[::-1]]


@pytest.mark.parametrize("times", [[0.1 + 0.2, 1], np.float32([0.3, 1])])
def test_an_event_at_a_grid_time_counts_despite_rounding(times):
    data = pd.DataFrame({"time": times, "event": True})
    assert KaplanMeier(0.3, **OUTCOME).fit(data).coef_.tolist() == [0.5]


def test_pooling_is_rubins_rules_on_the_log_log_scale():
    X, y = split_outcome(trial())
    curve = KaplanMeier([0.3, 1, 2], by="arm")
    imputer = RiskScoreKMImputer(arm="arm", cutoff="end")
    mi = MultipleImputer(imputer, curve, n_imputations=8, random_state=0).fit(X, y)
    survival = np.array([fit.coef_ for fit in mi.estimators_])
    variance = np.array([np.diag(fit.covariance_) for fit in mi.estimators_])
    expected = rubin(np.log(-np.log(survival)), variance / (survival * np.log(survival)) ** 2)
    ours, theirs = mi.pool().summary(), expected.summary()
    assert_allclose(ours[INTERVAL], np.exp(-np.exp(theirs[["estimate", "ci_high", "ci_low"]])))
    assert_allclose(ours[["df", "riv", "fmi"]], theirs[["df", "riv", "fmi"]])
    assert_frame_equal(pickle.loads(pickle.dumps(mi.pool(curve))).summary(), ours)
    difference = mi.pool().contrast({"S(1 | arm=1)": 1, "S(1 | arm=0)": -1})
    assert_allclose(difference.estimate, ours["estimate"].iloc[4] - ours["estimate"].iloc[1])
    with pytest.raises(ValueError, match="survival probabilities already"):
        mi.pool().summary(exponentiate=True)
    with pytest.raises(ValueError, match="no survival curves"):
        difference.curves()


def pooled_curve(tables, times):
    long = pd.concat(
        pd.DataFrame({".imp": k, ".id": range(len(time)), "time": time, "event": event})
        for k, (time, event) in enumerate(tables, 1)
    )
    return (
        Draws.from_long(long.astype({"time": float})).pool(KaplanMeier(times, **OUTCOME)).summary()
    )


def test_survival_of_one_or_zero_in_some_or_all_imputations():
    summary = pooled_curve([([1, 3, 4, 5], 1), ([2, 3, 4, 6], 1)], [0, 1, 5, 6])
    assert summary.notna().all(axis=None)
    assert summary[INTERVAL].iloc[[0, 3]].to_numpy().tolist() == [[1, 1, 1], [0, 0, 0]]
    estimate, low, high = summary[INTERVAL].iloc[1:3].to_numpy().T
    assert_allclose(estimate, [0.875, 0.125])
    assert np.all((low >= 0) & (low < estimate) & (estimate < high) & (high <= 1))
    one = KaplanMeier([0, 2]).fit(np.ones((2, 1)), survival_y([1, 1], [1, 2])).summary()
    assert one.notna().all(axis=None) and one[INTERVAL].to_numpy().tolist() == [[1] * 3, [0] * 3]


def test_a_pooled_curve_never_rises():
    early, late = [1] * 10 + [9] * 10, [2] + [9] * 19
    assert pooled_curve([(early, 1), (late, 1)], [1, 2, 9])["estimate"].is_monotonic_decreasing


@pytest.mark.parametrize(
    "analysis", [LogRank("arm", "z1", 1), KaplanMeier([0.5, 1], "arm")], ids=str
)
def test_stacked_fits_equal_single_ones(analysis):
    draws = impute(RiskScoreKMImputer(cutoff="end"), *split_outcome(trial())).draws_
    singly = draws.pool(lambda X, y: analysis.fit(X, y))
    assert_frame_equal(draws.pool(analysis).summary(), singly.summary())


def test_a_fraction_of_one_event_gets_wilsons_interval():
    data = pd.DataFrame({"time": np.arange(1.0, 81), "event": True, "group": np.arange(80) % 2})
    # The first death falls in group 1 in one table of twenty.
    tables = [data.assign(group=np.r_[k == 1, data["group"][1:]]) for k in range(1, 21)]
    long = pd.concat(t.assign(**{".imp": k, ".id": t.index}) for k, t in enumerate(tables, 1))
    curve = KaplanMeier(1, by="group", time="time", event="event")
    row = Draws.from_long(long).pool(curve).summary().iloc[1]
    n = row["estimate"] * (1 - row["estimate"]) / row["std_error"] ** 2
    alpha = 2 * stats.norm.sf(stats.t.ppf(0.975, row["df"]))
    expected = proportion_confint(row["estimate"] * n, n, alpha, "wilson")
    assert_allclose(row[["ci_low", "ci_high"]], expected)
    assert row["ci_low"] > 0.8
