"""With identical tables, each pooled row is what the library's own summary prints."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.stats.weightstats import ztest

from skmi import Draws, MultipleImputer, NelsonAalenCovariateImputer
from skmi.analysis import Cox
from skmi.exceptions import DataWarning, PenalizedFitWarning, SkmiWarning
from tests.simulate import allow_unknown_terms, numeric_cohort

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
UNPENALIZED = {"C": np.inf, "solver": "newton-cholesky", "tol": 1e-12}


def simulate(n=160):
    rng = np.random.default_rng(0)
    site, x = np.arange(n) % 8, rng.normal(size=n)
    signal = 0.5 * x + rng.normal(size=8)[site]
    return pd.DataFrame(
        {
            "x": x,
            "site": site,
            "w": rng.integers(1, 4, n),
            "y": 3 * (signal + rng.normal(size=n)),
            "hit": 1 * (rng.logistic(size=n) < signal - 1),
            "grade": np.digitize(signal + rng.logistic(size=n), [-1, 1]) + 1,
            "count": rng.poisson(np.exp(signal)),
            "share": rng.beta(2, 2, n),
            "time": rng.exponential(np.exp(-signal)),
            "event": 1 * (rng.random(n) < 0.8),
        }
    )


D = simulate()
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": D["site"]}}


def identical(data=D, **options):
    long = pd.concat(data.assign(**{".imp": k, ".id": data.index}) for k in (1, 2))
    return Draws.from_long(long, **options)


def pooled(fit):
    return identical().pool(lambda X, y: fit)


STATSMODELS = {
    "ols": lambda: smf.ols("y ~ x", D).fit(),
    "hc3": lambda: smf.ols("y ~ x", D).fit(cov_type="HC3"),
    "cluster": lambda: smf.ols("y ~ x", D).fit(**CLUSTER, use_t=True),
    "wls": lambda: smf.wls("y ~ x", D, weights=D["w"]).fit(),
    "quantile": lambda: smf.quantreg("y ~ x", D).fit(),
    "rlm": lambda: smf.rlm("y ~ x", D).fit(),
    "glm": lambda: smf.glm("hit ~ x", D, family=sm.families.Binomial(), freq_weights=D["w"]).fit(),
    "quasi": lambda: smf.glm("count ~ x", D, family=sm.families.Poisson()).fit(scale="X2"),
    "logit": lambda: smf.logit("hit ~ x", D).fit(**CLUSTER, use_t=True, disp=0),
    "probit": lambda: smf.probit("hit ~ x", D).fit(disp=0),
    "poisson": lambda: smf.poisson("count ~ x", D).fit(cov_type="HC0", disp=0),
    "negative_binomial": lambda: smf.negativebinomial("count ~ x", D).fit(disp=0),
    "zero_inflated": lambda: sm.ZeroInflatedPoisson.from_formula("count ~ x", D).fit(disp=0),
    "ordered": lambda: OrderedModel(D["grade"], D[["x"]]).fit(method="bfgs", disp=0),
    "beta": lambda: BetaModel.from_formula("share ~ x", D).fit(disp=0),
    "conditional": lambda: ConditionalLogit(D["hit"], D[["x"]], groups=D.index // 4).fit(disp=0),
    "gee": lambda: smf.gee("y ~ x", "site", D, cov_struct=sm.cov_struct.Exchangeable()).fit(),
    "gee_reduced": lambda: smf.gee("y ~ x", "site", D).fit(cov_type="bias_reduced"),
    "arrays": lambda: sm.NegativeBinomial(D["count"].values, D[["x", "w"]].values).fit(disp=0),
}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", STATSMODELS)
def test_statsmodels_rows_are_those_of_its_summary(name):
    fit = STATSMODELS[name]()
    ours, printed = pooled(fit).summary(), fit.summary().tables[1].data[1:]
    assert list(ours.index) == [row[0].strip() for row in printed]
    theirs = np.array([row[1:3] + row[5:7] for row in printed], dtype=float)
    assert_allclose(ours[["estimate", "std_error"]], theirs[:, :2], atol=6e-4)
    # No more df than theirs, so an interval at least as wide.
    assert np.all(ours["ci_high"] - ours["ci_low"] > theirs[:, 3] - theirs[:, 2] - 2e-3)


@pytest.mark.parametrize("name", ["cluster", "logit", "gee"])
def test_a_variance_from_eight_clusters_has_at_most_seven_df(name):
    assert_allclose(pooled(STATSMODELS[name]()).summary()["df"], 7 * 8 / 10)


def test_a_clustered_phreg_has_its_robust_error_and_the_clusters_df():
    fit = smf.phreg("time ~ x", D, status=D["event"]).fit(groups=D["site"])
    row = pooled(fit).summary().loc["x"]
    assert_allclose(row[["estimate", "std_error", "df"]], [fit.params[0], fit.bse[0], 5.6])


@pytest.mark.parametrize("re_formula", ["1", "x"])
def test_variance_components_are_variances(re_formula):
    fit = smf.mixedlm("y ~ x", D, groups="site", re_formula=re_formula).fit()
    ours, printed = pooled(fit).summary(), fit.summary().tables[1]
    assert list(ours.index) == list(printed.index)
    assert_allclose(ours[["estimate", "std_error"]], printed.iloc[:, :2].astype(float), atol=6e-4)
    assert ours["estimate"].iloc[2] == pytest.approx(fit.cov_re.iloc[0, 0])


def test_multinomial_terms_name_their_class():
    fit = smf.mnlogit("grade ~ x", D).fit(disp=0)
    ours = pooled(fit).summary()
    assert list(ours.index) == ["Intercept[2]", "x[2]", "Intercept[3]", "x[3]"]
    assert_allclose(ours["std_error"], fit.bse.T.to_numpy().ravel())


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.logit("hit ~ x", D).fit_regularized(alpha=1.0, disp=0),
        lambda: smf.ols("y ~ x", D).fit_regularized(alpha=0.01, refit=True),
        lambda: GLMGam.from_formula("y ~ 1", D, smoother=BSplines(D[["x"]], 5, 3), alpha=9).fit(),
        lambda: Cox(["x"], alpha={"x": 9}, time="time", event="event").fit(D),
    ],
)
def test_a_penalised_fit_warns(fit):
    with pytest.warns(PenalizedFitWarning, match="for inference"):
        pooled(fit())


def test_our_cox_with_a_ridge_warns_when_pooled_and_not_when_fitted():
    cox = Cox(["x"], alpha=9, time="time", event="event").fit(D)
    with pytest.warns(PenalizedFitWarning, match="Set alpha=0"):
        identical().pool(cox)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X: smf.ols("y ~ x", X).fit(),
        lambda X: smf.gee("y ~ x", "site", X).fit(),
        lambda X: smf.mixedlm("y ~ x", X, groups="site", missing="drop").fit(),
        lambda X: sm.OLS(X["y"], X["x"], missing="drop").fit(),
    ],
)
def test_rows_that_a_fit_dropped_are_counted(fit):
    with pytest.warns(DataWarning, match="fitted 150 of 160 rows"):
        identical(D.assign(x=D["x"].mask(D.index < 10))).pool(lambda X, y: fit(X))
    assert identical().pool(lambda X, y: fit(X[X["w"] > 1])).n_imputations == 2


LIFELINES = {
    "plain": ("CoxPHFitter", {}, {}),
    "robust": ("CoxPHFitter", {}, {"robust": True, "weights_col": "w"}),
    "cluster": ("CoxPHFitter", {}, {"cluster_col": "site"}),
    "spline": ("CoxPHFitter", {"baseline_estimation_method": "spline", "n_baseline_knots": 2}, {}),
    "weibull": ("WeibullAFTFitter", {}, {}),
    "log_normal": ("LogNormalAFTFitter", {}, {"robust": True}),
}


@pytest.mark.parametrize("name", LIFELINES)
def test_lifelines_rows_are_those_of_its_summary(name):
    lifelines = pytest.importorskip("lifelines", reason="lifelines needs pandas 2")
    kind, settings, options = LIFELINES[name]
    data = D[["x", "site", "w", "time", "event"]]
    fit = getattr(lifelines, kind)(**settings).fit(data, "time", "event", **options)
    result = pooled(fit)
    assert_allclose(result.summary()[["estimate", "std_error"]], fit.summary[["coef", "se(coef)"]])
    if name == "cluster":
        assert result.summary()["df"].max() <= 7
        with pytest.raises(ValueError, match="needs covariances"):
            result.wald_test()
    if name == "plain":
        with pytest.warns(PenalizedFitWarning, match="penalizer=0"):
            pooled(lifelines.CoxPHFitter(penalizer=0.1).fit(data, "time", "event"))


@pytest.mark.parametrize(
    "result",
    [
        stats.ttest_ind(D["x"], D["share"]),
        stats.pearsonr(D["x"], D["y"]),
        stats.mannwhitneyu(D["x"], D["y"]),
        ztest(D["x"], value=0.2),
        tuple(stats.kruskal(D["x"], D["y"])),
    ],
)
def test_a_test_is_not_an_estimate_and_a_variance(result):
    with pytest.raises(TypeError, match=r"Return \(estimate, variance\)"):
        pooled(result)


def test_a_named_pair_is_one_and_an_unknown_fit_is_taken_on_trust():
    assert pooled(namedtuple("Fit", "estimate variance")(2.0, 0.25)).estimate.item() == 2
    fit = namedtuple("Fit", "params cov_params name")([2.0], lambda: [[0.25]], "")
    with pytest.warns(SkmiWarning, match="does not know Fit"):
        assert pooled(fit).summary()["std_error"].item() == 0.5


def test_class_weights_get_the_sandwich():
    draws, weights = identical(D[["x", "hit"]], outcome="hit"), np.where(D["hit"], 5.0, 1.0)
    ours = draws.pool(LogisticRegression(class_weight={0: 1, 1: 5}, **UNPENALIZED)).summary()
    glm = smf.glm("hit ~ x", D, family=sm.families.Binomial(), var_weights=weights)
    theirs = glm.fit(cov_type="HC0", tol=1e-12)
    assert_allclose(ours[["estimate", "std_error"]].T, [theirs.params, theirs.bse], rtol=1e-6)


def test_balanced_classes_get_the_variance_of_the_infinitesimal_jackknife():
    model = LogisticRegression(class_weight="balanced", **UNPENALIZED)
    ours = identical(D[["x", "hit"]][:60], outcome="hit").pool(model).summary()["std_error"]
    x, hit = D[["x"]].to_numpy()[:60], D["hit"].to_numpy()[:60]
    fits = (model.fit(x, hit, 1 + nudge) for nudge in 1e-5 * np.eye(61, 60))
    *nudged, plain = np.array([[fit.intercept_[0], fit.coef_[0, 0]] for fit in fits])
    assert_allclose(ours, np.linalg.norm(nudged - plain, axis=0) / 1e-5, rtol=1e-3)


def test_a_coefficient_on_its_bound_warns():
    with pytest.warns(PenalizedFitWarning, match="holds 'x' at zero"):
        identical(D[["x"]].assign(y=-D["y"]), outcome="y").pool(LinearRegression(positive=True))


def fitted(model, **params):
    X, y = numeric_cohort(len(D))
    mi = MultipleImputer(NelsonAalenCovariateImputer(hazard="none"), model, n_imputations=3)
    return mi.set_params(random_state=0).fit(X, y["event"], **params)


def test_only_the_weights_of_the_last_step_count():
    def z(model, **params):
        return fitted(model, **params).pool().summary()["statistic"].iloc[1:]

    plain, weighted = z(LinearRegression()), z(LinearRegression(), sample_weight=D["w"])
    model = make_pipeline(StandardScaler(), LinearRegression())
    assert_allclose(z(model, estimator__standardscaler__sample_weight=D["w"]), plain, rtol=0.05)
    assert_allclose(z(model, estimator__linearregression__sample_weight=D["w"]), weighted, 0.05)
    with config_context(enable_metadata_routing=True):
        model[0].set_fit_request(sample_weight=True)
        model[1].set_fit_request(sample_weight=False)
        assert_allclose(z(model, sample_weight=D["w"]), plain, rtol=0.05)
        model[1].set_fit_request(sample_weight="size")
        assert_allclose(z(model, sample_weight=D["share"], size=D["w"]), weighted, rtol=0.05)


def test_fractional_weights_are_not_counts():
    with pytest.warns(DataWarning, match="not whole numbers"):
        fitted(LogisticRegression(**UNPENALIZED), sample_weight=D["share"]).pool()


def test_steps_that_learn_a_basis_or_select_warn_unless_frozen():
    for step in (PCA(2), SplineTransformer(2, 1, include_bias=False)):
        with pytest.warns(SkmiWarning, match="do not mean the same"):
            fitted(make_pipeline(step, LinearRegression())).pool()
    with pytest.warns(SkmiWarning, match="SelectKBest chooses columns"):
        fitted(make_pipeline(SelectKBest(f_regression, k="all"), LinearRegression())).pool()
    mi = fitted(None)
    frozen = make_pipeline(FrozenEstimator(PCA(2).fit(mi.draws_[0])), LinearRegression())
    assert mi.pool(frozen).terms == ["intercept", "pca0", "pca1"]


@allow_unknown_terms
def test_a_spline_of_a_filled_column_warns_of_its_knots():
    mi = fitted(None)
    with pytest.warns(SkmiWarning, match="knots="):
        mi.pool(lambda X, y: smf.ols("age ~ bs(marker, df=4)", X).fit())
    assert len(mi.pool(lambda X, y: smf.ols("marker ~ bs(age, df=4)", X).fit()).terms) == 5
