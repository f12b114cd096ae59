"""Outcome-free models that fill new rows, fitted when a row first needs them.

A stored model holds its training table and its seed, not these fits. So what this file and the
stages behind it compute for a table without an outcome must never change.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skmi._parallel import chunks
from skmi._random import RowNoise, Streams, derive_seed
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._chain import Chain, ChainSampler, Step
from skmi.imputers._chained._constraints import ConstrainedStep, Constraint, settle
from skmi.imputers._chained._plan import Plan, Settings
from skmi.imputers._chained._regressions import Fit
from skmi.imputers._chained._variables import Codebook, Table
from skmi.tables._completed import Completed, Patch
from skmi.tables._frames import rows_of

# Expected values average the estimates from this many completions of the training data. Their
# seed is fixed, so that expected values do not depend on random_state.
EXPECTED_CHAINS = 5
_EXPECTED_SEED = 0
_BLOCK_CELLS = 2**22

# Each variable's step, and its fit.
Fitted = dict[int, tuple[Step, list[Fit]]]


class Filler:
    """Fills one arm's new rows from each variable's fitted model.

    A row with several gaps cycles through them. Every number is derived from the seed, the
    variable and the row's own content, so nothing depends on what was asked for before.
    """

    table: Table
    seed: int
    max_iter: Any
    constraints: Any

    def chunks(self, m: int) -> list[range]:
        raise NotImplementedError

    def fitted(self, needed: list[int], imputations: range, draw: bool) -> Fitted:
        raise NotImplementedError

    def complete(self, values: Floats, clusters: Ints | None, m: int, draw: bool) -> Floats:
        """Return ``(m, gaps)`` fills for ``(variables, rows)`` values, variable by variable."""
        if not len(rows := np.flatnonzero(np.isnan(values).any(axis=0))):
            return np.empty((m, 0))
        table = replace(self.table, values=values, clusters=clusters, weights=None)
        if not draw:
            return self._fill(table, rows, range(EXPECTED_CHAINS), False).repeat(m, axis=0)
        return np.concatenate([self._fill(table, rows, part, True) for part in self.chunks(m)])

    def _fill(self, table: Table, rows: Ints, imputations: range, draw: bool) -> Floats:
        size = max(1, _BLOCK_CELLS // (len(imputations) * len(table.terms)))
        fills: dict[int, list[Floats]] = {}
        for start in range(0, len(rows), size):
            new = table.take(rows[start : start + size])
            chain = Chain(new, Streams(self.seed, imputations if draw else range(1)))
            noise = RowNoise.from_rows(self.seed, imputations, new.values) if draw else None
            self._cycle(chain, self.fitted(new.drawn, imputations, draw), noise)
            for j in new.missing:
                fills.setdefault(j, []).append(chain.fills(j))
        return np.concatenate([part for j in sorted(fills) for part in fills[j]], axis=1)

    def _cycle(self, chain: Chain, fitted: Fitted, noise: RowNoise | None) -> None:
        new, max_iter = chain.table, self.max_iter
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

        if not settle(steps, mend, len(self.constraints)):
            for step in steps:
                step.mark_unmet(chain, new.missing[step.target])


@stored("new row models")
@dataclass(frozen=True)
class NewRowModels(Filler):
    """Each variable's regression on the others, in completions of one arm's training data.

    It is also the sampler that fills training rows with expected values.
    """

    table: Table
    settings: Settings
    seed: int
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)

    size = 1

    def draw(self, streams: Streams) -> tuple[Floats, None]:
        return self.complete(self.table.values, self.table.clusters, len(streams), False), None

    @property
    def max_iter(self) -> int:
        return self.settings.max_iter

    @property
    def constraints(self) -> Mapping[int, Constraint]:
        return self.settings.constraints

    def chunks(self, m: int) -> list[range]:
        return chunks(m, self.table.size)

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
        chain.set(j, rows, step.draw(chain, fits, rows, noise.at(rows, cycle, j)))
    elif (expected := step.expect(chain, fits, rows)).ndim == 2:
        chain.set(j, rows, expected)
    else:  # The table shows the most likely level, and other models see the chances of them all.
        terms = variable.effect.encode(variable.support[None]) @ expected
        chain.set(j, rows, variable.support[expected.argmax(axis=1)], terms)
    if isinstance(step, ConstrainedStep):
        step.mend_new(chain, fits, rows, noise, cycle)


@dataclass(frozen=True)
class NewRows:
    """Completes a user's new rows, arm by arm.

    The ``coded`` columns have a declared kind. The ``hidden`` ones are never read, and the
    ``withheld`` ones are filled if they are there, but predict no other.
    """

    book: Codebook
    models: Sequence[Filler]
    coded: Sequence[Hashable]
    hidden: Sequence[Hashable]
    withheld: Sequence[Hashable]

    def complete(self, tables: Completed, m: int, draw: bool) -> Completed:
        hidden = [name for name in self.hidden if name in tables.frame]
        frame, book = tables.frame.drop(columns=hidden) if hidden else tables.frame, self.book
        if absent := [name for name in self.withheld if name not in frame]:
            frame = frame.reindex(columns=[*frame.columns, *absent])
        arms, clusters = book.rows_by_arm(frame), book.clusters(tables.frame)
        values, gaps = book.read_new(frame, self.coded)
        gaps[book.find(frame, absent, "compatible_with") if absent else []] = False
        if self.withheld:  # Its values must not even seed a row's random numbers.
            values[book.find(frame, self.withheld, "compatible_with")] = np.nan
        fills, filled = [], []
        for k, (rows, models) in enumerate(zip(arms, self.models)):
            own = models.table.for_rows(values.take(rows, axis=1))
            filled.append(np.isnan(own))
            book.refuse_unobserved(
                frame, k, models.table, filled[k][: len(gaps)] & gaps[:, rows], rows
            )
            fills.append(
                models.complete(own, clusters if clusters is None else clusters[rows], m, draw)
            )
        rows_of_variable, order = place(filled, arms, gaps)
        patches = [
            Patch(book.variables[j].column.for_new(frame[book.variables[j].name]), rows)
            for j, rows in rows_of_variable.items()
        ]
        done = tables.filled(patches, np.concatenate(fills, axis=1).take(order, axis=1))
        self.check_values(done)
        return done

    def check_values(self, tables: Completed) -> None:
        """Refuse the cells that are still NaN, as no constraint was met or no rule gave a value."""
        book, constraints = self.book, self.models[0].constraints
        computed = [passive.target for passive in book.passive]
        for j in [*constraints, *computed]:
            name = book.variables[j].name
            if (patch := tables.patches.get(name)) is None:
                continue
            if len(rows := patch.rows[np.isnan(patch.values).any(axis=0)]):
                where = rows_of(tables.frame[name], np.sort(rows))
                raise ValueError(
                    f"passive[{name!r}] gives no finite value for {where}. Keep its parts where "
                    "the rule is defined, with models='pmm' or constraints."
                    if j in computed
                    else f"No value that meets constraints[{name!r}] was found for {where} in "
                    f"{constraints[j].max_redraws:,} redraws. Check that it can be met there, and "
                    "constrain any imputed column that it depends on. Otherwise raise "
                    "max_redraws, or set clip=False to allow values beyond the observed range."
                )


def place(
    filled: Sequence[Bools], arms: Sequence[Ints], gaps: Bools
) -> tuple[dict[int, Ints], Ints]:
    """Return each variable's rows among the ``gaps``, and where the arms' fills have each.

    An arm also fills the levels that it never saw, which are no gaps and must stay as they are.
    """
    found = [(j, rows[i]) for own, rows in zip(filled, arms) for j, i in [np.nonzero(own)]]
    variables, rows = map(np.concatenate, zip(*found))
    order = np.lexsort((rows, variables))
    order = order[gaps[variables, rows][order]]
    present, starts = np.unique(variables[order], return_index=True)
    return dict(zip(present.tolist(), np.split(rows[order], starts[1:]))), order
