"""m chains of conditional draws, advanced together."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skmi._random import Noise, Streams
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._passive import compute
from skmi.imputers._chained._regressions import (
    ColumnRegression,
    Conditional,
    Fit,
    LeastSquares,
    Observations,
    effective,
    from_linear,
)
from skmi.imputers._chained._variables import Table
from skmi.models._linalg import diagonal, gram, project
from skmi.models._linear import fit_moments
from skmi.tables._columns import decode_rows

# A variable's number to its values in some cells of some chains.
Lookup = Callable[[int], Floats]

# A stack's design per imputation: within the cache, and within a few times the table's own.
_STACK_CELLS = 2**15
_STACK_TABLES = 4
# A difference of sums keeps enough digits if it is at least this share of them.
_LEAST_SHARE = 1e-4


def encode_table(table: Table, m: int) -> Floats:
    """Return the ``(m, terms, rows)`` design, with zero, the mean, where a value is missing."""
    design = np.empty((m, len(table.terms), table.values.shape[1]))
    design[:, 0] = 1.0
    for effect, slot, sources in zip(table.design.effects, table.slots, table.sources):
        design[:, slot] = effect.encode(*(table.at_typical(j)[None] for j in sources))
        for j in table.missing.keys() & sources:
            design[:, slot, table.missing[j]] = 0.0
    return design


class Chain:
    """The current state: the design, and each incomplete variable's ``(m, rows)`` values."""

    def __init__(self, table: Table, streams: Streams) -> None:
        self.table = table
        self.streams = streams
        self.cycle = 0
        self.design = encode_table(table, len(streams))
        self.values = {j: np.tile(table.at_typical(j), (len(streams), 1)) for j in table.missing}
        # What each action kept from its last turn.
        self.memory: dict[Any, Any] = {}
        # By variable: the terms found collinear, and a rejection sampler's tally.
        self.aliased: dict[int, set[int]] = {}
        self.tries: dict[int, Ints] = {}
        # The design's cross products, the terms that have changed since, and the last rows read.
        self._products: Floats | None = None
        self._changed: set[int] = set()
        self._last_read: tuple[Ints, Floats] | None = None
        for passive in table.passive:
            self._compute(passive.target, np.arange(table.values.shape[1]))

    def start(self) -> None:
        """Fill each variable with draws from its observed values."""
        for j in self.table.drawn:
            rows, observed = self.table.missing[j], self.table.values[j][self.table.observed(j)]
            picks = self.streams.uniform(len(rows)) * len(observed)
            self.set(j, rows, observed[picks.astype(np.intp)])

    def set(self, j: int, rows: Ints, values: Floats, terms: Floats | None = None) -> None:
        """Fill some cells, and bring up to date all that is made from them."""
        table = self.table
        self.values[j][:, rows] = values
        own = table.variables[j].effect.encode(values) if terms is None else terms
        self._write(j, rows, own)
        for e in range(len(table.variables), len(table.sources)):
            if j in table.sources[e]:
                parts = (self.current(k, rows) for k in table.sources[e])
                self._write(e, rows, table.design.effects[e].encode(*parts))
        for passive in table.passive:
            if j in passive.parts:
                self._compute(passive.target, rows)

    def _write(self, effect: int, rows: Ints, terms: Floats) -> None:
        slot = self.table.slots[effect]
        self.design[:, slot, rows] = terms
        self._changed.update(range(slot.start, slot.stop))
        self._last_read = None

    def products_without(self, terms: Ints, rows: Ints) -> Floats | None:
        """Return some terms' cross products over all but ``rows``; None if rounding spoils them.

        They are those of the whole table, in which only the redrawn terms need updating, less
        those of the few rows. That is far less work than summing over the many.
        """
        if self._products is None:
            self._products = gram(self.design)
        else:
            for term in self._changed:
                fresh = project(self.design, self.design[:, term])
                self._products[:, term], self._products[:, :, term] = fresh, fresh
        self._changed.clear()
        self._last_read = rows, self.design.take(rows, axis=2, mode="clip")
        found = (self._products - gram(self._last_read[1]))[:, terms[:, None], terms]
        kept = diagonal(found) > _LEAST_SHARE * diagonal(self._products)[:, terms]
        return found if kept.all() else None

    def _compute(self, j: int, rows: Ints) -> None:
        if len(rows := rows[self.table.gaps[j, rows]]):
            values = self.lookup(np.arange(len(self.design))[:, None], rows[None])(j)
            # A value that cannot be computed stays NaN, to be refused if it is still there at the
            # end. Meanwhile it must not spoil the other models.
            self.set(j, rows, values, np.nan_to_num(self.table.variables[j].effect.encode(values)))

    def current(self, j: int, rows: Ints) -> Floats:
        """Return ``(m, rows)`` values, or ``(1, rows)`` for a complete variable."""
        return self.values.get(j, self.table.values[j][None]).take(rows, axis=1)

    def lookup(self, k: Ints, rows: Ints, j: int | None = None, candidates: Any = None) -> Lookup:
        """Read ``rows`` of chains ``k`` as they would be if variable j took the ``candidates``.

        All three have two axes, and broadcast together. Passive variables are computed afresh.
        """
        table, rules = self.table, {passive.target: passive for passive in self.table.passive}

        def values_of(i: int) -> Floats:
            if i == j:
                return candidates
            if i not in self.values:
                return table.values[i][rows]
            if i not in rules:
                return self.values[i][k, rows]
            shape = np.broadcast_shapes(k.shape, rows.shape, np.shape(candidates))
            parts = self.frame(values_of, rules[i].parts, shape)
            computed = compute(rules[i].rule, table.variables[i].column, parts).reshape(shape)
            return np.where(table.gaps[i][rows], computed, table.values[i][rows])

        return values_of

    def shown(self, lookup: Lookup, j: int) -> Floats:
        """Return a variable as the completed table will show it."""
        values = self.table.variables[j].column.snap(lookup(j))
        if j not in self.table.subsets:
            return values
        return np.where(lookup(self.table.subsets[j]) == 1, values, np.nan)

    def frame(self, lookup: Lookup, variables: Sequence[int], shape: Any) -> pd.DataFrame:
        """Stack some variables' cells as the rows of a frame, in the user's own values."""
        values = [np.broadcast_to(self.shown(lookup, j), shape).ravel() for j in variables]
        return decode_rows([self.table.variables[j].column for j in variables], values)

    def terms(self, terms: Ints, rows: Ints) -> Floats:
        """Return part of the design."""
        if self._last_read is not None and self._last_read[0] is rows:
            return self._last_read[1].take(terms, axis=1)
        cells = terms[:, None] * self.design.shape[2] + rows.astype(np.intp, copy=False)
        # The cells are in range, and clipping them is quicker than checking them.
        return self.design.reshape(len(self.design), -1).take(cells, axis=1, mode="clip")

    def by_row(self, by_cluster: Floats, rows: Ints) -> Floats:
        """Give rows their cluster's entry of the last axis; any later cluster gets the last."""
        return by_cluster.take(self.table.clusters[rows], axis=-1, mode="clip")

    def fills(self, j: int) -> Floats:
        return self.values[j].take(self.table.missing[j], axis=1)

    def all_fills(self) -> Floats:
        """Return ``(m, cells)`` fills, variable by variable."""
        fills = [np.empty((len(self.design), 0)), *map(self.fills, self.table.missing)]
        return np.concatenate(fills, axis=1)


class Action(Protocol):
    """One turn in a cycle."""

    def run(self, chain: Chain) -> None: ...


@dataclass(frozen=True, eq=False)
class Step:
    """Fit a model to ``fit_rows`` of variable ``target``, and redraw its ``rows``.

    ``predictors`` are rows of the design, starting with the intercept. With clusters, the model is
    fitted by ``fitter``.
    """

    target: int
    rows: Ints
    fit_rows: Ints
    predictors: Ints
    model: Conditional
    fitter: Any = None

    def fit(self, chain: Chain, streams: Streams | None) -> list[Fit]:
        """Draw the parameters given the chain as it stands; with no ``streams``, estimate them."""
        if self.fitter is not None:
            return self.fitter.fit(self, chain, streams)
        return [stack.fit(chain, streams)[0] for stack in self._alone]

    @cached_property
    def _alone(self) -> list["Stack"]:
        return [Stack([(self, regression)]) for regression in self.model.regressions]

    def left_out(self, chain: Chain) -> Ints:
        """Return the rows that it is not fitted to: often just those that it fills."""
        if (key := (self, "left out")) not in chain.memory:
            others = np.delete(np.arange(chain.design.shape[2]), self.fit_rows)
            chain.memory[key] = self.rows if np.array_equal(others, self.rows) else others
        return chain.memory[key]

    def design(self, chain: Chain, fits: list[Fit], rows: Ints) -> Floats:
        """Return some rows' terms for each imputation's fit, even if there is a single chain."""
        terms = chain.terms(self.predictors, rows)
        if fits and len(fits[0].coef) > len(terms):
            terms = np.broadcast_to(terms, (len(fits[0].coef), *terms.shape[1:]))
        if not fits or fits[0].sites is None:
            return terms
        return np.concatenate([terms, chain.by_row(fits[0].sites, rows)], axis=1)

    def draw(self, chain: Chain, fits: list[Fit], rows: Ints, noise: Noise) -> Floats:
        return self.model.draw(fits, self.design(chain, fits, rows), noise)

    def fill(self, chain: Chain, fits: list[Fit]) -> None:
        chain.set(self.target, self.rows, self.draw(chain, fits, self.rows, chain.streams))

    def expect_each(self, chain: Chain, fits: list[Fit], rows: Ints) -> Floats:
        return self.model.expect(fits, self.design(chain, fits, rows))

    def expect(self, chain: Chain, fits: list[Fit], rows: Ints) -> Floats:
        """Average what each imputation's fit expects of some rows of a single chain."""
        each = self.expect_each(chain, fits, rows)
        # The mean of equal values can differ from them in its last digit.
        return each.mean(axis=0, keepdims=True).clip(each.min(axis=0), each.max(axis=0))


class Stack:
    """k regressions of one family and size, fitted in one call as m * k problems."""

    def __init__(self, members: Sequence[tuple[Step, ColumnRegression]]) -> None:
        self.members = members
        self.steps = [step for step, _ in members]
        self.terms = np.array([step.predictors[own.terms] for step, own in members])
        self._joined: dict[int, ColumnRegression] = {}
        self._rows: Bools | None = None

    def fit(self, chain: Chain, streams: Streams | None) -> list[Fit]:
        m, k = len(chain.design), len(self.members)
        if m not in self._joined:
            own: Any = [regression for _, regression in self.members]
            self._joined[m] = own[0] if k == 1 else own[0].join(own, m)
        source = streams if streams is None or k == 1 else streams.repeated(k)
        if (moments := self._moments(chain)) is None:
            fit = self._joined[m].fit(self._sample(chain), source, chain.memory.get(self))
        else:
            counts = np.tile([len(step.fit_rows) for step in self.steps], m)
            fit = from_linear(fit_moments(moments, counts), source)
        chain.memory[self] = fit.mode
        if fit.aliased is not None and fit.aliased.any():
            for i, step in enumerate(self.steps):
                found = self.terms[i][fit.aliased[i::k].any(axis=0)]
                chain.aliased.setdefault(step.target, set()).update(found.tolist())
        return [fit] if k == 1 else [fit.every(i, k) for i in range(k)]

    def _moments(self, chain: Chain) -> Floats | None:
        """Return the cross products of linear regressions that use most of the terms and rows."""
        table, found = chain.table, []
        if (
            not table.reusing
            or table.weights is not None
            or 2 * self.terms.shape[1] < len(table.terms)
        ):
            return None
        for (step, own), terms in zip(self.members, self.terms):
            variable = table.variables[step.target]
            # The target is then a row of the design.
            plain = type(own) is LeastSquares and own.scale is variable.effect.scale
            if not plain or 2 * len(step.fit_rows) < table.values.shape[1]:
                return None
            used = np.append(terms, table.slots[step.target].start)
            found.append(chain.products_without(used, step.left_out(chain)))
        if any(own is None for own in found):
            return None
        return np.stack(list[Any](found), axis=1).reshape(-1, len(used), len(used))

    def _sample(self, chain: Chain) -> Observations:
        table, m, k = chain.table, len(chain.design), len(self.members)
        if self.steps[0] is self.steps[-1]:
            j, rows, used = self.steps[0].target, self.steps[0].fit_rows, None
            design, target = chain.terms(self.terms.ravel(), rows), table.values[j].take(rows)[None]
            if np.isnan(target).any():  # Some fitted rows hold draws, which differ between chains.
                target = chain.current(j, rows).repeat(k, axis=0)
        else:  # Each has its own rows, so all get the whole table, with a weight of 0 or 1.
            rows, used = np.arange(table.values.shape[1]), np.tile(1.0 * self._used(table), (m, 1))
            design = chain.design.take(self.terms.ravel(), axis=1)
            target = np.stack([chain.values[step.target] for step in self.steps], axis=1)
        weights = used
        if table.weights is not None:
            weights = effective(table.weights[rows][None] * (1.0 if used is None else used))
        n = len(rows)
        return Observations(design.reshape(m * k, -1, n), target.reshape(-1, n), weights)

    def _used(self, table: Table) -> Bools:
        if self._rows is None:
            used = np.zeros((len(self.steps), table.values.shape[1]), dtype=bool)
            for row, step in zip(used, self.steps):
                row[step.fit_rows] = True
            self._rows = used
        return self._rows


class Round:
    """Steps whose regressions are all fitted to the table as it stands before any of them draws.

    In plain chained equations a round is one step. The steps of a monotone block lose nothing by
    sharing one, as none is fitted to a cell that another fills.
    """

    def __init__(self, steps: Sequence[Step], table: Table) -> None:
        self.steps = steps
        families: dict[tuple[Hashable, int], list[tuple[Step, ColumnRegression]]] = {}
        for step in steps:
            # The order in which random numbers are used is part of every stored model.
            for own in sorted(step.model.regressions, key=lambda r: type(r) is not LeastSquares):
                if own.family is not None and step.fitter is None:
                    key = own.family, len(step.predictors[own.terms])
                    families.setdefault(key, []).append((step, own))
        budget = min(_STACK_CELLS, _STACK_TABLES * table.size) // table.values.shape[1]
        self.stacks = [
            Stack(members[start : start + size])
            for (_, n_terms), members in families.items()
            for size in [max(1, budget // n_terms)]
            for start in range(0, len(members), size)
        ]

    def run(self, chain: Chain) -> None:
        fits: dict[tuple[Step, ColumnRegression], Fit] = {}
        for stack in self.stacks:
            fits.update(zip(stack.members, stack.fit(chain, chain.streams)))
        for step in self.steps:
            stacked = [fits[step, own] for own in step.model.regressions if (step, own) in fits]
            step.fill(chain, stacked or step.fit(chain, chain.streams))


@dataclass(frozen=True)
class ChainReport:
    """By column: the ``(m, cycles, 2)`` mean and SD of its fills, and how many fills there are.

    Also the terms that were collinear in its model, and a rejection sampler's tally.
    """

    traces: dict[Hashable, Floats]
    counts: dict[Hashable, int]
    aliased: dict[Hashable, list[str]]
    tries: dict[Hashable, Ints]


@dataclass(frozen=True)
class ChainSampler:
    table: Table
    actions: Sequence[Action]
    n_cycles: int

    @property
    def size(self) -> int:
        return self.table.size

    def draw(self, streams: Streams) -> tuple[Floats, ChainReport]:
        table, (chain, traces) = self.table, self.run(streams)
        names = [variable.name for variable in table.variables]
        return chain.all_fills(), ChainReport(
            {names[j]: trace for j, trace in zip(table.missing, traces)},
            {names[j]: table.n_draws(j) for j in table.missing},
            {names[j]: [table.terms[t] for t in sorted(own)] for j, own in chain.aliased.items()},
            {names[j]: tally for j, tally in chain.tries.items()},
        )

    def run(self, streams: Streams) -> tuple[Chain, Floats]:
        chain = Chain(self.table, streams)
        chain.start()
        counts = np.array([len(rows) for rows in self.table.missing.values()], dtype=np.intp)
        traces = np.empty((len(counts), len(streams), self.n_cycles, 2))
        for cycle in range(self.n_cycles):
            chain.cycle = cycle
            for action in self.actions:
                action.run(chain)
            traces[:, :, cycle] = _mean_and_sd(chain.all_fills(), counts).transpose(2, 1, 0)
        return chain, traces


def _mean_and_sd(fills: Floats, counts: Ints) -> Floats:
    """Summarise consecutive runs of ``counts`` cells, as ``(2, m, runs)``."""
    starts = np.cumsum(counts) - counts
    means = np.add.reduceat(fills, starts, axis=1) / counts
    squares = np.add.reduceat((fills - means.repeat(counts, axis=1)) ** 2, starts, axis=1)
    return np.array([means, np.sqrt(squares / counts)])
