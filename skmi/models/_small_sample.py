"""Standard errors and degrees of freedom for contrasts of a REML fit.

The names are those of Kenward and Roger (1997): Phi is the coefficients' covariance at the
estimated Sigma, and W that of Sigma's parameters.
"""

import numpy as np

from skmi._typing import Floats
from skmi.models._covariance import Patterned, count_parameters
from skmi.models._linalg import diagonal, factorize
from skmi.models._reml import RemlFit, RepeatedMeasures

DF_METHODS = ("satterthwaite", "kenward_roger", "kenward_roger_linear")


def contrasts(fit: RemlFit, weights: Floats, method: str) -> tuple[Floats, Floats, Floats]:
    """Return ``(m or 1, k, p)`` combinations' estimates, covariance and df, as SAS gives them.

    For one contrast, Kenward and Roger's df are Satterthwaite's.
    """
    at, flat = fit.at, weights @ fit.model.to_original.T
    P, U = _slopes(fit)
    W = factorize(_observed_information(fit, P, U)).inverse()
    pull = flat @ at.Phi
    covariance = pull @ flat.mT
    slopes = (pull[:, None] @ P * pull[:, None]).sum(axis=3).mT
    df = 2 * diagonal(covariance) ** 2 / (slopes @ W * slopes).sum(axis=2)
    if method != "satterthwaite":
        covariance = covariance + 2 * pull @ _bias(fit, P, W, method == "kenward_roger") @ pull.mT
    return (flat @ at.beta[..., None])[..., 0], covariance, df.round(5)


def working_size(measures: RepeatedMeasures) -> int:
    """The cells in the largest array of ``contrasts``, per table."""
    visits, terms = measures.values.shape[1], measures.terms.shape[1]
    parameters = count_parameters(measures.structure, visits)
    return max(measures.size, parameters * visits**2 * max(terms**2, parameters))


def contrasts_by_visit(fit: RemlFit, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The same by Satterthwaite's method, where each term has a coefficient at each visit.

    This takes W from the expected information, which needs no ``(parameters, p, p)`` array.
    """
    model, at, flat = fit.model, fit.at, weights[0] @ fit.model.to_original.T
    pull = flat @ at.Phi
    covariance = pull @ flat.T
    weighted = at.precision @ model.scatter(pull.swapaxes(0, 1))[:, :, None]
    slopes = model.by_parameter(fit.theta, weighted @ model.xx @ weighted.mT).swapaxes(0, 1)
    expected = model.counts[..., None, None] * at.precision
    W = factorize(model.information(fit.theta, at.precision, expected)).inverse()
    # The coefficients use up subjects; this makes the df exact where exact ones exist.
    n = model.counts[:, model.observed.any(axis=1)].sum(axis=1, keepdims=True)
    kept = 1 - (~fit.aliased).reshape(at.coef.shape).sum(axis=2).max(axis=1, keepdims=True) / n
    df = 2 * diagonal(covariance) ** 2 / (slopes @ W * slopes).sum(axis=2) * kept
    return at.beta @ flat.T, covariance, df.round(5)


def _slopes(fit: RemlFit) -> tuple[Floats, Floats]:
    """Return ``X' V^-1 V_i V^-1`` times X, which is P without its sign, and times the residuals."""
    model, at = fit.model, fit.at
    D = model.structure.slopes(model.by_group(fit.theta))
    residual = (model.yx - at.coef[:, None] @ model.xx)[:, :, None]
    P, U = [], []
    for g, rows in enumerate(model.members):
        precision = at.precision[:, rows, None]
        middle = precision @ D[:, None, g] @ precision
        P.append(model.cross(middle, rows))
        U.append(model.gather((middle @ residual[:, rows]).sum(axis=1)))
    return np.concatenate(P, axis=1), np.concatenate(U, axis=1)


def _observed_information(fit: RemlFit, P: Floats, U: Floats) -> Floats:
    """Return minus the restricted log likelihood's second derivatives."""
    model, at = fit.model, fit.at
    expected, observed = model.expected_and_observed(at)
    out = model.information(fit.theta, at.precision, 2 * observed - expected)
    moved, shape = at.Phi[:, None] @ P, (*P.shape[:2], -1)
    out -= moved.reshape(shape) @ moved.mT.reshape(shape).mT / 2 + U @ at.Phi @ U.mT
    if isinstance(model.structure, Patterned):
        curvature, size = model.structure.curvature(model.by_group(fit.theta)), P.shape[1]
        for g, rows in enumerate(model.members):
            part = _part(g, size // len(model.members))
            score = (observed - expected)[:, rows].sum(axis=1) / 2
            out[:, part, part] -= (curvature[:, g] * score[:, None, None]).sum(axis=(3, 4))
    return out


def _bias(fit: RemlFit, P: Floats, W: Floats, with_R: bool) -> Floats:
    """Return the sum of ``W_ij (Q_ij - P_i Phi P_j - R_ij / 4)``, of their equation (1)."""
    model, at, structure = fit.model, fit.at, fit.model.structure
    theta, middle = model.by_group(fit.theta), np.empty_like(at.precision)
    for g, rows in enumerate(model.members):
        part, D = _part(g, theta.shape[2]), structure.slopes(theta[:, g])
        own, precision = W[:, part, part], at.precision[:, rows]
        inner = (D[:, None] @ precision[:, :, None] @ _mixed(own, D)[:, None]).sum(axis=2)
        if with_R and isinstance(structure, Patterned) and not structure.is_linear:
            R = own[..., None, None] * structure.curvature(theta[:, g])
            inner -= R.sum(axis=(1, 2))[:, None] / 4
        middle[:, rows] = precision @ inner @ precision
    return model.cross(middle) - (P @ at.Phi[:, None] @ _mixed(W, P)).sum(axis=1)


def _mixed(W: Floats, matrices: Floats) -> Floats:
    """Return, for each i, the sum of ``W_ij`` times matrix j."""
    return (W @ matrices.reshape(*matrices.shape[:2], -1)).reshape(matrices.shape)


def _part(group: int, size: int) -> slice:
    return slice(group * size, (group + 1) * size)
