"""Conditions on the rows of a table, as users write them."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.tables._columns import Column
from skmi.tables._frames import get_column, rows_of, some
from skmi.tables._labels import factorize, label, read_flags

_MAX_TRIALS = 11
# pandas 2.2 takes anything with an ``ndim`` for an array, and the module has a function so named.
_NUMPY = SimpleNamespace(**{name: own for name, own in vars(np).items() if name != "ndim"})
_QUOTED = r"'[^']*'|\"[^\"]*\""
# A column, and the text or list that it is compared with.
_COMPARISON = re.compile(
    rf"(`[^`]+`|\w+)\s*(?:[=!]=|(?:not )?in\b|\.isin\()\s*({_QUOTED}|\[[^]]*]|\([^)]*\))"
)


def evaluate(rule: Any, frame: pd.DataFrame, parameter: str) -> Any:
    """Apply a function of the table, or an expression in its columns, which may call ``np``."""
    try:
        if callable(rule):
            return rule(frame)
        return frame.eval(
            rule, engine="python", resolvers=[{} if "np" in frame else {"np": _NUMPY}]
        )
    except (KeyError, AttributeError, NameError, SyntaxError) as error:
        raise ValueError(
            f"{parameter} could not be evaluated ({type(error).__name__}: {error}). It can use "
            f"the columns {some(frame.columns, 20)}."
        ) from error


def mentioned(rule: Any, names: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns that a rule may read: any at all, if it is a function."""
    return [name for name in names if callable(rule) or str(name) in rule]


def holds(condition: Any, frame: pd.DataFrame, parameter: str) -> Bools:
    """Say in which rows a function of the table, or an expression in its columns, is true."""
    found = evaluate(condition, frame, parameter)
    if np.shape(found) != (len(frame),) or not pd.api.types.is_bool_dtype(pd.Series(found)):
        raise ValueError(
            f"{parameter} must give True or False for each row, as a comparison of columns does."
        )
    return pd.Series(found).to_numpy(dtype=bool, na_value=False, copy=True)


def read_subset(condition: Any, frame: pd.DataFrame, parameter: str) -> Bools:
    """Read a flag column's name, ``(column, values)``, a dict of those, or a rule for ``holds``."""
    if isinstance(condition, Mapping):
        found = [_among(frame, name, values, parameter) for name, values in condition.items()]
        return np.all([np.ones(len(frame), dtype=bool), *found], axis=0)
    if pd.api.types.is_hashable(condition) and not callable(condition) and condition in frame:
        return read_flags(frame[condition], parameter)
    if isinstance(condition, tuple) and len(condition) == 2:
        return _among(frame, *condition, parameter)
    if callable(condition) or isinstance(condition, str):
        return holds(condition, frame, parameter)
    raise ValueError(
        f"{parameter} must be a flag column's name, a dict such as {{'sex': 'f'}}, an expression "
        f"such as 'age >= 18', or a function of the table; got a {type(condition).__name__}."
    )


def check_named_levels(condition: Any, frame: pd.DataFrame, parameter: str) -> None:
    """Warn of a level that a condition names and its column lacks, which is often a misspelling."""
    for name, wanted in _named_levels(condition):
        if name not in frame.columns:
            continue
        values = list(getattr(frame[name].dtype, "categories", ())) or factorize(frame[name])[1]
        labels = {label(value) for value in values}
        if absent := [v for v in as_list(wanted) if v not in values and label(v) not in labels]:
            warn(
                f"{parameter} names {some(absent)}, which column {name!r} does not have, so no row "
                f"matches. Choose from {some(values, 20)}."
            )


def _named_levels(condition: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(condition, Mapping):
        yield from condition.items()
    elif isinstance(condition, tuple) and len(condition) == 2:
        yield condition
    elif isinstance(condition, str):
        for name, operand in _COMPARISON.findall(condition):
            yield name.strip("`"), [text[1:-1] for text in re.findall(_QUOTED, operand)]


def _among(frame: pd.DataFrame, name: Any, wanted: Any, parameter: str) -> Bools:
    codes, values = factorize(get_column(frame, name, parameter))
    labels = {label(value) for value in as_list(wanted)}
    return np.array([*(v in as_list(wanted) or label(v) in labels for v in values), False])[codes]


def read_known_subsets(
    conditions: Mapping[str, Any],
    frame: pd.DataFrame,
    columns: Sequence[Column],
    supports: Sequence[Floats],
    gaps: Bools,
) -> list[Bools]:
    """Read subsets, keyed by parameter, and refuse any that hinges on a missing cell.

    A function does not say which columns it reads, so the ``gaps`` are tried with values from
    each column's ``supports``.
    """
    subsets = [read_subset(condition, frame, name) for name, condition in conditions.items()]
    incomplete = np.flatnonzero(gaps.any(axis=1)).tolist() if conditions else []
    for turn in range(min(_MAX_TRIALS, max((len(supports[j]) for j in incomplete), default=0))):
        trial = frame.copy()
        for j in incomplete:
            series, rows = frame[columns[j].name], np.flatnonzero(gaps[j])
            values = np.full(len(rows), supports[j][(turn - 1) % len(supports[j])])
            filled = columns[j].for_new(series).fill(series, rows, values)
            trial.isetitem(frame.columns.get_loc(series.name), filled)
        for (name, condition), subset in zip(conditions.items(), subsets):
            if (unknown := read_subset(condition, trial, name) != subset).any():
                raise ValueError(
                    f"{name} depends on values that are missing "
                    f"({rows_of(frame.iloc[:, 0], unknown)}). Fill them in, or drop those rows."
                )
    return subsets
