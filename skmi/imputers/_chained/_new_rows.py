"""Outcome-free models that fill new rows, fitted when a row first needs them.

A stored model holds its training table and its seed, not these fits. So what this file and the
stages behind it compute for a table without an outcome must never change.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skmi._parallel import chunks
from skmi._random import RowNoise, Streams, derive_seed
from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.imputers._chained._chain import Chain, ChainSampler, Step
from skmi.imputers._chained._constraints import ConstrainedStep, settle
from skmi.imputers._chained._plan import Plan, Settings
from skmi.imputers._chained._regressions import Fit
from skmi.imputers._chained._variables import Table

# Expected values average the estimates from this many completions of the training data. Their
# seed is fixed, so that expected values do not depend on random_state.
_EXPECTED_CHAINS = 5
_EXPECTED_SEED = 0
_BLOCK_CELLS = 2**22

# Each variable's step, and its fit.
Fitted = dict[int, tuple[Step, list[Fit]]]


@stored("new row models")
@dataclass(frozen=True)
class NewRowModels:
    """Each variable's regression on the others, in completions of one arm's training data.

    A row with several gaps cycles through them. Every number is derived from the seed, the
    variable and the row's own content, so nothing depends on what was asked for before. It is
    also the sampler that fills training rows with expected values.
    """

    table: Table
    settings: Settings
    seed: int
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)

    size = 1

    def draw(self, streams: Streams) -> tuple[Floats, None]:
        return self.complete(self.table.values, len(streams), draw=False), None

    def complete(self, values: Floats, m: int, draw: bool) -> Floats:
        """Return ``(m, gaps)`` fills for ``(variables, rows)`` values, variable by variable."""
        values = values[:, np.isnan(values).any(axis=0)]
        if not values.size:
            return np.empty((m, 0))
        if not draw:
            return self._fill(values, range(_EXPECTED_CHAINS), False).repeat(m, axis=0)
        return np.concatenate(
            [self._fill(values, part, True) for part in chunks(m, self.table.size)]
        )

    def _fill(self, values: Floats, imputations: range, draw: bool) -> Floats:
        size = max(1, _BLOCK_CELLS // (len(imputations) * len(self.table.terms)))
        fills: dict[int, list[Floats]] = {}
        for start in range(0, values.shape[1], size):
            new = replace(self.table, values=values[:, start : start + size])
            chain = Chain(new, Streams(self.seed, imputations if draw else range(1)))
            noise = RowNoise.from_rows(self.seed, imputations, new.values) if draw else None
            self._cycle(chain, self.fitted(new.drawn, imputations, draw), noise)
            for j in new.missing:
                fills.setdefault(j, []).append(chain.fills(j))
        return np.concatenate([part for j in sorted(fills) for part in fills[j]], axis=1)

    def _cycle(self, chain: Chain, fitted: Fitted, noise: RowNoise | None) -> None:
        new, max_iter = chain.table, self.settings.max_iter
        # Cycles count down to 0: a row with one gap needs only the last.
        several = new.gaps[new.drawn].sum(axis=0) > 1
        for cycle in reversed(range(max_iter if several.any() else 1)):
            for j, (step, fits) in fitted.items():
                if len(rows := np.flatnonzero(new.gaps[j] & several if cycle else new.gaps[j])):
                    _turn(chain, step, fits, rows, noise, cycle)
        steps = [step for step, _ in fitted.values() if isinstance(step, ConstrainedStep)]

        def mend(step: ConstrainedStep, turn: int) -> bool:
            j = step.target
            return step.mend_new(chain, fitted[j][1], new.missing[j], noise, max_iter + turn)

        if not settle(steps, mend, len(self.settings.constraints)):
            for step in steps:
                step.mark_unmet(chain, new.missing[step.target])

    def fitted(self, needed: list[int], imputations: range, draw: bool) -> Fitted:
        """Return some variables' models: with drawn parameters, or else with their estimates."""
        cache, seed = self._cache, self.seed if draw else _EXPECTED_SEED
        if unfitted := [j for j in needed if (imputations, draw, j) not in cache]:
            chain = self._completed_training(seed, imputations)
            if "plan" not in cache:
                cache["plan"] = Plan(self.table, replace(self.settings, monotone=False))
            for j in unfitted:
                if j not in cache:
                    cache[j] = cache["plan"].step(j, np.flatnonzero(self.table.gaps[j]))
                streams = Streams(derive_seed(seed, 2, j), imputations) if draw else None
                cache[imputations, draw, j] = cache[j], cache[j].fit(chain, streams)
        return {j: cache[imputations, draw, j] for j in needed}

    def _completed_training(self, seed: int, imputations: range) -> Chain:
        cache, streams = self._cache, Streams(derive_seed(seed, 1), imputations)
        if "sampler" not in cache:
            plan = Plan(self.table, self.settings)
            actions = [*plan.cycle(), *plan.repairs(plan.n_cycles, strict=False)]
            cache["sampler"] = ChainSampler(self.table, actions, plan.n_cycles)
        if (seed, imputations) not in cache:
            done = cache["sampler"].run(streams)[0]
            cache[seed, imputations] = {j: done.fills(j) for j in self.table.drawn}
        chain = Chain(self.table, streams)
        for j, fills in cache[seed, imputations].items():
            chain.set(j, self.table.missing[j], fills)
        return chain


def _turn(
    chain: Chain, step: Step, fits: list[Fit], rows: Ints, noise: RowNoise | None, cycle: int
) -> None:
    j, variable = step.target, chain.table.variables[step.target]
    if noise is not None:
        design = chain.terms(step.predictors, rows)
        chain.set(j, rows, step.model.draw(fits, design, noise.at(rows, cycle, j)))
    elif (expected := step.expect(chain, fits, rows)).ndim == 2:
        chain.set(j, rows, expected)
    else:  # The table shows the most likely level, and other models see the chances of them all.
        terms = variable.effect.encode(variable.support[None]) @ expected
        chain.set(j, rows, variable.support[expected.argmax(axis=1)], terms)
    if isinstance(step, ConstrainedStep):
        step.mend_new(chain, fits, rows, noise, cycle)
