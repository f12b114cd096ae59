"""Regressions with a random intercept per cluster, drawn by Gibbs sampling on m tables at once.

The linear predictor of row i in cluster c is ``x[i]'beta + w[c]'gamma + u[c]``, where u is normal
with mean 0 and SD tau. The terms x and w are standardised, and so is a numeric target, which frees
the priors of all units: tau is half-normal, and the coefficients are normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit, logit

from skmi._random import Streams
from skmi._typing import Bools, Floats, Ints
from skmi.models._linalg import factorize, gram, predict, project
from skmi.models._logistic import fit_logistic
from skmi.models._proportional_odds import fit_proportional_odds

# The scale of tau's prior: the target's own SD, or for log odds that of any other coefficient.
_NORMAL_SCALE, _LOGISTIC_SCALE = 1.0, 2.5
# A smaller residual SD would drown the other terms of the normal equations in rounding error.
_LEAST_SIGMA = 1e-5
_LOG_TAU_RANGE = (-9.0, 3.0)
_GRID = (np.arange(24) + 0.5) / 24
# The degrees of freedom of the t distribution that proposes a cluster's effect.
_PROPOSAL_DF = 8


@dataclass(frozen=True)
class Runs:
    """Rows that are sorted by cluster: the ``clusters`` that have any, and their ``sizes``."""

    clusters: Ints
    sizes: Ints

    @classmethod
    def of(cls, codes: Ints) -> "Runs":
        return cls(*np.unique(codes, return_counts=True))

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def means(self, values: Floats) -> Floats:
        return self.sums(values) / self.sizes

    def spread(self, values: Floats) -> Floats:
        """Give each row its cluster's value."""
        return values.repeat(self.sizes, axis=-1)


@dataclass(frozen=True)
class InterceptDraw:
    """``coef`` is beta and then gamma; ``effects`` is u, for the clusters that have rows.

    A normal model has ``sigma``. One for levels has ``cuts``, of which the first is 0.
    """

    coef: Floats
    effects: Floats
    tau: Floats
    sigma: Floats
    cuts: Floats


def normal_draws(
    design: Floats,
    between: Floats,
    target: Floats,
    runs: Runs,
    prior: Floats,
    streams: Streams,
    start: InterceptDraw | None,
) -> Iterator[InterceptDraw]:
    """Sweep without end, from sums by cluster; ``between`` is ``(m, terms, clusters)``.

    The coefficients and tau are drawn with u integrated out, so a few sweeps forget the start.
    """
    (m, p, n), q, sizes = design.shape, between.shape[1], runs.sizes
    rows = np.concatenate([design, np.broadcast_to(target, (m, n))[:, None]], axis=1)
    centres = runs.means(rows)
    rows -= runs.spread(centres)
    own = np.r_[:p, p + q]
    within = np.zeros((m, p + q + 1, p + q + 1))
    within[:, own[:, None], own] = gram(rows)
    means = np.concatenate([centres[:, :p], between, centres[:, p:]], axis=1)
    tau, sigma = (np.full(m, 0.3), np.ones(m)) if start is None else (start.tau, start.sigma)
    while True:
        # A cluster's mean residual has the variance tau**2 + noise.
        noise = sigma[:, None] ** 2 / sizes
        moments = within / sigma[:, None, None] ** 2 + gram(means, 1 / (tau[:, None] ** 2 + noise))
        coef = _draw_normal(moments[:, :-1, :-1] + np.diag(prior), moments[:, -1, :-1], streams)
        contrast = np.c_[-coef, np.ones(m)]
        residual = predict(means, contrast)
        tau = _draw_tau(residual, noise, _NORMAL_SCALE, streams)
        trust = tau[:, None] ** 2 / (tau[:, None] ** 2 + noise)
        effects = trust * residual + np.sqrt(trust * noise) * streams.normal(len(sizes))
        rss = np.vecdot(contrast, project(within, contrast)) + (residual - effects) ** 2 @ sizes
        sigma = np.sqrt(np.maximum(rss / streams.chisquare(n), _LEAST_SIGMA**2))
        yield InterceptDraw(coef, effects, tau, sigma, np.empty((m, 0)))


def _draw_normal(precision: Floats, shift: Floats, streams: Streams) -> Floats:
    factor = factorize(precision)
    return factor.solve(shift) + factor.back_solve(streams.normal(shift.shape[1]))


def _draw_tau(residual: Floats, noise: Floats | float, scale: float, streams: Streams) -> Floats:
    """Draw given residuals of variance ``tau**2 + noise``, on a grid that closes in on its mass."""
    m, n_clusters = residual.shape
    low, width = np.full((m, 1), _LOG_TAU_RANGE[0]), np.full((m, 1), np.ptp(_LOG_TAU_RANGE))
    squares, noise = residual[:, None] ** 2, np.broadcast_to(noise, residual.shape)[:, None]
    for remaining in reversed(range(2 if n_clusters < 500 else 3)):
        grid, cell = low + width * _GRID, width / len(_GRID)
        variance = np.exp(2 * grid)
        total = variance[..., None] + noise
        density = grid - ((np.log(total) + squares / total).sum(axis=2) + variance / scale**2) / 2
        density -= density.max(axis=1, keepdims=True)
        if remaining:
            likely = density > -12
            low = np.where(likely, grid, np.inf).min(axis=1, keepdims=True) - cell
            width = np.where(likely, grid, -np.inf).max(axis=1, keepdims=True) + cell - low
    mass, uniform = np.exp(density).cumsum(axis=1), streams.uniform(2)
    chosen = (mass < uniform[:, :1] * mass[:, -1:]).sum(axis=1)
    return np.exp(low[:, 0] + cell[:, 0] * (chosen + uniform[:, 1]))


def logistic_draws(
    design: Floats,
    between: Floats,
    level: Ints,
    runs: Runs,
    prior: Floats,
    streams: Streams,
    start: InterceptDraw | None,
    constant: Bools,
) -> Iterator[InterceptDraw]:
    """The same for ordered levels 0, 1, ..., with ``logit P(level > k) = predictor - cuts[k]``.

    ``constant`` marks the terms of ``design`` that do not vary within a cluster. Holding u fixed
    mixes well in small clusters, and holding each cluster's whole intercept fixed mixes well in
    large ones, so a sweep does both (Yu and Meng, 2011).
    """
    (m, _, n), n_clusters = design.shape, len(runs.sizes)
    shared = np.flatnonzero(np.r_[constant, np.ones(between.shape[1], dtype=bool)])
    by_cluster = np.concatenate([runs.means(design[:, constant]), between], axis=1)
    # The last term is u / tau, whose coefficient is tau.
    terms = np.concatenate([design, runs.spread(between), np.empty((m, 1, n))], axis=1)
    if (state := start) is None:
        cuts = logit((np.cumsum(np.bincount(level, minlength=2))[:-1] + 0.5) / (n + 1))
        coef = np.tile(np.r_[-cuts[0], np.zeros(len(prior) - 1)], (m, 1))
        cuts = np.tile(cuts - cuts[0], (m, 1))
        state = InterceptDraw(coef, np.zeros((m, n_clusters)), np.ones(m), np.ones(m), cuts)
    while True:
        effects = _draw_effects(predict(terms[:, :-1], state.coef), level, runs, state, streams)
        coef, weight = state.coef.copy(), 1 / state.tau[:, None] ** 2
        intercepts = effects + predict(by_cluster, coef[:, shared])
        precision = gram(by_cluster) * weight[..., None] + np.diag(prior[shared])
        coef[:, shared] = _draw_normal(precision, project(by_cluster, intercepts) * weight, streams)
        effects = intercepts - predict(by_cluster, coef[:, shared])
        tau = _draw_tau(effects, 0.0, _LOGISTIC_SCALE, streams)
        standard = effects / tau[:, None]
        terms[:, -1] = runs.spread(standard)
        ridge = np.r_[prior, 1 / _LOGISTIC_SCALE**2]
        coef, cuts = _draw_coefficients(terms, level, ridge, np.c_[coef, tau], state.cuts, streams)
        coef, tau = coef[:, :-1], coef[:, -1]
        effects, tau = standard * tau[:, None], np.maximum(np.abs(tau), np.exp(_LOG_TAU_RANGE[0]))
        yield (state := replace(state, coef=coef, effects=effects, tau=tau, cuts=cuts))


def _draw_coefficients(
    terms: Floats, level: Ints, ridge: Floats, coef: Floats, cuts: Floats, streams: Streams
) -> tuple[Floats, Floats]:
    """Draw from the normal approximation, as a single-level model does."""
    p = terms.shape[1] - 1
    if cuts.shape[1] == 1:
        top = fit_logistic(terms, 1.0 * level[None], ridge, None, coef, tolerance=1.0)
        return top.coef + top.information.back_solve(streams.normal(p + 1)), cuts
    start = np.c_[coef[:, 1:], cuts - coef[:, :1]]
    top = fit_proportional_odds(terms[:, 1:], level, ridge[1:], start, tolerance=0.1)
    drawn = top.coef + top.information.back_solve(streams.normal(start.shape[1]))
    cuts = np.sort(drawn[:, p:])
    return np.c_[-cuts[:, 0], drawn[:, :p]], cuts - cuts[:, :1]


def _draw_effects(
    fixed: Floats, level: Ints, runs: Runs, state: InterceptDraw, streams: Streams
) -> Floats:
    """Take a Metropolis step for each cluster's u, proposed from around its posterior's mode."""
    precision, binary = 1 / state.tau[:, None] ** 2, state.cuts.shape[1] == 1
    edges = np.pad(state.cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    # A row's chance is a constant times expit(u - lower) times expit(upper - u).
    margins: list[tuple[Any, Floats]]
    if binary:
        margins = [(2.0 * level - 1, fixed)]
    else:
        margins = [(1.0, fixed - edges[:, level]), (-1.0, fixed - edges[:, level + 1])]

    def chances(u: Floats) -> list[Floats]:
        return [expit(sign * (margin + runs.spread(u))) for sign, margin in margins]

    mode = state.effects
    for _ in range(3):
        found: list[Any] = chances(mode)
        score = runs.sums(reduce(np.add, [s * (1 - p) for (s, _), p in zip(margins, found)]))
        curvature = runs.sums(reduce(np.add, [p * (1 - p) for p in found])) + precision
        mode = mode + ((score - precision * mode) / curvature).clip(-1.5, 1.5)

    def log_ratio(u: Floats) -> Floats:
        likelihood = runs.sums(np.log(np.maximum(np.prod(chances(u), axis=0), 1e-300)))
        proposal = -(_PROPOSAL_DF + 1) / 2 * np.log1p(curvature * (u - mode) ** 2 / _PROPOSAL_DF)
        return likelihood - precision * u**2 / 2 - proposal

    size = len(runs.sizes)
    noise = np.array([generator.standard_t(_PROPOSAL_DF, size) for generator in streams])
    proposed = mode + noise / np.sqrt(curvature)
    gain = log_ratio(proposed) - log_ratio(state.effects)
    return np.where(gain > np.log1p(-streams.uniform(size)), proposed, state.effects)
