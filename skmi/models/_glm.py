"""Linear, logistic and Poisson regression with their canonical links, on m tables at once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from skmi._typing import Bools, Floats, Ints
from skmi.models._linalg import Factor, diagonal, factorize, gram, predict, project
from skmi.models._newton import maximize

# A coefficient on its way to infinity has a variance this many times what its column promised.
_RUNAWAY = 1e5


@dataclass(frozen=True)
class GLMFit:
    """Estimates on the design's own scale. Aliased terms have zero coefficient and variance.

    ``covariance`` is the inverse information at a dispersion of 1, or else the plain sandwich.
    """

    coef: Floats
    covariance: Floats
    linear_predictor: Floats
    aliased: Bools
    infinite: Bools
    converged: Bools


def mean_of(family: str, eta: Floats) -> Floats:
    """The inverse link."""
    if family == "gaussian":
        return eta
    return special.expit(eta) if family == "binomial" else np.exp(eta)


def glm_log_likelihood(family: str, target: Floats, eta: Floats, weights: Floats) -> Floats:
    """Return each table's log likelihood, with a normal variance at its maximum."""
    if family != "gaussian":
        constant = special.gammaln(target + 1) if family == "poisson" else 0.0
        return (_by_row(family, target, eta)[0] - constant) @ weights
    rss, n = (target - eta) ** 2 @ weights, np.count_nonzero(weights)
    with np.errstate(divide="ignore"):  # A perfect fit has an infinite likelihood.
        deviance = n * (np.log(2 * np.pi * rss / n) + 1)
    return (np.log(weights[weights > 0]).sum() - deviance) / 2


def fit_glm(
    family: str,
    design: Floats,
    target: Floats,
    offset: Floats,
    weights: Floats,
    intercept: bool,
    clusters: Ints | None = None,
) -> GLMFit:
    """Maximise the likelihood of ``(m, n)`` targets given ``(m, p, n)`` designs.

    Any leading axis may be 1, and ``weights`` is ``(n,)``. With ``intercept``, the first term is
    the constant. ``clusters`` numbers the independent groups of rows, and asks for the sandwich.
    """
    # The tolerances suppose that a row weighs at least about 1. In a small table, a fixed total
    # also makes weights and repeated rows stop at the same point when outcomes are separated.
    unit = weights.sum() / max(np.count_nonzero(weights), 1000)
    w = weights[None] / unit
    terms, back = _standardize(design, w, intercept)
    plain = factorize(gram(terms, w))
    terms *= ~plain.aliased[..., None]
    shape = (max(len(design), len(target), len(offset)), design.shape[1])
    aliased = np.broadcast_to(plain.aliased, shape)

    def objective(coef: Floats) -> tuple[Floats, Floats, Floats]:
        # A row of no weight may lie far out, and must not overflow.
        eta = (predict(terms, coef) + offset) * (w > 0)
        value, residual, variance = _by_row(family, target, eta)
        return np.vecdot(w, value), project(terms, w * residual), gram(terms, w * variance)

    if family == "gaussian":
        coef = _least_squares(plain, terms, target - offset, w)
        inverse, converged = plain.inverse(), np.ones(len(coef), dtype=bool)
        infinite = np.zeros(shape, dtype=bool)
    else:
        # Start from a regression on the outcomes' own links, pulled in from infinity.
        link = np.log(target + 0.5) if family == "poisson" else special.logit((target + 0.5) / 2)
        top = maximize(objective, _least_squares(plain, terms, link - offset, w), 1e-9)
        coef, converged = top.coef, top.converged
        inverse, lost = _invert(objective(coef)[2], aliased)
        # The likelihood has levelled off, yet a coefficient still moves or has no information.
        separated = (lost | (np.abs(top.step) > 1e-3)).any(axis=1, keepdims=True)
        now, promised = (diagonal(back @ each @ back.mT) for each in (inverse, plain.inverse()))
        infinite = separated & (now > _RUNAWAY * promised)
        converged = converged & ~infinite.any(axis=1)
    eta = (predict(terms, coef) + offset) * (w > 0)
    if clusters is None:
        covariance = inverse / unit
    else:
        scores = _sum_by_cluster(terms * (w * (target - mean_of(family, eta)))[:, None], clusters)
        covariance = gram(inverse @ scores)
    covariance = np.broadcast_to(back @ covariance @ back.mT, (*shape, shape[1]))
    return GLMFit(project(back, coef), covariance, eta, aliased, infinite, converged)


def _by_row(family: str, target: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's log likelihood, up to a constant; its residual; and its variance."""
    if family == "poisson":
        mean = np.exp(eta)
        return target * eta - mean, target - mean, mean
    odds = np.exp(-np.abs(eta))  # Of the rarer outcome, so that it cannot overflow.
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    # Taking off the likelier outcome first keeps the digits of a probability near 1.
    surprise = target - (eta > 0)
    residual = surprise + np.where(eta > 0, rarer, -rarer)
    return surprise * eta - np.log1p(odds), residual, likelier * rarer


def _standardize(design: Floats, weights: Floats, intercept: bool) -> tuple[Floats, Floats]:
    """Scale the terms, and centre them on any intercept; the matrix takes coefficients back."""
    mean = project(design, weights / weights.sum()) * intercept
    mean[:, 0] = 0
    terms = design - mean[..., None]
    scale = np.sqrt(np.einsum("mpn,mpn,n->mp", terms, terms, weights[0] / weights.sum()))
    scale[scale <= 1e-13 * np.abs(mean)] = np.inf
    terms /= scale[..., None]
    back = np.eye(design.shape[1]) / scale[:, None]
    back[:, 0] -= mean / scale
    return terms, back


def _least_squares(factor: Factor, terms: Floats, target: Floats, weights: Floats) -> Floats:
    coef = factor.solve(project(terms, weights * target))
    # A second pass, on the residuals, recovers the digits that the normal equations lose.
    return coef + factor.solve(project(terms, weights * (target - predict(terms, coef))))


def _invert(information: Floats, aliased: Bools) -> tuple[Floats, Bools]:
    """Invert, and mark the terms whose information has vanished: their variance is huge."""
    factor = factorize(information, aliased)
    lost = factor.aliased & ~aliased
    if not lost.any():
        return factor.inverse(), lost
    floor = lost.any(axis=1, keepdims=True) * 1e-12 * (1 + diagonal(information))
    inverse = np.linalg.inv(information + (floor + aliased)[..., None] * np.eye(lost.shape[1]))
    return inverse * ~aliased[:, None] * ~aliased[..., None], lost


def _sum_by_cluster(scores: Floats, clusters: Ints) -> Floats:
    m, p, n = scores.shape
    members = sparse.csr_array((np.ones(n), (np.arange(n), clusters)))
    return (scores.reshape(m * p, n) @ members).reshape(m, p, -1)
