"""Nested models, R squared, one-sided tests and the first table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from skmi import Draws, _parallel
from skmi.analysis import Cox, KaplanMeier, Linear, Logistic, Poisson
from skmi.exceptions import DataWarning
from skmi.pooling import chi2, rubin
from skmi.pooling._terms import terms_named
from tests.reference import read_data, read_reference
from tests.simulate import allow_unknown_terms
from tests.test_regression import cohort, imputed

KINDS = {"linear": Linear, "logistic": Logistic, "poisson": Poisson}
SURVIVAL = {"time": "time", "event": "event"}
TESTS = {
    "D1": {},
    "D1_large_sample": {"df_complete": np.inf},
    "D2_wald": {"method": "D2"},
    "D2_likelihood": {"method": "D2", "use": "likelihood"},
    "D3_direct": {"method": "D3"},
}
# R's glm takes its covariance from the iteration before the last. These stored figures magnify that
# to between 1e-6 and 4e-6; here is what R gives when each fit restarts from its own estimates.
RESTARTED_P = {
    "intercept": 7.34345625973e-21,
    "age": 5.73143435017e-06,
    "logbili": 1.13746115653e-10,
}
RESTARTED_D2_DF = 407.651601225


@pytest.fixture(scope="module")
def draws():
    return imputed(cohort(), m=5).draws_


def stored_draws(name):
    return Draws.from_long(read_data(f"{name}_draws"))


def figures(test):
    return [test.statistic, *test.df, test.p_value]


def assert_matches(test, expected):
    keys = ["statistic", "df1", "df2", "p_value"]
    assert_allclose(figures(test), [expected[key] for key in keys], rtol=1e-6)


def assert_pooled_as(result, terms):
    ours = result.summary().rename({"Intercept": "intercept"})
    theirs = pd.DataFrame(terms).T.rename(columns={"lower": "ci_low", "upper": "ci_high"})
    columns = ["estimate", "std_error", "df", "p_value", "ci_low", "ci_high", "riv", "fmi"]
    assert sorted(ours.index) == sorted(theirs.index)
    assert_allclose(ours.loc[theirs.index, columns], theirs[columns], rtol=1e-6)


@pytest.mark.parametrize("name", ["nhanes2", "pbc"])
@pytest.mark.parametrize("kind", KINDS)
def test_pooled_regressions_match_mice(name, kind):
    expected = read_reference("cohorts")[f"{name}_draws_pooled"][kind]
    formula, has_offset, _ = expected["formula"].partition(" + offset(")
    model = KINDS[kind](formula, offset="np.log(time)" if has_offset else None)
    result = stored_draws(name).pool(model)
    for term, p_value in RESTARTED_P.items() if has_offset else ():
        expected["terms"][term]["p_value"] = p_value
    assert_pooled_as(result, expected["terms"])
    for key in {"r_squared", "adjusted"} & expected.keys():
        wanted = [expected[key][own] for own in ("estimate", "lower", "upper", "fmi")]
        assert_allclose(result.r_squared(adjusted=key == "adjusted"), wanted, rtol=1e-6)


@pytest.mark.parametrize("name", ["nhanes2", "pbc"])
@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_nested_regressions_match_mice_and_mitml(name, kind):
    expected, draws = read_reference("cohorts")[f"{name}_draws_nested"][kind], stored_draws(name)
    models = [KINDS[kind](expected[size]) for size in ("full", "reduced")]
    if (name, kind) == ("nhanes2", "logistic"):
        expected["D2_wald"]["df2"] = RESTARTED_D2_DF
    for key, options in TESTS.items():
        assert_matches(draws.compare(*models, **options), expected[key])


def test_a_cox_interaction_matches_mice_and_mitml():
    expected, draws = read_reference("cohorts")["pbc_draws_cox_interaction"], stored_draws("pbc")
    rights = [expected["test"][size].partition("~")[2] for size in ("full", "reduced")]
    models = [Cox(formula=right, **SURVIVAL) for right in rights]
    assert_pooled_as(draws.pool(models[0]), expected["terms"])
    for key in TESTS.keys() & expected["test"].keys():
        assert_matches(draws.compare(*models, **TESTS[key]), expected["test"][key])


def test_a_cox_spline_matches_rms_in_another_basis():
    expected, draws = read_reference("cohorts")["pbc_draws_cox_spline"], stored_draws("pbc")
    rest = "age + edema + logbili + albumin + hepato"
    spline = "cr(logcopper, knots=[3.9, 4.6], lower_bound=3, upper_bound=5.6, constraints='center')"
    full = Cox(formula=f"{rest} + {spline}", **SURVIVAL)
    for name, right in {"whole_spline": rest, "nonlinear": f"{rest} + logcopper"}.items():
        for key in TESTS.keys() & expected[name].keys():
            test = draws.compare(full, Cox(formula=right, **SURVIVAL), **TESTS[key])
            assert_matches(test, expected[name][key])
    for name in ("logcopper", spline):
        assert_matches(draws.pool(full).wald_test(name), expected["whole_spline"]["D1"])


PEERS = {
    "poisson": (
        lambda right: Poisson(f"count ~ {right}", offset="np.log(years)"),
        lambda right, d: smf.glm(
            f"count ~ {right}", d, family=sm.families.Poisson(), exposure=d.years
        ),
    ),
    "logistic": (
        lambda right: Logistic(f"event ~ {right}"),
        lambda right, d: smf.glm(f"event ~ {right}", d, family=sm.families.Binomial()),
    ),
    "cox": (
        lambda right: Cox(formula=right, time="years", event="event", strata="site"),
        lambda right, d: smf.phreg(
            f"years ~ {right}", d, status=d.event.values, strata=d.site.values, ties="efron"
        ),
    ),
}


@pytest.mark.parametrize("kind", PEERS)
def test_likelihood_tests_follow_from_the_likelihoods_of_statsmodels(draws, kind, monkeypatch):
    monkeypatch.setattr(_parallel, "_CHUNK_CELLS", 5000)
    (ours, theirs), rights, own, pooled = PEERS[kind], ("age + stage", "age"), 0, 0
    for sign, right in zip((2, -2), rights):
        fits = [theirs(right, table).fit() for table in draws]
        mean = np.mean([fit.params for fit in fits], axis=0)
        own += sign * np.array([fit.model.loglike(np.asarray(fit.params)) for fit in fits])
        pooled += sign * np.mean([fit.model.loglike(mean) for fit in fits])
    riv = 6 / 8 * (own.mean() - pooled)
    test = draws.compare(*map(ours, rights), "D3")
    expected = [pooled / (2 * (1 + riv)), 2, 4 + 4 * (1 + 0.75 / riv) ** 2]
    assert_allclose(figures(test), [*expected, stats.f.sf(*expected)], rtol=1e-6)
    test = draws.compare(*map(ours, rights), "D2", use="likelihood")
    assert_allclose(figures(test), figures(chi2(own, 2)), rtol=1e-6)


def test_identical_tables_give_the_complete_data_tests():
    data, formulas = cohort(), ("level ~ age + stage", "level ~ age")
    same = imputed(data, holes=[]).draws_
    full, reduced = (smf.ols(formula, data).fit() for formula in formulas)
    assert same.compare(*map(Linear, formulas)).statistic == pytest.approx(
        full.compare_f_test(reduced)[0]
    )
    for method in ("D2", "D3"):
        test = same.compare(*map(Linear, formulas), method, use="likelihood")
        assert test.p_value == pytest.approx(full.compare_lr_test(reduced)[1])
    shares = [same.pool(Linear(formulas[0])).r_squared(adjusted=own) for own in (False, True)]
    assert_allclose([own.estimate for own in shares], [full.rsquared, full.rsquared_adj])


@pytest.mark.parametrize("method", ["D1", "D2", "D3"])
@allow_unknown_terms
def test_nesting_is_a_matter_of_span_and_not_of_names(draws, method):
    line = Linear("level ~ age + crp")
    named = draws.compare(Linear("level ~ age + I(age**2) + I(age**3) + crp"), line, method)
    other = draws.compare(Linear("level ~ crp + poly(age, 3)"), line, method)
    assert_allclose(figures(other), figures(named), rtol=1e-6)


def test_equal_effects_are_tested_by_a_sum(draws):
    test = draws.compare(Linear("level ~ crp + age"), Linear("level ~ I(crp + age)"))
    contrast = draws.pool(Linear("level ~ crp + age")).contrast({"crp": 1, "age": -1})
    assert_allclose(figures(test), figures(contrast.wald_test()))


def test_functions_are_compared_by_name(draws):
    formulas = ("level ~ age + stage", "level ~ age")
    functions = [lambda X, y, own=own: smf.ols(own, X).fit() for own in formulas]
    for method in ("D1", "D2"):
        expected = draws.compare(*map(Linear, formulas), method)
        assert_allclose(figures(draws.compare(*functions, method)), figures(expected))
    with pytest.raises(TypeError, match="not a function"):
        draws.compare(*functions, "D3")


@pytest.mark.parametrize(
    ("reduced", "options", "message"),
    [
        (Linear("level ~ years"), {}, "not nested.*'years'"),
        (Linear("level ~ np.log(crp)"), {"method": "D3"}, r"not nested.*'np.log\(crp\)'"),
        (Linear("level ~ age + crp + stage"), {}, "larger model first"),
        (Linear("count ~ age"), {}, "outcomes differ"),
        (Poisson("count ~ age"), {}, "of one kind"),
        (Linear("level ~ age", offset="years"), {}, "differ in 'offset'"),
        (Linear("level ~ crp + age"), {}, "nothing to test"),
        (Linear("level ~ crp + I(age - 1)"), {}, "nothing to test"),
        (Linear("level ~ age", cluster="site"), {"method": "D3"}, "ignore robust and cluster"),
        (Linear("level ~ age"), {"method": "D4"}, "method must be"),
        (Linear("level ~ age"), {"use": "likelihood"}, "With D1, use must be"),
        (Linear("level ~ age"), {"method": "D2", "df_complete": 9}, "no small-sample form"),
    ],
)
def test_what_cannot_be_compared_is_refused(draws, reduced, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draws.compare(Linear("level ~ age + crp"), reduced, **options)


@allow_unknown_terms
def test_a_factor_or_a_spline_is_tested_whole_by_its_name(draws):
    full = Linear("level ~ stage + cr(age, df=4)")
    result = draws.pool(full)
    expected = figures(draws.compare(full, Linear("level ~ stage")))
    for name in ("age", "cr(age, df=4)", "cr(age,df=4)"):
        assert_allclose(figures(result.wald_test(name)), expected)
    assert result.wald_test("stage").df[0] == 2
    for name in ("df", "cr", "cr(age, df=5)"):
        with pytest.raises(ValueError, match="no term"):
            result.wald_test(name)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("age", [0, 1]),
        ("sex : age", [3, 4]),
        ("bmi", [6]),
        ("a b", [8]),
        ("`c d`", [9]),
        ("np", []),
        ("m", []),
    ],
)
def test_a_name_stands_for_the_simplest_terms_that_have_it(name, expected):
    terms = ["bs(age)[1]", "bs(age)[2]", "sex[m]", "bs(age)[1]:sex[m]", "bs(age)[2]:sex[m]"]
    terms += ["I(age * bmi)", "bmi", "I(bmi ** 2)", "np.log(`a b`)", "c d[f(m)]", "I(g == 'm')"]
    assert terms_named(name, terms) == [terms[i] for i in expected]


def test_r_squared_is_stored_and_belongs_to_linear_models(draws):
    result = draws.pool(Linear("level ~ age + stage"))
    assert pickle.loads(pickle.dumps(result)).r_squared().equals(result.r_squared())
    assert draws.pool(Linear("years ~ site")).r_squared().ci_low == 0
    for other in (draws.pool(Logistic("event ~ age")), result.contrast({"age": 1})):
        with pytest.raises(ValueError, match="no R squared"):
            other.r_squared()


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("level", [0.9, 0.3])
def test_a_margin_is_tested_as_scipy_does(alternative, level):
    data = cohort()
    row = Linear("level ~ 1").fit(data).summary(level, alternative=alternative, null=0.2).iloc[0]
    test = stats.ttest_1samp(data.level, 0.2, alternative=alternative)
    expected = [test.statistic, test.pvalue, *test.confidence_interval(level)]
    assert_allclose(row[["statistic", "p_value", "ci_low", "ci_high"]], expected)


def test_a_probability_is_tested_on_the_scale_of_its_interval():
    # The first subject's event is early in one table only, which calls for Wilson's interval.
    times = [[first, 2, 3, 4, 5, 6] for first in (0.5, 1.5, 2.5)]
    long = pd.DataFrame({".imp": np.repeat([1, 2, 3], 6), ".id": [*range(6)] * 3, "event": 1})
    draws = Draws.from_long(long.assign(time=np.ravel(times)))
    result = draws.pool(KaplanMeier([1, 2.2, 4], **SURVIVAL))
    table = result.summary(alternative="greater")
    tested = result.summary(alternative="greater", null=table.ci_low)
    assert_allclose(tested.p_value, 0.05)
    assert_allclose(table.ci_high, 1)


def test_a_margin_is_on_the_log_scale_and_a_ratio_is_noticed():
    result = rubin([0.0, 0.1, 0.05], [0.01] * 3, terms=["arm"])
    row = result.summary(0.975, True, alternative="less", null={"arm": np.log(1.3)}).loc["arm"]
    assert row.statistic == pytest.approx((0.05 - np.log(1.3)) / row.std_error)
    assert_allclose([row.ci_low, row.ci_high], [0, result.summary(0.95, True).ci_high.item()])
    with pytest.warns(DataWarning, match=r"np.log\(1.3\)"):
        result.summary(exponentiate=True, null=1.3)
    for options in ({"alternative": "lower"}, {"null": {"age": 1}}, {"null": np.nan}):
        with pytest.raises(ValueError, match=next(iter(options))):
            result.summary(**options)


@pytest.mark.parametrize("by", ["event", "stage"])
def test_the_first_table_agrees_with_pandas(draws, by):
    table, original = draws.describe(by), draws._tables.frame
    for value, seen in original.groupby(by):
        each = [own.age[own[by] == value] for own in draws]
        pooled = rubin([own.mean() for own in each], [own.sem() ** 2 for own in each]).summary()
        expected = {
            "n": np.mean([len(own) for own in each]),
            "missing": seen.age.isna().sum(),
            "observed": seen.age.mean(),
            "observed_sd": seen.age.std(),
            "pooled": pooled.estimate.item(),
            "pooled_sd": np.sqrt(np.mean([own.var() for own in each])),
            "std_error": pooled.std_error.item(),
        }
        assert table[value].loc["age"].to_dict() == pytest.approx(expected)
    assert not any(term.startswith(by) for term in table.index)


def test_the_first_table_has_shares_the_outcome_and_counts_for_the_rest(draws):
    long = draws.to_long().assign(
        seen=pd.Timestamp("2020-01-01"), note=lambda d: "row " + d[".id"].astype(str), none=np.nan
    )
    table = Draws.from_long(long, outcome="event").describe()
    stage = draws._tables.frame.stage
    assert table.loc["stage[a]", "observed"] == (stage.dropna() == "a").mean()
    share = np.mean([own.stage == "a" for own in draws])
    assert table.loc["stage[a]", "pooled"] == pytest.approx(share)
    assert table.loc["event", "pooled"] == draws[0].event.mean()
    rest = table.loc[["seen", "note", "none"]]
    assert rest.missing.tolist() == [0, 0, 240]
    assert rest.pooled.isna().all()
    crossed = draws.describe(["event", "stage"]).xs("n", axis=1, level=-1)
    assert crossed.loc["age"].sum() == pytest.approx(240)
    with pytest.raises(ValueError, match="by names 'arm'"):
        draws.describe("arm")
    with pytest.raises(ValueError, match="nearly one for each row"):
        draws.describe("age")


class Together(BaseEstimator):
    _needs_all_tables = True

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y=None):
        return self

    def _fit_each(self, tables):
        self.n_tables_ = tables.m
        return [self] * tables.m


def test_what_needs_all_tables_gets_them_at_once(monkeypatch):
    monkeypatch.setattr(_parallel, "_CHUNK_CELLS", 1)
    mi = imputed(cohort(60), Together())
    assert [own.n_tables_ for own in mi.estimators_] == [4] * 4
    assert mi.estimators_[0].random_state is not None
    for analysis in (None, Together(), lambda X, y: Together()):
        with pytest.raises(TypeError, match=r"Together.*no valid variance"):
            mi.pool(analysis)
    with pytest.raises(TypeError, match="Pipeline would give it one at a time"):
        imputed(cohort(60), make_pipeline(Together()))
