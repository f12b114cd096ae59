import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg

import skmi
from skmi import MultipleImputer, ReferenceBasedImputer
from skmi.analysis import MMRM
from skmi.analysis._arms import trial_context
from skmi.exceptions import DataWarning
from skmi.models._covariance import STRUCTURES
from skmi.tables._completed import Completed
from tests.reference import read_data, read_reference
from tests.trials import COLUMNS, LONG, WIDE, to_long, wide_trial

ROLES = {name: value for name, value in LONG.items() if name != "covariates"}
SATURATED = "base * week + arm * week"
METHODS = ("kenward_roger", "kenward_roger_linear")


def trial(n=60, **options):
    return to_long(wide_trial(n, **options).dropna(subset=COLUMNS, how="all"))


def fev(formula, **options):
    X = read_data("fev_data").dropna(subset="FEV1")
    X["SEX"] = pd.Categorical(X["SEX"], ["Male", "Female"])
    mmrm = MMRM("FEV1", "ARMCD", "USUBJID", "AVISIT", covariance="common", formula=formula)
    return mmrm.set_params(**options).fit(X)


def assert_sas(row, sas, std_error="std_error"):
    """SAS stops a little short of the maximum, and prints some df as whole numbers."""
    assert row["estimate"] == pytest.approx(sas["estimate"], abs=1e-3)
    assert row["std_error"] == pytest.approx(sas[std_error], abs=2e-4)
    assert row["df"] == pytest.approx(sas["df"], abs=0.1 if sas["df"] % 1 else 0.6)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_agrees_with_sas_and_gls_on_the_fev_data(structure):
    reference = read_reference("trials")
    sas = reference["fev_sas_kenward_roger"][structure]
    for method in METHODS:
        mmrm = fev("FEV1 ~ ARMCD", structure=structure, df_method=method)
        assert_sas(mmrm.summary().loc["ARMCD[TRT]"], sas, f"std_error_{method}")
    assert mmrm.minus_2_reml_ == pytest.approx(sas["minus_2_reml"], abs=1e-3)
    gls, mmrm = reference["fev_gls"][structure], fev("ARMCD", structure=structure)
    assert_sas(mmrm.summary().loc["ARMCD[TRT]"], gls | {"df": sas["df"]})
    assert_allclose(mmrm.residual_covariance_, gls["covariance"], atol=0.01)
    sas, mmrm = reference["fev_sas_satterthwaite_mean"][structure], fev("1", structure=structure)
    assert mmrm.terms_ == ["Intercept"]
    assert_sas(mmrm.summary().iloc[0], sas)
    assert mmrm.minus_2_reml_ == pytest.approx(sas["minus_2_reml"], abs=1e-3)


def test_coefficients_differences_and_ls_means_agree_with_sas():
    reference = read_reference("trials")
    for structure, sas in reference["fev_sas_satterthwaite_arm_sex"].items():
        table = fev("ARMCD + SEX", structure=structure).summary()
        for term in ("Intercept", "ARMCD[TRT]", "SEX[Female]"):
            assert_sas(table.loc[term], sas[term])
    sas = reference["fev_sas_satterthwaite_full"]
    mmrm = fev("FEV1 ~ RACE + SEX + ARMCD*AVISIT", at="all", mean_weights="equal")
    table = mmrm.summary()
    for term, row in sas["coefficients"].items():
        assert_sas(table.loc[f"coef[{term}]" if "ARMCD" in term else term], row)
    for visit, row in sas["difference"].items():
        assert_sas(table.loc[f"ARMCD[TRT]:AVISIT[{visit}]"], row)
        for arm, mean in sas["ls_means"][visit].items():
            assert_sas(table.loc[f"mean[{arm}]:AVISIT[{visit}]"], mean)
    assert mmrm.minus_2_reml_ == pytest.approx(sas["minus_2_reml"], abs=1e-3)
    assert_allclose(mmrm.residual_covariance_, sas["covariance"], atol=0.01)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("formula", [None, "CHANGE ~ BASVAL*VISIT + THERAPY*VISIT"])
def test_agrees_with_gls_on_the_antidepressant_trial(structure, formula):
    reference, X = read_reference("trials"), read_data("antidepressant")
    gls, exact = (reference[f"antidepressant_{k}"][structure] for k in ("gls", "small_sample"))
    mmrm = MMRM("CHANGE", "THERAPY", "PATIENT", "VISIT", ["BASVAL"], None, "PLACEBO", "common")
    row = mmrm.set_params(formula=formula, structure=structure).fit(X).summary().iloc[0]
    assert_allclose(row[["estimate", "std_error"]], [gls["estimate"], gls["std_error"]], atol=1e-4)
    assert mmrm.minus_2_reml_ == pytest.approx(gls["minus_2_reml"], abs=1e-5)
    for method in METHODS:
        row = mmrm.set_params(df_method=method).fit(X).summary().loc["THERAPY[DRUG]"]
        assert row["std_error"] == pytest.approx(exact[f"std_error_{method}"], abs=1e-5)
        assert row["df"] == pytest.approx(exact["df"], abs=0.01)


def written_out(structure, theta):
    """SAS's parameters, from its manual's table of covariance structures."""
    lag = np.abs(np.subtract.outer(range(4), range(4)))
    if structure == "unstructured":
        return theta[[[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]], ...]
    if structure in ("toeplitz", "compound_symmetry"):
        return theta[np.minimum(lag, len(theta) - 1)]
    if structure == "ar1":
        return theta[0] * theta[1] ** lag
    rho = np.r_[1, theta[4:]]
    R = rho[1] ** lag if structure.startswith("ar1") else rho[np.minimum(lag, len(rho) - 1)]
    return np.sqrt(np.outer(theta[:4], theta[:4])) * R


def parameters_of(structure, S):
    R = S[0, 1:] / np.sqrt(S[0, 0] * np.diag(S)[1:])
    rest = 3 if structure.startswith("toeplitz") else 1
    if structure.endswith("_heterogeneous"):
        return np.r_[np.diag(S), R[:rest]]
    known = {"unstructured": S[np.tril_indices(4)], "ar1": np.r_[S[0, 0], R[0]]}
    return known.get(structure, S[0, : rest + 1])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_kenward_roger_by_numerical_derivatives_with_a_covariance_for_each_arm(structure):
    X = trial(30, dropout=0.05).sort_values(["id", "week"])
    X["dose"] = np.random.default_rng(0).normal(size=len(X))
    options = {"formula": "arm + base + dose", "structure": structure, "df_method": "kenward_roger"}
    mmrm = MMRM(**ROLES, **options).fit(X)
    seen, arm = X["score"].notna().to_numpy(), (X["arm"] == "placebo").to_numpy(int)
    design, y = np.c_[arm, np.ones(len(X)), X[["base", "dose"]]][seen], X["score"].to_numpy()[seen]
    theta = np.concatenate([parameters_of(structure, S) for S in mmrm.residual_covariance_])
    visit, same = np.arange(len(X))[seen] % 4, np.equal.outer(*[X["id"].to_numpy()[seen]] * 2)

    def V(theta):
        both = np.array([written_out(structure, own) for own in theta.reshape(2, -1)])
        return both[arm[seen][:, None], visit[:, None], visit] * same

    def fit(theta):
        precision = linalg.inv(V(theta))
        Phi = linalg.inv(design.T @ precision @ design)
        return precision - precision @ design @ Phi @ design.T @ precision, Phi, precision

    def slopes(f, theta):
        return np.array([(f(theta + h) - f(theta - h)) / 2e-4 for h in 1e-4 * np.eye(len(theta))])

    def score(theta):
        projection = fit(theta)[0]
        return (slopes(V, theta) * (np.outer(*[projection @ y] * 2) - projection)).sum((1, 2)) / 2

    assert_allclose(score(theta), 0, atol=1e-4)
    (projection, Phi, precision), W = fit(theta), -linalg.inv(slopes(score, theta))
    pull, D = precision @ design @ Phi[0], slopes(V, theta)
    R = slopes(lambda t: slopes(lambda t: pull @ V(t) @ pull, t), theta)
    variance = Phi[0, 0] + 2 * (W * (D @ pull @ projection @ (D @ pull).T - R / 4)).sum()
    df = 2 * Phi[0, 0] ** 2 / (pull @ D @ pull @ W @ (pull @ D @ pull))
    row = mmrm.summary().loc["arm[placebo]"]
    assert_allclose(row[["estimate", "std_error", "df"]], [pull @ y, variance**0.5, df], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"structure": "ar1", "mean_weights": "equal"}])
def test_the_default_model_is_a_formula_in_any_layout(options):
    X = wide_trial(90, ("placebo", "low", "high")).dropna(subset=COLUMNS, how="all")
    X["site"] = np.where(X["id"] % 5, "a", "b")
    options = options | {"df_method": "kenward_roger", "reference": "placebo"}
    terms = ["arm[high]", "arm[low]", "mean[high]", "mean[low]", "mean[placebo]"]
    default = MMRM(**ROLES, covariates=["base", "site"], **options).fit(to_long(X))
    formula = "(base + site + arm) * week"
    for roles, table, text in [
        (ROLES, to_long(X), formula),
        (ROLES, pl.from_pandas(to_long(X).dropna()), f"score ~ 0 + {formula}"),
        (ROLES, to_long(X.assign(base=X["base"] + 1e5, site=X["site"] == "a")), formula),
        (ROLES, to_long(X.assign(site=X["site"].map(ord))), formula.replace("site", "C(site)")),
        (WIDE | {"subject": None, "visit": None}, X, formula.replace("week", "visit")),
    ]:
        mmrm = MMRM(**roles, formula=text, **options).fit(table)
        assert mmrm.terms_[:5] == terms
        assert_allclose(mmrm.summary().loc[terms], default.summary().loc[terms], rtol=1e-5)


def test_a_numeric_visit_is_a_factor_unless_it_is_in_an_expression():
    factor = MMRM(**ROLES, formula="arm * week").fit(trial())
    assert {"week[12]", "coef[arm[placebo]]", "coef[arm[placebo]:week[12]]"} < set(factor.terms_)
    slope = MMRM(**ROLES, formula="arm * I(week)").fit(trial()).summary()["estimate"]
    expected = slope["coef[arm[placebo]]"] + 12 * slope["coef[arm[placebo]:I(week)]"]
    assert slope["arm[placebo]"] == pytest.approx(expected)
    no_arm = MMRM(**ROLES | {"arm": None}, formula="base").fit(trial())
    assert no_arm.terms_ == ["Intercept", "base"]


def test_stacked_fits_equal_single_ones(monkeypatch):
    mi = MultipleImputer(ReferenceBasedImputer(**LONG), n_imputations=3, random_state=0).fit(
        trial()
    )
    for formula in (None, SATURATED):
        mmrm = MMRM(**LONG, formula=formula, structure="toeplitz", df_method="kenward_roger")
        each = mi.pool(lambda X, y, mmrm=mmrm: mmrm.fit(X)).summary()
        assert_frame_equal(mi.pool(mmrm).summary(), each, rtol=1e-5)
        with monkeypatch.context() as patch:
            patch.setattr("skmi.analysis._mmrm.working_size", lambda measures: 2**18)
            assert_frame_equal(mi.pool(mmrm).summary(), each, rtol=1e-5)


@pytest.mark.parametrize("roles", [LONG, WIDE | {"subject": None, "visit": None}])
def test_a_report_counts_as_it_does_for_other_analyses(roles):
    X = trial().dropna() if roles is LONG else wide_trial().dropna(subset=COLUMNS, how="all")
    mmrm = MMRM(**roles, at="all", reference="placebo", formula="arm + base")
    assert mmrm.fit(X)._fit_context == trial_context(mmrm, Completed.read(X))
    mi = MultipleImputer(ReferenceBasedImputer(**roles), n_imputations=2, random_state=0).fit(X)
    assert mi.pool(mmrm)._context == trial_context(mmrm, mi.draws_._tables)


def test_a_formula_takes_imputed_covariates():
    X = wide_trial(60, dropout=0, gaps=0)
    X.loc[:9, "base"] = np.nan
    mi = MultipleImputer(skmi.ChainedImputer(), n_imputations=3, random_state=0)
    mi.fit(X.drop(columns="id"))
    mmrm = MMRM(COLUMNS, "arm", None, None, formula="base + arm * visit", structure="ar1")
    assert_frame_equal(
        mi.pool(mmrm).summary(), mi.pool(lambda X, y: mmrm.fit(X)).summary(), rtol=1e-5
    )


@pytest.mark.parametrize("formula", [None, SATURATED])
def test_one_variance_does_not_hide_a_baseline_visit(formula):
    X = trial()
    X["score"] = X["score"].mask(X["week"] == 2, X["base"])
    with pytest.warns(DataWarning, match="at visits 2 is constant, or follows exactly"):
        MMRM(**LONG, formula=formula, structure="ar1").fit(X)


def test_repeated_terms_are_dropped_by_name():
    X = trial().assign(copy=lambda T: 2 * T["base"])
    with pytest.warns(DataWarning, match="dropped the terms 'copy'"):
        mmrm = MMRM(**ROLES, formula="base + copy + arm").fit(X)
    assert mmrm.dropped_terms_ == ["copy"]
    assert_allclose(mmrm.summary(), MMRM(**ROLES, formula="base + arm").fit(X).summary(), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "ar(1)"}, "structure must be one of"),
        ({"df_method": "kr"}, "df_method must be one of"),
        ({"formula": "base ~ arm"}, "left side of formula is 'base'"),
        ({"formula": "arm + score"}, "uses 'score' on its right side"),
        ({"formula": "arm + id"}, "uses 'id' on its right side"),
        ({"formula": "arm + age"}, "column 'age'"),
        ({"formula": "0"}, "no terms"),
        ({"formula": "arm", "covariates": ["base"]}, "'base', which formula does not use"),
        ({"formula": "arm + dose"}, "'dose' .* changes over visits, and is missing .* 1000"),
        ({"formula": "arm * week", "outcome": "early"}, r"cannot estimate 'arm\[placebo\]'"),
        ({"formula": "arm", "outcome": "early"}, "Too few observations in arm 'drug' at visit 12"),
        ({"outcome": "near", "structure": "toeplitz"}, "two outcomes that are 3 visits apart"),
    ],
)
def test_refusals(options, message):
    X = trial(dropout=0, gaps=0)
    X["dose"] = (X["week"] * X["base"]).mask(X.index == 0)
    X["early"] = X["score"].mask((X["week"] == 12) & (X["arm"] == "drug"))
    X["near"] = X["score"].mask(X["week"] == np.where(X["id"] % 4 < 2, 2, 12))
    with pytest.raises(ValueError, match=message):
        MMRM(**ROLES | options).fit(X)
