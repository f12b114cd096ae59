"""Logistic regression."""

import math
from typing import Any

import numpy as np
from scipy.special import log_softmax

from skmi._random import Streams
from skmi._typing import Floats, Ints
from skmi.models._linalg import gram, predict, project
from skmi.models._newton import Maximum, Objective, maximize, maximize_apart, penalized

# Linear predictors per block, so that candidates are scored in cache.
_BLOCK_CELLS = 2**17
_BLOCK_ROWS = 4096
# The mode weighs as one candidate in this many. In a small pool it would be drawn too often.
_FULL_POOL = 1000


def fit_logistic(
    design: Floats,
    target: Floats,
    ridge: Floats,
    weights: Floats | None = None,
    start: Floats | None = None,
    tolerance: float | Floats = 1e-9,
) -> Maximum:
    """Find the posterior mode under independent normal priors with precisions ``ridge``.

    ``design`` is ``(m, p, n)``; ``target`` is ``(m, n)`` or ``(1, n)``, from 0 to 1.
    """
    if start is None:
        start = np.zeros((max(len(design), len(target)), design.shape[1]))

    def objective(problems: Any) -> Objective:
        own: Any = (
            a if a is None or len(a) == 1 else a[problems] for a in (design, target, weights)
        )
        return penalized(log_likelihood(*own), ridge)

    return maximize_apart(objective, start, tolerance)


def log_likelihood(
    design: Floats, target: Floats, weights: Floats | None = None, offset: Floats | None = None
) -> Objective:
    successes = target if weights is None else target * weights

    def evaluate(coef: Floats) -> tuple[Floats, Floats, Floats]:
        # Clipped so that exp cannot overflow; a probability is 0 or 1 to rounding long before.
        logit = predict(design, coef)
        logit = np.minimum(logit if offset is None else logit + offset, 500.0)
        total = 1 + np.exp(logit)
        failure = 1 / total
        success = 1 - failure if weights is None else weights - weights * failure
        logs = np.log(total) if weights is None else weights * np.log(total)
        value = np.vecdot(successes, logit) - logs.sum(axis=1)
        return value, project(design, successes - success), gram(design, success * failure)

    return evaluate


def fit_multinomial(
    design: Floats,
    level: Ints,
    ridge: Floats,
    weights: Floats | None,
    start: Floats | None,
    tolerance: float,
) -> Maximum:
    """Fit each level of 1, 2, ... against level 0; their coefficients follow one another.

    ``level`` is ``(m, n)`` or ``(1, n)``, and holds each level at least once.
    """
    (m, p, n), k = design.shape, int(level.max())
    hit = level[:, None] == np.arange(k + 1)[:, None]
    w = np.ones((1, n)) if weights is None else weights

    def evaluate(coef: Floats) -> tuple[Floats, Floats, Floats]:
        logs = multinomial_log_chances(design, coef)
        chance = np.exp(logs[:, 1:])
        gradient = ((hit[:, 1:] - chance) * w[:, None]) @ design.mT
        information = -gram((chance[:, :, None] * design[:, None]).reshape(m, k * p, n), w)
        for own in range(k):
            block = slice(own * p, (own + 1) * p)
            information[:, block, block] += gram(design, w * chance[:, own])
        return np.vecdot(w, (hit * logs).sum(axis=1)), gradient.reshape(m, -1), information

    start = np.zeros((m, k * p)) if start is None else start
    return maximize(penalized(evaluate, np.tile(ridge, k)), start, tolerance)


def multinomial_log_chances(design: Floats, coef: Floats) -> Floats:
    """Return ``(m, levels, n)``."""
    logits = coef.reshape(len(coef), -1, design.shape[1]) @ design
    return log_softmax(np.pad(logits, ((0, 0), (1, 0), (0, 0))), axis=1)


def resample_posterior(
    design: Floats,
    target: Floats,
    ridge: Floats,
    weights: Floats | None,
    top: Maximum,
    n_candidates: int,
    streams: Streams,
) -> Floats:
    """Draw ``(m, p)`` coefficients by sampling-importance-resampling (Rubin, 1987).

    The pool is the mode and ``n_candidates`` draws from the normal approximation around it. They
    come in opposite pairs, which is what best shows the posterior's skewness.
    """
    noise = streams.normal((n_candidates + 1) // 2, design.shape[1])
    offsets, lengths = top.information.back_solve_many(noise), np.vecdot(noise, noise)
    pool = np.concatenate([offsets[:, :1] * 0, offsets, -offsets], axis=1) + top.coef[:, None]
    head_start = np.full((len(pool), 1), 2 * math.log(min(1, n_candidates / _FULL_POOL)))
    log_ratio = _log_likelihoods(design, target, weights, pool)
    log_ratio += (np.concatenate([head_start, lengths, lengths], axis=1) - pool**2 @ ridge) / 2
    total = np.exp(log_ratio - log_ratio.max(axis=1, keepdims=True)).cumsum(axis=1)
    chosen = (total < streams.uniform(1) * total[:, -1:]).sum(axis=1)
    return pool[np.arange(len(pool)), chosen]


def _log_likelihoods(
    design: Floats, target: Floats, weights: Floats | None, pool: Floats
) -> Floats:
    """Score ``(m, k, p)`` coefficients. Single precision is ample within one block of rows."""
    total, single = np.zeros(pool.shape[:2]), pool.astype(np.float32)
    weights = np.ones((1, design.shape[2])) if weights is None else weights
    size = min(_BLOCK_ROWS, max(256, _BLOCK_CELLS // total.size))
    for start in range(0, design.shape[2], size):
        rows = slice(start, start + size)
        logit = single @ design[..., rows].astype(np.float32)
        logit.clip(np.float32(-80), np.float32(80), out=logit)
        total += project(logit, (weights[:, rows] * target[:, rows]).astype(np.float32))
        odds = np.exp(logit, out=logit)
        odds += 1
        total -= project(np.log(odds, out=odds), weights[:, rows].astype(np.float32))
    return total
