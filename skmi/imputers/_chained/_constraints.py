"""A user's bounds or rule on one column's fills, and the search for values that meet it.

Within the cycles, a value that fails is redrawn against the row as it stands. Other cells of the
row move on afterwards, so final passes redraw whatever fails by then, and leave NaN where nothing
passes, for the imputer to refuse.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skmi._random import RowNoise
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._chain import Chain, Lookup, Step
from skmi.imputers._chained._matching import MatchingModel
from skmi.imputers._chained._regressions import Fit, NormalModel
from skmi.imputers._chained._variables import Variable
from skmi.tables._columns import Column
from skmi.tables._conditions import holds, mentioned
from skmi.tables._frames import some
from skmi.tables._kinds import DISCRETE

# Candidates tried at once, times the terms of the design that each is drawn from.
_BATCH_CELLS = 2**23
# Beyond one pass per constrained column, for rules that refer to each other.
_SPARE_PASSES = 3
# By then every one of the nearest donors has failed, so the search moves slowly outward.
_NEAREST_TRIES = 100

# Positions among the rows being filled, and the number of each one's attempt, to (m, positions).
Proposal = Callable[[Ints, Ints], Floats]


@stored("bound")
@dataclass(frozen=True)
class Bound:
    """An encoded value, or the value in each row of another ``variable``, where it has one."""

    value: float
    variable: int | None = None

    def at(self, chain: Chain, lookup: Lookup) -> Any:
        if self.variable is None:
            return self.value
        values = chain.shown(lookup, self.variable)
        return np.where(np.isnan(values), self.value, values)


@stored("constraint")
@dataclass(frozen=True)
class Constraint:
    target: int
    max_redraws: int
    low: Bound = field(default_factory=lambda: Bound(-np.inf))
    high: Bound = field(default_factory=lambda: Bound(np.inf))
    rule: Any = None

    def allows(self, chain: Chain, k: Ints, rows: Ints, candidates: Floats) -> Bools:
        """Test values for ``rows`` of chains ``k``, given the rest of those rows as they stand."""
        table, lookup = chain.table, chain.lookup(k, rows, self.target, candidates)
        if self.rule is None:
            values = chain.shown(lookup, self.target)
            return (values >= self.low.at(chain, lookup)) & (values <= self.high.at(chain, lookup))
        own = [j for j in table.covariates if j not in table.subsets.values()]
        position = {table.variables[j].name: j for j in own}
        used = dict.fromkeys(
            [*map(position.__getitem__, mentioned(self.rule, position)), self.target]
        )
        frame = chain.frame(lookup, list(used), candidates.shape)
        parameter = f"constraints[{table.variables[self.target].name!r}]"
        return holds(self.rule, frame, parameter).reshape(candidates.shape)


@dataclass(frozen=True, eq=False)
class ConstrainedStep(Step):
    constraint: Constraint = field(kw_only=True)

    def fill(self, chain: Chain, fits: list[Fit]) -> None:
        super().fill(chain, fits)
        self.mend(chain, fits)

    def mend(self, chain: Chain, fits: list[Fit] | None = None) -> bool:
        """Redraw the training cells that fail, and say whether there were any."""
        # Keyed noise: a chain's stream must not depend on how many tries the other chains need.
        noise = RowNoise((chain.streams.uniform(len(self.rows)) * 2.0**53).astype(np.uint64))
        if (met := self._met(chain, self.rows)).all():
            return False
        fits = self.fit(chain, chain.streams) if fits is None else fits
        self._search(chain, self.rows, met, self._redraws(chain, fits, self.rows, noise))
        return True

    def mend_new(
        self, chain: Chain, fits: list[Fit], rows: Ints, noise: RowNoise | None, turn: int
    ) -> bool:
        """The same for new rows, where an expected value gives way to the nearest that passes."""
        met = self._met(chain, rows)
        if not (failing := ~met.all(axis=0)).any():
            return False
        rows = rows[failing]
        if noise is None:
            propose = self._next_best(chain, fits, rows)
        else:
            propose = self._redraws(chain, fits, rows, noise.at(rows, turn, self.target, 1))
        self._search(chain, rows, met[:, failing], propose)
        return True

    def mark_unmet(self, chain: Chain, rows: Ints) -> None:
        k, i = np.nonzero(~self._met(chain, rows))
        chain.values[self.target][k, rows[i]] = np.nan

    def _met(self, chain: Chain, rows: Ints, values: Floats | None = None) -> Bools:
        values = chain.current(self.target, rows) if values is None else values
        return self.constraint.allows(chain, _chains(chain), rows[None], values)

    def _search(self, chain: Chain, rows: Ints, met: Bools, propose: Proposal) -> None:
        """Replace each value that fails with the first proposal that passes, if one does."""
        snap = chain.table.variables[self.target].column.snap
        values, met = snap(chain.current(self.target, rows)), met.copy()
        tried, limit = 0, self.constraint.max_redraws
        most = _BATCH_CELLS // (chain.design.shape[0] * chain.design.shape[1])
        while tried < limit and len(pending := np.flatnonzero(~met.all(axis=0))):
            batch = min(3 * tried + 4, limit - tried, max(1, most // len(pending)))
            at, attempts = pending.repeat(batch), np.tile(tried + np.arange(batch), len(pending))
            candidates = snap(propose(at, attempts))
            passed = self._met(chain, rows[at], candidates).reshape(-1, len(pending), batch)
            first = np.arange(len(pending)) * batch + passed.argmax(axis=2)
            k, i = np.nonzero(passed.any(axis=2) & ~met[:, pending])
            values[k, pending[i]], met[k, pending[i]] = candidates[k, first[k, i]], True
            tried += batch
        chain.set(self.target, rows, values)

    def _bounds(self, chain: Chain, rows: Ints) -> tuple[Floats, Floats]:
        lookup, shape = chain.lookup(_chains(chain), rows[None]), (len(chain.design), len(rows))
        low, high = self.constraint.low.at(chain, lookup), self.constraint.high.at(chain, lookup)
        return np.broadcast_to(low, shape), np.broadcast_to(high, shape)

    def _redraws(self, chain: Chain, fits: list[Fit], rows: Ints, noise: RowNoise) -> Proposal:
        design, (low, high) = self.design(chain, fits, rows), self._bounds(chain, rows)

        def propose(at: Ints, attempts: Any) -> Floats:
            source, terms = noise.at(at, attempts), design.take(at, axis=2)
            if isinstance(self.model, NormalModel) and self.constraint.rule is None:
                return self.model.draw_between(fits, terms, low[:, at], high[:, at], source)
            if isinstance(self.model, MatchingModel):
                reach = (attempts / _NEAREST_TRIES - 1).clip(0) ** 2 / 20
                return self.model.draw_further(fits, terms, reach, source)
            return self.model.draw(fits, terms, source)

        return propose

    def _next_best(self, chain: Chain, fits: list[Fit], rows: Ints) -> Proposal:
        """Propose levels from the most likely down, or numbers ever further from the expected."""
        variable, expected = chain.table.variables[self.target], self.expect(chain, fits, rows)[0]
        if expected.ndim == 2:
            ranked = variable.support[np.argsort(-expected, axis=0, kind="stable")]
            return lambda at, attempts: ranked[attempts % len(ranked), at][None]
        if variable.kind in DISCRETE:  # A constant, which has no other level to offer.
            return lambda at, attempts: expected[at][None]
        stride = 2 * np.ptp(variable.support) / self.constraint.max_redraws
        start = expected.clip(*self._bounds(chain, rows))
        return lambda at, n: start[:, at] + (-1) ** n * ((n + 1) // 2) * stride


def _chains(chain: Chain) -> Ints:
    return np.arange(len(chain.design))[:, None]


@dataclass(frozen=True, eq=False)
class Repair:
    """The final passes over the training rows; only a ``strict`` one marks failures."""

    steps: Sequence[ConstrainedStep]
    last_cycle: int
    strict: bool

    def run(self, chain: Chain) -> None:
        if chain.cycle < self.last_cycle:
            return
        n_columns = len({step.target for step in self.steps})
        if not settle(self.steps, lambda step, _: step.mend(chain), n_columns) and self.strict:
            for step in self.steps:
                step.mark_unmet(chain, step.rows)


def settle(
    steps: Sequence[ConstrainedStep], mend: Callable[[ConstrainedStep, int], bool], n_columns: int
) -> bool:
    """Mend each step in turn until a whole pass finds nothing wrong, and say whether one did."""
    for turn in range(n_columns + _SPARE_PASSES):
        if not sum(mend(step, turn) for step in steps):
            return True
    return False


def read_constraints(
    given: Mapping[int, Any], variables: Sequence[Variable], max_redraws: int
) -> dict[int, Constraint]:
    return {
        j: Constraint(j, max_redraws, rule=setting)
        if callable(setting) or isinstance(setting, str)
        else Constraint(j, max_redraws, *_read_bounds(setting, j, variables))
        for j, setting in given.items()
    }


def _read_bounds(setting: Any, j: int, variables: Sequence[Variable]) -> tuple[Bound, Bound]:
    column = variables[j].column
    if not isinstance(setting, tuple | list) or len(setting) != 2 or not column.ordered:
        raise ValueError(
            f"constraints[{column.name!r}] must be a function of the table, an expression such as "
            f"'a <= b + 2', or for ordered values (low, high); got {setting!r}."
        )
    low, high = (
        _read_bound(e, end, column, variables) for e, end in zip(setting, (-np.inf, np.inf))
    )
    if low.value > high.value:
        raise ValueError(f"constraints[{column.name!r}] is {setting!r}. Put the lower bound first.")
    return low, high


def _read_bound(edge: Any, end: float, column: Column, variables: Sequence[Variable]) -> Bound:
    if edge is None or edge == end:
        return Bound(end)
    if column.form == "levels":
        return Bound(_level_position(edge, column))
    if not isinstance(edge, str):
        value = column.encode(pd.Series([edge], name=f"constraints[{column.name!r}]"))
        return Bound(end if np.isnan(value[0]) else float(value[0]))
    alike = {v.name: k for k, v in enumerate(variables) if v.column.form == column.form}
    if edge not in alike:
        raise ValueError(
            f"constraints[{column.name!r}] has the bound {edge!r}. Give a {column.form}, None, or "
            f"one of the columns {some(alike, 20)}."
        )
    return Bound(end, alike[edge])


def _level_position(level: Any, column: Column) -> float:
    """A declared level that never occurs lies between the codes of those that do."""
    declared = list(column.dtype.categories)
    if level not in declared:
        raise ValueError(
            f"constraints[{column.name!r}] has the bound {level!r}. Choose one of its levels: "
            f"{some(declared, 20)}."
        )
    below = sum(declared.index(seen) < declared.index(level) for seen in column.levels)
    return below if level in column.levels else below - 0.5
