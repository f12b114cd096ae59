"""Proportional-odds regression: ``logit P(Y <= k) = cut[k] - x'b``."""

import numpy as np
from scipy.special import expit, logit

from skmi._typing import Floats, Ints
from skmi.models._linalg import gram, predict, project
from skmi.models._newton import Maximum, Objective, maximize, penalized


def fit_proportional_odds(
    design: Floats,
    level: Ints,
    ridge: Floats,
    start: Floats | None,
    tolerance: float,
    weights: Floats | None = None,
) -> Maximum:
    """Fit the slopes, then the cut points, as one coefficient vector.

    ``design`` is ``(m, p, n)``, with no intercept. ``level`` is ``(n,)`` and holds each of
    0, 1, ... at least once. ``ridge`` is the slopes' prior precision.
    """
    cuts = logit(np.cumsum(np.bincount(level))[:-1] / len(level))
    if start is None:
        start = np.tile(np.r_[np.zeros(design.shape[1]), cuts], (len(design), 1))
    objective = penalized(
        _log_likelihood(design, level, weights), np.r_[ridge, np.zeros(len(cuts))]
    )
    return maximize(objective, start, tolerance)


def level_probabilities(design: Floats, coef: Floats) -> Floats:
    """Return ``(m, levels, n)``. Drawn cut points may cross, so they are sorted."""
    p = design.shape[1]
    below = expit(np.sort(coef[:, p:])[:, :, None] - predict(design, coef[:, :p])[:, None])
    return np.diff(below, axis=1, prepend=0.0, append=1.0)


def _log_likelihood(design: Floats, level: Ints, weights: Floats | None) -> Objective:
    w = np.ones((1, len(level))) if weights is None else weights
    p, cuts = design.shape[1], np.arange(level.max())[:, None]
    # Each row's level lies between two cut points; these are the derivatives of the two margins.
    upper, lower = (
        np.concatenate([-design, np.broadcast_to(at, (len(design), *at.shape))], axis=1)
        for at in (level == cuts, level == cuts + 1)
    )

    def evaluate(coef: Floats) -> tuple[Floats, Floats, Floats]:
        edges = np.pad(coef[:, p:], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        eta = predict(design, coef[:, :p])
        high, low = expit(edges[:, level + 1] - eta), expit(edges[:, level] - eta)
        chance = high - low
        up, down = high * (1 - high) / chance, low * (1 - low) / chance
        score = upper * up[:, None] - lower * down[:, None]
        curvature = gram(upper, w * up * (1 - 2 * high)) - gram(lower, w * down * (1 - 2 * low))
        gradient = project(upper, w * up) - project(lower, w * down)
        return (w * np.log(chance)).sum(axis=1), gradient, gram(score, weights) - curvature

    return evaluate
