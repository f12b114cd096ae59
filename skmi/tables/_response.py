"""The outcome of a regression, which may be in ``X``, in ``y`` or computed."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.tables._completed import Completed
from skmi.tables._formula import learn_column, read_expression
from skmi.tables._frames import rows_of, some
from skmi.tables._labels import label
from skmi.tables._survival import outcome_frame

_QUOTED = re.compile(r"""`([^`]+)`|Q\((["'])([^"']+)\2\)""")
_WORD = re.compile(r"[^\W\d]\w*")


def with_outcome(tables: Completed) -> Completed:
    """Put the columns of ``y`` beside those of ``X``, unless ``X`` has their names."""
    if tables.y is None:
        return tables
    y = outcome_frame(tables.y).set_axis(tables.frame.index)
    names = [name for name in y.columns if name not in tables.frame.columns]
    patches = {name: patch for name, patch in tables.y_patches.items() if name in names}
    frame = pd.concat([tables.frame, y[names]], axis=1)
    return replace(tables, frame=frame, y=None, patches={**tables.patches, **patches}, y_patches={})


def only_outcome(tables: Completed, owner: str) -> tuple[Completed, Hashable]:
    """Return ``y`` as a table of one column, and that column's name."""
    if tables.y is None:
        raise ValueError(
            f"{owner} requires y to be passed, but the target y is None. Pass y, or name the "
            f'outcome in the formula: {owner}("outcome ~ age + sex").'
        )
    y = outcome_frame(tables.y)
    if y.shape[1] != 1:
        raise ValueError(
            f"{owner} takes one outcome, and y has the columns {some(y.columns)}. Name one on the "
            'left of the formula, as in "outcome ~ age + sex". For times to an event, use Cox.'
        )
    if not hasattr(tables.y, "columns") and np.asarray(tables.y).ndim == 2:
        warn(
            "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
            DataConversionWarning,
        )
    return Completed(y, m=tables.m, patches=tables.y_patches), y.columns[0]


def named_column(tables: Completed, text: Any) -> Hashable:
    """Return the column that ``text`` names, with or without backticks; None for an expression."""
    if not isinstance(text, str) or text in tables.frame.columns:
        return text
    bare = text.strip()
    if quoted := _QUOTED.fullmatch(bare):
        bare = quoted[1] or quoted[3]
    by_term = {tables.container.term(name): name for name in tables.frame.columns}
    # A single word is a column's name even if it is misspelled, and the error then lists them.
    return by_term.get(bare, bare if quoted or _WORD.fullmatch(bare) else None)


def columns_in(tables: Completed, text: Any, parameter: str) -> list[Hashable]:
    """Return the columns that a name or an expression uses."""
    if text is None:
        return []
    if (name := named_column(tables, text)) is not None:
        return [name]
    return [column.name for column in learn_column(tables, text, parameter).columns]


def read_values(tables: Completed, text: Any, parameter: str) -> Floats:
    """Return a complete numeric column or expression as ``(m or 1, n)``."""
    if (name := named_column(tables, text)) is None:
        return read_expression(tables, text, parameter)
    return _complete(tables.numbers(name, parameter), tables, name, parameter)


def read_classes(
    tables: Completed, text: Any, parameter: str, known: Sequence[Any] | None = None
) -> tuple[Floats, list[Any]]:
    """Return a binary outcome as 0 and 1, and what those stand for, in declared or sorted order."""
    if (name := named_column(tables, text)) is None:
        values = read_expression(tables, text, parameter)
        found = np.unique(values)
        classes = [int(value) if value.is_integer() else value for value in found.tolist()]
    else:
        if (column := tables.column(name, parameter)).form == "text":
            column = replace(column, form="levels", levels=_distinct(tables.frame[name]))
        values = _complete(tables.encode(column), tables, name, parameter)
        found = np.unique(values)
        classes = column.decode(found).tolist()
    if known is None:
        _check_two(classes, text)
        return 1.0 * (values == found[1]), classes
    codes = {key: code for code, own in enumerate(known) for key in (label(own), own)}
    coded = np.array([codes.get(own, codes.get(label(own), np.nan)) for own in classes], float)
    if np.isnan(coded).any():
        raise ValueError(
            f"The outcome {text!r} holds {some(classes)}, and the model was fitted to "
            f"{some(known)}. Code it as in fit."
        )
    return coded[np.searchsorted(found, values)], list(known)


def _distinct(series: pd.Series) -> tuple[Any, ...]:
    return tuple(sorted(series.dropna().unique(), key=label))


def _check_two(classes: list[Any], text: Any) -> None:
    if len(classes) == 1:
        raise ValueError(
            f"The outcome {text!r} has one class only, {some(classes)}. Include rows of both."
        )
    if len(classes) > 2:
        continuous = any(isinstance(own, float) and own % 1 for own in classes)
        raise ValueError(
            f"Only binary classification is supported. The outcome {text!r} "
            f"{'is continuous, with' if continuous else 'has'} the values {some(classes)}. Recode "
            'it to two, as in "I(stage >= 3) ~ age". If it was imputed, impute it as binary.'
        )


def _complete(values: Floats, tables: Completed, name: Hashable, parameter: str) -> Floats:
    if (missing := np.isnan(values).any(axis=0)).any():
        raise ValueError(
            f"Column {name!r} ({parameter}) has missing values (NaN; "
            f"{rows_of(tables.frame[name], missing)}). Impute it first, as a column of X, or drop "
            "those rows."
        )
    return values


def sorted_classes(levels: Sequence[Any]) -> np.ndarray:
    """scikit-learn's metrics take it that the columns of probabilities are in sorted order."""
    classes = np.sort(np.array(levels))
    return classes.astype(object) if classes.dtype.kind in "US" else classes
