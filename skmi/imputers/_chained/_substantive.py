"""The analysis as an imputer uses it: the *substantive model* of Bartlett and others (2015).

Once a cycle, its parameters are drawn from the table as it stands. It then says how likely each
row's outcome would be with another value of a covariate. It leaves its coefficients, on the rows of
the chain's design, first in the chain's memory.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, xlogy

from skmi._typing import Floats, Ints
from skmi.imputers._chained._chain import Chain
from skmi.imputers._chained._outcome import WORKING_RIDGE, arm_likelihood
from skmi.imputers._chained._regressions import effective, prior_precision
from skmi.imputers._chained._variables import Table
from skmi.models._cox import PartialLikelihood, fit_cox
from skmi.models._linalg import factorize, gram, predict, project
from skmi.models._linear import fit_linear
from skmi.models._logistic import log_likelihood
from skmi.models._nelson_aalen import cumulative_hazard
from skmi.models._newton import maximize, penalized
from skmi.models._risk_sets import FollowUp
from skmi.tables._design import Design


class Substantive(Protocol):
    @property
    def effects(self) -> Sequence[int]: ...

    def run(self, chain: Chain) -> None: ...

    def log_acceptance(self, chain: Chain, k: Ints, rows: Ints, score: Floats) -> Floats:
        """Return the likelihood of some rows at a linear predictor, over its greatest value."""


def _whitened(terms: Floats) -> tuple[Floats, Floats, Floats]:
    """Return uncorrelated terms of variance 1, their matrix from the centred ones, and the centre.

    A prior on those does not depend on how the model is written. On age and its square, the same
    prior would flatten the curve.
    """
    if not np.isfinite(terms.sum()):  # A row may start at values that its terms are undefined at.
        terms = np.nan_to_num(terms, posinf=0, neginf=0)
    centre = terms.mean(axis=2)
    terms = terms - centre[..., None]
    covariance = gram(terms) / terms.shape[2]
    factor = factorize(covariance, covariance.diagonal(axis1=1, axis2=2) <= 1e-26 * centre**2)
    matrix = np.linalg.inv(factor.lower) * ~factor.aliased[..., None]
    return matrix @ terms, matrix, centre


@dataclass(frozen=True, eq=False)
class SubstantiveCox:
    """A row's likelihood is ``exp(event * g - H0 * exp(g))``, where g is its linear predictor."""

    effects: Sequence[int]
    likelihood: PartialLikelihood
    event: Any

    def run(self, chain: Chain) -> None:
        sets, rows = self.likelihood.sets, chain.table.terms_of(self.effects)
        terms, matrix, centre = _whitened(chain.terms(np.array(rows), sets.order[0]))
        start = chain.memory[self][2] if self in chain.memory else None
        fit = fit_cox(terms, self.likelihood, WORKING_RIDGE, start, tolerance=0.1)
        drawn = fit.coef + project(_root(fit.covariance), chain.streams.normal(len(rows)))
        score = predict(terms, drawn)
        top = score.max(axis=1, keepdims=True)
        baseline = cumulative_hazard(sets, np.exp(score - top), self.likelihood.weights)
        coef = np.zeros(chain.design.shape[:2])
        coef[:, rows] = predict(matrix, drawn)
        coef[:, 0] = -np.vecdot(coef[:, rows], centre) - top[:, 0]
        with np.errstate(divide="ignore"):  # H0 is zero before the first event.
            chain.memory[self] = coef, sets.unsort(np.log(baseline.clip(0))), fit.coef

    def log_acceptance(self, chain: Chain, k: Ints, rows: Ints, score: Floats) -> Floats:
        log_hazard = np.minimum(chain.memory[self][1][k, rows] + score, 500)
        # An event's likelihood is greatest where its cumulative hazard is one.
        return np.where(self.event[rows], 1 + log_hazard, 0) - np.exp(log_hazard)


def _root(covariance: Floats) -> Floats:
    """A square root that also exists where an aliased term has no variance."""
    none = covariance.diagonal(axis1=1, axis2=2)[..., None] == 0
    return np.linalg.cholesky(covariance + none * np.eye(covariance.shape[1])) * ~none


@dataclass(frozen=True, eq=False)
class SubstantiveRegression:
    """It is fitted to the rows that have an ``outcome``, or to all with the fills of a ``target``.

    ``levels`` are that variable's codes for the outcomes 0 and 1 of a logistic model.
    """

    effects: Sequence[int]
    family: str
    outcome: Floats
    offset: Floats
    target: int | None = None
    levels: Sequence[float] = ()

    def _outcomes(self, chain: Chain) -> Floats:
        if self.target is None:
            return np.broadcast_to(self.outcome, (len(chain.design), len(self.outcome)))
        values = chain.values[self.target]
        if self.family == "binomial":
            values = 1.0 * (values == self.levels[1])
        return np.where(np.isnan(self.outcome), values, self.outcome)

    def run(self, chain: Chain) -> None:
        table, outcomes = chain.table, self._outcomes(chain)
        rows, seen = table.terms_of(self.effects), np.flatnonzero(~np.isnan(outcomes[0]))
        y, offset, level = outcomes[:, seen], self.offset[seen], self._level
        terms, matrix, centre = _whitened(chain.terms(np.array(rows, dtype=np.intp), seen))
        terms = np.concatenate([np.ones((len(terms), 1, len(seen))), terms], axis=1)
        weights = None if table.weights is None else effective(table.weights[None, seen])
        sigma = mode = None
        if self.family == "gaussian":
            drawn, sigma = fit_linear(terms, y - offset - level, weights).draw(chain.streams)
            sigma = np.maximum(sigma, 1e-9 * (np.nanstd(self.outcome) or 1.0))
        else:
            objective = self._objective(terms, y, offset + level, weights)
            start = chain.memory[self][2] if self in chain.memory else np.zeros(terms.shape[:2])
            # As for any logistic model, the last step's error shrinks with the number of events.
            rarer = np.minimum(np.sum(self.outcome > 0), np.sum(self.outcome < 1))
            tolerance = 0.1 * np.sqrt(np.maximum(rarer, 1))
            top = maximize(penalized(objective, prior_precision(len(rows) + 1)), start, tolerance)
            mode = top.coef
            drawn = mode + top.information.back_solve(chain.streams.normal(len(rows) + 1))
        coef = np.zeros(chain.design.shape[:2])
        coef[:, rows] = predict(matrix, drawn[:, 1:])
        coef[:, 0] = level + drawn[:, 0] - np.vecdot(coef[:, rows], centre)
        chain.memory[self] = coef, sigma, mode, outcomes

    @cached_property
    def _level(self) -> float:
        """Most of the intercept. It is taken out first, so that the prior is about the rest."""
        y, offset = (own[~np.isnan(self.outcome)] for own in (self.outcome, self.offset))
        if self.family == "poisson":
            return float(np.log((y.sum() + 0.5) / np.exp(offset).sum()))
        return float(np.mean(y * (self.family == "gaussian") - offset))

    def _objective(self, terms: Floats, y: Floats, offset: Floats, weights: Floats | None) -> Any:
        if self.family == "binomial":
            return log_likelihood(terms, y, weights, offset)
        w = np.ones(y.shape) if weights is None else weights

        def poisson(coef: Floats) -> tuple[Floats, Floats, Floats]:
            eta = predict(terms, coef) + offset
            mean = np.exp(eta)
            return (
                np.vecdot(w, y * eta - mean),
                project(terms, w * (y - mean)),
                gram(terms, w * mean),
            )

        return poisson

    def log_acceptance(self, chain: Chain, k: Ints, rows: Ints, score: Floats) -> Floats:
        y, eta = chain.memory[self][3][k, rows], score + self.offset[rows]
        if self.family == "gaussian":
            return ((y - eta) / chain.memory[self][1][k]) ** 2 / -2
        if self.family == "binomial":
            return -np.log1p(np.exp(np.minimum((1 - 2 * y) * eta, 500)))
        return y * eta - np.exp(np.minimum(eta, 500)) - (xlogy(y, y) - y)


@dataclass(frozen=True, eq=False)
class OutcomeDraw:
    """Fill the gaps of the outcome, which is variable ``target``."""

    model: SubstantiveRegression
    target: int
    clip: bool

    def run(self, chain: Chain) -> None:
        self.model.run(chain)
        (coef, sigma, *_), rows = chain.memory[self.model], chain.table.missing[self.target]
        eta = predict(np.nan_to_num(chain.design[..., rows]), coef) + self.model.offset[rows]
        if self.model.family == "gaussian":
            values = eta + sigma[:, None] * chain.streams.normal(len(rows))
        elif self.model.family == "binomial":
            values = np.take(self.model.levels, 1 * (chain.streams.uniform(len(rows)) < expit(eta)))
        else:
            means = np.exp(np.minimum(eta, 40))
            values = 1.0 * np.array([own.poisson(mean) for own, mean in zip(chain.streams, means)])
        support = chain.table.variables[self.target].support
        chain.set(self.target, rows, values.clip(*support[[0, -1]]) if self.clip else values)


@dataclass(frozen=True)
class CoxOutcome:
    """What an imputer reads of a Cox analysis, before the table is split into arms.

    ``given`` names the columns that it conditions on outside its terms.
    """

    design: Design | None
    follow_up: FollowUp
    strata: Ints | None
    given: Sequence[Hashable] = ()

    def model(self, effects: Sequence[int], rows: Ints, table: Table) -> Substantive | None:
        if not (event := self.follow_up.event[0, rows]).any() or not table.terms_of(effects):
            return None
        likelihood = arm_likelihood(self.follow_up, self.strata, rows, table)
        return SubstantiveCox(effects, likelihood, event)


@dataclass(frozen=True)
class RegressionOutcome:
    """The same for the other regressions."""

    design: Design
    family: str
    values: Floats
    offset: Floats
    given: Sequence[Hashable] = ()

    def model(self, effects: Sequence[int], rows: Ints, table: Table) -> Substantive | None:
        return SubstantiveRegression(effects, self.family, self.values[rows], self.offset[rows])
