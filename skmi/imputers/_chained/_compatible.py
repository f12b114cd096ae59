"""Draws that are compatible with the analysis (Bartlett, Seaman, White and Carpenter, 2015).

A fill is drawn from its covariate model, which has no outcome, times the subject's likelihood in
the analysis. For a Cox model that is ``exp(event * g - H0(time) * exp(g))``, where g is the linear
predictor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._random import Streams
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._chain import Action, Chain, Step
from skmi.imputers._chained._constraints import ConstrainedStep
from skmi.imputers._chained._outcome import WORKING_RIDGE
from skmi.imputers._chained._plan import Plan
from skmi.imputers._chained._regressions import (
    Fit,
    LogisticModel,
    MultinomialModel,
    NormalModel,
    OrdinalModel,
    pick_level,
)
from skmi.models._cox import PartialLikelihood, fit_cox
from skmi.models._linalg import predict
from skmi.models._nelson_aalen import cumulative_hazard
from skmi.tables._kinds import DISCRETE

# Chains, cells and (cells, candidates) standard normal numbers to candidate values.
Candidates = Callable[[Ints, Ints, Floats], Floats]
# Chains, cells and (cells, candidates) values to the log of their acceptance probabilities.
Target = Callable[[Ints, Ints, Floats], Floats]

# Most cells accept within a few tries and a few need hundreds, so the rounds grow.
_FIRST_ROUND = 2
_GROWTH = 4
_LAST_RESORT_CANDIDATES = 32


@dataclass(frozen=True, eq=False)
class SubstantiveCox:
    """Once a cycle, draw a Cox model on some ``effects`` of the table as it stands."""

    effects: Sequence[int]
    likelihood: PartialLikelihood
    event: Bools

    def run(self, chain: Chain) -> None:
        """Leave in the chain's memory the coefficients, each row's log H0, and the mode."""
        sets, rows = self.likelihood.sets, chain.table.terms_of(self.effects)
        terms = sets.sort(chain.design.take(rows, axis=1))
        ridge = WORKING_RIDGE * np.maximum(terms.var(axis=2), 1e-300)
        start = chain.memory[self][2] if self in chain.memory else None
        fit = fit_cox(terms, self.likelihood, ridge, start, tolerance=0.1)
        coef = np.zeros(chain.design.shape[:2])
        coef[:, rows] = fit.coef + predict(
            _root(fit.covariance).mT, chain.streams.normal(len(rows))
        )
        score = predict(terms, coef[:, rows])
        top = score.max(axis=1, keepdims=True)
        with np.errstate(divide="ignore"):  # H0 is zero before the first event.
            log_baseline = np.log(cumulative_hazard(sets, np.exp(score - top))) - top
        chain.memory[self] = coef, sets.unsort(log_baseline), fit.coef

    def log_acceptance(self, chain: Chain, k: Ints, rows: Ints, score: Floats) -> Floats:
        """Return the likelihood of some rows at a linear predictor, over its greatest value."""
        log_hazard = np.minimum(chain.memory[self][1][k, rows] + score, 500)
        # An event's likelihood is greatest where its cumulative hazard is one.
        return np.where(self.event[rows], 1 + log_hazard, 0) - np.exp(log_hazard)


def _root(covariance: Floats) -> Floats:
    """A square root that also exists where an aliased term has no variance."""
    none = covariance.diagonal(axis1=1, axis2=2)[..., None] == 0
    return np.linalg.cholesky(covariance + none * np.eye(covariance.shape[1])) * ~none


def compatible_cycle(plan: Plan, substantive: SubstantiveCox, max_tries: int) -> list[Action]:
    actions: list[Action] = [substantive]
    for step in (step for steps in plan.steps for step in steps):
        variable = plan.table.variables[step.target]
        # The proportional-odds fitter needs the same target in every chain.
        model = LogisticModel(variable.support) if type(step.model) is OrdinalModel else step.model
        if variable.width and not isinstance(model, LogisticModel | MultinomialModel | NormalModel):
            raise ValueError(
                f"Compatible draws need a normal or a logistic model, and column {variable.name!r} "
                "has another. Leave it out of models, or make it continuous in kinds. To keep its "
                "fills plausible, use log_transform, clip or constraints."
            )
        # Without the outcome among its predictors, a model of the observed rows alone is biased.
        fit_rows = np.flatnonzero(plan.table.defined(step.target))
        step = replace(step, fit_rows=fit_rows, model=model)
        actions.append(CompatibleStep(step, substantive, max_tries))
    return actions


@dataclass(frozen=True, eq=False)
class CompatibleStep:
    """Redraw a variable; ``step`` holds its covariate model."""

    step: Step
    substantive: SubstantiveCox
    max_tries: int

    def run(self, chain: Chain) -> None:
        step, variable = self.step, chain.table.variables[self.step.target]
        fits = step.fit(chain, chain.streams)
        if not variable.width:
            return step.fill(chain, fits)
        design, target = chain.terms(step.predictors, step.rows), self._target(chain)
        if variable.kind in DISCRETE:
            values = _enumerate(chain, variable.support, step.model.expect(fits, design), target)
        else:
            values = self._sample(chain, fits[0], design, target)
        return chain.set(step.target, step.rows, values)

    def _target(self, chain: Chain) -> Target:
        table, step, model = chain.table, self.step, self.substantive
        changing, coef = table.with_dependents([step.target]), chain.memory[model][0]
        moving = [e for e in model.effects if not changing.isdisjoint(table.sources[e])]
        others = coef.copy()
        others[:, table.terms_of(moving)] = 0
        base = predict(chain.design.take(step.rows, axis=2), others)

        def log_acceptance(k: Ints, i: Ints, values: Floats) -> Floats:
            cell = k[:, None], step.rows[i, None]
            lookup, score = chain.lookup(*cell, step.target, values), base[k, i, None]
            with np.errstate(invalid="ignore"):  # A wild candidate may have no finite term.
                for e in moving:
                    terms = table.design.effects[e].encode(*map(lookup, table.sources[e]))
                    score = score + predict(terms, coef[k, table.slots[e]])
                allowed = np.isfinite(score)
                if isinstance(step, ConstrainedStep):
                    allowed = allowed & step.constraint.allows(chain, *cell, values)
                density = np.where(allowed, model.log_acceptance(chain, *cell, score), -np.inf)
            return np.broadcast_to(density, values.shape)

        return log_acceptance

    def _sample(self, chain: Chain, fit: Fit, design: Floats, target: Target) -> Floats:
        j, mean = self.step.target, predict(design, fit.coef)
        model: Any = self.step.model

        def propose(k: Ints, i: Ints, noise: Floats) -> Floats:
            return model.held(model.scale.restore(mean[k, i, None] + fit.sigma[k, None] * noise))

        values, tally = rejection_sample(
            propose, target, chain.fills(j), chain.streams, self.max_tries
        )
        chain.tries[j] = chain.tries.get(j, 0) + tally
        return values


def _enumerate(chain: Chain, support: Floats, prior: Floats, target: Target) -> Floats:
    m, levels, n = prior.shape
    k, i = np.divmod(np.arange(m * n), n)
    likelihood = target(k, i, np.tile(support, (m * n, 1))).reshape(m, n, levels).mT
    log_weight = np.log(np.maximum(prior, 1e-300)) + np.maximum(likelihood, -1e300)
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    return pick_level(support, weight / weight.sum(axis=1, keepdims=True), chain.streams)


def rejection_sample(
    propose: Candidates, target: Target, current: Floats, streams: Streams, max_tries: int
) -> tuple[Floats, Ints]:
    """Redraw ``(m, cells)`` values; also count the draws, their tries, and those that ran out."""
    values = current.copy()
    k, i = np.divmod(np.arange(values.size), values.shape[1])
    tried, total, size = 0, 0, _FIRST_ROUND
    while len(k) and tried < max_tries:
        size = min(size, max_tries - tried)
        candidates = propose(k, i, _each(streams, k, size, "standard_normal"))
        accepted = target(k, i, candidates) > -_each(streams, k, size, "standard_exponential")
        done, first = accepted.any(axis=1), accepted.argmax(axis=1)
        values[k[done], i[done]] = candidates[done, first[done]]
        total += int(np.where(done, first + 1, size).sum())
        k, i, tried, size = k[~done], i[~done], tried + size, size * _GROWTH
    if len(k):
        values[k, i] = _resample(propose, target, values[k, i], streams, k, i)
    return values, np.array([values.size, total, len(k)])


def _resample(
    propose: Candidates, target: Target, current: Floats, streams: Streams, k: Ints, i: Ints
) -> Floats:
    """Choose among the current value and fresh candidates, in proportion to their likelihoods.

    With the current value in the pool this is a Markov step that keeps the right distribution,
    which taking a rejected candidate would not. The earliest events need it: they accept about
    one candidate in n.
    """
    fresh = propose(k, i, _each(streams, k, _LAST_RESORT_CANDIDATES, "standard_normal"))
    pool = np.c_[current, fresh]
    chosen = (target(k, i, pool) + _each(streams, k, pool.shape[1], "gumbel")).argmax(axis=1)
    return pool[np.arange(len(k)), chosen]


def _each(streams: Streams, k: Ints, size: int, distribution: str) -> Floats:
    """Draw a row for each entry of the sorted ``k``, from that chain's own generator."""
    counts = np.bincount(k, minlength=len(streams)).tolist()
    parts = [getattr(g, distribution)(size=(n, size)) for g, n in zip(streams, counts) if n]
    return np.concatenate(parts)
