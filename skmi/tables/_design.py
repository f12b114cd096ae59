"""Columns as the terms of a regression: numbers as they are, categories as indicators."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import MAX_LEVELS
from skmi._parameters import check_number
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.tables._columns import Column
from skmi.tables._completed import Completed
from skmi.tables._exports import check_covariate
from skmi.tables._frames import rows_of, some
from skmi.tables._kinds import carried_columns
from skmi.tables._labels import label


@dataclass(frozen=True)
class Design:
    """The terms of some columns. A category's first level that occurs is its reference."""

    columns: tuple[Column, ...]
    terms: tuple[str, ...]
    # The column that each term comes from.
    sources: tuple[Hashable, ...]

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
        pairs = [(term, c.name) for c in columns for term in _terms(c, tables, parameter)]
        for column in columns:
            if column.name not in tables.patches:  # An imputer has looked at the others.
                series = tables.frame[column.name]
                check_covariate(column, series, column.encode(series))
        return cls(tuple(columns), tuple(t for t, _ in pairs), tuple(name for _, name in pairs))

    def penalties(self, alpha: Any) -> Floats:
        """Spread a ridge parameter, a number or a dict by column, over the terms."""
        by_column = alpha if isinstance(alpha, Mapping) else dict.fromkeys(self.sources, alpha)
        known = [column.name for column in self.columns]
        if unknown := [name for name in by_column if name not in known]:
            raise ValueError(
                f"alpha names {some(unknown)}. Choose from the covariates {some(known, 20)}."
            )
        for value in by_column.values():
            check_number("alpha", value, low=0)
        return np.array([by_column.get(name, 0) for name in self.sources], dtype=float)

    def stack(self, tables: Completed) -> Floats:
        """Return ``(m, terms, n)`` for the tables it was learned on; m is 1 if they all agree."""
        m = tables.m if any(column.name in tables.patches for column in self.columns) else 1
        return self._expand([tables.encode(column) for column in self.columns], m, tables.frame)

    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return ``(terms, n)`` for one table, such as new rows."""
        values = [column.encode(frame[column.name])[None] for column in self.columns]
        return self._expand(values, 1, frame)[0]

    def _expand(self, values: list[Floats], m: int, frame: pd.DataFrame) -> Floats:
        out, stop = np.empty((m, len(self.terms), len(frame))), 0
        for column, encoded in zip(self.columns, values):
            if (missing := np.isnan(encoded).any(axis=0)).any():
                raise ValueError(
                    f"Column {column.name!r} has missing values (NaN; "
                    f"{rows_of(frame[column.name], missing)}). Impute it first, with a covariate "
                    "imputer, or drop those rows. In long data, copy the value from another row "
                    "of the same subject if one has it."
                )
            block = encoded[:, None]
            if column.form == "levels":
                _warn_unfitted_levels(frame[column.name], encoded[0] >= len(column.levels))
                block = block == np.arange(1, 1 + self.sources.count(column.name))[:, None]
            start, stop = stop, stop + block.shape[1]
            out[:, start:stop] = block
        return out


def _warn_unfitted_levels(series: pd.Series, unfitted: Bools) -> None:
    if unfitted.any():
        warn(
            f"Column {series.name!r} has levels that no training row had, so they have no "
            f"coefficient and count as the reference level: {some(series[unfitted].unique())}."
        )


def _terms(column: Column, tables: Completed, parameter: str) -> list[str]:
    if column.form == "text" or len(column.levels) > MAX_LEVELS:
        raise ValueError(
            f"Column {column.name!r} looks like free text or ids, so it cannot be in {parameter}. "
            f"Leave it out, or use .astype('category') if it has at most {MAX_LEVELS} categories."
        )
    name = tables.container.term(column.name)
    # A category of one level has a constant term, which is dropped by name like any other.
    if column.form != "levels" or len(column.levels) == 1:
        return [name]
    return [f"{name}[{label(level)}]" for level in column.levels[1:]]
