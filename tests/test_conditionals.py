from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skmi import ChainedImputer
from skmi._random import Streams
from skmi.imputers._chained._chain import ChainSampler
from skmi.imputers._chained._large import ReusedCurvature
from skmi.imputers._chained._matching import MatchingModel
from skmi.imputers._chained._plan import Plan
from skmi.imputers._chained._regressions import (
    Fit,
    LeastSquares,
    Logit,
    MultinomialModel,
    NormalModel,
    Observations,
    OrdinalModel,
    _augmented,
    prior_precision,
)
from skmi.models._linalg import factorize
from skmi.models._logistic import fit_logistic
from skmi.models._scale import Scale


def test_resampling_finds_a_skewed_posterior_that_the_normal_misses():
    target, m = 1.0 * (np.arange(30) < 3)[None], 3000
    grid = np.linspace(-3, 10, 2000)
    density = expit(grid) ** 27 * expit(-grid) ** 3 * np.exp(-prior_precision(1) * grid**2 / 2)
    plain, small_pool, large_pool = (
        Logit(0, 0, n)
        .fit(Observations(np.ones((m, 1, 30)), target), Streams(0, range(m)), None)
        .coef.mean()
        for n in (None, 16, 1000)
    )
    exact = np.average(grid, weights=density)
    error = 0.65 / np.sqrt(m)
    assert abs(large_pool - exact) < 3 * error
    assert plain + 3 * error < small_pool < exact


def test_pseudo_observations_are_two_weighted_copies_of_the_rows():
    design = np.c_[np.ones(50), np.linspace(-2, 2, 50)]
    hit = 1.0 * (np.arange(50) > 44)
    weights = np.repeat([1, 0.01 * hit.mean(), 0.01 * (1 - hit.mean())], 50)
    stacked = np.r_[hit, np.ones(50), np.zeros(50)], np.tile(design, (3, 1))
    theirs = sm.GLM(*stacked, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13)
    target, weight = _augmented(hit[None], np.ones((1, 50)), 0.01)
    ours = fit_logistic(design.T[None], target, np.zeros(2), weight, tolerance=1e-14)
    assert_allclose(ours.coef[0], theirs.params, rtol=1e-5)


@pytest.mark.parametrize("p", [4, 20])
def test_small_and_large_factors_solve_alike_around_a_repeated_term(p):
    rng = np.random.default_rng(0)
    design, right = rng.normal(size=(3, p, 50)), rng.normal(size=(3, p))
    design[1, 2] = design[1, 0]
    factor = factorize(design @ design.mT)
    assert_allclose(factor.solve(right), (factor.inverse() @ right[..., None])[..., 0])
    roots = factor.back_solve_many(np.tile(np.eye(p), (3, 1, 1)))
    assert_allclose(roots.mT @ roots, factor.inverse(), atol=1e-12)
    assert_allclose(factor.back_solve(right), (right[:, None] @ roots)[:, 0])


def spread_of_draws(regression, design, target, m=2000):
    sample = Observations(np.tile(design.T, (m, 1, 1)), target[None])
    # As in any cycle after the first, the fit starts from the last one's mode.
    start = regression.fit(sample, None, None).mode
    return regression.fit(sample, Streams(0, range(m)), start)


@pytest.fixture(scope="module")
def levels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    return np.c_[np.ones(300), x], 1.0 * np.digitize(x + rng.logistic(size=300), [-1, 1])


@pytest.mark.parametrize(
    ("regression", "theirs"),
    [
        (LeastSquares(Scale()), lambda y, x: sm.OLS(y, x).fit()),
        (MatchingModel(Scale(), np.arange(3.0), True, 5), lambda y, x: sm.OLS(y, x).fit()),
        (Logit(0, 0), lambda y, x: sm.Logit(y == 0, x).fit(disp=0)),
        # A bootstrap estimates the sandwich.
        (
            MultinomialModel(np.arange(3.0)),
            lambda y, x: sm.MNLogit(y, x).fit(disp=0, cov_type="HC0"),
        ),
    ],
)
def test_parameters_are_drawn_with_their_standard_errors(levels, regression, theirs):
    drawn, fit = spread_of_draws(regression, *levels), theirs(*levels[::-1])
    errors = np.ravel(fit.bse, order="F")
    assert_allclose(drawn.coef.std(axis=0), errors, rtol=0.06)
    assert np.all(np.abs(drawn.coef.mean(axis=0) - np.ravel(fit.params, order="F")) < errors / 4)


def test_an_ordinal_slope_is_drawn_with_its_standard_error(levels):
    fit = OrderedModel(levels[1], levels[0][:, 1:], distr="logit").fit(method="bfgs", disp=0)
    slopes = spread_of_draws(OrdinalModel(np.arange(3.0)), *levels).coef[:, 0]
    assert slopes.std() == pytest.approx(fit.bse[0], rel=0.06)


def test_the_residual_variance_is_drawn_as_an_inverse_chi_squared(levels):
    design, target = levels[0][:12], levels[1][:12]
    sigma = spread_of_draws(LeastSquares(Scale()), design, target).sigma
    assert stats.kstest(sm.OLS(target, design).fit().ssr / sigma**2, "chi2", [10]).pvalue > 0.001


def test_the_expected_value_on_a_log_scale_is_the_mean_of_the_draws():
    model, fits = NormalModel(Scale(0.5, 0.8, sign=1)), [Fit(np.zeros((1, 1)), np.ones(1))]
    drawn = model.draw(fits, np.ones((1, 1, 20_000)), Streams(0, range(1)))
    assert model.expect(fits, np.ones((1, 1, 1))).item() == pytest.approx(drawn.mean(), rel=0.03)


def large_chain(reusing, m):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3)) + rng.normal(size=(2000, 1))
    X = pd.DataFrame(x, columns=["a", "b", "c"]).assign(c=1.0 * (x[:, 2] > 0.5))
    models = ChainedImputer(models={"a": "normal", "b": "normal"}, kinds={"c": "binary"})
    models = models.fit(X.mask(rng.random(x.shape) < 0.2))._models[0]
    plan = Plan(replace(models.table, reusing=reusing), models.settings)
    chain = ChainSampler(plan.table, plan.cycle(), 3).run(Streams(0, range(m)))[0]
    return chain, [steps[0] for steps in plan.steps]


def test_cross_products_that_are_kept_up_to_date_give_the_same_fit():
    chain, (step, *_) = large_chain(True, 2)
    design = chain.terms(step.predictors, step.fit_rows)[1].T
    target = chain.table.variables[0].scale.apply(chain.table.values[0, step.fit_rows])
    assert chain._products is not None
    assert_allclose(step.fit(chain, None)[0].coef[1], np.linalg.lstsq(design, target)[0])


def test_a_reused_curvature_gives_the_posterior_of_a_full_fit():
    chain, (*_, step) = large_chain(True, 300)
    assert isinstance(step.fitter, ReusedCurvature)
    drawn = step.fit(chain, chain.streams)[0].coef
    design, hit = chain.terms(step.predictors, step.fit_rows), chain.current(2, step.fit_rows) == 0
    top = fit_logistic(design, 1.0 * hit, prior_precision(3))
    whitened = np.vecdot(top.information.lower.mT, (drawn - top.coef)[:, None])
    assert_allclose(whitened.mean(axis=0), 0, atol=0.2)
    assert_allclose(whitened.std(axis=0), 1, atol=0.15)
