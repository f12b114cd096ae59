"""m completed tables, held as one table plus the cells that differ."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.models._risk_sets import FollowUp
from skmi.tables._columns import Column, describe, read_numbers
from skmi.tables._frames import Container, get_column, read_frame
from skmi.tables._labels import Groups, combine, read_flags, read_groups
from skmi.tables._survival import (
    align_entry,
    check_censored_occurs,
    check_outcome_rows,
    merge_near_ties,
    outcome_frame,
    outcome_like,
    read_status,
    read_survival,
    survival_columns,
)


@stored("patch")
@dataclass(frozen=True)
class Patch:
    """Some ``rows`` of a column of X or y and, once they are filled, their ``(m, rows)`` values."""

    column: Column
    rows: Ints
    values: Floats = field(default_factory=lambda: np.empty((0, 0)))
    in_y: bool = False

    def apply(self, series: pd.Series, k: int) -> pd.Series:
        return self.column.fill(series, self.rows, self.values[k])

    def over(self, base: Floats) -> Floats:
        """Return ``(m, n)`` copies of the encoded column, filled."""
        out = np.tile(base, (len(self.values), 1))
        out[:, self.rows] = self.values
        return out

    def take(self, rows: Ints, n_rows: int) -> "Patch":
        """Follow a selection, with any repeats, from a table of ``n_rows``."""
        position = np.full(n_rows, -1)
        position[self.rows] = np.arange(len(self.rows))
        kept = np.flatnonzero(position[rows] >= 0)
        return replace(self, rows=kept, values=self.values[:, position[rows[kept]]])


Patches = Mapping[Hashable, Patch]


@stored("modelled")
@dataclass(frozen=True)
class Modelled:
    """What an imputer's models had beyond main effects.

    ``additive`` lists the columns that it filled from regressions. Each of ``terms`` names the
    columns of a product, or the one of a curve. Each level of a ``separate`` column had its own
    models, which allows for any product with it.
    """

    additive: tuple[Hashable, ...] = ()
    terms: tuple[tuple[Hashable, ...], ...] = ()
    separate: tuple[Hashable, ...] = ()

    def has(self, names: set[Hashable]) -> bool:
        rest = names.difference(self.separate)
        if len(rest) == 1 < len(names):
            return True
        return any(rest == set(term).difference(self.separate) for term in self.terms)


@stored("completed")
@dataclass(frozen=True)
class Completed:
    """What imputers produce and analyses read. A plain table is the case m = 1, with no patches.

    Arrays come back as ``(m, n)``, or as ``(1, n)`` for a column that all the tables share.
    """

    frame: pd.DataFrame
    container: Container = field(default_factory=Container)
    y: Any = None
    m: int = 1
    patches: Patches = field(default_factory=dict)
    y_patches: Patches = field(default_factory=dict)
    # The column of visits, where an imputer has read the table as long data.
    visit: Hashable = None
    # None where the fills come from a file, or from an imputer that does not say.
    modelled: Modelled | None = None
    # The same for the later steps of a Pipeline of imputers.
    modelled_later: tuple[Modelled, ...] = ()
    # For each skmi imputer, the parameters by which it read the outcome and the clusters.
    roles: tuple[Mapping[str, Any], ...] = ()

    @classmethod
    def read(cls, X: Any, y: Any = None) -> "Completed":
        frame, container = read_frame(X)
        check_outcome_rows(frame, y)
        return cls(frame, container, y)

    def filled(self, empty: Sequence[Patch], values: Floats) -> "Completed":
        """Fill patches with ``(m, total)`` values, which are laid out in their order."""
        patches: dict[bool, dict[Hashable, Patch]] = {False: {}, True: {}}
        stop = 0
        for patch in empty:
            start, stop = stop, stop + len(patch.rows)
            if stop > start:
                own = patch.column.snap(values[:, start:stop])
                patches[patch.in_y][patch.column.name] = replace(patch, values=own)
        return replace(self, m=len(values), patches=patches[False], y_patches=patches[True])

    def select(self, imputations: range) -> "Completed":
        part = slice(imputations.start, imputations.stop)
        patches, y_patches = (
            {name: replace(patch, values=patch.values[part]) for name, patch in group.items()}
            for group in (self.patches, self.y_patches)
        )
        return replace(self, m=len(imputations), patches=patches, y_patches=y_patches)

    def take(self, rows: Ints) -> "Completed":
        """Select rows by position, the same in every table."""
        patches, y_patches = (
            {name: patch.take(rows, len(self.frame)) for name, patch in group.items()}
            for group in (self.patches, self.y_patches)
        )
        y = None if self.y is None else _safe_indexing(self.y, rows)
        return replace(self, frame=self.frame.take(rows), y=y, patches=patches, y_patches=y_patches)

    @property
    def all_modelled(self) -> list[Modelled]:
        return [*([self.modelled] if self.modelled else []), *self.modelled_later]

    @property
    def all_patches(self) -> list[Patch]:
        return [*self.patches.values(), *self.y_patches.values()]

    def table(self, k: int) -> Any:
        """Build table k, in the container that the input came in."""
        return self.container.wrap(self.pandas_table(k))

    def pandas_table(self, k: int) -> pd.DataFrame:
        return _patched(self.frame, self.patches, k)

    def outcome(self, k: int) -> Any:
        if not self.y_patches:
            return self.y
        return outcome_like(self.y, _patched(outcome_frame(self.y), self.y_patches, k))

    def column(self, name: Hashable, parameter: str = "covariates") -> Column:
        series = get_column(self.frame, name, parameter)
        return self.patches[name].column if name in self.patches else describe(series)

    def encode(self, column: Column) -> Floats:
        """Return a column in the encoding that ``self.column`` gave."""
        return _stacked(column.encode(self.frame[column.name]), self.patches.get(column.name))

    def numbers(self, name: Hashable, parameter: str) -> Floats:
        """Return a column that must be numeric; it may still have missing cells."""
        values = read_numbers(get_column(self.frame, name, parameter))
        patch = self.patches.get(name)
        return _stacked(values, None if patch is None else _as_numbers(patch))

    def groups(self, name: Hashable, parameter: str) -> Groups:
        """Read arms or strata, which may have been imputed; the codes have a leading axis."""
        series = get_column(self.frame, name, parameter)
        if name in self.patches:
            series = pd.concat([self.patches[name].apply(series, k) for k in range(self.m)])
        groups = read_groups(series, parameter)
        return replace(groups, codes=groups.codes.reshape(-1, len(self.frame)))

    def strata(self, names: Sequence[Hashable], parameter: str = "strata") -> Ints | None:
        """Code the combinations of some columns' values, alike in every table."""
        return combine([self.groups(name, parameter) for name in names]) if names else None

    def survival(self, owner: Any = None) -> FollowUp:
        """Return each table's outcome, from the columns that ``owner`` names or else from ``y``."""
        imputed = not self.patches.keys().isdisjoint(survival_columns(owner))
        found = read_survival(
            self.pandas_table(0) if imputed else self.frame, self.outcome(0), owner
        )
        patches = self.y_patches if found.in_y else self.patches
        own, censored = found.follow_up, getattr(owner, "censored", None)
        if found.time_name in patches:
            times = _as_numbers(patches[found.time_name]).over(found.time)
            own = replace(own, time=merge_near_ties(times))
        if found.event_name not in patches:
            check_censored_occurs(found, censored)
        elif censored is None:
            flags = _as_flags(patches[found.event_name]).over(found.event.astype(float))
            own = replace(own, event=flags == 1)
        else:
            status, causes = _statuses(patches[found.event_name], found.frame, censored)
            cause = status if len(causes) > 1 else None
            own = replace(own, event=status > 0, cause=cause, causes=causes)
        if own.entry is not None and (found.time_name in patches or owner.entry in self.patches):
            entry = self.numbers(owner.entry, "entry")
            entry, times = align_entry(self.frame[owner.entry], entry, own.time, found.time_name)
            own = replace(own, entry=entry, time=times)
        return own


def _statuses(patch: Patch, first: pd.DataFrame, censored: Any) -> tuple[Ints, tuple[Any, ...]]:
    """Code the causes alike in every table, given the ``first`` one."""
    name, n = patch.column.name, len(first)
    distinct, which = np.unique(patch.values, return_inverse=True)
    both = pd.concat([first[name], patch.column.decode(distinct)], ignore_index=True)
    status, causes = read_status(both.rename(name), censored)
    filled = replace(patch, values=status[n:][which].reshape(patch.values.shape).astype(float))
    return filled.over(status[:n].astype(float)).astype(np.intp), causes


def _patched(frame: pd.DataFrame, patches: Patches, k: int) -> pd.DataFrame:
    out = frame.copy()
    for name, patch in patches.items():
        out.isetitem(out.columns.get_loc(name), patch.apply(frame[name], k))
    return out


def _stacked(base: Floats, patch: Patch | None) -> Floats:
    return base[None] if patch is None else patch.over(base)


def _as_numbers(patch: Patch) -> Patch:
    """Replace level codes with the numbers that the levels are."""
    if patch.column.form != "levels":
        return patch
    numbers = read_numbers(patch.column.decode(patch.values.ravel()).rename(patch.column.name))
    return replace(patch, values=numbers.reshape(patch.values.shape))


def _as_flags(patch: Patch) -> Patch:
    flags = read_flags(patch.column.decode(patch.values.ravel()).rename(patch.column.name), "event")
    return replace(patch, values=flags.reshape(patch.values.shape).astype(float))
