"""What a column is to the engine, and the table of encoded columns that a chain works on."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._passive import Passive, read_passive
from skmi.models._scale import Scale, zero_skew_log
from skmi.tables._clustered import is_cluster_level
from skmi.tables._columns import Column
from skmi.tables._conditions import check_named_levels, read_known_subsets
from skmi.tables._design import Design, Effect, MainEffect
from skmi.tables._frames import require_columns, rows_of, some
from skmi.tables._kinds import (
    DISCRETE,
    KindRule,
    check_by_column,
    contradicts_order,
    read_columns,
    read_kind,
)
from skmi.tables._labels import factorize, label, read_groups, read_subject_ids, recode


@stored("variable")
@dataclass(frozen=True)
class Variable:
    """A column that is modelled.

    ``support`` holds the observed values of a discrete column, with their ``shares``; for any
    other column, its least and greatest value. A constant has one value.
    """

    column: Column
    kind: str
    support: Floats
    shares: Floats
    scale: Scale

    @classmethod
    def learn(cls, column: Column, kind: str, values: Floats, log: bool = False) -> "Variable":
        observed = values[~np.isnan(values)]
        scale = zero_skew_log(observed) if log else Scale().fitted_to(observed)
        if kind not in DISCRETE:
            observed = np.array([observed.min(), observed.max()])
        support, counts = np.unique(observed, return_counts=True)
        if kind == "binary":
            # Two apart whatever the shares, so that the prior is as firm for a rare level.
            scale = replace(scale, spread=float(np.ptp(support)) / 2 or 1.0)
        return cls(column, kind, support, counts / counts.sum(), scale)

    @property
    def name(self) -> Hashable:
        return self.column.name

    @cached_property
    def effect(self) -> MainEffect:
        """Its terms as a predictor: centred, and on a scale of about one. A constant has none."""
        if self.kind != "categorical" and len(self.support) > 1:
            return MainEffect(self.column, (str(self.name),), scale=self.scale)
        levels = [self.column.levels[int(v)] if self.column.levels else v for v in self.support]
        terms = tuple(f"{self.name}[{label(level)}]" for level in levels[1:])
        return MainEffect(self.column, terms, self.support[1:], Scale(self.shares[1:, None], 0.5))

    @property
    def width(self) -> int:
        return len(self.effect.terms)

    @cached_property
    def typical(self) -> float:
        if self.kind in DISCRETE:
            return float(self.support[self.shares.argmax()])
        return float(self.scale.restore(np.zeros(1))[0])


@stored("table")
@dataclass(frozen=True)
class Table:
    """One arm's ``(variables, rows)`` values, with NaN where a cell is to be filled.

    ``subsets`` maps a variable that only some rows have to the 0/1 variable that marks them. In
    the other rows it holds a placeholder, which that indicator cancels in any regression.
    ``outcome`` lists the variables that come from the outcome, and ``further`` holds the effects
    that are made of several variables. ``weights`` and ``clusters`` reach every model's fit, and
    the ``cluster_level`` variables are constant within clusters.
    """

    variables: Sequence[Variable]
    values: Floats
    subsets: Mapping[int, int] = field(default_factory=dict)
    passive: Sequence[Passive] = ()
    outcome: Sequence[int] = ()
    further: Sequence[Effect] = ()
    weights: Any = None
    clusters: Any = None
    cluster_level: Sequence[int] = ()
    # Whether fits reuse cross products and curvature. Those of older stored models must not: even
    # a fill's last digit seeds the random numbers of an imputer that comes after.
    reusing: bool = False

    @cached_property
    def design(self) -> Design:
        """Each variable's effect, then the further ones. A chain puts the intercept before them."""
        return Design((*(variable.effect for variable in self.variables), *self.further))

    @cached_property
    def terms(self) -> list[str]:
        return ["intercept", *self.design.terms]

    @cached_property
    def slots(self) -> list[slice]:
        """Each effect's place among ``terms``."""
        return [slice(slot.start + 1, slot.stop + 1) for slot in self.design.slots]

    @cached_property
    def sources(self) -> list[list[int]]:
        """The variables that each effect is made of."""
        position = {variable.name: j for j, variable in enumerate(self.variables)}
        return [[position[c.name] for c in effect.columns] for effect in self.design.effects]

    @cached_property
    def gaps(self) -> Bools:
        return np.isnan(self.values)

    @cached_property
    def missing(self) -> dict[int, Ints]:
        """The rows to fill, for each variable that has any."""
        incomplete = np.flatnonzero(self.gaps.any(axis=1)).tolist()
        return {j: np.flatnonzero(self.gaps[j]) for j in incomplete}

    @cached_property
    def drawn(self) -> list[int]:
        """The incomplete variables that have a model, as passive ones have not."""
        computed = {passive.target for passive in self.passive}
        return [j for j in self.missing if j not in computed]

    @property
    def covariates(self) -> list[int]:
        return [j for j in range(len(self.variables)) if j not in self.outcome]

    @property
    def size(self) -> int:
        return len(self.terms) * self.values.shape[1]

    def defined(self, j: int) -> Bools:
        if j in self.subsets:
            return self.values[self.subsets[j]] == 1
        return np.ones(self.values.shape[1], dtype=bool)

    def observed(self, j: int) -> Bools:
        return self.defined(j) & ~self.gaps[j]

    def units(self, j: int) -> Bools:
        """The observed rows that count apart: for a cluster-level variable, one per cluster."""
        observed = self.observed(j)
        if j in self.cluster_level:
            rows = np.flatnonzero(observed)
            firsts = np.unique(self.clusters[rows], return_index=True)[1]
            observed[np.delete(rows, firsts)] = False
        return observed

    def n_draws(self, j: int) -> int:
        """How many separate values a variable's fills are."""
        if j not in self.cluster_level:
            return len(self.missing[j])
        return max(1, len(np.unique(self.clusters)) - int(self.units(j).sum()))

    def take(self, rows: Ints) -> "Table":
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, values=self.values[:, rows], clusters=clusters, weights=None)

    def at_typical(self, j: int) -> Floats:
        """Return a variable with its mean or its most frequent level in the gaps."""
        if j not in self.missing:
            return self.values[j]
        return np.where(self.gaps[j], self.variables[j].typical, self.values[j])

    def terms_of(self, effects: Iterable[int]) -> list[int]:
        """A variable's own effect has the variable's number."""
        return [row for e in effects for row in range(self.slots[e].start, self.slots[e].stop)]

    def with_dependents(self, variables: Collection[int]) -> set[int]:
        """Add the passive variables that are computed from these, however indirectly."""
        found = set(variables)
        for passive in self.passive:
            if not found.isdisjoint(passive.parts):
                found.add(passive.target)
        return found

    def for_rows(self, values: Floats) -> Floats:
        """Blank the levels that this arm never saw, and fill undefined cells' placeholders."""
        values = values.copy()
        for j, variable in enumerate(self.variables):
            if variable.kind == "categorical" and variable.width:
                values[j, ~np.isin(values[j], variable.support)] = np.nan
        for j, k in self.subsets.items():
            values[j, values[k] == 0] = self.variables[j].typical
        return values


@stored("codebook")
@dataclass(frozen=True)
class Codebook:
    """How a user's frame is read: its variables over all arms, and what divides its rows.

    ``conditions`` says where a variable is defined. Each has a 0/1 indicator, and the indicators
    follow the variables in every array and table. ``sites`` are the labels of the ``cluster``
    column, and the ``cluster_level`` variables are constant within them.
    """

    variables: Sequence[Variable]
    conditions: Mapping[int, Any]
    by: Any
    arms: Sequence[Any]
    passive: Sequence[Passive] = ()
    cluster: Hashable = None
    sites: Sequence[str] = ()
    cluster_level: Sequence[int] = ()

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        options: Any,
        kinds: Mapping[Hashable, str],
        rule: KindRule,
        outcome: Mapping[str, Floats],
    ) -> tuple["Codebook", Floats]:
        """Read an imputer's ``options``; also return the encoded values."""
        columns, values = read_columns(frame, kinds)
        passive, completed = read_passive(options.passive, frame, columns, values)
        # A passive column may have no observed value, so its computed ones describe it too.
        described = [completed.get(j, own) for j, own in enumerate(values)]
        found = [read_kind(c, own, kinds.get(c.name), rule) for c, own in zip(columns, described)]
        for j, column in enumerate(columns):
            if j in completed and column.form == "number" and column.name not in kinds:
                found[j] = "continuous"
            elif found[j] == "ordinal" and column.levels and not _is_named(column, options):
                others = np.array([*outcome.values(), *np.delete(values, j, axis=0)])
                found[j] = "categorical" if contradicts_order(values[j], others) else "ordinal"
        variables = list(map(Variable.learn, columns, found, described))
        arms = [None] if options.by is None else read_groups(frame[options.by], "by").values
        book = cls(variables, {}, options.by, arms, passive)
        book = replace(book, conditions=book._read_conditions(frame, options.defined_where))
        values = book._with_subsets(frame, values, np.isnan(values))
        for j in book.conditions.keys() - completed.keys():
            if np.isnan(values[j]).all():
                raise ValueError(
                    f"Column {columns[j].name!r} has no observed values where defined_where says "
                    "it is defined. Check the condition, or drop the column."
                )
            described[j] = values[j]
            kind = read_kind(columns[j], values[j], kinds.get(columns[j].name), rule)
            variables[j] = Variable.learn(columns[j], kind, values[j])
        for j in book.find(frame, as_list(options.log_transform), "log_transform"):
            if variables[j].kind != "continuous":
                raise ValueError(
                    f"log_transform names {columns[j].name!r}, which is not continuous. Leave it "
                    "out, or declare it continuous in kinds."
                )
            variables[j] = Variable.learn(columns[j], "continuous", described[j], log=True)
        return book, values

    def logged(self, names: Collection[Hashable], values: Floats) -> "Codebook":
        """Model those of some columns that are continuous as ``log_transform`` would."""
        computed, variables = {passive.target for passive in self.passive}, list(self.variables)
        for j, v in enumerate(variables):
            if v.name in names and v.kind == "continuous" and j not in computed:
                variables[j] = Variable.learn(v.column, v.kind, values[j], log=True)
        return replace(self, variables=variables)

    def find(self, frame: pd.DataFrame, names: Iterable[Hashable], parameter: str) -> list[int]:
        """Return the positions of some columns among the variables."""
        require_columns(frame, names, parameter)
        position = {variable.name: j for j, variable in enumerate(self.variables)}
        if ignored := [name for name in names if name not in position]:
            raise ValueError(
                f"{parameter} names {some(ignored)}, which look like free text or ids. Leave them "
                "out, or use .astype('category') if they hold categories."
            )
        return [position[name] for name in names]

    def by_variable(self, frame: pd.DataFrame, mapping: Any, parameter: str) -> dict[int, Any]:
        """Read a parameter that maps columns to settings."""
        settings = check_by_column(frame, mapping, parameter)
        return dict(zip(self.find(frame, settings, parameter), settings.values()))

    def _read_conditions(self, frame: pd.DataFrame, defined_where: Any) -> dict[int, Any]:
        conditions = self.by_variable(frame, defined_where, "defined_where")
        for j, condition in conditions.items():
            check_named_levels(condition, frame, f"defined_where[{self.variables[j].name!r}]")
        return conditions

    @property
    def subsets(self) -> dict[int, int]:
        return {j: len(self.variables) + i for i, j in enumerate(self.conditions)}

    def _with_subsets(self, frame: pd.DataFrame, values: Floats, gaps: Bools) -> Floats:
        """Append the indicators, and blank each variable where it is not defined."""
        if not self.conditions:
            return values
        named = {
            f"defined_where[{self.variables[j].name!r}]": c for j, c in self.conditions.items()
        }
        columns, supports = zip(*((v.column, v.support) for v in self.variables))
        defined = np.array(read_known_subsets(named, frame, columns, supports, gaps))
        values = np.concatenate([values, defined])
        values[list(self.conditions)] = np.where(defined, values[list(self.conditions)], np.nan)
        return values

    def read_new(self, frame: pd.DataFrame, coded: Collection[Hashable]) -> tuple[Floats, Bools]:
        """Encode new rows, and say which cells are missing.

        A level that no training row had keeps its cell, but is NaN here: nothing was learned about
        it. It is refused in a column of numbers that were ``coded`` as categories.
        """
        values = np.empty((len(self.variables), len(frame)))
        gaps = np.empty(values.shape, dtype=bool)
        for j, variable in enumerate(self.variables):
            series = frame[variable.name]
            values[j] = variable.column.encode(series)
            gaps[j] = np.isnan(values[j])
            if variable.kind == "categorical" or variable.column.levels:
                unseen = ~gaps[j] & ~np.isin(values[j], variable.support)
                if unseen.any() and variable.name in coded and not variable.column.levels:
                    recode(series, variable.support.tolist())
                values[j, unseen] = np.nan
        return self._with_subsets(frame, values, gaps), gaps

    def rows_by_arm(self, frame: pd.DataFrame) -> list[Ints]:
        if self.by is None:
            return [np.arange(len(frame))]
        codes = read_groups(frame[self.by], "by", self.arms).codes
        return [np.flatnonzero(codes == code) for code in range(len(self.arms))]

    def with_clusters(self, series: pd.Series, values: Floats) -> "Codebook":
        """Learn the clusters of the training rows, and which variables describe them."""
        groups = read_subject_ids(series, "cluster")
        derived = {*self.conditions, *(passive.target for passive in self.passive)}
        level = [
            j
            for j in range(len(self.variables))
            if j not in derived and is_cluster_level(values[j], groups.codes)
        ]
        return replace(self, cluster=series.name, sites=groups.labels, cluster_level=level)

    def clusters(self, frame: pd.DataFrame) -> Ints | None:
        """Code the rows' clusters. One that is new, or not given, comes after those known."""
        if self.cluster is None:
            return None
        if self.cluster not in frame:
            return np.full(len(frame), len(self.sites))
        codes, values = factorize(frame[self.cluster])
        known = pd.Index(self.sites, dtype=object).get_indexer([label(value) for value in values])
        return np.r_[known, -1][codes] % (len(self.sites) + 1)

    def table(
        self, values: Floats, weights: Floats | None = None, clusters: Ints | None = None
    ) -> Table:
        """Learn one arm's levels and scales. A variable that it never observes is a constant."""
        variables = list(self.variables)
        computed = {passive.target for passive in self.passive}
        for j, (v, own) in enumerate(zip(self.variables, values)):
            if self.by is not None and j not in computed:
                own = v.support[:1] if np.isnan(own).all() else own
                variables[j] = Variable.learn(v.column, v.kind, own, log=bool(v.scale.sign))
        for j, k in self.subsets.items():
            column = Column(f"<{self.variables[j].name} defined>", "flag", np.dtype(bool))
            variables.append(Variable.learn(column, "binary", values[k]))
        level = [j for j in self.cluster_level if variables[j].width]
        table = Table(
            variables, values, self.subsets, self.passive, (), (), weights, clusters, level
        )
        return replace(table, values=table.for_rows(values), reusing=True)

    def refuse_unobserved(
        self, frame: pd.DataFrame, arm: int, table: Table, gaps: Bools, rows: Ints
    ) -> None:
        """Refuse ``gaps`` in ``rows`` of the frame that their arm has no observed value for."""
        for j in np.flatnonzero(gaps.any(axis=1)).tolist():
            if self.by is None or table.variables[j].width or table.observed(j).any():
                continue
            name = table.variables[j].name
            raise ValueError(
                f"Column {name!r} has no observed values in arm {self.arms[arm]!r} of "
                f"{self.by!r} ({rows_of(frame[name], rows[gaps[j]])}), so that arm has nothing to "
                "impute it from. Drop by or the column, or exclude the arm in defined_where."
            )


def _is_named(column: Column, options: Any) -> bool:
    """Say whether the user chose a column's kind or its model, which then stands."""
    chosen = (options.kinds, options.models)
    return any(isinstance(by_column, Mapping) and column.name in by_column for by_column in chosen)
