"""Completed tables stacked under ``.imp`` and ``.id``, the stored form of imputations."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list
from skmi.tables._columns import nullable, read_numbers
from skmi.tables._completed import Completed
from skmi.tables._differences import find_changes, merge_changes
from skmi.tables._frames import get_column, read_frame, require_columns, some
from skmi.tables._labels import read_ids
from skmi.tables._survival import outcome_frame

# Lists the columns that are y, as JSON; a column is the only note that a CSV file keeps.
_OUTCOME = ".outcome"
# Starts the name of a column that holds a level of an index that .id cannot stand for.
_INDEX = ".index"


def to_long(tables: Completed) -> pd.DataFrame:
    frame, m = tables.frame, tables.m
    check_memory((m + 1) * frame.size, "The long table", "Store fewer imputations at a time.")
    y_names = [] if tables.y is None else list(outcome_frame(tables.y).columns)
    if taken := [name for name in [".imp", ".id", _OUTCOME, *y_names] if name in frame.columns]:
        raise ValueError(
            f"The long table needs the names {some(taken)}. Rename those columns of X."
        )
    parts = [_beside(frame, tables.y)]
    parts += [_beside(tables.pandas_table(k), tables.outcome(k)) for k in range(m)]
    # An original column that was all missing has no say in the dtype.
    blank = parts[0].columns[parts[0].isna().all()]
    parts[0] = parts[0].astype({name: nullable(parts[1][name].dtype) for name in blank})
    long = pd.concat(parts, ignore_index=True)
    keys = _row_keys(frame.index).take(np.tile(np.arange(len(frame)), m + 1))
    keys.insert(0, ".imp", np.repeat(np.arange(m + 1), len(frame)))
    long = pd.concat([keys.reset_index(drop=True), long], axis=1)
    return long.assign(**{_OUTCOME: json.dumps(list(map(str, y_names)))}) if y_names else long


def _beside(frame: pd.DataFrame, y: Any) -> pd.DataFrame:
    parts = [frame] if y is None else [frame, outcome_frame(y)]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def _row_keys(index: pd.Index) -> pd.DataFrame:
    is_key = index.nlevels == 1 and index.is_unique and not index.hasnans
    keys = pd.DataFrame({".id": index if is_key else np.arange(1, len(index) + 1)})
    if not is_key or index.name is not None:
        for level, name in enumerate(index.names):
            keys[f"{_INDEX}{level}.{'' if name is None else name}"] = index.get_level_values(level)
    return keys


def from_long(table: Any, imputation: Hashable, row: Hashable, outcome: Any) -> Completed:
    long = read_frame(table)[0]
    y_names = as_list(outcome)
    if outcome is None and _OUTCOME in long.columns:
        by_text = {str(name): name for name in long.columns}
        y_names = [by_text.get(text, text) for text in json.loads(long[_OUTCOME].iloc[0])]
    require_columns(long, y_names, "outcome")
    positions, has_original = _positions(long, imputation, row)
    levels = [name for name in long.columns if str(name).startswith(_INDEX)]
    index = _index(long.iloc[positions[0]], row, levels)
    data = long.drop(columns=[imputation, row, _OUTCOME, *levels], errors="ignore")
    parts = [data.iloc[rows].set_axis(index) for rows in positions]
    original = parts.pop(0) if has_original else _where_all_agree(parts)
    frame, patches = merge_changes(original, [find_changes(original, part) for part in parts])
    y_patches = {name: patches.pop(name) for name in y_names if name in patches}
    X, y = frame.drop(columns=y_names), _outcome(frame[y_names], bool(y_patches))
    return Completed(X, y=y, m=len(parts), patches=patches, y_patches=y_patches)


def _positions(long: pd.DataFrame, imputation: Hashable, row: Hashable) -> tuple[Any, bool]:
    """Locate each table's rows, ``(tables, n)``, in the order of the first table's."""
    series = get_column(long, imputation, "imputation")
    numbers = read_ids(pd.Series(read_numbers(series), series.index, name=imputation), "imputation")
    has_original = numbers.values[0] == 0
    if len(numbers.values) == has_original:
        raise ValueError(f"Column {imputation!r} is 0 throughout. Add the completed tables.")
    ids = read_ids(get_column(long, row, "row"), "row")
    keys = numbers.codes * len(ids.values) + ids.codes
    counts = np.bincount(keys, minlength=len(numbers.values) * len(ids.values))
    if len(wrong := np.flatnonzero(counts != 1)):
        table, subject = divmod(wrong[0], len(ids.values))
        raise ValueError(
            f"{row!r} {ids.values[subject]!r} has {counts[wrong[0]]} rows where {imputation!r} is "
            f"{numbers.labels[table]}. Each table needs each row once: restore the lost rows, or "
            "pass a column that identifies rows as row=."
        )
    positions = np.argsort(keys).reshape(len(numbers.values), -1)
    return positions[:, np.argsort(positions[0])], has_original


def _index(first: pd.DataFrame, row: Hashable, levels: list[str]) -> pd.Index:
    if not levels:
        return pd.Index(first[row]).rename(None)
    names = [name.split(".", 2)[2] or None for name in levels]
    return first.set_index(levels).index.set_names(names)


def _where_all_agree(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Stand in for an original that the other tool left out."""
    original = parts[0].copy()
    changes = [find_changes(original, part) for part in parts]
    for name in original.columns:
        varies = np.zeros(len(original), dtype=bool)
        varies[np.concatenate([change[name].index for change in changes])] = True
        if varies.any():
            original[name] = original[name].astype(nullable(original[name].dtype)).mask(varies)
    return original


def _outcome(columns: pd.DataFrame, varies: bool) -> Any:
    if columns.shape[1] == 0:
        return None
    if list(columns.dtypes) in ([bool, float], [bool, int]):  # scikit-survival's form.
        fields = [(str(name), dtype) for name, dtype in columns.dtypes.items()]
        return np.array(list(columns.itertuples(index=False, name=None)), dtype=fields)
    return columns if varies or columns.shape[1] > 1 else columns.iloc[:, 0]
