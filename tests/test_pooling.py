import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmi.pooling import chi2, rubin
from tests.reference import read_reference


@pytest.fixture
def case():
    return read_reference("pooling")


def pooled(case, df):
    covariances = list(case["covariances"].values())
    return rubin(case["estimates"], covariances, df_complete=df, terms=case["terms"])


@pytest.fixture
def fits():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(6, 3, 8))
    return rng.normal(size=(6, 3)), roots @ roots.mT / 8


def test_summary_is_mices(case):
    ours, theirs = pooled(case, case["df_complete"]).summary(), pd.DataFrame(case["expected"])
    theirs = theirs.rename(columns={"p.value": "p_value", "2.5 %": "ci_low", "97.5 %": "ci_high"})
    theirs = theirs.assign(std_error=np.sqrt(theirs["t"]), mc_error=np.sqrt(theirs["b"] / 8))
    shared = ours.columns.drop("statistic")
    assert_allclose(ours[shared], theirs[shared], rtol=1e-9)


@pytest.mark.parametrize(("key", "df"), [("D1", np.inf), ("D1_small_sample", 151)])
def test_d1_is_mitmls(case, key, df):
    test = pooled(case, df).wald_test(case["tested_terms"])
    assert_allclose([test.statistic, *test.df], [case[key]["statistic"], *case[key]["df"]])
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic, *test.df))


def test_d2_is_mitmls(case):
    test = chi2(case["wald_chi2"], 3)
    assert_allclose([test.statistic, *test.df], [case["D2"]["statistic"], *case["D2"]["df"]])


def test_five_fits_give_the_results_printed_in_the_risk_score_tutorial():
    # Burkoff, Metcalfe, Bartlett and Ruau (2023), sections 4.3 and 4.4.
    estimates = [-0.7286290, -0.6503759, -0.7427209, -0.7402563, -0.7681086]
    result = rubin(estimates, [0.01709469, 0.01684734, 0.01745734, 0.01717471, 0.01746141])
    wald, z = result.wald_test(), result.z_test()
    assert_allclose([wald.statistic, *wald.df, wald.p_value], [26.8907, 1, 4, 0.006580808], 2e-6)
    assert_allclose([z.statistic, z.df, z.p_value], [-5.246857, 393.4239, 2.534479e-07], 1e-5)
    assert_allclose(result.summary()[["ci_low", "ci_high"]], [[-1.0016693, -0.4503669]], 1e-6)


def test_d1_below_five_imputations_takes_the_other_branch():
    riv = (1 + 1 / 3) * 0.01 / 0.04
    test = rubin([0.9, 1.0, 1.1], [0.04] * 3).wald_test()
    assert test.df == (1, pytest.approx(2 * (1 + 1 / riv) ** 2))


@pytest.mark.parametrize("m", [2, 3, 5, 20])
@pytest.mark.parametrize("df", [1, 4, 9, 200])
def test_small_sample_d1_stays_within_the_complete_data_df(m, df):
    result = rubin(np.random.default_rng(m).normal(size=m), np.ones(m), df_complete=df)
    assert 0 < result.wald_test().df[1] <= df


@pytest.mark.parametrize(("df", "limit"), [(np.inf, np.inf), (20, 20 * 21 / 23)])
def test_no_variance_between_imputations_gives_the_limits(df, limit):
    result = rubin([0.1] * 7, [0.04] * 7, df_complete=df)
    row = result.summary().iloc[0]
    assert not row.isna().any()
    assert (row["riv"], row["mc_error"], row["df"]) == (0, 0, pytest.approx(limit))
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(0.5, limit))
    assert result.wald_test().p_value == pytest.approx(row["p_value"])
    assert result.z_test().p_value == pytest.approx(2 * stats.norm.sf(0.5))


def test_no_variance_within_imputations_gives_the_limits():
    row = rubin([1.0, 2.0, 3.0], [0, 0, 0], df_complete=50).summary().iloc[0]
    assert (row["df"], row["fmi"], row["riv"]) == (2, 1, np.inf)
    assert not rubin([0.0, 0.0], [0, 0]).summary().isna().any(axis=None)


def test_a_contrast_is_the_pooled_combination(fits):
    estimates, covariances = fits
    result = rubin(estimates, covariances, terms=list("abc"), df_complete=30)
    weights = np.array([1, 0, -1])
    direct = rubin(estimates @ weights, weights @ covariances @ weights, df_complete=30).summary()
    for form in (weights, {"c": -1, "a": 1}, {"a - c": {"a": 1, "c": -1}}):
        assert_allclose(result.contrast(form).summary(), direct)
    assert weights @ result.covariance.to_numpy() @ weights == pytest.approx(
        direct["std_error"].item() ** 2
    )


def test_terms_are_aligned_by_name(fits):
    orders = [list("abc"), list("cab")] * 3
    series = [pd.Series(row, list("abc"))[order] for row, order in zip(fits[0], orders)]
    frames = [pd.DataFrame(matrix, list("abc"), list("abc")) for matrix in fits[1]]
    pd.testing.assert_frame_equal(
        rubin(series, frames).covariance, rubin(*fits, terms=list("abc")).covariance
    )


def test_a_column_name_tests_all_its_levels(fits):
    result = rubin(*fits, terms=["age", "site[b]", "site[c]"])
    assert result.wald_test("site") == result.wald_test(["site[b]", "site[c]"])


def test_exponentiating_leaves_the_test_alone(fits):
    plain, ratios = (rubin(*fits).summary(0.9, exponentiate) for exponentiate in (False, True))
    changed = ["estimate", "ci_low", "ci_high"]
    assert_allclose(ratios[changed], np.exp(plain[changed]))
    assert_allclose(ratios.drop(columns=changed), plain.drop(columns=changed))


def test_imputations_needed_follows_von_hippels_rule():
    between = np.sqrt(0.5 / 1.2 / 2.5) * np.arange(5)
    result = rubin(between, np.ones(5))
    fmi = result.summary()["fmi"].item()
    upper = stats.logistic.cdf(stats.logistic.ppf(fmi) + 1.959964 * np.sqrt(2 / 5))
    assert result.imputations_needed() == np.ceil(1 + 200 * upper**2)
    assert rubin([1, 1], [1, 1]).imputations_needed() == 2


def test_labels_are_escaped_in_html():
    result = rubin([1, 2], [1, 1], terms=["<b>age</b>"])
    assert "&lt;b&gt;age" in result._repr_html_()
    assert "<b>age</b>" in repr(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rubin([1.0], [1.0]), "at least 2 imputations"),
        (lambda: rubin([1, 2, 3], [1, 1]), "one of each"),
        (lambda: rubin([1, np.nan], [1, 1]), "in imputations 2"),
        (lambda: rubin([1, 2], [1, -1]), "invalid variance"),
        (lambda: rubin([1, 2], [1, 1], df_complete=0), "must be positive"),
        (lambda: rubin([{"a": 1}, {"b": 1}], [1, 1]), "differ.*'a', 'b'"),
        (lambda: rubin(np.eye(2), np.ones((2, 2)), terms=["a", "a"]), "repeated: 'a'"),
        (lambda: rubin(np.eye(2), np.ones((2, 2))).wald_test(), "needs covariances"),
        (lambda: rubin(np.eye(2), np.ones((2, 2))).contrast([1, -1]), "needs covariances"),
        (lambda: rubin([1, 2], [1, 1]).z_test("age"), "no term 'age'"),
        (lambda: rubin([1, 2], [1, 1]).summary(level=95), "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("arm", [0, 1]),
        ("age", [2]),
        ("arm:age", [3, 4]),
        ("age:arm", [3, 4]),
        ("site", [5]),
        ("start", [6]),
    ],
)
def test_a_name_stands_for_its_own_levels_whatever_the_order_of_products(name, expected):
    terms = ["arm[b]", "arm[c]", "age[(0, 9]]", "arm[b]:age[(0, 9]]", "age[(0, 9]]:arm[c]"]
    terms += ["C(site, levels=[1, 2])[T.2]", "start[10:30]"]
    estimates = np.random.default_rng(0).normal(size=(3, 7))
    result = rubin(estimates, [np.eye(7)] * 3, terms=terms)
    assert result.wald_test(name) == result.wald_test([terms[j] for j in expected])
