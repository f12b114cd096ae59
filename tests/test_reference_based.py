import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skmi import MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi import ReferenceBasedImputer as Imputer
from skmi.analysis import ANCOVA, MMRM
from skmi.exceptions import ConvergenceWarning, DataWarning
from skmi.models._monotone_normal import MonotoneNormal
from tests.reference import assert_agrees, read_data, shared_path
from tests.trials import COLUMNS, LONG, WIDE, to_array, to_long, wide_trial

ASTHMA = {"outcome": "fev", "arm": "treat", "visit": "time", "covariates": ["base"]}
DEPRESSION = {"outcome": "CHANGE", "arm": "THERAPY", "visit": "VISIT", "covariates": ["BASVAL"]}
J2R = {"method": "j2r", "reference": "placebo"}


def impute(X, m=20, **options):
    return MultipleImputer(Imputer(**options), n_imputations=m, random_state=0).fit(X)


def fills(X, **options):
    imputer = Imputer(**WIDE | {"subject": "id", "random_state": 0} | options)
    return imputer.fit_transform(X)[COLUMNS].to_numpy()


def stacked(mi, columns=COLUMNS):
    return np.stack([mi.draws_._tables.numbers(name, "outcome") for name in columns], axis=-1)


@pytest.mark.parametrize(
    ("method", "estimate", "std_error"),
    [
        ("mar", 0.3263, 0.1038),
        ("lmcf", 0.2957, 0.0992),
        ("j2r", 0.2245, 0.1059),
        ("cir", 0.2833, 0.1025),
    ],
)
def test_agrees_with_stata_mimix(method, estimate, std_error):
    options = {"method": method, "reference": 2, "interim": "same", "subject": "id"}
    pooled = impute(read_data("asthma"), 2000, **ASTHMA, **options).pool(ANCOVA(**ASTHMA))
    assert_agrees(pooled.summary().loc["treat[3]"], estimate, std_error, 0.002, 500)


@pytest.mark.parametrize(
    ("method", "estimate", "std_error"),
    [("mar", -2.795, 1.114), ("j2r", -2.124, 1.128), ("cr", -2.366, 1.107), ("cir", -2.446, 1.107)],
)
def test_agrees_with_the_sas_macros(method, estimate, std_error):
    options = DEPRESSION | {"reference": "PLACEBO"}
    model = {"method": method, "covariance": "common", "subject": "PATIENT"}
    pooled = impute(read_data("antidepressant"), 2000, **options, **model).pool(ANCOVA(**options))
    assert_agrees(pooled.summary().loc["THERAPY[DRUG]"], estimate, std_error, 0.004, 10_000)


def test_the_mode_is_that_of_norm2_and_the_counts_are_right():
    summary = Imputer(**ASTHMA, subject="id").fit(read_data("asthma")).arm_summary_
    assert summary.iloc[:, :4].to_numpy().tolist() == [[92, 37, 55, 6], [91, 71, 20, 5]]
    assert summary["converged"].all()
    # emNorm(prior="jeffreys") in R's norm2.
    assert_allclose(summary["log_posterior"], [144.584544, 221.769666], atol=1e-5)


def test_the_causal_model_agrees_with_refbasedmi():
    """RefBasedMI 0.2.0 takes K0, which is effect_maintained, and K1 = 1 - effect_decay."""
    X, options = read_data("asthma"), ASTHMA | {"subject": "id", "reference": 2, "random_state": 0}
    causal = options | {"method": "causal", "effect_maintained": 0.6}
    pooled = impute(X, 2000, **causal, effect_decay=0.05).pool(ANCOVA(**ASTHMA))
    assert_agrees(pooled.summary().loc["treat[3]"], 0.2513, 0.1035, 0.0042, 100)

    # Under one seed, the fills lie this far from those of J2R towards those of CIR.
    j2r, cir = (Imputer(**options, method=m).fit_transform(X)["fev"] for m in ("j2r", "cir"))
    share = (Imputer(**causal, effect_decay=0.2).fit_transform(X)["fev"] - j2r) / (cir - j2r)
    last = X["time"].where(X["fev"].notna()).groupby(X["id"]).transform("max")
    for before, visit, expected in [
        (2, 4, 0.384),
        (2, 8, 0.1572864),
        (2, 12, 0.06442451),
        (4, 8, 0.24576),
        (4, 12, 0.1006633),
        (8, 12, 0.24576),
    ]:
        found = share[(X["treat"] == 3) & (last == before) & (X["time"] == visit)]
        assert found.to_numpy()[[found.argmin(), found.argmax()]] == pytest.approx(expected)


def test_the_ridge_prior_agrees_with_norm2():
    """In norm2 2.0.4 it is prior="invwish", prior.df=3 and prior.sscp=diag(3 * variances)."""
    X, imputer = read_data("asthma"), Imputer(**ASTHMA, subject="id", ridge=3)
    means = [[1.960355, 1.930755, 1.912445, 1.931278], [2.170330, 2.216177, 2.224289, 2.206986]]
    last = [[0.148868, 0.101201, 0.147126, 0.260195], [0.118104, 0.127398, 0.184211, 0.238934]]
    assert_allclose(imputer.fit(X).means_, means, atol=1e-6)
    assert_allclose(imputer.covariances_[:, -1], last, atol=1e-6)
    assert_allclose(imputer.arm_summary_["log_posterior"], [121.353182, 191.406712], atol=1e-5)

    # Of the first 24 on placebo, 9 reach week 12. mcmcNorm gave 4,000 imputations of their mean.
    small = X[X["id"].isin(np.unique(X.loc[X["treat"] == 2, "id"])[:24])]
    tables = impute(small, 4000, **ASTHMA, subject="id", ridge=3).draws_._tables
    mean = tables.numbers("fev", "outcome")[:, tables.frame["time"] == 12].mean(axis=1)
    print(f"mean {mean.mean():.4f}, standard deviation {mean.std():.4f}")
    assert mean.mean() == pytest.approx(2.0306, abs=4 * 0.1042 * np.sqrt(2 / 4000))
    assert mean.std() == pytest.approx(0.1042, rel=0.05)


def test_stata_and_sas_files_give_the_results_of_their_csv_twins():
    def estimate(X, columns, subject, reference):
        options = columns | {"reference": reference}
        mi = impute(X, **options, subject=subject, method="j2r")
        return mi.pool(ANCOVA(**options)).estimate.iloc[0]

    stata = pd.read_stata(shared_path("data/asthma.dta"))
    expected = estimate(read_data("asthma"), ASTHMA, "id", 2)
    assert estimate(stata, ASTHMA, "id", "Placebo") == pytest.approx(expected, abs=1e-6)
    sas = pd.read_sas(shared_path("data/antidepressant.sas7bdat"), encoding=None)
    expected = estimate(read_data("antidepressant"), DEPRESSION, "PATIENT", "PLACEBO")
    found = estimate(sas.rename(columns=str.upper), DEPRESSION, "PATIENT", "PLACEBO")
    assert found == pytest.approx(expected, abs=1e-9)


def joint(imputer, arm):
    """The mean and covariance of (base, visits), with the variance of base set to one."""
    whitener = np.vstack([np.eye(5)[0], imputer._parameters.whitener[0, arm]])
    return imputer._parameters.mean[0, arm], np.linalg.inv(whitener.T @ whitener)


def published_joint(own, other, method, d):
    """Carpenter, Roger and Kenward's joint distribution; position d is the first to deviate."""
    (mean, A), (reference, R) = own, other
    if method in ("mar", "cr"):
        return own if method == "mar" else other
    if method == "lmcf":
        return np.r_[mean[:d], np.full(5 - d, mean[d - 1])], A
    kept = (mean[d - 1] - reference[d - 1]) * (method == "cir")
    slope = R[d:, :d] @ np.linalg.inv(R[:d, :d])
    cross, late = slope @ A[:d, :d], R[d:, d:] - slope @ (R[:d, :d] - A[:d, :d]) @ slope.T
    return np.r_[mean[:d], reference[d:] + kept], np.block([[A[:d, :d], cross.T], [cross, late]])


def conditional(mean, covariance, z):
    seen = ~np.isnan(z)
    slope = covariance[~seen][:, seen] @ np.linalg.inv(covariance[seen][:, seen])
    spread = covariance[~seen][:, ~seen] - slope @ covariance[seen][:, ~seen]
    return mean[~seen] + slope @ (z - mean)[seen], spread


@pytest.mark.parametrize(
    ("method", "values", "deviation"),
    [
        *[(method, [9, 8, np.nan, np.nan], None) for method in ("mar", "j2r", "cir", "cr", "lmcf")],
        *[(method, [np.nan, 8, np.nan, 7], "week8") for method in ("mar", "j2r", "cir", "lmcf")],
    ],
)
def test_fills_follow_the_published_joint_distribution(method, values, deviation):
    X = wide_trial().assign(deviation=None)
    X.loc[1, [*COLUMNS, "deviation"]] = [*values, deviation]
    options = {"method": method, "reference": "placebo", "deviation_column": "deviation"}
    imputer = Imputer(**WIDE, **options, subject="id", fill="expected")
    filled = imputer.fit_transform(X).loc[1, COLUMNS].to_numpy(float)[np.isnan(values)]
    z = np.r_[X.loc[1, "base"] - X["base"].mean(), values]
    mean, spread = conditional(*published_joint(joint(imputer, 0), joint(imputer, 1), method, 3), z)
    assert_allclose(filled, mean, rtol=1e-9)
    imputer._draws = True  # Draws at fixed parameters.
    copies = X.loc[[1] * 4000].assign(id=np.arange(4000) + 5000)
    drawn = imputer.transform(copies)[COLUMNS].to_numpy()[:, np.isnan(values)]
    white = np.linalg.solve(np.linalg.cholesky(spread), (drawn - mean).T)
    assert_allclose(white @ white.T / 4000, np.eye(2), atol=0.1)


@pytest.mark.parametrize(("covariance", "nu"), [("separate", 12 - 1), ("common", 24 - 3)])
def test_draws_follow_the_exact_posterior_predictive_distribution(covariance, nu):
    X = wide_trial(26, dropout=0, gaps=0).iloc[:25]
    X.loc[0, "week12"] = np.nan
    drawn = impute(X, 4000, **WIDE, covariance=covariance).draws_._tables.numbers("week12", "")[
        :, 0
    ]
    used = X if covariance == "common" else X[X["arm"] == "placebo"]
    design = np.c_[pd.get_dummies(used["arm"]), used[["base", *COLUMNS[:3]]]].astype(float)
    coef, rss = np.linalg.lstsq(design[1:], used["week12"].iloc[1:])[:2]
    # Under Jeffreys' prior the last visit loses a degree of freedom only to each mean parameter.
    leverage = design[0] @ np.linalg.solve(design[1:].T @ design[1:], design[0])
    exact = stats.t(nu, design[0] @ coef, np.sqrt(rss[0] / nu * (1 + leverage)))
    assert stats.kstest(drawn, exact.cdf).pvalue > 0.001
    assert drawn.var() == pytest.approx(exact.var(), rel=0.1)


def test_the_chain_samples_a_posterior_that_is_known_in_the_other_order():
    # Gaps at the first of two visits are dropout when the visits are reversed.
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 2)).cumsum(axis=1)
    values[:12, 0] = np.nan
    covariances = []
    for order in ([0, 1], [1, 0]):
        model = MonotoneNormal(np.ones((30, 1)), values[:, order], np.zeros(3))
        whitener = model.sample(rng, 4000, model.counts - [2, 1], model.mode(3).whitener, (30, 10))
        covariances.append(
            np.linalg.inv(whitener[..., 1:].mT @ whitener[..., 1:])[:, order][..., order]
        )
    for cell in [(0, 0), (0, 1), (1, 1)]:
        assert stats.ks_2samp(*(c[:, *cell] for c in covariances)).pvalue > 0.001


def test_the_reference_arm_is_imputed_under_mar_and_case_does_not_matter():
    X = wide_trial()
    placebo = (X["arm"] == "placebo").to_numpy()
    for method in ("J2R", "CiIr", "cr"):
        filled = fills(X, method=method, reference="placebo", interim="SAME")
        assert_array_equal(filled[placebo], fills(X)[placebo])
        assert not np.allclose(filled[~placebo], fills(X)[~placebo])


def test_the_ends_of_the_causal_model_are_j2r_and_cir_and_the_effect_decays():
    X = wide_trial(gaps=0)
    X.loc[1, COLUMNS] = [9, np.nan, np.nan, np.nan]
    causal = {"method": "causal", "reference": "placebo"}
    j2r, cir = fills(X, **J2R), fills(X, method="cir", reference="placebo")
    assert_allclose(fills(X, **causal, effect_maintained=0), j2r)
    assert_allclose(fills(X, **causal, effect_decay=1), j2r)
    assert_allclose(fills(X, **causal), cir)
    partly = fills(X, **causal, effect_maintained=0.8, effect_decay=0.5)
    assert_allclose((partly - j2r)[1, 1:] / (cir - j2r)[1, 1:], [0.4, 0.2, 0.1])
    by_week = Imputer(**LONG, **causal, effect_decay=0.5, random_state=0).fit_transform(to_long(X))
    shares = (to_array(by_week) - j2r)[1, 1:] / (cir - j2r)[1, 1:]
    assert_allclose(shares, 0.5 ** np.array([2, 6, 10]))


def test_lmcf_with_a_common_covariance_carries_the_covariates_effect_forward():
    X = wide_trial(gaps=0)
    imputer = Imputer(**WIDE, method="lmcf", covariance="common", fill="expected").fit(X)
    new = pd.DataFrame({"id": [1, 2], "arm": "drug", "base": [5.0, 15.0]}).reindex(
        columns=X.columns
    )
    filled = imputer.transform(new)[COLUMNS].to_numpy()
    assert_allclose(filled, filled[:, [0] * 4])
    first = MMRM(**WIDE, subject=None, visit=None, at="week2", covariance="common")
    slope = first.fit(X.dropna(subset="week2")).coef_[1]
    assert filled[1, 0] - filled[0, 0] == pytest.approx(10 * slope)


def test_each_subject_follows_its_own_method_and_reference():
    X = wide_trial(150, arms=("placebo", "low", "high"))
    rng = np.random.default_rng(1)
    X["how"] = rng.choice(["mar", "J2R", "cir", "cr", "lmcf"], len(X))
    X["like"] = pd.Series(rng.choice(["placebo", "low"], len(X))).mask(X["how"] == "mar")
    columns = {"method_column": "how", "reference_column": "like", "random_state": 0}
    mixed = to_array(Imputer(**LONG, **columns).fit_transform(to_long(X)))
    for (how, like), rows in X.fillna({"like": "low"}).groupby(["how", "like"]).indices.items():
        assert_allclose(mixed[rows], fills(X, method=how, reference=like)[rows])


def test_interim_gaps_follow_their_own_method():
    X = wide_trial(gaps=0)
    X.loc[1, COLUMNS], X.loc[3, COLUMNS] = [9, np.nan, 8, 8], [9, np.nan, 8, np.nan]
    mar, j2r, same = fills(X), fills(X, **J2R), fills(X, **J2R, interim="same")
    assert_allclose(j2r[[1, 3], 1], mar[[1, 3], 1])
    assert_array_equal(fills(X, **J2R, interim="j2r", interim_reference="placebo"), same)
    gaps_only = fills(X, interim="j2r", interim_reference="placebo")
    assert_allclose(gaps_only[[1, 3], 1], same[[1, 3], 1])
    assert_allclose(np.delete(gaps_only, [1, 3], axis=0), np.delete(mar, [1, 3], axis=0))


@pytest.mark.parametrize("method", ["j2r", "cir", "lmcf"])
def test_gaps_under_the_same_method_are_drawn_jointly_with_the_dropout(method):
    X = wide_trial()
    X.loc[1, COLUMNS] = values = [9, np.nan, 8, np.nan]
    imputer = Imputer(**WIDE, method=method, reference="placebo", interim="same", fill="expected")
    filled = imputer.fit_transform(X).loc[1, ["week4", "week12"]].to_numpy(float)
    (mean, own), (reference, other) = joint(imputer, 0), joint(imputer, 1)
    mean, lost, before = mean.copy(), [2, 4], [1, 3]
    increments = mean[before] + reference[lost] - reference[before]
    mean[lost] = {"j2r": reference[lost], "cir": increments, "lmcf": mean[before]}[method]
    z = np.r_[X.loc[1, "base"] - X["base"].mean(), values]
    assert_allclose(filled, conditional(mean, own if method == "lmcf" else other, z)[0])


@pytest.mark.parametrize("fill", ["draw", "expected"])
@pytest.mark.filterwarnings("ignore:.*positive and skewed")
def test_values_after_a_deviation_are_kept_and_conditioned_on_but_not_fitted(fill):
    X = wide_trial().assign(since=None)
    X.loc[1, [*COLUMNS, "since"]] = [9, 8, 7, np.nan, "week8"]
    moved = X.copy()
    moved.loc[1, "week8"] = 30
    before, after = (fills(T, **J2R, deviation_column="since", fill=fill) for T in (X, moved))
    assert after[1, 2] == 30 and after[1, 3] > before[1, 3] + 5
    assert_array_equal(np.delete(after, 1, axis=0), np.delete(before, 1, axis=0))
    before, after = (fills(T, deviation_column="since", fill=fill) for T in (X, moved))
    assert not np.allclose(np.delete(after, 1, axis=0), np.delete(before, 1, axis=0))


def test_delta_is_added_to_imputed_values_only():
    X = wide_trial().assign(shift=np.arange(120) / 10)
    X.loc[1, COLUMNS] = [np.nan, 8, np.nan, np.nan]
    missing, plain = X[COLUMNS].isna().to_numpy(), fills(X)
    assert_allclose(fills(X, delta=2) - plain, 2 * missing)
    assert_allclose(
        fills(X, delta={"drug": -1}) - plain, missing * -(X[["arm"]] == "drug").to_numpy(int)
    )
    assert_allclose(fills(X, delta="shift") - plain, missing * X[["shift"]].to_numpy())
    assert_allclose((fills(X, delta=2, accumulate_delta=True) - plain)[1], [2, 0, 2, 4])
    assert_allclose((fills(X, delta=2, shift_interim=False) - plain)[1], [0, 0, 2, 2])
    long = to_long(X).assign(shift=lambda T: T["week"])
    by_visit = Imputer(**LONG, delta="shift", accumulate_delta=True, random_state=0)
    assert_allclose((to_array(by_visit.fit_transform(long)) - plain)[1], [2, 0, 8, 20])
    with pytest.raises(ValueError, match=r"\(delta\) is missing.*1001"):
        by_visit.fit(long[(long["id"] != 1001) | long["score"].notna()])


@pytest.mark.parametrize("covariance", ["separate", "common"])
def test_order_layout_labels_and_scale_do_not_change_the_draws(covariance):
    X = wide_trial(150, arms=("placebo", "low", "high"))
    rng = np.random.default_rng(2)
    X = X.assign(twin=X["base"] + rng.normal(0, 1e-3, 150), sex=rng.choice(["f", "m"], 150))
    options = J2R | {"covariance": covariance, "covariates": ["base", "twin", "sex"]}
    expected = fills(X, **options)
    shuffled = X.sample(frac=1, random_state=0)
    assert_allclose(fills(shuffled, **options, subject=None), expected[shuffled.index], atol=1e-7)
    assert_array_equal(fills(X, **options | {"covariates": ["sex", "twin", "base"]}), expected)
    long = to_long(X).sample(frac=1, random_state=0)
    long = long.assign(id="P" + long["id"].astype(str), arm=long["arm"].replace("placebo", "a"))
    imputer = Imputer(**LONG | options | {"reference": "a"}, random_state=0)
    assert_allclose(to_array(imputer.fit_transform(long)), expected, atol=1e-7)
    scaled = X.assign(base=X["base"] * 1e12, twin=X["twin"] * 1e-9, **(X[COLUMNS] * 1e-9))
    assert_allclose(fills(scaled, **options) * 1e9, expected, atol=1e-5)


def test_three_arms_with_nearly_collinear_covariates_match_a_well_conditioned_twin(monkeypatch):
    # With "base" first in both, the two fits use the same random numbers for the same things.
    ordering = "skmi.imputers._reference_based._trial.ordered_by_content"
    monkeypatch.setattr(ordering, lambda baseline, values: list(baseline))
    X = wide_trial(300, arms=("placebo", "low", "high"))
    X["extra"] = np.random.default_rng(3).normal(size=300)
    X["twin"] = X["base"] + 1e-3 * X["extra"]
    apart, close = (
        impute(X, 500, **WIDE | J2R | {"covariates": ["base", name]}).pool(ANCOVA(**WIDE)).summary()
        for name in ("extra", "twin")
    )
    assert_allclose(close[["estimate", "std_error"]], apart[["estimate", "std_error"]], rtol=1e-5)


def test_identical_subjects_get_independent_draws():
    X = wide_trial().drop(columns="id")
    X.loc[:59, COLUMNS] = np.nan
    filled = fills(X, subject=None, covariates=None)
    assert len(np.unique(filled[:60, 3])) == 60


def test_absent_rows_are_added_and_whole_numbers_are_kept_only_in_a_nullable_dtype():
    long = to_long(wide_trial(dropout=0.05)).round({"score": 0})
    short = long.dropna().astype({"score": int})
    filled = Imputer(**LONG, random_state=0).fit_transform(short)
    assert_frame_equal(filled.iloc[: len(short)], short, check_dtype=False)
    assert len(filled) == 4 * short["id"].nunique() and not filled.isna().any(axis=None)
    assert (filled["score"] % 1).any()
    nullable = Imputer(**LONG).fit_transform(long.astype({"score": "Int64"}))["score"]
    assert nullable.dtype == "Int64" and nullable.notna().all()


@pytest.mark.parametrize("method", ["mar", "j2r", "cir", "cr", "lmcf"])
def test_a_single_visit(method):
    X = wide_trial(400)
    options = WIDE | {"outcome": "week12", "covariates": None}
    filled = Imputer(**options, method=method, reference="placebo", fill="expected").fit_transform(
        X
    )
    source = "drug" if method in ("mar", "lmcf") else "placebo"
    lost = X["week12"].isna() & (X["arm"] == "drug")
    assert_allclose(filled.loc[lost, "week12"], X.loc[X["arm"] == source, "week12"].mean())


@pytest.mark.parametrize("fill", ["auto", "expected"])
def test_transform_repeats_the_fit_and_fills_a_new_subject_alike_in_any_batch(fill):
    long = to_long(wide_trial())
    imputer = Imputer(**LONG, **J2R, fill=fill, random_state=0)
    assert_frame_equal(imputer.fit_transform(long), imputer.transform(long))
    new = to_long(wide_trial(10, dropout=0.4, seed=1).assign(id=range(10)))
    whole = pickle.loads(pickle.dumps(imputer)).transform(new)
    for _, rows in new.groupby("id"):
        assert_frame_equal(imputer.transform(rows), whole.loc[rows.index])


def test_draws_do_not_depend_on_n_jobs_and_new_rows_repeat_them(monkeypatch):
    monkeypatch.setattr("skmi._parallel._CHUNK_CELLS", 200)
    X = wide_trial()
    serial = impute(X, 6, **WIDE, **J2R)
    parallel = MultipleImputer(serial.imputer, n_imputations=6, n_jobs=2, random_state=0).fit(X)
    assert_array_equal(stacked(parallel), stacked(serial))
    assert_frame_equal(serial.draw(X)[5], serial.draws_[5])


def test_in_a_pipeline_and_a_grouped_grid_search():
    long = to_long(wide_trial())
    y = long["base"] + np.random.default_rng(0).normal(size=len(long))
    model = make_pipeline(make_column_transformer(("passthrough", ["score"])), LinearRegression())
    assert make_pipeline(Imputer(**LONG, random_state=0), model).fit(long, y).score(long, y) > 0
    mi = MultipleImputer(
        Imputer(**LONG, reference="placebo"), model, n_imputations=2, random_state=0
    )
    search = GridSearchCV(
        mi, {"imputer__method": ["mar", "j2r"]}, cv=GroupKFold(3), error_score="raise"
    )
    assert len(set(search.fit(long, y, groups=long["id"]).cv_results_["mean_test_score"])) == 2


def test_missing_covariates_are_refused_dropped_or_imputed_first():
    X = wide_trial()
    X.loc[[2, 5], "base"] = np.nan
    with pytest.raises(ValueError, match=r"'base' are missing for subjects 1002, 1005.*Impute"):
        Imputer(**LONG).fit(to_long(X))
    imputer = Imputer(**LONG, missing_covariates="drop", random_state=0)
    with pytest.warns(DataWarning, match="dropped"):
        filled = imputer.fit_transform(to_long(X))
    assert imputer.dropped_subjects_ == [1002, 1005]
    assert_allclose(to_array(filled), fills(X.drop([2, 5])))
    first = NelsonAalenCovariateImputer(hazard="none", time="week8", event="week12")
    both = MultipleImputer(make_pipeline(first, Imputer(**WIDE)), n_imputations=3, random_state=0)
    assert not both.fit(X).draws_[2].isna().any(axis=None)


def test_a_varying_covariate_warns_and_its_first_value_is_used():
    long = to_long(wide_trial())
    long.loc[long["week"] > 2, "base"] += 1
    with pytest.warns(DataWarning, match="varies within subjects"):
        filled = Imputer(**LONG, random_state=0).fit_transform(long)
    assert_allclose(to_array(filled), fills(wide_trial()))


@pytest.mark.parametrize("covariance", ["separate", "common"])
@pytest.mark.parametrize("fill", ["draw", "expected"])
def test_repeated_and_constant_covariates_are_dropped_by_name(covariance, fill):
    X = wide_trial().assign(copy=lambda T: 2 * T["base"], one=0.1)
    options = WIDE | J2R | {"covariance": covariance, "fill": fill}
    with pytest.warns(DataWarning, match="'copy', 'one'"):
        imputer = Imputer(**options | {"covariates": ["base", "copy", "one"]}).fit(X)
    assert imputer.dropped_terms_ == {"drug": ["copy", "one"], "placebo": ["copy", "one"]}
    assert_allclose(imputer.means_, Imputer(**options).fit(X).means_, rtol=1e-6)


@pytest.mark.parametrize("fill", ["draw", "expected"])
def test_a_sparse_visit_is_named_and_a_ridge_prior_rescues_it(fill):
    X = wide_trial(dropout=0, gaps=0)
    X.loc[(X["arm"] == "drug") & (X.index > 6), "week12"] = np.nan
    with pytest.raises(ValueError, match=r"arm 'drug' at visit 'week12': 3.*ridge"):
        fills(X, fill=fill)
    assert np.abs(fills(X, ridge=2, fill=fill) - 8).max() < 25


def test_too_short_a_chain_warns_and_dropout_needs_none():
    assert Imputer(**WIDE).fit(wide_trial(gaps=0)).burn_in_ == 0
    with pytest.warns(ConvergenceWarning, match="correlated"):
        Imputer(**WIDE, burn_between=1).fit(wide_trial(200, gaps=0.3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "j2r"}, "needs a reference arm.*'drug', 'placebo'"),
        ({"method": "locf"}, "method must be one of"),
        ({"method": "cr", "reference": "control"}, "Choose one of 'drug', 'placebo'"),
        (J2R | {"interim": "cr"}, "Set interim_reference"),
        ({"interim": "same", "interim_reference": "drug"}, "cannot be set"),
        (J2R | {"method_column": "how"}, "both set"),
        ({"reference": "drug", "reference_column": "arm"}, "both set"),
        ({"method_column": "how"}, "needs a reference arm"),
        ({"method_column": "arm"}, "Each value must be one of 'mar'"),
        ({"method_column": "empty"}, "'empty'.*missing for subjects"),
        ({"method_column": "varying"}, "varies within subjects"),
        ({"method": "j2r", "reference_column": "empty"}, "'empty'.*missing for subjects"),
        ({"deviation_column": "base"}, "must be one of '2', '4'"),
        ({"delta": "empty"}, r"\(delta\) is missing"),
        ({"delta": {"other": 1}}, "Choose one of"),
        ({"delta": [1, 2]}, "delta must be"),
        ({"arm": "varying"}, "varies within subjects"),
        ({"arm": None}, "arm must name"),
        ({"covariates": ["score"]}, "both outcome and covariates"),
        ({"covariance": "pooled"}, "covariance must be"),
        ({"outcome": "change"}, "at visit 2 is constant"),
        ({"burn_between": 10**12}, "days of computing"),
    ],
)
def test_refusals(options, message):
    long = to_long(wide_trial()).assign(how="j2r", empty=np.nan)
    long["varying"] = np.where(long["week"] == 2, "mar", "lmcf")
    long["change"] = long["score"].mask(long["week"] == 2, 0)
    with pytest.raises(ValueError, match=message):
        Imputer(**LONG | options).fit(long)


# The other checks pass tables of random numbers, which hold no arm or visits.
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
        estimator_checks.check_transformers_unfitted,
    ],
)
def test_scikit_learn_checks(check):
    check("ReferenceBasedImputer", Imputer())


def test_an_earlier_imputer_that_fills_the_outcome_is_reported():
    wide = wide_trial().drop(columns="id")
    both = make_pipeline(MonotoneBlockImputer(random_state=0), Imputer(**WIDE, **J2R))
    with pytest.warns(DataWarning, match="No outcome is missing.*covariates alone"):
        MultipleImputer(both, n_imputations=2, random_state=0).fit(wide)


def test_draws_ignore_the_names_of_the_covariates():
    wide = wide_trial().assign(age=np.arange(120.0) % 17, site=list("xyz") * 40)
    names = {"base": "a", "site": "b", "age": "c"}
    imputer = Imputer(**{**WIDE, "covariates": list(names)}, **J2R, random_state=0)
    expected = imputer.fit_transform(wide)[COLUMNS]
    imputer.set_params(covariates=["c", "b", "a"])
    assert_frame_equal(imputer.fit_transform(wide.rename(columns=names))[COLUMNS], expected)


def test_an_early_visit_loses_a_degree_of_freedom_to_each_later_one():
    X = wide_trial(25, dropout=0, gaps=0)
    X.loc[0, COLUMNS] = np.nan
    drawn = stacked(impute(X, 4000, outcome=COLUMNS, arm="arm"))[:, 0]
    seen = X.loc[X["arm"] == "placebo", COLUMNS].dropna()
    # Under Jeffreys' prior a new subject is multivariate t on n - T df (Schafer, 1997, 5.2).
    n, df = len(seen), len(seen) - len(COLUMNS)
    exact = seen.var() * (n - 1) * (1 + 1 / n) / (df - 2)
    assert_allclose(drawn.var(axis=0), exact, rtol=0.1)


def test_the_covariates_mean_is_drawn_from_its_posterior():
    X = wide_trial(40, dropout=0, gaps=0)
    X.loc[0, "week12"] = np.nan
    drawn = impute(X, 4000, **WIDE).imputer_._parameters.mean[:, 0, 0]
    base = X.loc[X["arm"] == "drug", "base"]
    # A t on n - 5 df, as the baseline and four visits are jointly normal.
    assert drawn.var() == pytest.approx(base.var() * 19 / 20 / (20 - 5 - 2), rel=0.1)
