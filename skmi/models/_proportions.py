"""Compare the proportions who respond, adjusted by a logistic model or by strata.

``measure`` is "risk_difference", "risk_ratio" or "odds_ratio". Ratios are on the log scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from skmi._typing import Bools, Floats, Ints
from skmi.models._linalg import diagonal, factorize, gram, predict, project
from skmi.models._logistic import fit_logistic

# A coefficient is on its way to infinity if Newton's last step still moves a logit this far.
_DRIFT = 0.1
# In a fit where one is, so are those that have already moved a logit this far.
_FAR = 10


@dataclass(frozen=True)
class AdjustedRisks:
    """``coef`` holds each cell's value on the measure's scale, any slopes, and each cell's risk.

    A cell is an arm within a subgroup. Two cells' values differ by the effect of one against the
    other. ``aliased`` and ``infinite`` cover the cells and the slopes.
    """

    coef: Floats
    covariance: Floats
    aliased: Bools
    infinite: Bools


def standardise(
    design: Floats, responds: Floats, subgroup: Ints, n_cells: int, measure: str, robust: bool
) -> AdjustedRisks:
    """Average a logistic model's risks over each subgroup's subjects, as if all had one arm.

    ``design`` starts with an indicator of each cell. The covariance is by the delta method, with
    the covariates held fixed (Ge and others, 2011).
    """
    m, p = max(len(design), len(responds)), design.shape[1]
    top = fit_logistic(design, responds, np.zeros(p))
    fitted = expit(predict(design, top.coef))
    information = factorize(gram(design, fitted * (1 - fitted)), top.information.aliased)
    covariance = information.inverse()
    if robust:
        covariance = covariance @ gram(design, (responds - fitted) ** 2) @ covariance
    covariates, n_arms = design[:, n_cells:], n_cells // (subgroup.max() + 1)
    adjustment = predict(covariates, top.coef[:, n_cells:])
    risk, gradient = np.empty((m, n_cells)), np.zeros((m, n_cells, p))
    for cell in range(n_cells):
        members = subgroup == cell // n_arms
        share = members / members.sum(axis=1, keepdims=True)
        chance = expit(top.coef[:, [cell]] + adjustment)
        slope = share * chance * (1 - chance)
        risk[:, cell], gradient[:, cell, cell] = np.vecdot(share, chance), slope.sum(axis=1)
        gradient[:, cell, n_cells:] = project(covariates, slope)
    value, stretch = _on_scale(risk, measure)
    slopes = np.broadcast_to(np.eye(p)[n_cells:], (m, p - n_cells, p))
    jacobian = np.concatenate([stretch[..., None] * gradient, slopes, gradient], axis=1)
    aliased = np.broadcast_to(factorize(gram(design)).aliased, (m, p))
    reach = np.abs(design).max(axis=2)
    infinite = ((np.abs(top.step) * reach > _DRIFT) | information.aliased) & ~aliased
    # When a first level has no responders, all the others drift, and only the last is set aside.
    failed = infinite.any(axis=1) | ~top.converged
    infinite |= failed[:, None] & (np.abs(top.coef) * reach > _FAR)
    coef = np.hstack([value, top.coef[:, n_cells:], risk])
    return AdjustedRisks(coef, jacobian @ covariance @ jacobian.mT, aliased, infinite)


def _on_scale(risk: Floats, measure: str) -> tuple[Floats, Floats]:
    """Return the risks on the scale where the measure is a difference, and its derivative."""
    if measure == "risk_ratio":
        return np.log(risk), 1 / risk
    if measure == "odds_ratio":
        return logit(risk), 1 / (risk * (1 - risk))
    return risk, np.ones_like(risk)


def count_by_stratum(cell: Ints, stratum: Ints, responds: Floats) -> tuple[Floats, Floats]:
    """Return the ``(m, cells, strata)`` numbers of responders, and of subjects."""
    cell, stratum, responds = np.broadcast_arrays(cell, stratum, responds)
    shape = len(cell), int(cell.max()) + 1, int(stratum.max()) + 1
    keys = np.ravel_multi_index((np.arange(len(cell))[:, None], cell, stratum), shape).ravel()
    x, n = (np.bincount(keys, w, np.prod(shape)).reshape(shape) for w in (responds.ravel(), None))
    return x.astype(float), n.astype(float)


def mantel_haenszel(x: Floats, n: Floats, base: int, n_arms: int, measure: str) -> AdjustedRisks:
    """Compare each arm with arm ``base`` of its subgroup, from ``count_by_stratum``.

    An effect that the counts do not determine is NaN or infinite. Each effect has its published
    variance; the correlations between estimates are by the delta method.
    """
    m, cells, _ = n.shape
    control = np.arange(cells) // n_arms * n_arms + base
    p = x / np.maximum(n, 1)
    binomial, unit = p * (1 - p) / np.maximum(n, 1), np.eye(cells)[:, :, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        found = _against_control(p, n, p[:, control], n[:, control], measure)
        compared = (control != np.arange(cells))[:, None]
        effect, variance, by_own, by_control = (np.where(compared, a, 0.0) for a in found)
        # With two arms these are Mantel and Haenszel's weights, so the risks give their effect.
        weight = (1 / (1 / n).reshape(m, -1, n_arms, n.shape[2]).sum(axis=2)).repeat(n_arms, axis=1)
        weight /= weight.sum(axis=2, keepdims=True)
        of_effects = by_own[:, :, None] * unit + by_control[:, :, None] * unit[control]
        jacobian = np.concatenate([of_effects, weight[:, :, None] * unit], axis=1)
        covariance = gram(jacobian.reshape(m, 2 * cells, -1), binomial.reshape(m, -1))
        by_delta = diagonal(covariance)
        variances = np.hstack([variance[..., 0].clip(0), by_delta[:, cells:]])
        stretch = np.sqrt(np.where(by_delta > 0, variances / by_delta, 0.0))
        covariance = covariance * stretch[:, :, None] * stretch[:, None]
    covariance[:, np.arange(2 * cells), np.arange(2 * cells)] = variances
    coef, none = np.hstack([effect[..., 0], np.vecdot(weight, p)]), np.zeros((m, cells), dtype=bool)
    return AdjustedRisks(coef, covariance, none, none)


def _against_control(
    p1: Floats, n1: Floats, p0: Floats, n0: Floats, measure: str
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the effect, its variance, and its derivatives in each stratum's ``p1`` and ``p0``."""

    def total(values: Floats) -> Floats:
        return values.sum(axis=2, keepdims=True)

    n = np.maximum(n1 + n0, 1)
    w, q1, q0 = n1 * n0 / n, 1 - p1, 1 - p0
    if measure == "risk_difference":  # The variance is Sato's (1989).
        W = total(w)
        difference = total(w * (p1 - p0)) / W
        P, Q = w * (n1 * p0 - n0 * p1 + (n0 - n1) / 2) / n, w * (p1 * q0 + p0 * q1) / 2
        return difference, (difference * total(P) + total(Q)) / W**2, w / W, -w / W
    if measure == "risk_ratio":  # Greenland and Robins (1985).
        R, S = total(w * p1), total(w * p0)
        variance = total(w * ((n1 * p1 + n0 * p0) / n - p1 * p0)) / (R * S)
        return np.log(R / S), variance, w / R, -w / S
    # Robins, Breslow and Greenland (1986).
    r, s, P, Q = w * p1 * q0, w * p0 * q1, (n1 * p1 + n0 * q0) / n, (n1 * q1 + n0 * p0) / n
    R, S = total(r), total(s)
    variance = (total(P * r) / R**2 + total(P * s + Q * r) / (R * S) + total(Q * s) / S**2) / 2
    return np.log(R / S), variance, w * (q0 / R + p0 / S), -w * (p1 / R + q1 / S)


def cmh_statistic(x1: Floats, n1: Floats, x0: Floats, n0: Floats) -> float:
    """Cochran, Mantel and Haenszel's chi-squared on one degree of freedom, uncorrected."""
    n, x = np.maximum(n1 + n0, 1), x1 + x0
    variance = (n1 * n0 * x * (n - x) / (n**2 * np.maximum(n - 1, 1))).sum()
    return float((x1 - n1 * x / n).sum() ** 2 / variance) if variance else 0.0
