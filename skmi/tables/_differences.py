"""Reduce whole completed tables, from other transformers or other tools, to their filled cells."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skmi._typing import Bools
from skmi.tables._columns import Column, describe, nullable
from skmi.tables._completed import Completed, Patch

# By column: the values that differ from the original's, indexed by their position.
Changes = dict[Hashable, pd.Series]


def find_changes(original: pd.DataFrame, table: pd.DataFrame) -> Changes:
    """Compare by position. Every row of a column that the original lacks has changed."""
    changes = {}
    for name in table.columns:
        series = table[name]
        if name in original.columns:
            rows = np.flatnonzero(_differs(original[name], series))
        else:
            rows = np.arange(len(table))
        changes[name] = series.iloc[rows].set_axis(rows)
    return changes


def _differs(old: pd.Series, new: pd.Series) -> Bools:
    if old.dtype.kind in "iufb" and new.dtype.kind in "iufb":
        before, after = (s.to_numpy(dtype=float, na_value=np.nan) for s in (old, new))
        return (before != after) & ~(np.isnan(before) & np.isnan(after))
    before, after = (s.astype(object).where(s.notna(), None).to_numpy() for s in (old, new))
    return before != after


def merge_changes(
    original: pd.DataFrame, tables: Sequence[Changes]
) -> tuple[pd.DataFrame, dict[Hashable, Patch]]:
    """Return the original, with the tables' columns, and the patches that complete it."""
    names = list(tables[0])
    if any(list(changes) != names for changes in tables):
        raise ValueError(
            "The completed tables do not all have the same columns. Move steps that select or "
            "encode columns from the imputer into the estimator."
        )
    same = names == list(original.columns)
    frame = original if same else original.reindex(columns=names)
    patches = {}
    for name in names:
        changes = [table[name] for table in tables]
        if any(len(change) for change in changes):
            patches[name] = _merge(frame[name], changes)
    return frame, patches


def settle_added_rows(tables: Completed, n_rows: int, drawn: Sequence[Hashable]) -> Completed:
    """Write into the frame what rows added after the first ``n_rows`` hold in every table.

    The subject, visit and arm of a missed visit are known, and analyses look for them there. The
    ``drawn`` columns stay fills, even where the tables agree.
    """
    if len(tables.frame) == n_rows:
        return tables
    frame, patches = tables.frame.copy(), dict(tables.patches)
    for name, patch in tables.patches.items():
        known = (patch.rows >= n_rows) & (patch.values == patch.values[0]).all(axis=0)
        if name not in drawn and known.any():
            frame[name] = _with_values(frame[name], patch, known)
            patches[name] = replace(patch, rows=patch.rows[~known], values=patch.values[:, ~known])
    return replace(tables, frame=frame, patches={n: p for n, p in patches.items() if len(p.rows)})


def _with_values(series: pd.Series, patch: Patch, known: Bools) -> pd.Series:
    cells = series.astype(object).where(series.notna(), None)
    cells.iloc[patch.rows[known]] = patch.column.decode(patch.values[0, known]).to_numpy(object)
    return cells.astype(nullable(patch.column.dtype) if cells.hasnans else patch.column.dtype)


def _merge(original: pd.Series, changes: list[pd.Series]) -> Patch:
    rows = np.unique(np.concatenate([change.index for change in changes]))
    dtypes = {change.dtype for change in changes}
    dtype = dtypes.pop() if len(dtypes) == 1 else np.dtype(object)
    filled = pd.concat([change.astype(dtype) for change in changes], ignore_index=True)
    # Some original values survive, unless every table replaced every row.
    if all(len(change) == len(original) for change in changes):
        kept = filled.iloc[:0]
    else:
        kept = original.dropna().astype(dtype)
        dtype = (
            nullable(dtype) if filled.isna().any() or original.dtype == nullable(dtype) else dtype
        )
    every = pd.concat([kept, filled], ignore_index=True).astype(dtype).rename(original.name)
    column = _exact_column(every)
    values = np.full((len(changes), len(rows)), np.nan)
    if len(kept):
        values[:] = column.encode(original.iloc[rows])
    encoded = np.split(column.encode(filled), np.cumsum([len(c) for c in changes])[:-1])
    for k, change in enumerate(changes):
        values[k, np.searchsorted(rows, change.index)] = encoded[k]
    return Patch(column, rows, values)


def _exact_column(values: pd.Series) -> Column:
    column = describe(values, categorical=True)
    if column.form == "duration" and pd.to_timedelta(values).dt.nanoseconds.any():
        # Days as floats keep microseconds only.
        return Column(values.name, "levels", values.dtype, tuple(values.dropna().unique()))
    return column
