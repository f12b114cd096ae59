import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from skmi import (
    GammaImputer,
    MultipleImputer,
    ReferenceBasedImputer,
    bootstrap,
    jackknife,
    tipping_point,
)
from skmi.analysis import ANCOVA, MMRM, Cox
from skmi.exceptions import ConvergenceWarning, DataWarning, SkmiWarning
from skmi.multiple._resampling import _analysis_of_variance
from tests.reference import read_data
from tests.simulate import survival_y
from tests.trials import COLUMNS, LONG, WIDE, to_long, wide_trial

J2R = {"method": "j2r", "reference": "placebo"}
FINAL = ANCOVA("score", "arm", ["base"], "week", reference="placebo")


def censored(n=150):
    rng = np.random.default_rng(0)
    arm = np.arange(n) % 2
    time, lost = rng.exponential(np.exp(1.0 * arm)), rng.exponential(2, n)
    return pd.DataFrame({"arm": arm}), survival_y(time <= lost, np.minimum(time, lost))


@pytest.mark.parametrize("dtype", ["int64", "Int64", "float32"])
def test_the_jackknife_agrees_with_rbmi(dtype):
    columns = {"outcome": "CHANGE", "arm": "THERAPY", "visit": "VISIT", "covariates": ["BASVAL"]}
    options = {"subject": "PATIENT", "method": "j2r", "covariance": "common"}
    imputer = ReferenceBasedImputer(**columns, **options, reference="PLACEBO")
    X = read_data("antidepressant").astype({"CHANGE": dtype})
    row = jackknife(imputer, ANCOVA(**columns, reference="PLACEBO"), X).summary().iloc[0]
    assert_allclose(row[["estimate", "std_error"]], [-2.126, 0.858], atol=5e-4)


@pytest.mark.parametrize("covariance", ["separate", "common"])
def test_the_batched_jackknife_equals_refitting_by_hand(covariance):
    X = wide_trial(36, dropout=0.06, gaps=0.03)
    imputer = ReferenceBasedImputer(**WIDE, **J2R, covariance=covariance, fill="expected")
    each = np.array([ANCOVA(**WIDE).fit(imputer.fit_transform(X.drop(i))).coef_ for i in X.index])
    result = jackknife(imputer, ANCOVA(**WIDE), X)
    assert_allclose(result.covariance, 35 * np.cov(each.T, ddof=0), rtol=1e-5, atol=1e-8)
    assert_allclose(result.estimate, ANCOVA(**WIDE).fit(imputer.fit_transform(X)).coef_)
    by_function = jackknife(imputer, lambda X, y: ANCOVA(**WIDE).fit(X), X)
    assert_frame_equal(by_function.summary(), result.summary())


@pytest.mark.parametrize("covariance", ["separate", "common"])
def test_reml_is_unharmed_by_nearly_collinear_covariates_in_three_arms(covariance):
    X = wide_trial(90, ("placebo", "low", "high"), dropout=0.05, gaps=0.03)
    X["extra"] = np.random.default_rng(3).normal(size=90)
    X["twin"] = X["base"] + 1e-3 * X["extra"]
    imputer = ReferenceBasedImputer(**WIDE, **J2R, covariance=covariance)
    apart, close = (
        jackknife(imputer.set_params(covariates=["base", name]), ANCOVA(**WIDE), X).summary()
        for name in ("extra", "twin")
    )
    assert_frame_equal(close, apart, rtol=1e-5)


def test_conditional_means_under_mar_give_the_mmrm_estimate():
    long = to_long(wide_trial().dropna(subset=COLUMNS, how="all"))
    result = jackknife(ReferenceBasedImputer(**LONG, covariance="common"), FINAL, long)
    mmrm = MMRM(**LONG, reference="placebo", covariance="common").fit(long)
    assert_allclose(result.estimate, mmrm.coef_, rtol=1e-6)


def test_weights_and_resampled_tables_give_the_same_bootstrap():
    long = to_long(wide_trial()).dropna()
    imputer = ReferenceBasedImputer(**LONG, **J2R, fill="expected")
    options = {"n_resamples": 6, "random_state": 0}
    expected = bootstrap(imputer, FINAL, long, **options).summary()
    shuffled = long.sample(frac=1, random_state=0)
    assert_frame_equal(
        bootstrap(make_pipeline(imputer), FINAL, shuffled, **options).summary(), expected
    )
    mmrm = MMRM(**LONG, reference="placebo", covariance="common")
    assert_frame_equal(bootstrap(imputer, mmrm, long, **options).summary(), expected)


def test_the_bootstrap_of_draws_agrees_with_the_jackknife_and_keeps_the_arms_sizes():
    X, sizes = wide_trial(gaps=0, dropout=0.15), set()
    imputer, ancova = ReferenceBasedImputer(**WIDE, **J2R), ANCOVA(**WIDE)

    def analysis(table, y):
        sizes.add((table["arm"] == "drug").sum())
        return ancova.fit(table)

    row = bootstrap(imputer, analysis, X, n_resamples=150, random_state=0).summary().iloc[0]
    exact = jackknife(imputer, ancova, X).summary().iloc[0]
    assert sizes == {60}
    assert row["estimate"] == pytest.approx(exact["estimate"], abs=4 * row["std_error"] / 150**0.5)
    assert row["std_error"] == pytest.approx(exact["std_error"], rel=3 / np.sqrt(2 * row["df"]))


def test_von_hippel_and_bartletts_formulas():
    # MSB = 18 and MSW = 2, with B = 3 and D = 2.
    covariance, df = _analysis_of_variance(pd.DataFrame({"a": [0.0, 2, 3, 5, 6, 8]}), 2)
    assert covariance.item() == pytest.approx(4 / 6 * 18 - 2 / 2)
    assert df.item() == pytest.approx(11**2 / (12**2 / 2 + 2**2 / (3 * 4)))
    with pytest.warns(ConvergenceWarning, match="Raise n_resamples"):
        covariance, _ = _analysis_of_variance(pd.DataFrame({"a": [0.0, 8, 1, 8, 0, 9]}), 2)
    assert covariance.item() > 0


def test_the_bootstrap_ignores_n_jobs_and_row_order():
    X, y = censored()
    options = {"n_resamples": 8, "n_imputations": 3, "random_state": 0}
    serial = bootstrap(GammaImputer(), Cox(), X, y, **options).summary()
    parallel = bootstrap(GammaImputer(), Cox(), X[::-1], y[::-1], **options, n_jobs=2).summary()
    assert_frame_equal(parallel, serial)


def test_another_librarys_imputer_with_rows_as_subjects():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(25, 1)), rng.normal(size=25)
    X[:4] = np.nan
    model = make_pipeline(SimpleImputer(), LinearRegression())
    each = [model.fit(np.delete(X, i, 0), np.delete(y, i))[-1].coef_[0] for i in range(25)]
    result = jackknife(SimpleImputer(), LinearRegression(), X, y)
    assert result.covariance.loc["x0", "x0"] == pytest.approx(24 * np.var(each))


def test_a_rare_levels_terms_are_left_out_with_a_warning():
    X = wide_trial().assign(site=["a"] + ["b", "c"] * 30 + ["c", "b"] * 29 + ["b"])
    with pytest.warns(DataWarning, match=r"'site\[b\]', 'site\[c\]'"):
        result = jackknife(ReferenceBasedImputer(**WIDE), ANCOVA(COLUMNS, "arm", ["site"]), X)
    assert result.terms == ["arm[placebo]", "mean[drug]", "mean[placebo]"]


def test_refusals():
    X, y = censored()
    with pytest.raises(ValueError, match=r"always draws.*bootstrap"):
        jackknife(GammaImputer(), Cox(), X, y)
    with pytest.raises(ValueError, match="subject="):
        jackknife(SimpleImputer(), FINAL, to_long(wide_trial()))
    sparse = wide_trial(dropout=0, gaps=0)
    sparse.loc[(sparse["arm"] == "drug") & (sparse.index > 12), "week12"] = np.nan
    with pytest.raises(ValueError, match=r"(?s)Too few observations.*without subject"):
        jackknife(ReferenceBasedImputer(**WIDE), ANCOVA(**WIDE), sparse)


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_delta_grid_equals_imputing_with_each_delta(layout):
    X, columns, analysis = wide_trial(), WIDE, ANCOVA(**WIDE)
    if layout == "long":
        X, columns, analysis = to_long(X).dropna(), LONG, FINAL
    imputer = ReferenceBasedImputer(**columns, accumulate_delta=True, random_state=0)
    grid = {"drug": [0, -1, -2, -3], "placebo": [0, 1]}
    found = tipping_point(imputer, analysis, X, delta=grid, n_imputations=10)
    assert found.table.index.names == ["delta[drug]", "delta[placebo]"]

    def pooled(drug, placebo):
        imputer.set_params(delta={"drug": drug, "placebo": placebo})
        return MultipleImputer(imputer, n_imputations=10).fit(X).pool(analysis).summary().iloc[0]

    assert_allclose(found.table.loc[(-2, 1)].iloc[:-1].astype(float), pooled(-2, 1))
    assert pooled(*found.point)["p_value"] == pytest.approx(0.05, abs=0.01)
    assert "changes at delta[drug]" in repr(found)


def test_a_grid_with_no_tipping_point_says_so():
    imputer = ReferenceBasedImputer(**WIDE, random_state=0)
    found = tipping_point(imputer, ANCOVA(**WIDE), wide_trial(), delta={"drug": [2, 3]})
    assert found.point is None and found.boundary.empty and found.table["significant"].all()
    for grid in ({}, {"delta": [0, 1]}, {"delta": {"none": [0]}}, {"delta": {"drug": []}}):
        with pytest.raises(ValueError, match=r"delta"):
            tipping_point(imputer, ANCOVA(**WIDE), wide_trial(), **grid)


def test_a_gamma_grid_scales_a_column():
    X, y = censored()
    X["treated"] = X["arm"]
    imputer = GammaImputer(gamma="treated", covariates=["arm"], random_state=0)
    found = tipping_point(imputer, Cox(["arm"]), X, y, gamma=[0, 1, 2, 4], n_imputations=10)
    assert found.table["estimate"].is_monotonic_increasing
    assert found.table["significant"].iloc[0] and 0 < found.point < 4
    direct = MultipleImputer(imputer.set_params(gamma_factor=2), n_imputations=10).fit(X, y)
    assert found.table.loc[2, "estimate"] == direct.pool(Cox(["arm"])).estimate["arm"]


def test_whole_sites_are_resampled_with_their_subjects_kept_apart():
    wide = wide_trial(gaps=0).assign(site=lambda table: table.index // 8 * 2 + table.index % 2)
    options = {"subject": "site", "n_resamples": 10, "random_state": 0}
    long = bootstrap(ReferenceBasedImputer(**LONG), FINAL, to_long(wide), **options)
    by_row = bootstrap(
        ReferenceBasedImputer(**WIDE, subject="id"),
        ANCOVA(COLUMNS, "arm", ["base"], reference="placebo"),
        wide,
        **options,
    )
    assert_allclose(long.summary(), by_row.summary())


def test_a_bootstrap_does_not_depend_on_how_pandas_spells_a_value():
    X = wide_trial(gaps=0).assign(sex=np.resize(["f", "m", None], 120))
    imputer = ReferenceBasedImputer(**WIDE, fill="expected")
    one, other = (
        bootstrap(imputer, ANCOVA(COLUMNS, "arm"), table, n_resamples=10, random_state=0).summary()
        for table in (X.astype({"sex": object}), X.convert_dtypes())
    )
    assert_allclose(one, other)


def test_a_singular_sample_is_refused_by_arm_and_remedy():
    X = wide_trial(40, dropout=0.1, gaps=0.15)
    imputer = ReferenceBasedImputer(**WIDE, fill="expected")
    with pytest.raises(ValueError, match=r"arm '.*ridge above 0") as refusal:
        bootstrap(imputer, ANCOVA(COLUMNS, "arm"), X, n_resamples=50, random_state=0)
    assert not isinstance(refusal.value, np.linalg.LinAlgError)


@pytest.mark.parametrize(
    ("analysis", "arm", "term"),
    [
        (ANCOVA("score", "arm", visit="week", at="all"), "b", "arm[b]:week[12]"),
        (ANCOVA("score", "arm", visit="week"), "c", "arm[c]"),
        (lambda X, y: smf.ols("score ~ base + C(arm)", X[X.week == 12]).fit(), "c", "C(arm)[T.c]"),
    ],
)
def test_a_tipping_point_follows_the_shifted_arm_at_the_last_visit(analysis, arm, term):
    X, imputer = to_long(wide_trial(arms=list("abc"))), ReferenceBasedImputer(**LONG)
    found = tipping_point(imputer, analysis, X, delta={arm: [0]}, n_imputations=2, random_state=0)
    assert found.term == term


def test_a_gamma_column_may_be_listed_and_an_unclear_term_warns():
    X, y = censored()
    X = X.assign(age=np.arange(len(X)) % 7, step=1.0 * X["arm"])
    options = {"gamma": [0, 2], "n_imputations": 2, "random_state": 0}
    named, listed = (
        tipping_point(GammaImputer(gamma=gamma), Cox(["age", "arm"]), X, y, **options)
        for gamma in ("step", ["step"])
    )
    assert_frame_equal(named.table, listed.table)
    assert named.term == "arm"
    with pytest.warns(SkmiWarning, match="Name one with term="):
        tipping_point(GammaImputer(), Cox(), X[["age", "step"]], y, **options)


def test_the_bootstraps_variance_counts_the_finite_number_of_samples():
    samples = pd.DataFrame({"a": [0.0, 2, 4, 6, 11, 13]})
    # Von Hippel and Bartlett (2021): (B + 1) / (B D) MSB - MSW / D, with MSB 62 and MSW 2.
    assert _analysis_of_variance(samples, 2)[0].item() == pytest.approx(4 / 6 * 62 - 2 / 2)
