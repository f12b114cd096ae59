"""Imputation that is compatible with any analysis; and entry, causes and weights in imputers."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from skmi import ChainedImputer, MonotoneBlockImputer, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox, Linear, Logistic, Poisson
from tests.reference import read_data, read_reference
from tests.registry import DELAYED, registry
from tests.simulate import allow_negative_fills, allow_strong_effects

SQUARE = "z + x + I(x**2)"
MGUS = {"time": "time", "event": "status", "censored": 0}


def impute(imputer, table, y=None, m=10, estimator=None, **params):
    model = MultipleImputer(imputer, estimator, n_imputations=m, random_state=0)
    return model.fit(table, y, **params)


def assert_near(summary, peer):
    """The peer's standard error has Monte Carlo error too, as has ours from as many draws."""
    for (_, row), own in zip(summary.iterrows(), peer.values(), strict=True):
        assert abs(row["estimate"] - own["estimate"]) <= 4 * np.hypot(
            row["mc_error"], own["mc_error"]
        )
        allowed = 4 * np.sqrt(2) * own["std_error_mc_error"] + 0.01 * own["std_error"]
        assert abs(row["std_error"] - own["std_error"]) <= allowed


@pytest.mark.parametrize(
    ("key", "data", "analysis"),
    [
        ("linear_quadratic", "ex_linquad", Linear(f"y ~ {SQUARE}")),
        ("linear_interaction", "ex_lininter", Linear("y ~ x1 * x2")),
        ("logistic_quadratic", "ex_logisticquad", Logistic(f"y ~ {SQUARE}")),
        ("cox_quadratic", "ex_coxquad", Cox(formula=SQUARE, time="t", event="d")),
    ],
)
def test_agrees_with_smcfcs(key, data, analysis):
    peer = read_reference("cohorts")[f"smcfcs_{key}"]["terms"]
    imputer = ChainedImputer(compatible_with=analysis, max_iter=20)
    assert_near(impute(imputer, read_data(data), m=100).pool(analysis).summary(), peer)


@allow_negative_fills
@pytest.mark.parametrize("key", ["mgus2_nelson_aalen", "mgus2_compatible"])
def test_competing_risks_agree_with_mice_and_smcfcs(key):
    causes = {"progression": Cox(cause=1, **MGUS), "death": Cox(cause=2, **MGUS)}
    imputer = NelsonAalenCovariateImputer(**MGUS)
    if key == "mgus2_compatible":
        imputer = ChainedImputer(compatible_with=list(causes.values()))
    model = impute(imputer, read_data("mgus2_holes").drop(columns="id"), m=100)
    for cause, analysis in causes.items():
        assert_near(model.pool(analysis).summary(), read_reference("cohorts")[key][cause]["terms"])


def curved(family, n=1500, seed=0):
    """Return a table with x missing at random given the outcome, and the table before that."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x, years = z / 2 + rng.normal(size=n), rng.uniform(0.5, 2, n)
    eta = 0.3 * z + 0.4 * x - 0.5 * x**2
    y = {
        "linear": eta + rng.normal(size=n),
        "logistic": np.where(rng.random(n) < expit(2 * eta + 1), "yes", "no"),
        "poisson": rng.poisson(years * np.exp(eta + 1)),
    }[family]
    # An age, on whose scale x and its square are nearly collinear.
    full = pd.DataFrame({"y": y, "z": z, "x": 60 + 9 * x, "years": years})
    high = pd.Series(y).rank(pct=True) > 0.5
    return full.assign(x=full["x"].mask(rng.random(n) < 0.25 + 0.3 * high)), full


ANALYSES = {
    "linear": Linear(f"y ~ {SQUARE}"),
    "logistic": Logistic(f"y ~ {SQUARE}"),
    "poisson": Poisson(f"y ~ {SQUARE}", offset="np.log(years)"),
}


def distance(pooled, complete):
    """Count the difference in the error that the missing values and Monte Carlo add."""
    pooled, complete = pooled.summary(), complete.summary()
    added = (pooled["std_error"] ** 2 * pooled["fmi"] + pooled["mc_error"] ** 2) ** 0.5
    return ((pooled["estimate"] - complete["estimate"]).abs() / added).max()


def assert_recovers(pooled, complete):
    assert distance(pooled, complete) < 3.5


@pytest.mark.parametrize("family", ANALYSES)
def test_a_curve_is_recovered_where_plain_imputation_flattens_it(family):
    (table, full), analysis = curved(family), ANALYSES[family]
    complete = sklearn.clone(analysis).fit(full)
    assert_recovers(
        impute(ChainedImputer(compatible_with=analysis), table, m=30).pool(analysis), complete
    )
    with pytest.warns(UserWarning, match="biased toward zero"):
        plain = impute(ChainedImputer(models="normal"), table).pool(analysis)
    assert distance(plain, complete) > 3.5 and plain.estimate.iloc[-1] / complete.coef_[-1] < 1


@pytest.mark.parametrize("family", ANALYSES)
def test_a_missing_outcome_is_drawn_from_the_analysis(family):
    (table, full), analysis = curved(family, seed=1), ANALYSES[family]
    table = full.assign(
        y=full["y"].mask(full.index % 3 == 0), x=full["x"].mask(full.index % 4 == 0)
    )
    model = impute(ChainedImputer(compatible_with=analysis), table, m=30)
    assert_recovers(model.pool(analysis), sklearn.clone(analysis).fit(full))


def test_an_auxiliary_column_informs_the_fills_and_an_outcomes_proxy_does_no_harm():
    (table, full), analysis = curved("linear"), ANALYSES["linear"]
    noise = np.random.default_rng(1).normal(size=len(full))
    imputer, complete = ChainedImputer(compatible_with=analysis), sklearn.clone(analysis).fit(full)
    alone, helped, proxied = (
        impute(imputer, table.assign(**more), m=30).pool(analysis)
        for more in ({}, {"v": full["x"] + noise}, {"v": full["y"] + noise})
    )
    assert helped.summary()["fmi"].iloc[-1] < alone.summary()["fmi"].iloc[-1] / 2
    assert_recovers(helped, complete)
    assert_recovers(proxied, complete)
    assert_allclose(proxied.summary()["std_error"], alone.summary()["std_error"], rtol=0.15)


@pytest.mark.parametrize("in_y", [False, True])
def test_a_prediction_never_sees_the_outcome(in_y):
    table, analysis = curved("linear", 200)[0], ANALYSES["linear"]
    X, y = (table.drop(columns="y"), table["y"]) if in_y else (table, None)
    model = impute(ChainedImputer(compatible_with=analysis), X, y, m=3, estimator=analysis)
    bare = table.drop(columns="y")
    assert_frame_equal(model.imputer_.transform(X)[bare.columns], model.imputer_.transform(bare))
    assert_allclose(model.predict(X), model.predict(bare))


def test_a_column_under_a_log_is_modelled_as_skewed_and_stays_positive_in_new_rows():
    (table, full), analysis = curved("linear"), Linear("y ~ z + np.log(x) + I(np.log(x)**2)")
    table, full = (own.assign(x=np.exp((own["x"] - 60) / 9)) for own in (table, full))
    model = impute(ChainedImputer(compatible_with=analysis), table, m=30, estimator=analysis)
    assert_recovers(model.pool(), sklearn.clone(analysis).fit(full))
    assert np.isfinite(model.predict(table.head(200))).all()


def test_every_option_and_kind_of_column_goes_with_it():
    table = curved("logistic", 300)[0]
    rng = np.random.default_rng(0)
    more = {
        "arm": rng.choice(["a", "b"], 300),
        "dose": np.where(rng.random(300) < 0.5, 0, rng.gamma(2, size=300)),
        "site": rng.choice(["p", "q", "r"], 300),
        "grade": rng.integers(1, 5, 300),
    }
    table = table.join(pd.DataFrame(more).mask(rng.random((300, 4)) < [0, 0.2, 0.2, 0.2]))
    imputer = ChainedImputer(
        compatible_with=Logistic("y ~ np.log(half) * site + C(grade) + dose"),
        kinds={"dose": "semicontinuous"},
        passive={"half": "x / 2"},
        constraints={"x": (50, None)},
        by="arm",
        max_iter=3,
    )
    table["half"] = table["x"] / 2
    filled = impute(imputer, table, m=2).draws_[1]
    assert filled.notna().all().all() and filled["x"][table["x"].isna()].min() >= 50
    assert_allclose(filled["half"], filled["x"] / 2)
    assert 0.25 < (filled["dose"][table["dose"].isna()] == 0).mean() < 0.75


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compatible_with": LinearRegression()}, "must be a Linear, Logistic"),
        ({"compatible_with": [Linear("y ~ x")] * 2}, "one Cox per cause"),
        ({"compatible_with": Linear("y ~ x"), "models": "pmm"}, "normal or a logistic model"),
        ({"compatible_with": Linear("y ~ x"), "cluster": "z"}, "cluster cannot be combined"),
        ({"compatible_with": Linear("np.log(x) ~ z")}, "plain column"),
        ({"compatible_with": Linear("y ~ z", offset="x")}, "complete offset"),
        ({"compatible_with": Linear("y ~ np.log(z) + x")}, "no finite value"),
        ({"compatible_with": Linear("y ~ x"), "time": "years", "event": "z"}, "its own outcome"),
        ({"compatible_with": Cox(time="x", event="y"), "time": "years"}, "disagree on time"),
    ],
)
def test_what_cannot_be_compatible_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ChainedImputer(**options).fit(curved("linear", 60)[0])


def delayed(n=1500):
    full = registry(n)
    return full.assign(x=full["x"].mask(np.random.default_rng(5).random(n) < 0.4)), full


def test_every_cause_needs_its_model():
    with pytest.raises(ValueError, match="each cause once"):
        ChainedImputer(compatible_with=Cox(cause=1, **DELAYED)).fit(delayed(100)[0])


SURVIVAL = {
    "chained": ChainedImputer(**DELAYED),
    "nelson_aalen": NelsonAalenCovariateImputer(**DELAYED),
    "cox": NelsonAalenCovariateImputer(hazard="cox", interactions=True, **DELAYED),
    "compatible": NelsonAalenCovariateImputer(hazard="compatible", **DELAYED),
    "compatible_with": ChainedImputer(compatible_with=[Cox(cause=c, **DELAYED) for c in (1, 2)]),
    "monotone_blocks": MonotoneBlockImputer(**DELAYED),
}


@allow_strong_effects
@pytest.mark.parametrize("imputer", SURVIVAL.values(), ids=SURVIVAL)
def test_entry_and_causes_inform_training_rows_and_never_new_ones(imputer):
    table, full = delayed()
    model = impute(imputer, table, m=30)
    for cause in (1, 2):
        analysis = Cox(["x", "z"], cause=cause, **DELAYED)
        assert_recovers(model.pool(analysis), sklearn.clone(analysis).fit(full))
    bare = table.head(20).drop(columns=[DELAYED[role] for role in ("time", "event", "entry")])
    assert_frame_equal(model.draw(table.head(20))[0][bare.columns], model.draw(bare)[0])


@allow_strong_effects
def test_each_cause_has_its_indicator_and_its_hazard_since_entry():
    imputer = NelsonAalenCovariateImputer(**DELAYED).fit(delayed(300)[0])
    terms = {f"<{name} {cause}>" for name in ("event", "cumulative hazard") for cause in (1, 2)}
    assert terms | {"<entry>"} < set(imputer.predictors_["x"])


def survey(n=2000):
    """Two strata with opposite slopes; the sample has equally many, the population mostly one."""
    rng = np.random.default_rng(0)
    z, common = rng.normal(size=n), np.arange(n) % 2 == 0
    x = np.where(common, z, -z) + rng.normal(0, 0.3, n)
    table = pd.DataFrame({"z": z, "x": x, "high": x > 0}).astype(float)
    return table.mask(rng.random((n, 1)) < [0, 0.3, 0.3]), np.where(common, 9.0, 1.0)


@pytest.mark.parametrize(
    "imputer",
    [
        ChainedImputer(),
        ChainedImputer(models={"x": LinearRegression()}),
        NelsonAalenCovariateImputer(hazard="none"),
        MonotoneBlockImputer(),
    ],
)
def test_weights_reach_the_imputation_models_only_when_asked(imputer):
    table, weights = survey()
    gaps, imputer = table["x"].isna(), imputer.set_params(predictors={"x": ["z"], "high": ["z"]})

    def slopes(filled):
        return np.polyfit(table["z"][gaps], filled.loc[gaps, ["x", "high"]], 1)[0]

    model = impute(imputer, table, m=2, imputer__sample_weight=weights)
    # The weighted slope of x is 0.8, and that of its sign about 0.3.
    assert_allclose(slopes(model.draws_[0]), [0.8, 0.3], atol=0.12)
    assert_allclose(slopes(model.draw(table)[0]), [0.8, 0.3], atol=0.12)
    analysis = Linear("x ~ z", robust=True)
    unasked = impute(imputer, table, m=2, estimator=analysis, sample_weight=weights)
    assert_frame_equal(unasked.draws_[0], impute(imputer, table, m=2).draws_[0])


def test_weights_are_routed_and_only_their_ratios_count():
    table, weights = survey(200)
    by_name = impute(ChainedImputer(), table, m=2, imputer__sample_weight=weights).draws_[0]
    with sklearn.config_context(enable_metadata_routing=True):
        imputer = ChainedImputer().set_fit_request(sample_weight=True)
        routed = impute(imputer, table, m=2, sample_weight=1000 * weights)
    assert_frame_equal(routed.draws_[0], by_name)


def test_a_row_of_no_weight_is_no_donor():
    table, weights = survey(200)
    filled = ChainedImputer(random_state=0).fit_transform(table, sample_weight=weights > 1)
    assert filled["x"][table["x"].isna()].isin(table["x"][weights > 1]).all()
