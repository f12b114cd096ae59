"""``ReferenceBasedImputer`` with a formula for the mean, or a structure for the covariance."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.pipeline import make_pipeline

from skmi import MultipleImputer, bootstrap, jackknife
from skmi import ReferenceBasedImputer as Imputer
from skmi.analysis import ANCOVA, MMRM
from skmi.exceptions import DataWarning
from skmi.tables._completed import Completed
from tests.reference import read_data, read_reference
from tests.trials import COLUMNS, LONG, WIDE, to_long, wide_trial

SATURATED = "base * week + arm * week"
OPTIONS = LONG | {"reference": "placebo", "random_state": 0}
ANALYSIS = ANCOVA("score", "arm", ["base"], "week")


def retrieved(n=80):
    """A third of the subjects stop treatment at week 8, and most of those are still seen."""
    X = to_long(wide_trial(n, dropout=0.08, gaps=0.03))
    return X.assign(off=((X["id"] % 3 == 0) & (X["week"] >= 8)).astype(int))


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("mar", ""),
        ("time_since_event", " + time_since_ice1*group"),
        ("event_by_visit", " + ind_ice1*group*visit"),
    ],
)
def test_retrieved_dropouts_agree_with_rbmi(name, extra):
    roles = {"outcome": "change", "arm": "group", "visit": "visit", "covariates": ["outcome_bl"]}
    formula = f"outcome_bl*visit + group*visit{extra}"
    imputer = Imputer(**roles, subject="id", covariance="common", formula=formula)
    table = jackknife(imputer, ANCOVA(**roles, at="all"), read_data("retrieved_dropout")).summary()
    for visit, rbmi in read_reference("trials")["retrieved_dropout"][name].items():
        row = table.loc[f"group[Intervention]:{visit}"]
        assert row["estimate"] == pytest.approx(rbmi["estimate_gls"], abs=1e-5)
        assert row["std_error"] == pytest.approx(rbmi["std_error"], abs=5e-4)


@pytest.mark.parametrize("structure", ["unstructured", "toeplitz"])
@pytest.mark.parametrize("method", ["mar", "JR", "CR", "CIR", "LMCF", "causal"])
def test_the_common_model_is_a_formula(method, structure):
    options = OPTIONS | {"method": method, "covariance": "common", "fill": "expected"}
    options |= {"structure": structure, "effect_maintained": 0.4, "interim": "same"}
    X = to_long(wide_trial(60)).dropna()
    default, imputer = Imputer(**options), Imputer(**options, formula=SATURATED)
    assert_frame_equal(imputer.fit_transform(X), default.fit_transform(X), rtol=1e-5)
    assert_allclose(imputer.means_, default.means_, rtol=1e-5)


@pytest.mark.parametrize("strategy", ["MAR", "JR", "CR", "CIR", "LMCF"])
def test_fills_are_rbmis_with_a_changing_column_and_a_covariance_for_each_arm(strategy):
    X, formula = retrieved(), "base + arm * week + arm * off"
    own = X["id"] == 1005
    X.loc[own, "score"] = [9, 8, 11, np.nan]
    events = pd.DataFrame({"id": [1005], "week": [8], "strategy": [strategy]})
    imputer = Imputer(**OPTIONS, formula=formula, fill="expected")
    found = imputer.fit_transform(X, intercurrent=events).loc[own, "score"].iloc[-1]

    fitted = X.assign(score=X["score"].mask(own & (X["week"] == 8) & (strategy != "MAR")))
    mmrm = MMRM(**LONG, formula=formula).fit(fitted.dropna())
    b, (A, R), off = mmrm.summary()["estimate"], mmrm.residual_covariance_, np.r_[0, 0, 1, 1]
    drug = b["Intercept"] + b["base"] * X.loc[own, "base"].iloc[0] + b["off"] * off
    drug += np.r_[0, b[[f"week[{week}]" for week in (4, 8, 12)]]]
    placebo = drug + b["coef[arm[placebo]]"] + b["coef[arm[placebo]:off]"] * off
    placebo += np.r_[0, b[[f"coef[arm[placebo]:week[{week}]]" for week in (4, 8, 12)]]]
    slope = R[2:, :2] @ np.linalg.inv(R[:2, :2])
    cross, late = slope @ A[:2, :2], R[2:, 2:] - slope @ (R[:2, :2] - A[:2, :2]) @ slope.T
    joined = np.block([[A[:2, :2], cross.T], [cross, late]])
    mu, S = {
        "MAR": (drug, A),
        "JR": (np.r_[drug[:2], placebo[2:]], joined),
        "CR": (placebo, R),
        "CIR": (np.r_[drug[:2], placebo[2:] + drug[1] - placebo[1]], joined),
        "LMCF": (drug[[0, 1, 1, 1]], A),
    }[strategy]
    expected = mu[3] + S[3, :3] @ np.linalg.solve(S[:3, :3], [9, 8, 11] - mu[:3])
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("options", [{"formula": f"{SATURATED} + off"}, {"structure": "ar1"}])
def test_weighted_refits_equal_resampled_tables(options):
    imputer = Imputer(**OPTIONS, **options, method="j2r", fill="expected")
    batched, each = (
        bootstrap(own, ANALYSIS, retrieved(), n_resamples=4).summary()
        for own in (imputer, make_pipeline(imputer))
    )
    assert_frame_equal(batched, each, rtol=1e-4)


@pytest.mark.parametrize("options", [{"formula": "base + arm"}, {"structure": "ar1"}])
def test_draws_of_one_visit_follow_the_exact_posterior_predictive_distribution(options):
    X = wide_trial(12, dropout=0, gaps=0)
    X.loc[0, "week2"] = np.nan
    imputer = Imputer(**WIDE | {"outcome": "week2"}, **options, covariance="common")
    mi = MultipleImputer(imputer, n_imputations=10_000, random_state=0).fit(X)
    x, y = np.c_[np.ones(12), X["base"], X["arm"] == "drug"], X["week2"].to_numpy()
    coef, squares = np.linalg.lstsq(x[1:], y[1:])[:2]
    scale = np.sqrt(squares / 8 * (1 + x[0] @ np.linalg.solve(x[1:].T @ x[1:], x[0])))
    standard = (mi.draws_._tables.patches["week2"].values[:, 0] - x[0] @ coef) / scale
    assert stats.kstest(standard, stats.t(8).cdf).pvalue > 0.01
    assert standard.var() == pytest.approx(8 / 6, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{"formula": SATURATED}, {"structure": "ar1_heterogeneous", "covariance": "common"}],
)
def test_draws_under_mar_give_the_likelihoods_estimate_and_standard_error(options):
    X = to_long(wide_trial(200, dropout=0.15).dropna(subset=COLUMNS, how="all"))
    mi = MultipleImputer(Imputer(**OPTIONS, **options), n_imputations=500).fit(X)
    pooled = mi.pool(ANALYSIS).summary().iloc[0]
    direct = MMRM(**LONG, **options, df_method="kenward_roger").fit(X).summary().iloc[0]
    assert abs(pooled["estimate"] - direct["estimate"]) < 4 * pooled["mc_error"]
    assert pooled["std_error"] == pytest.approx(direct["std_error"], rel=0.05)


@pytest.mark.parametrize("covariance", ["separate", "common"])
def test_a_structure_imputes_a_small_trial_with_many_visits(covariance):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(16, 14)) + rng.normal(size=(16, 1))
    values[:4, 9:] = np.nan
    X = pd.DataFrame(values).add_prefix("v").assign(arm=[0, 1] * 8)
    imputer = Imputer(outcome=list(X)[:-1], arm="arm", covariance=covariance, random_state=0)
    with pytest.raises(ValueError, match="choose a structure"):
        imputer.fit(X)
    mi = MultipleImputer(imputer.set_params(structure="compound_symmetry")).fit(X)
    assert mi.imputer_.arm_summary_["converged"].all()
    assert 0 < mi.pool(ANCOVA("v13", "arm")).summary()["fmi"].iloc[0] < 0.6


@pytest.mark.parametrize("options", [{"formula": f"{SATURATED} + off"}, {"structure": "toeplitz"}])
def test_draws_ignore_row_order_and_container_and_new_rows_repeat_them(options):
    X, imputer = retrieved(), Imputer(**OPTIONS, **options, method="cir")
    filled = imputer.fit_transform(X)
    assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(X), filled)
    one = X["id"] == X.loc[X["score"].isna(), "id"].max()
    assert_frame_equal(imputer.transform(X[one]), filled[one])
    assert_frame_equal(imputer.fit_transform(X[::-1])[::-1], filled)
    assert_allclose(imputer.fit_transform(pl.from_pandas(X))["score"], filled["score"])


def test_an_empty_cell_is_refused_by_name_only_where_a_fill_needs_it():
    X, formula = retrieved(), f"{SATURATED} + off * arm * week"
    imputer = Imputer(**OPTIONS, formula=formula, fill="expected").fit(X)
    assert "off:week[4]" in imputer.dropped_terms_["drug"]
    with pytest.raises(ValueError, match=r"cell \(off=1, .*week=4"):
        imputer.transform(X.assign(off=X["off"] + (X["week"] == 4)))

    cell = (X["off"] == 1) & (X["arm"] == "drug") & (X["week"] == 12) & X["score"].notna()
    named = r"No outcome is observed in the cell \(off=1, arm='drug', week=12\)"
    with pytest.raises(ValueError, match=named):
        imputer.fit(X.assign(score=X["score"].mask(cell)))
    with pytest.raises(ValueError, match=named):
        jackknife(imputer, ANALYSIS, X.assign(score=X["score"].mask(cell & (cell.cumsum() > 1))))
    # Those who jump to reference need the reference arm's cell, not their own.
    events = X.loc[(X["off"] == 1) & (X["arm"] == "drug") & (X["week"] == 8), ["id", "week"]]
    imputer.set_params(formula=f"{SATURATED} + off:arm:week", method="j2r")
    assert imputer.fit_transform(X, intercurrent=events)["score"].notna().all()


def test_a_cell_of_one_complete_subject_does_not_stop_the_jackknife():
    X = retrieved(40)
    X.loc[X["id"] == 1000, "score"] = [9, 8, 7, 7]
    imputer = Imputer(**OPTIONS, formula=f"{SATURATED} + I(base == {X['base'][0]})")
    imputer.set_params(covariance="common")
    means, kept = imputer._conditional_means(Completed.read(X)), (X["id"] != 1000).to_numpy()
    without = imputer.set_params(formula=SATURATED, fill="expected").fit_transform(X[kept])
    assert_frame_equal(means.refit(1.0 * kept[None]).table(0)[kept], without, rtol=1e-5)


def test_a_changing_column_is_never_carried_to_a_new_subjects_missed_visits():
    X = retrieved()
    imputer = Imputer(**OPTIONS, formula=f"{SATURATED} + off", fill="expected").fit(X)
    with pytest.raises(ValueError, match=r"'off' .* missing for subjects 1002 at visits 8, 12"):
        imputer.transform(X[(X["id"] == 1002) & (X["week"] < 8)])


def test_a_repeated_column_warns():
    with pytest.warns(DataWarning, match="'copy' are constant, or repeat"):
        Imputer(**OPTIONS, formula=f"{SATURATED} + copy").fit(retrieved().eval("copy = 2 * base"))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"formula": "base + arm + off"}, pd.DataFrame.dropna, "'off' .* changes over visits"),
        ({"formula": "base * week", "method": "cr"}, None, "does not use the arm"),
        ({"formula": "arm * week"}, None, "'base', which formula does not use"),
        ({"formula": SATURATED, "ridge": 1}, None, "ridge cannot be combined"),
        ({"structure": "AR1"}, None, "structure must be one of"),
        (
            {"formula": SATURATED},
            lambda X: X.eval("score = score * (week > 2)"),
            "visit 2 is const",
        ),
        ({"structure": "ar1"}, lambda X: X.eval("score = base + score * (week > 2)"), "visit 2 is"),
        (
            {"formula": "arm + base", "covariates": None},
            lambda X: X.assign(base=X["base"].mask(X["id"] == 1003)),
            "'base' .* every visit of subjects 1003",
        ),
    ],
)
def test_refusals(options, change, message):
    with pytest.raises(ValueError, match=message):
        Imputer(**OPTIONS | options).fit(change(retrieved()) if change else retrieved())
