"""The one encoder of terms, for imputers and analyses alike.

A *term* has one coefficient. An *effect* is the terms that come from the same columns: a number's
one, a category's indicators, or the products of two effects.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skmi._limits import MAX_LEVELS
from skmi._parameters import check_number
from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi._warnings import warn
from skmi.models._scale import Scale
from skmi.tables._columns import Column
from skmi.tables._completed import Completed
from skmi.tables._exports import check_covariate
from skmi.tables._frames import get_column, rows_of, some
from skmi.tables._kinds import carried_columns
from skmi.tables._labels import label


class Effect(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def factors(self) -> frozenset[str]:
        """The names of the effects that it is the product of, or its own."""

    @property
    def columns(self) -> tuple[Column, ...]: ...

    @property
    def terms(self) -> tuple[str, ...]: ...

    def encode(self, *values: Floats) -> Floats:
        """Turn each column's ``(m or 1, rows)`` encoded values into ``(m, terms, rows)``."""


@stored("main effect")
@dataclass(frozen=True, eq=False)
class MainEffect:
    """A column as it is, or as an indicator for each of ``levels``; then perhaps on a ``scale``."""

    column: Column
    terms: tuple[str, ...]
    levels: Floats | None = None
    scale: Scale | None = None
    title: str = ""

    @property
    def name(self) -> str:
        return self.title or str(self.column.name)

    @property
    def factors(self) -> frozenset[str]:
        return frozenset([self.name])

    @property
    def columns(self) -> tuple[Column, ...]:
        return (self.column,)

    def encode(self, *values: Floats) -> Floats:
        terms = values[0][:, None]
        if self.levels is not None:
            terms = terms == self.levels[:, None]
        return terms if self.scale is None else self.scale.apply(terms)


@stored("interaction")
@dataclass(frozen=True)
class Interaction:
    left: Effect
    right: Effect

    @property
    def name(self) -> str:
        return f"{self.left.name}:{self.right.name}"

    @property
    def factors(self) -> frozenset[str]:
        return self.left.factors | self.right.factors

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.left.columns, *self.right.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(f"{a}:{b}" for a in self.left.terms for b in self.right.terms)

    def encode(self, *values: Floats) -> Floats:
        split = len(self.left.columns)
        left, right = self.left.encode(*values[:split]), self.right.encode(*values[split:])
        products = left[:, :, None] * right[:, None]
        return products.reshape(len(products), -1, products.shape[3])


@stored("design")
@dataclass(frozen=True)
class Design:
    """A model's effects, in the order of its terms."""

    effects: tuple[Effect, ...] = ()

    @classmethod
    def learn(
        cls,
        tables: Completed,
        names: Sequence[Hashable] | None,
        exclude: Sequence[Hashable] = (),
        parameter: str = "covariates",
    ) -> "Design":
        """Use the columns named, or with None all but ``exclude`` and any free text."""
        chosen = [n for n in tables.frame.columns if n not in exclude] if names is None else names
        if repeated := [name for i, name in enumerate(chosen) if name in chosen[:i]]:
            raise ValueError(f"{parameter} names {some(repeated)} twice. Name each column once.")
        columns = [tables.column(name, parameter) for name in chosen]
        if names is None:
            carried = carried_columns(tables.frame, columns)
            columns = [column for column in columns if column.name not in carried]
        return cls(tuple(main_effect(column, tables, parameter) for column in columns))

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for effect in self.effects for term in effect.terms)

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple({c.name: c for effect in self.effects for c in effect.columns}.values())

    @cached_property
    def slots(self) -> list[slice]:
        """Each effect's place among the terms."""
        edges = accumulate((len(effect.terms) for effect in self.effects), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def terms_of(self, names: Collection[Hashable]) -> Ints:
        """Return the positions of the terms that any of these columns enter."""
        used = [any(c.name in names for c in e.columns) for e in self.effects for _ in e.terms]
        return np.flatnonzero(used)

    def penalties(self, alpha: Any) -> Floats:
        """Spread a ridge parameter, a number or a dict by column, over the terms."""
        known = [column.name for column in self.columns]
        by_column = alpha if isinstance(alpha, Mapping) else dict.fromkeys(known, alpha)
        if unknown := [name for name in by_column if name not in known]:
            raise ValueError(
                f"alpha names {some(unknown)}. Choose from the covariates {some(known, 20)}."
            )
        for value in by_column.values():
            check_number("alpha", value, low=0)
        each = [max(by_column.get(c.name, 0) for c in effect.columns) for effect in self.effects]
        return np.repeat(np.array(each, dtype=float), [len(e.terms) for e in self.effects])

    def stack(self, tables: Completed) -> Floats:
        """Return ``(m, terms, n)`` for the tables it was learned on; m is 1 if they all agree."""
        m = tables.m if any(column.name in tables.patches for column in self.columns) else 1
        return self._expand({c.name: tables.encode(c) for c in self.columns}, m, tables.frame)

    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return ``(terms, n)`` for one table, such as new rows."""
        values = {column.name: column.encode(frame[column.name])[None] for column in self.columns}
        return self._expand(values, 1, frame)[0]

    def encode_tables(self, tables: Completed) -> Floats:
        """Return ``(m or 1, terms, n)`` for new rows, whose fills are in an imputer's encoding."""
        values = {column.name: _recoded(tables, column) for column in self.columns}
        return self._expand(values, max(map(len, values.values()), default=1), tables.frame)

    def _expand(self, values: Mapping[Hashable, Floats], m: int, frame: pd.DataFrame) -> Floats:
        for column in self.columns:
            _check_values(column, values[column.name], frame)
        out = np.empty((m, len(self.terms), len(frame)))
        for effect, slot in zip(self.effects, self.slots):
            out[:, slot] = effect.encode(*(values[column.name] for column in effect.columns))
            if not isinstance(effect, MainEffect):
                _check_finite(effect, out[:, slot], frame)
        return out


def _recoded(tables: Completed, column: Column) -> Floats:
    values = column.encode(get_column(tables.frame, column.name, "the model"))
    if (patch := tables.patches.get(column.name)) is None:
        return values[None]
    if not column.form == patch.column.form == "number":
        fills = column.encode(patch.column.decode(patch.values.ravel()).rename(column.name))
        patch = replace(patch, values=fills.reshape(patch.values.shape))
    return patch.over(values)


def _check_finite(effect: Effect, terms: Floats, frame: pd.DataFrame) -> None:
    if not (bad := ~np.isfinite(terms).all(axis=(0, 1))).any():
        return
    names = list(dict.fromkeys(column.name for column in effect.columns))
    given = bad & frame[names].notna().all(axis=1).to_numpy()
    if given.any():
        raise ValueError(
            f"The term {effect.name!r} has no finite value in {rows_of(frame[names[0]], given)}, "
            "as happens with the log of zero, or a level that the model was not fitted to. Correct "
            f"{some(names)} there, or change the term, for example from np.log to np.log1p."
        )
    raise ValueError(
        f"The term {effect.name!r} has no finite value for some fills of {some(names)} "
        f"({rows_of(frame[names[0]], bad)}), as happens with the log of a negative fill. Have the "
        "imputer keep its fills in range, with log_transform, constraints or models='pmm'."
    )


def _check_values(column: Column, values: Floats, frame: pd.DataFrame) -> None:
    if (missing := np.isnan(values).any(axis=0)).any():
        raise ValueError(
            f"Column {column.name!r} has missing values (NaN; "
            f"{rows_of(frame[column.name], missing)}). Impute it first, with a covariate imputer, "
            "or drop those rows. In long data, copy the value from another row of the same "
            "subject if one has it."
        )
    if column.form == "levels" and (unfitted := values[0] >= len(column.levels)).any():
        warn(
            f"Column {column.name!r} has levels that no training row had, so they have no "
            "coefficient and count as the reference level: "
            f"{some(frame[column.name][unfitted].unique())}."
        )


def main_effect(column: Column, tables: Completed, parameter: str) -> MainEffect:
    """A category's first level that occurs is its reference."""
    if column.form == "text" or len(column.levels) > MAX_LEVELS:
        raise ValueError(
            f"Column {column.name!r} looks like free text or ids, so it cannot be in {parameter}. "
            f"Leave it out, or use .astype('category') if it has at most {MAX_LEVELS} categories."
        )
    if column.name not in tables.patches:  # An imputer has looked at the others.
        series = tables.frame[column.name]
        check_covariate(column, series, column.encode(series))
    name = tables.container.term(column.name)
    if column.form != "levels":
        return MainEffect(column, (name,), title=name)
    # A category of one level has a constant term, which is dropped by name like any other.
    terms = tuple(f"{name}[{label(level)}]" for level in column.levels[1:]) or (name,)
    return MainEffect(column, terms, np.arange(1.0, 1 + len(terms)), title=name)
