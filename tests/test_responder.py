"""Responders and subgroups, against R's figures, statsmodels and their own definitions."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv.datasets import load_veterans_lung_cancer
from statsmodels.stats.contingency_tables import StratifiedTable

import skmi
from skmi import Draws, MultipleImputer, ReferenceBasedImputer
from skmi.analysis import ANCOVA, MMRM, Cox, Responder, Subgroups
from skmi.exceptions import ConvergenceWarning, DataWarning
from skmi.pooling import rubin
from tests.reference import read_data, read_reference
from tests.trials import COLUMNS, LONG, WIDE, to_long, wide_trial

MEASURES = ["risk_difference", "risk_ratio", "odds_ratio"]
DEPRESSION = {"outcome": "CHANGE", "arm": "THERAPY", "visit": "VISIT", "reference": "PLACEBO"}
HALVED = {"response": "CHANGE <= -BASVAL / 2", **DEPRESSION}
ROLES = {"outcome": "week12", "arm": "arm", "reference": "placebo"}
RULE = {"response": "week12 > base / 2 + 1", **ROLES}
BOTH = ["estimate", "std_error"]


def trial(**options):
    table = wide_trial(**{"dropout": 0, "gaps": 0, "n": 180} | options)
    rng = np.random.default_rng(1)
    sex, site = (rng.choice(list(levels), len(table)) for levels in ("fm", "abc"))
    return table.assign(sex=sex, site=site)


@pytest.fixture(scope="module")
def mi():
    imputer = ReferenceBasedImputer(**WIDE | {"covariates": ["base", "sex"]})
    return MultipleImputer(imputer, n_imputations=5, random_state=0).fit(trial(dropout=0.1))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("measure", MEASURES)
def test_standardised_measures_are_those_of_r(measure, robust):
    expected, data = read_reference("trials")["responder"], read_data("antidepressant")
    found = Responder(**HALVED, covariates=["BASVAL"], measure=measure, robust=robust).fit(data)
    own = expected["standardised"]
    rows = {
        "THERAPY[DRUG]": own[measure if "difference" in measure else f"log_{measure}"],
        "BASVAL": expected["logistic"]["BASVAL"],
        **{f"mean[{arm}]": own["risk"][f"THERAPY[{arm}]"] for arm in ("DRUG", "PLACEBO")},
    }
    table = pd.DataFrame(rows).T[["estimate", "std_error_hc0" if robust else "std_error"]]
    assert_allclose(found.summary()[BOTH], table, atol=1e-6)


def test_mantel_haenszel_is_that_of_r():
    expected, data = read_reference("trials")["responder"]["cmh"], read_data("antidepressant")
    found, own = Responder(**HALVED, strata="GENDER").fit(data), expected["risk_difference"]
    assert_allclose(found.summary().iloc[0][BOTH], [own["estimate"], own["std_error_sato"]])
    assert_allclose(found.cmh_test_.iloc[0], [expected["statistic"], expected["p_value"]])
    odds = found.set_params(measure="odds_ratio").fit(data).summary(exponentiate=True).iloc[0]
    limits = [expected["odds_ratio"], *expected["odds_ratio_interval"]]
    assert_allclose(odds[["estimate", "ci_low", "ci_high"]], limits)


@pytest.mark.parametrize("robust", [False, True])
def test_given_completions_pool_as_in_r(robust):
    expected = read_reference("trials")["responder_pooled"]["recomputed"]
    long = pd.wide_to_long(read_data("responder_completed"), "responder", "USUBJID", ".imp", "_")
    draws = Draws.from_long(long.reset_index(), row="USUBJID")
    analysis = Responder("responder", "TRT", ["BASE", "STRATA", "REGION"], response="responder")
    found = draws.pool(analysis.set_params(reference="Placebo", robust=robust)).summary()
    error = expected["std_error_hc0" if robust else "std_error"]
    assert_allclose(found.loc["TRT[Drug A]", BOTH], [expected["estimate"], error], atol=1e-6)


def test_subgroups_are_those_of_r():
    expected = read_reference("trials")["subgroups"]
    found = Subgroups(ANCOVA(**DEPRESSION, covariates=["BASVAL"]), "GENDER")
    summary = found.fit(read_data("antidepressant")).summary()
    rows = {f"THERAPY[DRUG] | {level}": row for level, row in expected["one_model"].items()}
    for term, row in (rows | {"THERAPY[DRUG]:GENDER[M]": expected["interaction"]}).items():
        for name in [*BOTH, "df", "p_value"]:
            assert summary.loc[term, name] == pytest.approx(row[name], abs=1e-8)
    test = found.wald_test("THERAPY:GENDER")
    assert test.statistic == pytest.approx(expected["interaction"]["f_statistic"])


def test_the_standardised_difference_is_the_average_marginal_effect():
    table = trial().eval("drug = 1 * (arm == 'drug')").eval(f"y = 1 * ({RULE['response']})")
    margins = smf.logit("y ~ drug + base + site", table).fit(disp=0).get_margeff(dummy=True)
    found = Responder(**RULE, covariates=["base", "site"]).fit(table).summary()
    expected = margins.summary_frame().loc["drug"].iloc[:2]
    assert_allclose(found.loc["arm[drug]", BOTH], expected, rtol=1e-6)


def test_mantel_haenszel_ratios_of_three_arms_are_those_of_statsmodels():
    table = trial(arms=("placebo", "low", "high"))
    odds, risk = (Responder(**RULE, strata="site", measure=m).fit(table) for m in MEASURES[:0:-1])
    pair = table[table["arm"] != "low"].eval(f"no = ~({RULE['response']})")
    peer = StratifiedTable([pd.crosstab(t["arm"], t["no"]) for _, t in pair.groupby("site")])
    assert_allclose(odds.summary().iloc[0][BOTH], [peer.logodds_pooled, peer.logodds_pooled_se])
    assert np.exp(risk.coef_[0]) == pytest.approx(peer.riskratio_pooled)
    assert odds.cmh_test_["statistic"].iloc[0] == pytest.approx(peer.test_null_odds().statistic)


@pytest.mark.parametrize("measure", MEASURES)
def test_one_stratum_is_no_adjustment(measure):
    table = trial(arms=("placebo", "low", "high")).assign(all=1)
    plain, one = (Responder(**RULE, measure=measure, strata=s).fit(table) for s in (None, "all"))
    assert_allclose(one.coef_, plain.coef_, atol=1e-7)
    assert_allclose(one.covariance_, plain.covariance_, atol=1e-7)


@pytest.mark.parametrize(
    "analysis",
    [
        Responder(**RULE, covariates=["base"], measure="odds_ratio"),
        Responder(**RULE, strata=["sex", "site"], measure="risk_ratio"),
        Responder(**ROLES, response="week12 > week12.median()"),
        Responder(**ROLES, response=lambda t: t["week12"] > t["week8"].mean()),
        Responder(COLUMNS, "arm", at=COLUMNS[2:], response="outcome > base * 0.6"),
        Subgroups(Responder(**RULE, covariates=["base", "sex"]), "sex"),
        Subgroups(Responder(**RULE, strata="site"), "sex"),
        Subgroups(ANCOVA(**WIDE, at="all"), "sex"),
    ],
)
def test_a_stack_is_fitted_as_each_table_would_be(mi, analysis):
    fits = [clone(analysis).fit(table) for table in mi.draws_]
    variances = [np.diag(fit.covariance_) for fit in fits]
    expected = rubin([fit.coef_ for fit in fits], variances).summary()
    assert_allclose(mi.pool(analysis).summary()[BOTH], expected[BOTH], rtol=1e-6, atol=1e-8)


def test_any_container_and_layout_gives_the_same():
    table = trial()
    expected = Responder(**RULE).fit(table)
    long = Responder("score", "arm", visit="week", reference="placebo", response="score > base/2+1")
    array = np.c_[table["week12"], table["arm"] == "drug", table["base"]]
    fits = [
        long.fit(to_long(table)),
        Responder(**RULE).fit(pl.DataFrame(table.to_dict("list"))),
        Responder(0, 1, response="x0 > x2 / 2 + 1").fit(array),
        pickle.loads(pickle.dumps(expected)),
    ]
    assert_allclose([fit.coef_[0] for fit in fits], expected.coef_[0])


@pytest.mark.parametrize("rule", ["week12 > week8", lambda t: t["week12"] > t.week8])
def test_a_rule_on_a_column_with_gaps_is_refused(rule):
    table = trial()
    table.loc[3, ["week4", "week8"]] = np.nan
    with pytest.raises(ValueError, match=r"uses column 'week8', which has missing values \(row 3"):
        Responder(**ROLES, response=rule).fit(table)


def test_rows_with_no_outcome_are_not_counted_as_failures():
    table = trial(dropout=0.1)
    with pytest.warns(DataWarning, match="Responder left out"):
        found = Responder(**RULE).fit(table)
    assert_allclose(found.coef_, Responder(**RULE).fit(table.dropna()).coef_)


def test_a_rule_that_ignores_the_imputed_outcome_is_named(mi):
    with pytest.warns(DataWarning, match="does not use the analysed outcome"):
        mi.pool(Responder(**ROLES, response="base > 10"))
    with pytest.raises(ValueError, match="Write 'outcome' in the rule"):
        mi.pool(Responder(COLUMNS, "arm", at="all", response="week12 > 6"))


@pytest.mark.parametrize("options", [{"covariates": ["base"]}, {"strata": "site"}])
def test_an_arm_with_no_responders_is_named(options):
    table, rule = trial(), {**ROLES, "response": "(week12 > 7) & (arm == 'drug')", **options}
    with pytest.warns(DataWarning, match="Arm 'placebo' has no responders"):
        found = Responder(**rule).fit(table).summary()
    assert found.loc["mean[placebo]", BOTH].tolist() == pytest.approx([0, 0], abs=1e-5)
    assert_allclose(found.loc["arm[drug]", "estimate"], found.loc["mean[drug]", "estimate"])
    assert 0.03 < found.loc["arm[drug]", "std_error"] < 0.06
    for measure in MEASURES[1:]:
        with pytest.raises(ValueError, match=r"no responders, so the .* ratio is zero or infinite"):
            Responder(**rule, measure=measure).fit(table)


@pytest.mark.parametrize("level", "ab")
def test_a_level_with_no_responders_is_named_and_the_difference_stands(level):
    table, rule = trial(), {**ROLES, "response": f"(week12 > 6) & (site != '{level}')"}
    with pytest.warns(ConvergenceWarning, match=r"'site\[b\]'.* may be infinite"):
        found = Responder(**rule, covariates=["site"]).fit(table).summary()
    others = table[table["site"] != level]
    expected = Responder(**ROLES, response="week12 > 6", covariates=["site"]).fit(others).summary()
    assert_allclose(found.iloc[0][BOTH], expected.iloc[0][BOTH] * len(others) / 180, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "week12 > 1000"}, "no standard error"),
        ({"response": "week12 - 3"}, "True or False"),
        ({"response": "week12"}, "must be boolean or 0/1"),
        ({"response": "week12 > bse"}, "'base'"),
        ({"response": None}, "must be an expression"),
        ({"measure": "rd"}, "measure must be one of"),
        ({"strata": "site", "covariates": ["base"]}, "neither covariates"),
        ({"strata": "base"}, "No stratum of 'base'"),
        ({"covariates": ["week12"]}, "one role"),
    ],
)
def test_a_wrong_responder_analysis_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        Responder(**RULE | options).fit(trial())


def test_ancovas_subgroups_are_one_model_with_products():
    table = trial(arms=("placebo", "low", "high"))
    found = Subgroups(ANCOVA(**ROLES, covariates=["base", "site"]), "site").fit(table)
    full, additive = (smf.ols(f"week12 ~ arm {op} site + base", table).fit() for op in "*+")
    test = found.wald_test("arm:site")
    assert_allclose([test.statistic, test.p_value], full.compare_f_test(additive)[:2])
    own, estimate = table[table["site"] == "b"], found.summary()["estimate"]
    high, placebo = (full.predict(own.assign(arm=arm)).mean() for arm in ("high", "placebo"))
    terms = ["mean[high] | site[b]", "arm[high] | site[b]"]
    assert_allclose(estimate[terms], [high, high - placebo])


@pytest.mark.parametrize("options", [{}, {"strata": "site", "measure": "odds_ratio"}])
def test_responders_without_shared_slopes_are_analysed_apart(options):
    table, analysis = trial(), Responder(**RULE, **options)
    found = Subgroups(analysis, "sex").fit(table).summary()[BOTH]
    f, m = (analysis.fit(own).summary().iloc[0][BOTH] for _, own in table.groupby("sex"))
    interaction = [m.iloc[0] - f.iloc[0], np.hypot(m.iloc[1], f.iloc[1])]
    assert_allclose(found.iloc[:3], [f, m, interaction], rtol=1e-6)


@pytest.mark.parametrize("strata", [None, "Prior_therapy"])
def test_coxs_subgroups_are_one_model_with_products(strata):
    X, y = load_veterans_lung_cancer()
    cox = Cox(["Karnofsky_score", "Treatment"], strata=strata)
    found = Subgroups(cox, "Prior_therapy").fit(X, y).summary()
    test, prior = X["Treatment"] == "test", X["Prior_therapy"] == "yes"
    X = X.assign(no=test & ~prior, yes=test & prior)
    names = ["no", "yes", "Karnofsky_score", *([] if strata else ["Prior_therapy"])]
    expected = Cox(names, strata=strata).fit(X, y).summary()
    assert found.index[1] == "Treatment[test] | Prior_therapy[yes]"
    assert_allclose(found.iloc[:2], expected.iloc[:2], rtol=1e-5)


def test_an_imputation_model_without_the_interaction_is_named():
    table, analysis = trial(dropout=0.1), Subgroups(ANCOVA(**ROLES), "sex")
    remedies = {
        "Add 'sex' to ReferenceBasedImputer's covariates": ReferenceBasedImputer(**WIDE),
        "by='arm' in the covariate imputer": skmi.ChainedImputer(max_iter=2),
    }
    for remedy, imputer in remedies.items():
        mi = MultipleImputer(imputer, n_imputations=2, random_state=0).fit(table)
        with pytest.warns(DataWarning, match=f"no interaction of 'arm' and 'sex'.*{remedy}"):
            mi.pool(analysis)
    assert Draws.from_long(mi.draws_.to_long()).pool(analysis).wald_test("arm:sex").df[0] == 1


def test_wrong_subgroups_are_explained():
    table, (X, y) = trial(), load_veterans_lung_cancer()
    with pytest.raises(TypeError, match="ANCOVA, Responder or Cox"):
        Subgroups(MMRM(**LONG), "sex").fit(to_long(table))
    for by, message in [("base", "pandas.cut"), ("arm", "is the arm"), (["sex"], "one column")]:
        with pytest.raises(ValueError, match=message):
            Subgroups(ANCOVA(**ROLES), by).fit(table)
    X = X.rename(columns={"Treatment": "rx"})
    with pytest.raises(ValueError, match="not clear which"):
        Subgroups(Cox(), "Celltype").fit(X, y)
    with pytest.raises(ValueError, match="'Age_in_years' is taken for the arm"):
        Subgroups(Cox(["Age_in_years", "rx"]), "Celltype").fit(X, y)
    assert Subgroups(Cox(), "Celltype", arm="rx").fit(X, y).wald_test("rx:Celltype").df[0] == 3
