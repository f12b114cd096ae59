"""Draws that are compatible with the analysis (Bartlett, Seaman, White and Carpenter, 2015).

A fill is drawn from its covariate model, which has no outcome, times the subject's likelihood in
the analysis. With competing risks, that is the product over one Cox model per cause.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from skmi._random import Streams
from skmi._typing import Floats, Ints
from skmi.imputers._chained._auxiliary import covariate_model
from skmi.imputers._chained._chain import Action, Chain, ChainSampler, Round, Step
from skmi.imputers._chained._constraints import ConstrainedStep
from skmi.imputers._chained._matching import ClassifierModel, MatchingModel, RegressorModel
from skmi.imputers._chained._outcome import ENTRY
from skmi.imputers._chained._plan import Plan
from skmi.imputers._chained._regressions import (
    Fit,
    LogisticModel,
    OrdinalModel,
    TwoPartModel,
    pick_level,
)
from skmi.imputers._chained._substantive import (
    CoxOutcome,
    OutcomeDraw,
    RegressionOutcome,
    Substantive,
    SubstantiveRegression,
)
from skmi.imputers._chained._variables import Table
from skmi.models._linalg import predict
from skmi.tables._kinds import DISCRETE

# Chains, cells and (cells, candidates) standard normal numbers to candidate values.
Candidates = Callable[[Ints, Ints, Floats], Floats]
# Chains, cells and (cells, candidates) values to the log of their acceptance probabilities.
Target = Callable[[Ints, Ints, Floats], Floats]

# Most cells accept within a few tries and a few need hundreds, so the rounds grow.
_FIRST_ROUND = 2
_GROWTH = 4
_LAST_RESORT_CANDIDATES = 32


@dataclass(frozen=True)
class Compatible:
    """The analyses that draws must agree with. One without a design has every column's terms.

    ``terms`` stand for the outcome in ordinary regressions, such as those of auxiliary columns.
    The ``positive`` columns are under a log or a root in some term.
    """

    outcomes: Sequence[CoxOutcome | RegressionOutcome]
    terms: Mapping[str, Floats]
    max_tries: int = 1000
    positive: Sequence[Hashable] = ()

    def extend(self, table: Table) -> Table:
        """Let the chain keep the analyses' terms up to date."""
        effects = [e for own in self.outcomes if own.design for e in own.design.effects]
        return replace(table, further=effects)

    def sampler(self, plan: Plan, rows: Ints, withheld: Sequence[int]) -> ChainSampler:
        """Return the sampler of one arm, which has these ``rows``."""
        table, n_cycles = plan.table, plan.settings.max_iter
        start, models = len(table.variables), list[Any]()
        for own in self.outcomes:
            effects = [*table.covariates, *range(start, len(table.sources))]
            if own.design:
                effects = list(range(start, start := start + len(own.design.effects)))
            models += filter(None, [own.model(effects, rows, table)])
        # With nothing but constants to fill, or no events, there is no model to consult.
        actions = self._cycle(plan, models, withheld) if models and table.drawn else plan.cycle()
        return ChainSampler(table, [*actions, *plan.repairs(n_cycles, strict=True)], n_cycles)

    def _cycle(self, plan: Plan, models: list[Any], withheld: Sequence[int]) -> list[Action]:
        table, last = plan.table, []
        steps = {step.target: step for steps in plan.steps for step in steps}
        used = {j for model in models for e in model.effects for j in table.sources[e]}
        inside = {j for j in table.covariates if not used.isdisjoint(table.with_dependents([j]))}
        named = [name for own in self.outcomes for name in own.given]
        given = inside | {j for j, v in enumerate(table.variables) if v.name in (*named, ENTRY)}
        given |= {*table.subsets.values()}
        outcome = {*table.outcome, *table.with_dependents(withheld)} - given
        for j in steps.keys() & withheld:
            auxiliary = sorted({*table.covariates} - given - outcome)
            last.append(_outcome_draw(steps.pop(j), plan, models[0], auxiliary))
            models = [replace(models[0], target=j, levels=last[0].model.levels)]
        actions: list[Action] = [*models]
        for j, step in steps.items():
            if j in inside and table.variables[j].width:
                step = covariate_model(
                    _on_all_rows(step, table), *map(table.terms_of, (given, outcome))
                )
                actions.append(CompatibleStep(step, models, self.max_tries))
            else:
                actions.append(Round([step], table))
        return [*actions, *last]


def _on_all_rows(step: Step, table: Table) -> Step:
    """Without the outcome among its predictors, a model of the observed rows alone is biased."""
    variable = table.variables[step.target]
    if isinstance(step.model, MatchingModel | RegressorModel | ClassifierModel):
        raise ValueError(
            f"Compatible draws need a normal or a logistic model, and column {variable.name!r} "
            "has another. Leave it out of models. To keep its fills plausible, use log_transform, "
            "clip or constraints."
        )
    # The proportional-odds fitter needs the same target in every chain.
    model = LogisticModel(variable.support) if type(step.model) is OrdinalModel else step.model
    return replace(step, fit_rows=np.flatnonzero(table.defined(step.target)), model=model)


def _outcome_draw(
    step: Step, plan: Plan, model: SubstantiveRegression, auxiliary: list[int]
) -> OutcomeDraw:
    """The outcome's gaps come from the analysis, with those auxiliary columns that its step has."""
    table, j = plan.table, step.target
    if isinstance(step, ConstrainedStep) or j in table.subsets or table.variables[j].scale.sign:
        raise ValueError(
            f"Column {table.variables[j].name!r} is the outcome of compatible_with, so its gaps "
            "are drawn from that model. Leave it out of constraints, defined_where and "
            "log_transform."
        )
    # An arm may have one class only, and its rows then have no other value to take.
    seen = ~np.isnan(model.outcome)
    levels = [table.values[j, seen][np.abs(model.outcome[seen] - y).argmin()] for y in (0, 1)]
    more = [k for k in auxiliary if np.isin(table.terms_of([k]), step.predictors).any()]
    wider = replace(model, effects=[*model.effects, *more], levels=levels)
    return OutcomeDraw(wider, j, plan.settings.clip)


@dataclass(frozen=True, eq=False)
class CompatibleStep:
    """Redraw a variable; ``step`` holds its covariate model."""

    step: Step
    models: Sequence[Substantive]
    max_tries: int

    def run(self, chain: Chain) -> None:
        step, variable = self.step, chain.table.variables[self.step.target]
        fits = step.fit(chain, chain.streams)
        design, target = step.design(chain, fits, step.rows), self._target(chain)
        if variable.kind in DISCRETE:
            values = _enumerate(chain, variable.support, step.model.expect(fits, design), target)
        else:
            propose = _proposal(step.model, fits, design)
            current = chain.fills(step.target)
            values, tally = rejection_sample(
                propose, target, current, chain.streams, self.max_tries
            )
            chain.tries[step.target] = chain.tries.get(step.target, 0) + tally
        chain.set(step.target, step.rows, values)

    def _target(self, chain: Chain) -> Target:
        table, step = chain.table, self.step
        changing, design = (
            table.with_dependents([step.target]),
            chain.design.take(step.rows, axis=2),
        )
        parts = []
        for model in self.models:
            coef = chain.memory[model][0]
            moving = [e for e in model.effects if not changing.isdisjoint(table.sources[e])]
            others = np.delete(np.arange(coef.shape[1]), table.terms_of(moving))
            base = predict(np.nan_to_num(design[:, others]), coef[:, others])
            parts.append((model, coef, moving, base))

        def log_acceptance(k: Ints, i: Ints, values: Floats) -> Floats:
            cell = k[:, None], step.rows[i, None]
            lookup, density = chain.lookup(*cell, step.target, values), np.zeros(1)
            with np.errstate(invalid="ignore"):  # A wild candidate may have no finite term.
                for model, coef, moving, base in parts:
                    score = base[k, i, None]
                    for e in moving:
                        terms = table.design.effects[e].encode(*map(lookup, table.sources[e]))
                        for t, row in enumerate(table.terms_of([e])):
                            score = score + terms[:, t] * coef[k, row, None]
                    own = model.log_acceptance(chain, *cell, score)
                    density = density + np.where(np.isfinite(score), own, -np.inf)
            if isinstance(step, ConstrainedStep):
                density = np.where(step.constraint.allows(chain, *cell, values), density, -np.inf)
            return np.broadcast_to(density, values.shape)

        return log_acceptance


def _proposal(model: Any, fits: list[Fit], design: Floats) -> Candidates:
    """Turn standard normal numbers into draws from a normal or a two-part covariate model."""
    two_part = isinstance(model, TwoPartModel)
    normal, sigma = model.amount if two_part else model, fits[-1].sigma
    mean = predict(design[:, model.amount_terms] if two_part else design, fits[-1].coef)

    def propose(k: Ints, i: Ints, noise: Floats) -> Floats:
        return normal.held(normal.scale.restore(mean[k, i, None] + sigma[k, None] * noise))

    if not two_part:
        return propose
    chance = np.maximum(model.chance(fits, design), 1e-300)

    def spike_or_amount(k: Ints, i: Ints, noise: Floats) -> Floats:
        place = ndtr(noise) / chance[k, i, None]
        amount = propose(k, i, ndtri(place.clip(1e-12, 1 - 1e-12)))
        return np.where(place < 1, amount, model.spike)

    return spike_or_amount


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
