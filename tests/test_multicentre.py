"""``cluster=``: random intercepts in the covariate imputers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize_scalar
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

from skmi import ChainedImputer, MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi._random import Streams
from skmi.analysis import Linear
from skmi.imputers._chained._regressions import prior_precision
from skmi.models._random_intercept import Runs, logistic_draws, normal_draws
from tests.reference import read_data, read_reference
from tests.simulate import allow_negative_fills

IMPUTERS = {
    "chained": ChainedImputer,
    "nelson_aalen": lambda **options: NelsonAalenCovariateImputer(hazard="none", **options),
    "monotone_blocks": MonotoneBlockImputer,
}


def impute(imputer, table, m=5, estimator=None):
    return MultipleImputer(imputer, estimator, n_imputations=m, random_state=0).fit(table)


def centres(n_sites=30, size=20, seed=0, spread=1.0):
    """Return a table in which each kind of column differs by site, and a copy with gaps."""
    rng = np.random.default_rng(seed)
    site, n = np.arange(n_sites).repeat(size), n_sites * size
    z = rng.normal(size=n)
    latent = z / 2 + spread * rng.normal(size=(5, n_sites))[:, site] + rng.normal(size=(5, n))
    full = pd.DataFrame(
        {
            "z": z,
            "x": latent[0],
            "smoker": 1.0 * (latent[1] > 0),
            "grade": pd.Categorical.from_codes(
                np.digitize(latent[2], [-0.7, 0.7]), [1, 2, 3], True
            ),
            "type": np.array(["a", "b", "c"])[np.digitize(latent[3], [-0.7, 0.7])],
            "dose": np.where(latent[4] > 0, np.exp(latent[4] / 2), 0),
        }
    )
    table = full.mask((rng.random(full.shape) < 0.3) & (full.columns != "z"))
    return tuple(own.assign(site=[f"s{i}" for i in site]) for own in (table, full))


def as_numbers(table):
    columns = {"grade": table["grade"].astype(float), "type": table["type"] == "a"}
    return table.assign(**columns, dose=table["dose"] > 0).drop(columns=["z", "site"]).astype(float)


def site_slopes(filled, table, full):
    """Regress each column's filled values on their site's true mean; it should give 1."""
    true, found = as_numbers(full).groupby(full["site"]).transform("mean"), as_numbers(filled)
    gaps = table.isna()
    return {k: np.polyfit(true[k][gaps[k]], found[k][gaps[k]], 1)[0] for k in found}


@pytest.mark.parametrize("make", IMPUTERS.values(), ids=IMPUTERS)
def test_every_kind_of_column_follows_its_own_site(make):
    table, full = centres()
    options = {"kinds": {"dose": "semicontinuous"}, "max_iter": 3}
    declared = {**options, "kinds": {"dose": "semicontinuous", "site": "categorical"}}
    model = impute(make(cluster="site", **declared), table, m=4)
    for draws in (model.draws_, model.draw(table)):
        slopes = pd.DataFrame([site_slopes(filled, table, full) for filled in draws]).mean()
        # A site's 14 observed values tell its mean with a reliability of about 0.85.
        assert slopes.between(0.65, 1.15).all(), slopes
    single = make(random_state=0, **options).fit_transform(table.drop(columns="site"))
    assert max(site_slopes(single.assign(site=table["site"]), table, full).values()) < 0.45


def test_learners_take_the_sites_effects_as_a_predictor():
    table, full = centres()
    models = {"x": LinearRegression(), "type": LogisticRegression()}
    filled = impute(ChainedImputer(cluster="site", models=models, max_iter=1), table, m=1).draws_[0]
    slopes = site_slopes(filled, table, full)
    assert 0.65 < slopes["x"] < 1.15 and 0.55 < slopes["type"] < 1.15


def test_the_normal_sampler_has_the_posterior_that_reml_approximates():
    full = centres(100, 8)[1]
    peer = smf.mixedlm("x ~ z", full, groups="site").fit()
    m, runs = 400, Runs.of(np.arange(100).repeat(8))
    design = np.tile([np.ones(800), full["z"]], (m, 1, 1))
    given = np.empty((m, 0, 100)), full["x"].to_numpy(), runs, prior_precision(2)
    sweeps = normal_draws(design, *given, Streams(0, range(m)), None)
    draw = [next(sweeps) for _ in range(10)][-1]
    assert_allclose(draw.coef.mean(axis=0), peer.fe_params, atol=0.2 * peer.bse_fe.min())
    assert_allclose(draw.coef.std(axis=0), peer.bse_fe, rtol=0.12)
    assert_allclose(np.mean(draw.sigma**2), peer.scale, rtol=0.02)
    assert_allclose(np.mean(draw.tau**2), peer.cov_re.iloc[0, 0], rtol=0.05)
    assert_allclose(draw.tau.std() / draw.tau.mean(), 0.08, rtol=0.2)


@pytest.mark.parametrize("cuts", [[0], [-1, 1]])
def test_the_logistic_sampler_is_unbiased_in_small_clusters(cuts):
    """Quasi-likelihood would give a slope near 0.8 and an SD near 1.1 here."""
    rng, m = np.random.default_rng(0), 8
    codes, z = np.arange(1500).repeat(3), rng.normal(size=4500)
    latent = z + 1.5 * rng.normal(size=1500)[codes] + rng.logistic(size=4500)
    given = np.empty((m, 0, 1500)), np.digitize(latent, cuts), Runs.of(codes), prior_precision(2)
    design, constant = np.tile([np.ones(4500), z], (m, 1, 1)), np.array([True, False])
    sweeps = logistic_draws(design, *given, Streams(0, range(m)), None, constant)
    draw = [next(sweeps) for _ in range(20)][-1]
    assert draw.coef[:, 1].mean() == pytest.approx(1, abs=0.13)
    assert draw.tau.mean() == pytest.approx(1.5, abs=0.2)


def test_the_fills_do_not_depend_on_the_unit():
    table = centres(10, 10)[0][["z", "x", "site"]]
    imputer = ChainedImputer(cluster="site", models="normal", random_state=0)
    scaled = imputer.fit_transform(table.assign(x=table["x"] * 1e6, z=table["z"] / 1e4))
    assert_allclose(scaled["x"] / 1e6, imputer.fit_transform(table)["x"], rtol=1e-6)


def test_the_clusters_means_of_the_predictors_are_predictors():
    rng = np.random.default_rng(0)
    site = np.arange(60).repeat(10)
    level = rng.normal(size=60)[site]
    z = level + rng.normal(size=600)
    # Within a site x falls with z, and between sites it rises.
    x = 3 * pd.Series(z).groupby(site).transform("mean") - z + rng.normal(0, 0.3, 600)
    table = pd.DataFrame({"z": z, "x": x.mask(site < 20), "site": site})
    filled = impute(ChainedImputer(cluster="site", models="normal"), table).draws_[0]
    assert np.std((filled["x"] - x)[site < 20]) < 0.6


def test_a_column_that_whole_sites_lack_varies_between_them():
    full = centres(60, 10)[1][["z", "x", "site"]]
    table = full.assign(x=full["x"].mask(full.index >= 300))
    draws = impute(ChainedImputer(cluster="site", models="normal"), table, m=20).draws_
    between = [own[300:].groupby("site")["x"].mean().var() for own in draws]
    assert np.mean(between) == pytest.approx(full[:300].groupby("site")["x"].mean().var(), rel=0.3)


@pytest.mark.parametrize("make", IMPUTERS.values(), ids=IMPUTERS)
def test_a_column_of_the_site_is_filled_once_and_copied(make):
    full = centres()[1][["z", "x", "site"]]
    beds = full.groupby("site")["x"].transform("mean") * 10 + 500
    beds += np.random.default_rng(0).normal(0, 3, 30).repeat(20)
    full = full.assign(beds=beds, teaching=np.where(beds > 500, "yes", "no"))
    gaps = (full.index % 3 == 0) | (full.index < 100)
    table = full.assign(beds=beds.mask(gaps), teaching=full["teaching"].mask(gaps))
    model = impute(make(cluster="site", max_iter=3), table, m=3)
    assert model.imputer_.cluster_level_ == ["beds", "teaching"]
    for filled in (*model.draws_, model.draw(table)[0], model.imputer_.transform(table)):
        assert (filled.groupby("site")[["beds", "teaching"]].nunique() == 1).all().all()
        assert_frame_equal(filled[100:], full[100:])
        assert (filled["beds"] - beds).abs().max() < beds.std() * 1.5


def test_a_known_site_has_its_effect_and_a_new_one_the_populations():
    table, full = centres()
    table = table[["z", "x", "site"]]
    imputer = pickle.loads(pickle.dumps(ChainedImputer(cluster="site").fit(table)))
    means = full.groupby("site")["x"].mean()
    rows = pd.DataFrame({"z": 0.0, "x": np.nan, "site": [*means.index, "new", None]})
    found = imputer.transform(rows)["x"].to_numpy()
    assert np.corrcoef(found[:-2], means)[0, 1] > 0.95
    assert found[-1] == found[-2] == imputer.transform(rows[["z", "x"]])["x"][0]
    assert found[-1] == pytest.approx(means.mean(), abs=0.2)
    assert imputer.transform(rows.iloc[[4]])["x"].item() == found[4]


def test_one_site_at_a_time_can_be_left_out():
    table = centres(4, 30, spread=0.3)[0][["z", "x", "site"]]
    model = MultipleImputer(ChainedImputer(cluster="site"), Linear("x"), n_imputations=2)
    X, y, by_site = table[["x", "site"]], table["z"], LeaveOneGroupOut()
    scores = cross_val_score(model.set_params(random_state=0), X, y, groups=X["site"], cv=by_site)
    assert len(scores) == 4 and np.isfinite(scores).all()


@pytest.mark.parametrize(("n_sites", "size", "spread"), [(300, 1, 1), (2, 150, 1), (30, 10, 0)])
def test_sites_of_one_or_two_sites_or_equal_sites_give_sound_fills(n_sites, size, spread):
    table, full = (own[["z", "x", "smoker", "site"]] for own in centres(n_sites, size, 0, spread))
    model = impute(ChainedImputer(cluster="site", models={"x": "normal"}, max_iter=5), table, m=10)
    assert model.imputer_.cluster_level_ == []
    for name in ("x", "smoker"):
        fills = np.concatenate([own[name][table[name].isna()] for own in model.draws_])
        assert fills.mean() == pytest.approx(full[name].mean(), abs=0.25 * full[name].std())
        assert fills.std() == pytest.approx(full[name].std(), rel=0.15)


def test_constraints_passive_columns_and_arms_go_with_it():
    table = centres(8, 20)[0].assign(arm=np.arange(160) % 2, twice=lambda t: 2 * t["x"])
    options = {"constraints": {"x": (-1, 1)}, "passive": {"twice": "2 * x"}, "by": "arm"}
    model = impute(MonotoneBlockImputer(cluster="site", max_iter=2, **options), table, m=2)
    for filled in (model.draws_[0], model.draw(table)[0], model.imputer_.transform(table)):
        assert filled["x"][table["x"].isna()].between(-1, 1).all()
        assert_allclose(filled["twice"], 2 * filled["x"])


@pytest.mark.parametrize(
    ("imputer", "change", "message"),
    [
        (ChainedImputer(cluster="site"), {"site": "one"}, "has one value"),
        (ChainedImputer(cluster="site"), {"site": lambda t: t["site"][1:]}, "'site'.*missing"),
        (ChainedImputer(cluster="hospital"), {}, "cluster names 'hospital'"),
        (ChainedImputer(cluster="site", by="site"), {}, "column in by"),
        (NelsonAalenCovariateImputer(cluster="site", hazard="compatible"), {}, "cannot be comb"),
        (
            ChainedImputer(cluster="site", by="arm"),
            {"arm": np.arange(50) % 2, "beds": np.r_[np.nan, np.arange(5).repeat(10)[1:]]},
            "'beds' is constant within",
        ),
    ],
)
def test_what_is_not_supported_is_refused(imputer, change, message):
    with pytest.raises(ValueError, match=message):
        imputer.fit(centres(5, 10)[0][["z", "x", "site"]].assign(**change))


def reml(design, outcome, codes):
    """Fit a random intercept by its profile likelihood, many times faster than MixedLM does."""
    both, sizes = np.c_[design, outcome], np.bincount(codes)
    sums, df = pd.DataFrame(both).groupby(codes).sum().to_numpy(), len(outcome) - design.shape[1]

    def fit(share):
        ratio = share / (1 - share)
        moments = both.T @ both - sums.T * (ratio / (1 + ratio * sizes)) @ sums
        inverse = np.linalg.inv(moments[:-1, :-1])
        coef = inverse @ moments[-1, :-1]
        rss = moments[-1, -1] - coef @ moments[-1, :-1]
        deviance = df * np.log(rss) + np.log1p(ratio * sizes).sum() - np.linalg.slogdet(inverse)[1]
        return deviance, coef, inverse * rss / df

    share = minimize_scalar(lambda share: fit(share)[0], bounds=(0, 0.99)).x
    return *fit(share)[1:], share


@allow_negative_fills
@pytest.mark.parametrize(
    ("data", "site", "formula", "peer", "m"),
    [
        ("brandsma", "sch", "lpo ~ iqv + ses + sex + ssi", "jomo", 10),
        ("studentratings", "ID", "ReadDis ~ SES + ReadAchiev", "pan", 30),
    ],
)
def test_agrees_with_jomo_and_pan(data, site, formula, peer, m):
    reference, shares = read_reference("trials")[data], []

    def mixed(X, y):
        model = smf.ols(formula, X)
        coef, covariance, share = reml(model.exog, model.endog, pd.factorize(X[site])[0])
        shares.append(share)
        return pd.Series(coef, model.exog_names), covariance

    imputer = ChainedImputer(cluster=site, models="normal")
    summary, theirs = impute(imputer, read_data(data), m).pool(mixed).summary(), reference[peer]
    for term, own in theirs["coefficients"].items():
        row = summary.loc[term]
        assert abs(row["estimate"] - own["estimate"]) < 4 * np.hypot(
            row["mc_error"], own["mc_error"]
        )
        assert row["std_error"] == pytest.approx(own["std_error"], rel=0.15)
    error = np.hypot(np.std(shares) / np.sqrt(m), theirs["icc"]["mc_error"])
    print(f"ICC {np.mean(shares):.4f} against {theirs['icc']['estimate']:.4f}; error {error:.4f}")
    assert abs(np.mean(shares) - theirs["icc"]["estimate"]) < 4 * error
