"""Delayed entry, competing risks, clusters and weights, against R's figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmi import validation
from skmi.analysis import Cox, CumulativeIncidence, FineGray, KaplanMeier, RestrictedMean
from skmi.models._concordance import concordance
from skmi.models._risk_sets import FollowUp
from tests.reference import read_data, read_reference

OUTCOME = {"time": "time", "event": "event"}
START_STOP = {"time": "stop", "event": "event", "entry": "start"}
MGUS = {"time": "time", "event": "status", "censored": 0}
MGUS_COVARIATES = ["age", "sex", "hgb", "creat", "mspike"]
CAUSES = [("progression", 1), ("death", 2)]
both_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


def figures(key):
    return read_reference("cohorts")[key]


def close(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def assert_terms(fit, expected, error="std_error"):
    summary, theirs = fit.summary(), pd.DataFrame(expected["terms"]).T
    assert list(summary.index) == list(theirs.index)
    close(summary[["estimate", "std_error"]], theirs[["estimate", error]])
    if "loglik" in expected:
        close(fit.log_likelihood_, expected["loglik"])


def delayed(name):
    if name == "myeloma":
        return read_data(name)[["entry", "time", "event", "year"]]
    data = read_data(name).query("futime > 0")
    entry = 365 * data["age"]
    covariates = data[["sex", "kappa", "lambda", "mgus"]]
    return covariates.assign(entry=entry, time=entry + data["futime"], event=data["death"])


def complete(name):
    if name == "veteran":
        return read_data(name), figures("veteran_cox")
    expected = figures("pbc_complete_cox")
    return read_data("pbc_model").dropna()[[*expected["efron"]["terms"], *OUTCOME]], expected


@both_ties
@pytest.mark.parametrize("name", ["flchain", "myeloma"])
def test_cox_with_delayed_entry(name, ties):
    cox = Cox(ties=ties, entry="entry", **OUTCOME).fit(delayed(name))
    assert_terms(cox, figures(f"{name}_delayed_entry_cox")[ties])


@pytest.mark.parametrize("name", ["flchain", "myeloma"])
def test_kaplan_meier_with_delayed_entry(name):
    expected = figures(f"{name}_delayed_entry_curves")
    summary = KaplanMeier(expected["times"], entry="entry", **OUTCOME).fit(delayed(name)).summary()
    close(summary["estimate"], expected["kaplan_meier"])
    close(summary["std_error"], expected["kaplan_meier_std_error"])


@both_ties
@pytest.mark.parametrize("name", ["heart", "cgd"])
def test_start_stop_rows_clustered_by_subject(name, ties):
    data, expected = read_data(name), figures(f"{name}_start_stop")[ties]
    assert_terms(Cox(ties=ties, cluster="id", **START_STOP).fit(data), expected)
    plain = Cox(ties=ties, **START_STOP).fit(data.drop(columns="id"))
    assert_terms(plain, expected, "model_std_error")


@both_ties
def test_robust_variance_with_weights(ties):
    data = read_data("lung_weighted")
    weights = data.pop("weight")
    cox = Cox(ties=ties, robust=True, **OUTCOME).fit(data, sample_weight=weights)
    assert_terms(cox, figures("lung_weighted_cox")[ties])


@both_ties
@pytest.mark.parametrize(("key", "cause"), CAUSES)
def test_cause_specific_hazards(key, cause, ties):
    data = read_data("mgus2")
    cox = Cox(MGUS_COVARIATES, ties=ties, cause=cause, **MGUS).fit(data)
    assert_terms(cox, figures("mgus2_cause_specific")[key][ties])


@pytest.mark.parametrize(("key", "cause"), CAUSES)
def test_fine_gray_is_crr(key, cause):
    fit = FineGray(MGUS_COVARIATES, cause=cause, **MGUS).fit(read_data("mgus2"))
    assert_terms(fit, figures("mgus2_fine_gray")[key]["crr"])


@pytest.mark.parametrize(("key", "cause"), CAUSES)
@pytest.mark.parametrize(("by", "groups"), [(None, ["all"]), ("sex", ["sex[F]", "sex[M]"])])
def test_cumulative_incidence(key, cause, by, groups):
    expected = figures("mgus2_cumulative_incidence")
    fit = CumulativeIncidence(expected["times"], cause=cause, by=by, **MGUS).fit(read_data("mgus2"))
    for column in ("estimate", "std_error"):
        close(fit.summary()[column], np.concatenate([expected[g][key][column] for g in groups]))


@pytest.mark.parametrize(
    ("name", "by"), [("veteran", "trt"), ("veteran", "celltype"), ("pbc", "hepato")]
)
def test_restricted_mean(name, by):
    expected = figures(f"{name}_restricted_mean")
    expected = expected.get(by, expected)
    theirs = pd.DataFrame(expected["groups"]).T[["estimate", "std_error"]]
    fit = RestrictedMean(expected["tau"], by=by, **OUTCOME).fit(complete(name)[0])
    close(fit.summary()[["estimate", "std_error"]][: len(theirs)], theirs)


@both_ties
@pytest.mark.parametrize("name", ["veteran", "pbc"])
def test_risks_have_the_standard_errors_of_survfit(name, ties):
    expected = figures(f"{name}_predicted_survival")
    cox = Cox(ties=ties, **OUTCOME).fit(complete(name)[0])
    patients = pd.DataFrame.from_dict(expected["patients"], orient="index")
    for j, time in enumerate(expected["times"]):
        for patient, hazard in (-np.log1p(-cox.predict_risk(patients, time))).iterrows():
            theirs = expected[ties][patient]
            close(hazard["risk"], theirs["cumulative_hazard"][j])
            on_log = np.log(hazard["risk"] / hazard["ci_low"]) / stats.norm.ppf(0.975)
            close(on_log * hazard["risk"] * theirs["survival"][j], theirs["std_error"][j])


@pytest.mark.parametrize("name", ["veteran", "pbc"])
def test_concordance_and_its_standard_error(name):
    data, expected = complete(name)
    follow_up = FollowUp(data["time"].to_numpy(float)[None], data["event"].to_numpy(bool)[None])
    ours = concordance(follow_up, Cox(**OUTCOME).fit(data).predict(data))
    close(ours, [expected["concordance"]["estimate"], expected["concordance"]["std_error"]])


@pytest.mark.parametrize("name", ["veteran", "pbc", "heart"])
def test_proportional_hazards_is_cox_zph(name):
    if name == "heart":
        data, expected = read_data(name).drop(columns="id"), figures("heart_start_stop")
    else:
        data, expected = complete(name)
    cox = Cox(**(START_STOP if name == "heart" else OUTCOME)).fit(data)
    ours, theirs = validation.proportional_hazards(cox, data), pd.DataFrame(expected["zph"]).T
    assert list(ours.index) == list(theirs.index)
    close(ours[["statistic", "df", "p_value"]], theirs[["chisq", "df", "p_value"]])
