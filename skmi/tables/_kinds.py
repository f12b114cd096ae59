"""The kinds of column, which decide how each is modelled."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmi._limits import MAX_LEVELS
from skmi._parameters import check_option
from skmi._typing import Floats
from skmi._warnings import warn
from skmi.models._linalg import standardized
from skmi.tables._columns import Column, describe
from skmi.tables._exports import check_covariate
from skmi.tables._frames import is_padding, require_columns, some
from skmi.tables._text import MANY_LEVELS, MAX_INFERRED_LEVELS

KINDS = ("continuous", "binary", "categorical", "ordinal", "semicontinuous")
DISCRETE = ("binary", "categorical", "ordinal")
MAX_ORDINAL_LEVELS = 11
# An extreme value with this share of a column is a spike.
_SPIKE_SHARE = 0.2
_FALSE_ALARM_RATE = 0.01

# A column and its observed values to its kind.
KindRule = Callable[[Column, Floats], str]


def infer_kind(column: Column, observed: Floats) -> str:
    """Numbers are ordinal when a few values recur, so that a small table's stay continuous."""
    count = count_distinct(observed, MAX_ORDINAL_LEVELS)
    if count <= 2:
        return "binary"
    if column.form == "levels":
        return "ordinal" if column.ordered else "categorical"
    return "ordinal" if count <= min(MAX_ORDINAL_LEVELS, len(observed) / 3) else "continuous"


def infer_mixed_kind(column: Column, observed: Floats) -> str:
    """Tell the five kinds apart as Li, Baccini, Mealli, Frangakis, Zell and Rubin do."""
    count = count_distinct(observed, MAX_ORDINAL_LEVELS)
    if count <= 2:
        return "binary"
    if count == 3 or not column.ordered:
        return "categorical"
    if count <= MAX_ORDINAL_LEVELS or column.form == "levels":
        return "ordinal"
    spiked = np.mean(observed == find_spike(observed)) >= _SPIKE_SHARE
    return "semicontinuous" if spiked else "continuous"


def find_spike(observed: Floats) -> float:
    """Return the more frequent extreme; the least, if they tie."""
    return float(max(observed.min(), observed.max(), key=lambda end: (observed == end).sum()))


def count_distinct(values: Floats, enough: int) -> int:
    """Count distinct values, exactly up to ``enough``; a long column usually shows more early."""
    count = len(np.unique(values[:500]))
    return count if count > enough or len(values) <= 500 else len(pd.unique(values))


def contradicts_order(levels: Floats, others: Floats) -> bool:
    """Test whether other columns' means by level leave the line that an order implies.

    pandas marks every labelled column of a Stata file as ordered, even a cell type.
    """
    codes = np.unique(levels[~np.isnan(levels)], return_inverse=True)[1]
    if not len(others) or not 2 <= codes.max() < MAX_ORDINAL_LEVELS:
        return False
    others = others[:, ~np.isnan(levels)]
    known = ~np.isnan(others)
    means = np.nansum(others, axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    z, counts = standardized(np.where(known, others, means)), np.bincount(codes)
    # Each level's place on a latent normal scale.
    scores = standardized(special.ndtri((counts.cumsum() - counts / 2) / len(codes))[codes])
    between = ((z @ (codes[:, None] == np.arange(len(counts)))) ** 2 / counts).sum(axis=1)
    departure = between - (z @ scores) ** 2 / len(codes)
    chance = special.chdtri(len(counts) - 2, _FALSE_ALARM_RATE / len(others))
    # In a large table even a slight curve is significant, and it does no harm.
    return bool(np.any((departure > chance) & (departure > 0.1 * between)))


def read_columns(frame: pd.DataFrame, kinds: Mapping[Hashable, str]) -> tuple[list[Column], Floats]:
    """Return the columns that can be modelled, and their ``(columns, rows)`` encoded values."""
    for name, kind in kinds.items():
        check_option(f"kinds[{name!r}]", kind, KINDS)
    described = [describe(frame[name], kinds.get(name) in DISCRETE) for name in frame.columns]
    carried = carried_columns(frame, [c for c in described if c.name not in kinds])
    columns = [column for column in described if column.name not in carried]
    values = np.empty((len(columns), len(frame)))
    for j, column in enumerate(columns):
        _check_declared_form(column, kinds.get(column.name))
        values[j] = column.encode(series := frame[column.name])
        if kinds.get(column.name) not in ("categorical", "ordinal"):
            check_covariate(column, series, values[j])
    return columns, values


def check_by_column(frame: pd.DataFrame, mapping: Any, parameter: str) -> Mapping[Hashable, Any]:
    """Read a parameter that maps columns to settings."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{parameter} must be a dict keyed by column; got {mapping!r}.")
    require_columns(frame, mapping, parameter)
    return mapping


def is_free_text(column: Column, n_rows: int) -> bool:
    """Also true of ids stored as a category: nearly every row has a level of its own."""
    many = len(column.levels) > min(MAX_LEVELS, max(MAX_INFERRED_LEVELS, n_rows / 2))
    return column.form == "text" or many


def carried_columns(frame: pd.DataFrame, columns: Sequence[Column]) -> list[Hashable]:
    """Name the columns that no model can use, and warn of those that hold anything."""
    text = [column for column in columns if is_free_text(column, len(frame))]
    numeric = [c.name for c in text if sum(isinstance(v, Real) for v in c.levels) > MANY_LEVELS]
    if numeric:
        warn(
            f"Columns {some(numeric)} are categories of numbers that look like ids, so they are "
            "neither modelled nor filled. Drop them. If they are measurements with value labels, "
            "convert them to numbers: pandas.to_numeric(column.astype(object), errors='coerce')."
        )
    if others := [column.name for column in text if column.name not in numeric]:
        warn(
            f"Columns {some(others)} look like free text or ids, so they are neither modelled nor "
            "filled. Drop them, or use .astype('category') on any that holds categories."
        )
    return [c.name for c in columns if c.name in numeric + others or is_padding(frame, c.name)]


def _check_declared_form(column: Column, declared: str | None) -> None:
    if declared not in (None, *DISCRETE) and column.form in ("levels", "text", "flag"):
        raise ValueError(
            f"kinds makes column {column.name!r} {declared}, but it does not hold numbers. "
            "Convert it with pandas.to_numeric, or make it categorical or ordinal."
        )
    if declared == "ordinal" and column.form == "levels" and column.dtype != "category":
        raise ValueError(
            f"kinds makes column {column.name!r} ordinal, but text has no order. Declare one with "
            "pandas.Categorical(values, categories=[...], ordered=True)."
        )


def read_kind(column: Column, values: Floats, declared: str | None, rule: KindRule) -> str:
    observed = values[~np.isnan(values)]
    if not len(observed):
        raise ValueError(
            f"Column {column.name!r} has no observed values, so there is nothing to impute it "
            "from. Drop the column."
        )
    if declared is None:
        return rule(column, observed)
    most = 2 if declared == "binary" else MAX_LEVELS
    if declared in DISCRETE and count_distinct(observed, most) > most:
        raise ValueError(
            f"kinds makes column {column.name!r} {declared}, but it has more than {most} distinct "
            "values. Merge some, or choose another kind."
        )
    return declared
