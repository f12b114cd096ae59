"""REML for repeated measures, with a covariance for each group of subjects.

Subjects with the same observed visits enter through their cross products, so an iteration's cost
does not depend on how many there are. Many tables, or many weightings of one, are fitted at once.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skmi._typing import Bools, Floats, Ints
from skmi.models._covariance import (
    count_parameters,
    has_one_variance,
    make_structure,
    summed_products,
)
from skmi.models._linalg import Factor, diagonal, factorize, gram
from skmi.models._newton import maximize

# The least eigenvalue of a covariance, in units of the visits' variances.
_SINGULAR = 1e-10
# The share of the whole table's information, in some direction, below which a sample has none.
_LACKING = 1e-9
# The last step's squared length, in standard errors: for an estimate, and for a random draw.
_EXACT, _ROUGH = 1e-13, 1e-3


@dataclass(frozen=True)
class Patterns:
    """Sufficient statistics for each group and pattern of observed visits.

    ``moments`` is ``(m, patterns, terms + visits, terms + visits)`` and ``counts``
    ``(m, patterns)``.
    """

    observed: Bools
    group: Ints
    counts: Floats
    moments: Floats

    @classmethod
    def of(cls, design: Floats, values: Floats, group: Ints, weights: Floats) -> "Patterns":
        """Take ``(m, terms, n)``, ``(m, visits, n)`` and ``(m, n)``; any leading axis may be 1.

        Every table has the same missing cells. Centre the terms and the values.
        """
        keys, members = distinct_rows(np.c_[group, ~np.isnan(values[0].T)])
        m = max(len(design), len(values))
        parts = [np.broadcast_to(a, (m, *a.shape[1:])) for a in (design, np.nan_to_num(values))]
        z = np.concatenate(parts, axis=1)
        moments = np.stack([gram(z[..., rows], weights[:, rows]) for rows in members], axis=1)
        counts = np.stack([weights[:, rows].sum(axis=1) for rows in members], axis=1)
        return cls(keys[:, 1:] > 0, keys[:, 0], np.broadcast_to(counts, moments.shape[:2]), moments)

    def with_prior(self, count: float, scatter: Floats) -> "Patterns":
        """Add to group 0 ``count`` complete, uncorrelated subjects with these sums of squares."""
        m, p = len(self.counts), len(scatter)
        return Patterns(
            np.vstack([self.observed, np.ones_like(self.observed[0])]),
            np.r_[self.group, 0],
            np.c_[self.counts, np.full(m, count)],
            np.concatenate([self.moments, np.broadcast_to(np.diag(scatter), (m, 1, p, p))], axis=1),
        )


def distinct_rows(table: Ints) -> tuple[Ints, list[Ints]]:
    """Return the distinct rows of a table, and the positions at which each occurs."""
    order = np.lexsort(table.T)
    starts = np.flatnonzero(np.diff(table[order], axis=0).any(axis=1)) + 1
    return table[order[np.r_[0, starts]]], np.split(order, starts)


@dataclass(frozen=True)
class Profile:
    """Generalised least squares at one covariance. ``precision`` is zero at missed visits.

    ``beta`` holds the free coefficients, ``Phi`` their covariance, and ``coef`` what they give
    each term at each visit. ``squares`` is the residuals' quadratic form.
    """

    value: Floats
    precision: Floats
    beta: Floats
    Phi: Floats
    coef: Floats
    information: Factor
    residual: Floats
    squares: Floats


class Likelihood:
    """The restricted likelihood, on scaled visits and nearly orthonormal terms.

    The coefficients of the original terms are ``beta @ to_original``.
    """

    def __init__(self, patterns: Patterns, structure: str, loadings: Floats | None) -> None:
        self.counts, self.group, self.evaluations = patterns.counts, patterns.group, 0
        self.observed, self.visits = patterns.observed, patterns.observed.shape[1]
        self.terms = q = patterns.moments.shape[-1] - self.visits
        self.structure = make_structure(structure, self.visits)
        self.both = self.observed[:, :, None] & self.observed[:, None, :]
        self.members = self.group == np.arange(self.group.max() + 1)[:, None]
        squares = diagonal(patterns.moments).sum(axis=(0, 1)) / patterns.counts.sum()
        if has_one_variance(structure):
            squares[q:] = squares[q:].mean()
        scale = np.sqrt(np.where(squares > 0, squares, 1))
        if loadings is not None:
            scale[:q] = 1
        moments = patterns.moments / np.outer(scale, scale)
        self.xx, self.yx = moments[..., :q, :q].copy(), moments[..., q:, :q].copy()
        self.yy, self.spread = moments[..., q:, q:].copy(), scale[q:]
        self.loadings: Floats | None = None
        self.null: Floats | None = None
        if loadings is None:
            self._free_at_each_visit(scale[:q])
        else:
            self._tied_by(loadings)

    def _free_at_each_visit(self, scale: Floats) -> None:
        aliased = _aliased_by_visit(self.xx, self.observed)
        pooled = self.xx.sum(axis=(0, 1)) / self.counts.sum()
        basis = _orthonormal_basis(pooled, aliased.max(axis=(0, 1)))
        xx = basis @ self.xx @ basis.T
        self.xx, self.yx = (xx + xx.mT) / 2, self.yx @ basis.T
        self.aliased: Bools = aliased.reshape(len(aliased), -1)
        self.to_original = np.kron(np.diag(self.spread), basis / scale)

    def _tied_by(self, loadings: Floats) -> None:
        self.loadings = loadings.reshape(-1, loadings.shape[2])
        # The design is orthonormal in the whole table, so what a sample lacks stands out.
        values, vectors = np.linalg.eigh(self.cross(self.both[None] * np.eye(self.visits)))
        if (lacking := values < _LACKING).any():
            self.null = (vectors * lacking[:, None]) @ vectors.mT
        unit = np.exp(np.log(self.spread).mean())
        self.loadings = self.loadings * np.repeat(unit / self.spread, self.terms)[:, None]
        self.aliased = np.zeros(values.shape, dtype=bool)
        self.to_original = unit * np.eye(values.shape[1])

    def start(self) -> Floats:
        return np.tile(self.structure.start, (len(self.counts), len(self.members)))

    def by_group(self, theta: Floats) -> Floats:
        return theta.reshape(len(theta), len(self.members), -1)

    def covariance(self, theta: Floats) -> Floats:
        return self.structure.matrix(self.by_group(theta))

    def cross(self, middle: Floats, patterns: Any = slice(None)) -> Floats:
        """Return ``X' M X`` over some patterns, for M of ``(m, patterns, ..., visits, visits)``."""
        sums = summed_products(middle, self.xx[:, patterns]).swapaxes(-2, -3)
        sums = sums.reshape(*sums.shape[:-4], *[self.visits * self.terms] * 2)
        return sums if self.loadings is None else self.loadings.T @ sums @ self.loadings

    def gather(self, by_visit: Floats) -> Floats:
        """Turn scores of ``(..., visits, terms)`` into those of the free coefficients."""
        flat = by_visit.reshape(*by_visit.shape[:-2], -1)
        return flat if self.loadings is None else flat @ self.loadings

    def scatter(self, beta: Floats) -> Floats:
        """Turn free coefficients into ``(..., visits, terms)``."""
        flat = beta if self.loadings is None else beta @ self.loadings.T
        return flat.reshape(*beta.shape[:-1], self.visits, self.terms)

    def profile(self, covariance: Floats) -> Profile:
        identity = np.eye(self.visits)
        valid = np.linalg.eigvalsh(np.nan_to_num(covariance)).min(axis=(1, 2)) > _SINGULAR
        blocks = np.where(
            self.both & valid[:, None, None, None], covariance[:, self.group], identity
        )
        precision = np.linalg.inv(blocks) * self.both
        information = self.cross(precision)
        if self.null is not None:  # This holds at zero what a sample says nothing about.
            information = information + self.null
        factor = factorize(information, np.broadcast_to(self.aliased, information.shape[:2]))
        Phi = factor.inverse()
        beta = (Phi @ self.gather((precision @ self.yx).sum(axis=1))[..., None])[..., 0]
        coef = self.scatter(beta)[:, None]
        residual = self.yy - self.yx @ coef.mT - coef @ (self.yx - coef @ self.xx).mT
        squares = (precision * residual).sum(axis=(1, 2, 3))
        deviance = (
            (self.counts * np.linalg.slogdet(blocks)[1]).sum(axis=1)
            + squares
            + 2 * np.log(diagonal(factor.lower)).sum(axis=1)
        )
        value = np.where(valid, -deviance / 2, np.nan)
        return Profile(value, precision, beta, Phi, coef[:, 0], factor, residual, squares)

    def evaluate(self, theta: Floats, average: bool) -> tuple[Floats, Floats, Floats]:
        """Return the value, gradient and information: expected, or averaged with the observed."""
        self.evaluations += 1
        at = self.profile(self.covariance(theta))
        expected, observed = self.expected_and_observed(at)
        information = self.information(theta, at.precision, observed if average else expected)
        return at.value, self.by_parameter(theta, observed - expected) / 2, information

    def expected_and_observed(self, at: Profile) -> tuple[Floats, Floats]:
        """Return each pattern's weighted cross products of residuals; the score is half the gap."""
        observed = at.precision @ (at.residual + self._leverage(at)) @ at.precision
        return self.counts[..., None, None] * at.precision, observed

    def _leverage(self, at: Profile) -> Floats:
        """What estimating the coefficients takes from each pattern's residual cross products."""
        m, t, q = at.coef.shape
        Phi = at.Phi if self.loadings is None else self.loadings @ at.Phi @ self.loadings.T
        by_terms = Phi.reshape(m, t, q, t, q).transpose(0, 2, 4, 1, 3)
        flat = self.xx.reshape(m, -1, q * q) @ by_terms.reshape(m, q * q, t * t)
        return flat.reshape(m, -1, t, t)

    def by_parameter(self, theta: Floats, slopes: Floats) -> Floats:
        """Turn ``(..., m, patterns, visits, visits)`` derivatives into those of the parameters."""
        summed = self.members @ slopes.reshape(*slopes.shape[:-2], -1)
        summed = summed.reshape(*summed.shape[:-1], self.visits, self.visits)
        return self.structure.chain(self.by_group(theta), summed).reshape(*slopes.shape[:-3], -1)

    def information(self, theta: Floats, precision: Floats, other: Floats) -> Floats:
        size, theta = len(self.structure.start), self.by_group(theta)
        out = np.zeros((len(precision), *[size * len(self.members)] * 2))
        for g, rows in enumerate(self.members):
            part = slice(g * size, (g + 1) * size)
            own = precision[:, rows], other[:, rows]
            out[:, part, part] = self.structure.information(theta[:, g], *own)
        return out


def _aliased_by_visit(xx: Floats, observed: Bools) -> Bools:
    """Find, as ``(m, visits, terms)``, what repeats earlier terms among those seen at a visit."""
    m, patterns, q = xx.shape[:3]
    by_visit = observed.T @ xx.reshape(m, patterns, -1)
    return factorize(by_visit.reshape(-1, q, q)).aliased.reshape(m, -1, q)


def _orthonormal_basis(xx: Floats, aliased: Bools) -> Floats:
    """Take the earlier terms out of each, or rounding hides the maximum when two nearly agree.

    No aliased term is taken out of another, so that its coefficient stays zero.
    """
    basis = np.eye(len(xx))
    for j in range(len(xx)):
        earlier = basis[:j][~aliased[:j]]
        basis[j] -= earlier @ xx[j] @ earlier
        if (square := basis[j] @ xx @ basis[j]) > _SINGULAR:
            basis[j] /= np.sqrt(square)
    return basis


class RemlFit:
    """``covariance`` is ``(m, groups, visits, visits)``; ``coef`` and ``aliased`` are ``(m, p)``.

    Without ``loadings``, each term has a coefficient at each visit: p runs over visits, then terms,
    and an aliased coefficient is zero. With ``(visits, terms, p)`` loadings, as ``MeanModel`` has
    them, a subject's design at visit t is its terms times ``loadings[t]``.
    """

    def __init__(
        self,
        patterns: Patterns,
        structure: str = "unstructured",
        loadings: Floats | None = None,
        tolerance: float = _EXACT,
    ) -> None:
        self.model = model = Likelihood(patterns, structure, loadings)
        # Scoring is safe far from the maximum; near it, the average information cannot overshoot.
        near = maximize(partial(model.evaluate, average=False), model.start(), 0.1, max_iter=100)
        theta = near.coef - near.step * near.converged[:, None]
        best = maximize(partial(model.evaluate, average=True), theta, tolerance, max_iter=400)
        self.theta, covariance = best.coef, model.covariance(best.coef)
        self.at = at = model.profile(covariance)
        self.coef, self.aliased = at.beta @ model.to_original, at.information.aliased
        self.covariance = covariance * np.outer(model.spread, model.spread)
        self.converged = best.converged & np.isfinite(at.value)
        if loadings is not None:
            self.converged &= ~self.aliased.any(axis=1)

    @property
    def lacking(self) -> Bools:
        """Say which samples leave some combination of the loadings' coefficients undetermined."""
        if self.model.null is None:
            return np.zeros(len(self.coef), dtype=bool)
        return np.abs(self.model.null).max(axis=(1, 2)) > 0

    @property
    def df(self) -> Floats:
        """The number of outcomes, less that of coefficients."""
        return (self.model.counts @ self.model.observed).sum(axis=1) - (~self.aliased).sum(axis=1)

    @property
    def deviance(self) -> Floats:
        """Minus twice the restricted log likelihood, with its constant."""
        model = self.model
        outcomes = model.counts @ model.observed @ np.log(model.spread)
        terms = ~self.aliased @ np.log(np.diag(model.to_original))
        return 2 * (outcomes - terms - self.at.value) + self.df * np.log(2 * np.pi)


@dataclass(frozen=True)
class RepeatedMeasures:
    """``(m, terms, n)`` terms and ``(m, visits, n)`` values; each group has a covariance."""

    terms: Floats
    values: Floats
    group: Ints
    structure: str
    loadings: Floats | None = None

    def fit(self, weights: Floats | None = None, tolerance: float = _EXACT) -> RemlFit:
        """Fit every table, or under each row of ``(m, n)`` frequency weights."""
        weights = np.ones((1, len(self.group))) if weights is None else weights
        patterns = Patterns.of(self.terms, self.values, self.group, weights)
        return RemlFit(patterns, self.structure, self.loadings, tolerance)

    def exact_visits(self) -> Ints:
        """Find the visits at which the terms give the outcome exactly, as at baseline."""
        seen = ~np.isnan(self.values[0])
        terms = np.broadcast_to(self.terms[0], (len(seen), *self.terms.shape[1:]))
        z = np.hstack([terms, np.nan_to_num(self.values[0])[:, None]])
        aliased = factorize(gram(z, seen.astype(float))).aliased
        return np.flatnonzero(aliased[:, -1] & (seen.sum(axis=1) > (~aliased).sum(axis=1)))

    @property
    def size(self) -> int:
        """The cells in the largest working array, per fit."""
        (visits, n), terms = self.values.shape[1:], self.terms.shape[1]
        patterns = len(distinct_rows(np.c_[self.group, np.isnan(self.values[0].T)])[0])
        parameters = count_parameters(self.structure, visits)
        slopes = visits**2 * (
            visits**2 if self.structure == "unstructured" else patterns * parameters
        )
        width = visits + terms
        return max(n * width, patterns * width**2, (visits * terms) ** 2, slopes)

    def draw(self, fit: RemlFit, rng: np.random.Generator, m: int) -> tuple[Floats, Floats, Bools]:
        """Return m draws of ``fit``'s coefficients and covariance, and which of them converged.

        The covariance's shape is the REML estimate from a trial simulated from the fit. Such a
        trial has the real one's visits, so no sample lacks a cell. Given that shape, the scale
        and then the coefficients come from their exact posterior.
        """
        (visits, n), model = self.values.shape[1:], fit.model
        noise = rng.standard_normal((m, visits, n))
        for g, root in enumerate(np.linalg.cholesky(fit.covariance[0])):
            noise[..., self.group == g] = root @ noise[..., self.group == g]
        simulated = replace(self, values=np.where(np.isnan(self.values), np.nan, noise))
        refit = simulated.fit(tolerance=_ROUGH)
        at = model.profile(refit.covariance / np.outer(model.spread, model.spread))
        scale = at.squares / rng.chisquare(fit.df[0], m)
        error = at.information.back_solve(rng.standard_normal(at.beta.shape))
        coef = (at.beta + np.sqrt(scale)[:, None] * error) @ model.to_original
        covariance = refit.covariance * scale[:, None, None, None]
        return coef, covariance, refit.converged & np.isfinite(at.value)
