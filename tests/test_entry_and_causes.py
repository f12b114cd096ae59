"""Delayed entry, several causes and clusters, in every survival analysis."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.model_selection import GridSearchCV
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff

from skmi import Draws, GammaImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import (
    Cox,
    CumulativeIncidence,
    FineGray,
    KaplanMeier,
    LogRank,
    RestrictedMean,
    _hazard_regression,
)
from skmi.exceptions import DataWarning
from skmi.models._concordance import concordance
from skmi.models._nelson_aalen import nelson_aalen
from skmi.models._risk_sets import FollowUp
from tests.registry import CAUSES, DELAYED, registry, split_at
from tests.simulate import allow_strong_effects, numeric_cohort

DATA, TIED = registry(), registry(digits=1)
PLAIN = registry(digits=1, delayed=False).drop(columns="entry")
ANY = {"cause": [1, 2], **DELAYED}
ANALYSES = [
    Cox(["x", "z"], cause=1, **DELAYED),
    Cox(["x"], strata="z", robust=True, **ANY),
    FineGray(["x", "z"], cause=1, **DELAYED),
    KaplanMeier([1, 3], by="z", **ANY),
    LogRank("z", rho=1, cause=2, **DELAYED),
    CumulativeIncidence([3, 1], by="z", cause=2, **DELAYED),
    RestrictedMean(3, by="z", **ANY),
]
each_analysis = pytest.mark.parametrize("analysis", ANALYSES, ids=lambda a: type(a).__name__)


def fitted(analysis, data, **params):
    return type(analysis)(**analysis.get_params() | params).fit(data)


def assert_same_fit(one, other):
    assert_allclose(one.coef_, other.coef_, rtol=1e-7)
    assert_allclose(one.covariance_, other.covariance_, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_entry_and_strata_matches_statsmodels(ties):
    # statsmodels counts a row as at risk at its entry, so the entries are moved off the times.
    options = {"entry": TIED["entry"] + 0.01, "strata": TIED["z"], "ties": ties}
    theirs = PHReg(TIED["time"], TIED[["x"]], TIED["status"] == 1, **options).fit()
    ours = Cox(strata="z", ties=ties, cause=1, **DELAYED).fit(TIED)
    assert ours.terms_ == ["x"]
    assert_allclose([ours.coef_, ours.covariance_[0]], [theirs.params, theirs.bse**2], rtol=1e-6)


@each_analysis
def test_splitting_follow_up_into_start_stop_rows_changes_nothing(analysis):
    clustered = {"cluster": "id"} if "cluster" in analysis.get_params() else {}
    whole = fitted(analysis, TIED.assign(id=range(len(TIED))), **clustered)
    split = fitted(analysis, split_at(TIED, 1.0), **clustered)
    if isinstance(analysis, CumulativeIncidence):  # Its jackknife takes each row for a subject.
        assert_allclose(split.coef_, whole.coef_)
    else:
        assert_same_fit(split, whole)


@each_analysis
def test_a_stack_of_tables_equals_single_fits(analysis):
    tables = [registry(120, seed, digits=1) for seed in range(3)]
    long = pd.concat([t.assign(**{".imp": k + 1, ".id": t.index}) for k, t in enumerate(tables)])
    each = analysis._estimate_each(Draws.from_long(long)._tables)
    singles = [fitted(analysis, table) for table in tables]
    assert_allclose(each.coef, [one.coef_ for one in singles], rtol=1e-6)
    assert_allclose(each.covariance, [one.covariance_ for one in singles], rtol=1e-6, atol=1e-14)


@each_analysis
def test_any_coding_of_the_outcome_gives_one_result(analysis):
    expected, names = fitted(analysis, DATA), np.array(["alive", "relapse", "tumour"])
    lost = (DATA["status"] == 0) & (DATA["z"] == 1)
    text = DATA.assign(status=np.where(lost, "lost", names[DATA["status"]]))
    coding = {"censored": ["alive", "lost"], "cause": names[analysis.cause].tolist()}
    assert_same_fit(fitted(analysis, text, **coding), expected)
    in_y = type(analysis)(**analysis.get_params() | coding | {"time": None, "event": None})
    y = text[["time", "status"]].set_axis(["a", "b"], axis=1)
    assert_same_fit(pickle.loads(pickle.dumps(in_y.fit(DATA[["x", "z", "entry"]], y))), expected)


def test_censored_reads_rs_coding_and_adams_flag_without_a_warning():
    X, y = numeric_cohort(100, missing=0)
    expected = Cox().fit(X, y)
    r = pd.DataFrame({"time": y["time"], "status": 1.0 + y["event"]})
    adam = pd.DataFrame({"AVAL": y["time"], "CNSR": ~y["event"] * (1 + np.arange(100) % 2)})
    assert_same_fit(Cox(censored=1).fit(X, r), expected)
    assert_same_fit(Cox(censored=[1, 2]).fit(X, adam), expected)
    assert_same_fit(Cox(censored=True).fit(X, adam.astype({"CNSR": bool})), expected)
    for refused in (r, adam):
        with pytest.raises(ValueError, match="censored="):
            Cox().fit(X, refused)
    with pytest.raises(ValueError, match=r"several causes: 0, 2.*add it to censored="):
        Cox(censored=1).fit(X, adam)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (Cox(**DELAYED), "several causes: 1, 2. Name the one"),
        (FineGray(**DELAYED), "several causes"),
        (Cox(cause=0, **DELAYED), "cause=0 is not among"),
        (Cox(cause=1, **DELAYED | {"censored": 9}), "censored=9 is not in column 'status'"),
        (KaplanMeier(1, cause=1, **DELAYED), "Use CumulativeIncidence"),
        (RestrictedMean(1, **DELAYED), "Use CumulativeIncidence"),
        (RestrictedMean(0, **ANY), "one time above zero"),
        (Cox(cause=1, **CAUSES, entry="time"), r"'time' \(entry\) is at or after.*rows 0, 1"),
        (Cox(cause=1, **CAUSES, entry="start"), "entry names 'start'"),
        (Cox(formula="Surv(time, status) ~ x", **ANY), "right-hand side alone"),
        (Cox(formula="x + strata(z)", **ANY), "strata="),
        (Cox(formula="x + x:time", **ANY), "includes the outcome, 'time'"),
        (Cox(["x"], formula="z", **ANY), "not both"),
        (Cox(robust="yes", **ANY), "robust must be"),
    ],
)
def test_refusals_name_the_remedy(analysis, message):
    with pytest.raises(ValueError, match=message):
        analysis.fit(DATA)


def test_an_entry_that_is_the_exit_but_for_rounding_is_refused():
    data = DATA.copy()
    data.loc[7, ["entry", "time"]] = 0.3, 0.1 + 0.2
    with pytest.raises(ValueError, match=r"\(row 7\)"):
        Cox(**ANY).fit(data)


def test_a_formula_gives_the_model_of_its_columns():
    by_hand = Cox(**ANY).fit(DATA.assign(square=DATA["x"] ** 2, product=DATA["x"] * DATA["z"]))
    assert_same_fit(Cox(formula="x + z + I(x**2) + x:z", **ANY).fit(DATA), by_hand)
    assert Cox(formula="~ .", **ANY).fit(DATA).terms_ == ["x", "z"]
    assert len(Cox(formula="C(z) - 1", **ANY).fit(DATA).terms_) == 1
    search = GridSearchCV(Cox(**ANY), {"formula": ["z", "z + cr(x, df=3)"]}, cv=2).fit(DATA)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_curves_and_log_rank_match_other_libraries():
    event, time, entry = (TIED["status"] > 0).to_numpy(), TIED["time"], TIED["entry"]
    times, survival = kaplan_meier_estimator(event, time, entry)
    ours = KaplanMeier(times[:30], **ANY).fit(TIED)
    assert_allclose(ours.coef_, survival[:30])
    assert ours.n_remaining_.tolist() == [((entry <= t) & (time > t)).sum() for t in times[:30]]
    statistic = survdiff(time, event, TIED["z"], entry=entry)[0]
    assert LogRank("z", **ANY).fit(TIED).statistic_ == pytest.approx(statistic)
    times, curves = cumulative_incidence_competing_risks(PLAIN["status"], PLAIN["time"])
    assert_allclose(CumulativeIncidence(times, cause=2, **CAUSES).fit(PLAIN).coef_, curves[2])


def test_the_incidence_of_any_cause_is_one_minus_survival():
    kinds = CumulativeIncidence, KaplanMeier
    incidence, survival = (kind([1, 2], cause=[1, 2], **CAUSES).fit(PLAIN) for kind in kinds)
    assert_allclose(incidence.covariance_, survival.covariance_)
    assert_allclose(incidence.curves()["ci_low"], 1 - survival.curves()["ci_high"])


def test_the_incidence_with_entry_has_the_jackknife_of_small_changes_in_weight():
    time, entry, status = (TIED[name].to_numpy() for name in ("time", "entry", "status"))
    grid, own = np.unique(time), (TIED["z"] == 1).to_numpy()
    grid = grid[grid <= 3, None]

    def incidence(weights):
        at_risk = ((entry < grid) & (grid <= time)) @ weights
        wanted, other = (((time == grid) & (status == k)) @ weights / at_risk for k in (1, 2))
        curve = np.cumsum(np.r_[1, np.cumprod(1 - wanted - other)[:-1]] * wanted)
        return curve[np.searchsorted(grid[:, 0], [3, 1], side="right") - 1]

    # A complex step gives each derivative without rounding error.
    influence = np.array([incidence(own * (1 + 1e-20j * row)).imag for row in np.eye(len(time))])
    ours = CumulativeIncidence([3, 1], by="z", cause=1, **DELAYED).fit(TIED)
    assert_allclose(ours.covariance_[2:, 2:], 1e40 * influence.T @ influence)


def test_an_uncensored_restricted_mean_is_a_mean():
    data = PLAIN.assign(status=1)
    fit = RestrictedMean(2, by="z", reference=1, **CAUSES).fit(data)
    groups = data["time"].clip(upper=2).groupby(data["z"])
    means, variances = groups.mean(), groups.var(ddof=0) / groups.size()
    assert fit.terms_ == ["RMST(2 | z=0)", "RMST(2 | z=1)", "z[0]"]
    assert_allclose(fit.coef_, [*means, means[0] - means[1]])
    assert_allclose(np.diag(fit.covariance_), [*variances, variances.sum()])


def test_an_empty_risk_set_is_reported_only_where_the_curve_reaches_it():
    late = DATA.assign(entry=DATA["entry"] + 100, time=DATA["time"] + 100)
    data = pd.concat([DATA, late], ignore_index=True)
    cox = Cox(**ANY).fit(data)
    for analysis in (KaplanMeier, CumulativeIncidence, RestrictedMean):
        analysis(2, **ANY).fit(data)
        with pytest.warns(DataWarning, match="empty from time .* until the next entry, at 100"):
            analysis(101, **ANY).fit(data)
    cox.predict_risk(DATA, 2)
    with pytest.warns(DataWarning, match="is empty from time"):
        cox.predict_risk(DATA, 101)
    with pytest.warns(DataWarning, match="empty until the first entry, at 100"):
        KaplanMeier(2, **ANY).fit(late)


def test_a_curve_that_dies_out_as_others_enter_is_reported():
    data = pd.DataFrame({"entry": [0, 1, 1], "time": [1, 2, 3], "status": [1, 1, 0]})
    with pytest.warns(DataWarning, match="empty from time 1"):
        KaplanMeier(2, **DELAYED).fit(data)
    assert KaplanMeier(2, **DELAYED).fit(data.assign(status=[0, 1, 0])).coef_ == 0.5


def test_the_hazard_term_runs_from_entry_to_exit():
    time, entry, event = TIED["time"].to_numpy(), TIED["entry"].to_numpy(), TIED["status"] > 0
    at_risk = (entry[:, None] < time[event]) & (time[event] <= time[:, None])
    sets = FollowUp(time[None], event.to_numpy()[None], entry[None]).risk_sets()
    assert_allclose(nelson_aalen(sets)[0], at_risk @ (1 / at_risk.sum(axis=0)), atol=1e-12)


def test_concordance_counts_the_pairs_at_risk_together():
    time, entry, event = (TIED[name].to_numpy() for name in ("time", "entry", "status"))
    event, risk = event == 1, TIED["x"].round(1).to_numpy()
    weights = np.random.default_rng(0).uniform(0, 2, len(time))
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(weights * event, weights) * (outlasts & (entry < time[:, None]))
    credit = (1 + np.sign(risk[:, None] - risk)) / 2
    c = (pairs * credit).sum() / pairs.sum()
    shares = pairs * (credit - c) / pairs.sum()
    ours = concordance(FollowUp(time[None], event[None], entry[None]), risk, weights)
    assert_allclose(ours, [c, np.linalg.norm(shares.sum(axis=0) + shares.sum(axis=1))])
    cox = Cox(["x"], cause=1, **DELAYED).fit(TIED)
    assert cox.score(TIED.assign(x=risk), sample_weight=weights) == pytest.approx(c)


@pytest.mark.parametrize(
    "model", [Cox(["x", "z"], robust=True, cause=1, **DELAYED), FineGray(["x"], cause=1, **CAUSES)]
)
def test_the_sandwich_is_the_jackknife_of_small_changes_in_weight(model):
    data, weights = registry(40), np.random.default_rng(0).uniform(0.5, 2, 40)
    moved = np.array(
        [model.fit(data, None, weights * (1 + 1e-5 * row)).coef_ for row in np.eye(40)]
    )
    influence = (moved - model.fit(data, None, weights).coef_) / 1e-5
    # Fine and Gray's formula for the censoring curve's part holds only in the limit.
    assert_allclose(model.covariance_, influence.T @ influence, rtol=0.01)


def test_sampling_weights_need_the_robust_variance_and_have_no_unit():
    weights = np.random.default_rng(0).uniform(0.5, 2, len(DATA))
    with pytest.warns(DataWarning, match="not whole numbers.*robust=True"):
        Cox(**ANY).fit(DATA, sample_weight=weights)
    one, many = (Cox(robust=True, **ANY).fit(DATA, None, weights * k) for k in (1, 1000))
    assert_frame_equal(one.summary(), many.summary())
    assert_frame_equal(one.predict_risk(DATA, 2), many.predict_risk(DATA, 2))


def test_clusters_are_no_covariate_and_limit_the_degrees_of_freedom():
    cox = Cox(cluster="site", **ANY).fit(DATA.assign(site=DATA.index % 12))
    assert (cox.terms_, cox.df_complete_) == (["x", "z"], 11)
    assert len(cox.predict_risk(DATA[["x", "z"]], 2)) == len(DATA)
    with pytest.warns(DataWarning, match="2 clusters for 2 terms"):
        cox.fit(DATA.assign(site=DATA.index % 2))
    with pytest.raises(ValueError, match=r"'site' \(cluster\) has missing"):
        cox.fit(DATA.assign(site=DATA["z"].where(DATA.index > 0)))


def test_a_cause_specific_hazard_is_not_turned_into_a_risk():
    cox = Cox(cause=1, **DELAYED).fit(DATA)
    for predict in (lambda X: cox.predict_risk(X, 2), cox.predict_survival_function):
        with pytest.raises(ValueError, match="Use FineGray"):
            predict(DATA)
    assert cox.predict_cumulative_hazard_function(DATA[:2], True, times=2).shape == (2, 1)


@pytest.mark.parametrize("delayed", [False, True])
def test_fine_grays_risks_are_the_incidence_where_the_covariate_is_noise(delayed):
    data = registry(4000, delayed=delayed).assign(noise=np.tile([-1, 1], 2000))
    outcome = DELAYED if delayed else CAUSES
    risk = FineGray(["noise"], cause=1, **outcome).fit(data).predict_risk(data[:1] * 0, 2)
    curve = CumulativeIncidence(2, cause=1, **outcome).fit(data).summary()
    assert_allclose(risk, curve[["estimate", "ci_low", "ci_high"]], atol=0.002)


def test_fine_gray_without_competitors_is_cox():
    cox = Cox(ties="breslow", robust=True, cause=[1, 2], **CAUSES).fit(PLAIN)
    ours = FineGray(cause=[1, 2], **CAUSES).fit(PLAIN)
    assert_frame_equal(ours.predict_risk(PLAIN, 2), cox.predict_risk(PLAIN, 2))
    assert ours.score(PLAIN) == cox.score(PLAIN)


def test_risks_follow_each_stratum_and_report_what_the_data_do_not_cover():
    cox = Cox(["x"], strata="z", ties="breslow", **ANY).fit(TIED)
    rows = TIED[["x", "z"]].set_axis([f"P{i}" for i in TIED.index])
    risks = cox.predict_risk(rows, 2)
    assert risks.index.equals(rows.index)
    assert_allclose(1 - risks[["risk"]], cox.predict_survival_function(rows, True, times=2))
    with pytest.warns(DataWarning, match="later than the last training time where 'z' is 0"):
        cox.predict_risk(rows, 365)
    with pytest.warns(DataWarning, match="had an event by the horizon"):
        assert not cox.predict_risk(rows, 0.01).any(axis=None)
    with pytest.raises(ValueError, match="horizon must be one time"):
        cox.predict_risk(rows)
    del cox._steps  # As in a pickle of an earlier format.
    with pytest.raises(ValueError, match="refit"):
        cox.predict_risk(rows, 2)


@allow_strong_effects
@pytest.mark.parametrize("few", [0, 10**6])
@pytest.mark.parametrize("imputes", ["covariates", "times"])
def test_each_imputations_risks_are_those_of_its_own_table(monkeypatch, few, imputes):
    monkeypatch.setattr(_hazard_regression, "_FEW_STEPS", few)
    X, y = numeric_cohort(150, missing=0.2 * (imputes == "covariates"))
    imputer = NelsonAalenCovariateImputer(max_iter=2) if X.isna().any(axis=None) else GammaImputer()
    cox, weights = Cox(formula="age + marker", strata="smoker"), 1 + np.arange(150) % 2
    mi = MultipleImputer(imputer, cox, n_imputations=3, random_state=0)
    mi = pickle.loads(pickle.dumps(mi.fit(X, y, sample_weight=weights)))
    table = mi.draws_[2]
    expected = cox.fit(table, mi.draws_.outcomes[2], weights).predict_risk(table, 0.5)
    assert_frame_equal(mi.estimators_[2].predict_risk(table, 0.5), expected)
    if not few:  # The models share one table, and hold no sums of their own.
        assert len({id(model._steps.tables.frame) for model in mi.estimators_}) == 1
