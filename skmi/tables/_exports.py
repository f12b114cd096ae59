"""Warn of the traces that SAS, Stata, SPSS and Excel leave in a column that a model uses."""

import re
from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.tables._columns import Column
from skmi.tables._frames import is_unnamed, some
from skmi.tables._labels import is_lone_yes, label
from skmi.tables._text import MANY_LEVELS

# Stata's and SAS's missing values, as they are spelled in text; and Excel's errors.
_MISSING_TEXT = re.compile(r"\.[a-z_]?|#[a-z/0]+[!?]?", re.IGNORECASE)
_HIGH_CODES = (9, 97, 98, 99, 888, 997, 998, 999, 999.9, 8888, 9998, 9999, 99999, 999999)
_LOW_CODES = (-9, -77, -88, -97, -98, -99, -888, -999, -9999, -99999)


def check_covariate(column: Column, series: pd.Series, values: Floats) -> None:
    """``values`` is the encoded ``series``."""
    name, gaps = column.name, np.isnan(values)
    if gaps.all():
        return
    if column.form == "number":
        check_missing_codes(name, values)
    elif column.form == "levels":
        _check_levels(column)
    if is_unnamed(name) and column.form == "number" and np.all(np.diff(values) > 0):
        warn(
            f"Column {name!r} looks like the row numbers that were saved with the file, and is "
            "used as a covariate. Drop it, or read the file with index_col=0."
        )
    constant = gaps.any() and np.nanmin(values) == np.nanmax(values)
    if constant and is_lone_yes(found := series[~gaps].iloc[:1].tolist()):
        warn(
            f"Column {name!r} holds only {some(found)} and blanks. The blanks count as missing, so "
            f"all are filled with {some(found)}. If they mean no, recode the column as "
            f"data[{name!r}] == {found[0]!r}."
        )


def _check_levels(column: Column) -> None:
    if codes := [v for v in column.levels if _MISSING_TEXT.fullmatch(label(v).strip())]:
        warn(
            f"Column {column.name!r} has {some(codes)}, which look like codes for missing values "
            "and count as levels. Replace them with NaN, or read the file with na_values=."
        )
    numbers = [value for value in column.levels if isinstance(value, Real)]
    # Whole numbers that were made an unordered category are meant as one, such as centres.
    meant = not column.ordered and all(isinstance(value, int) for value in column.levels)
    if len(numbers) > MANY_LEVELS and not meant:
        warn(
            f"Column {column.name!r} is a category with {len(numbers)} numbers among its levels, "
            "as pandas reads a measurement that has value labels, and each counts as a level. "
            f"Convert it to numbers with pandas.to_numeric(data[{column.name!r}].astype(object), "
            "errors='coerce'). If they are categories, give them text labels."
        )


def check_missing_codes(name: Hashable, values: Floats) -> None:
    """Warn of a value such as 999 or -9 that lies far from all the others."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if low not in _LOW_CODES and high not in _HIGH_CODES:
        return
    for extreme, codes in ((high, _HIGH_CODES), (low, _LOW_CODES)):
        coded = np.isin(values, codes) & (np.abs(values - extreme) < abs(extreme) / 4)
        rest = values[~coded & ~np.isnan(values)]
        if extreme not in codes or len(rest) < 10 or not np.ptp(rest):
            continue
        gap = np.abs(rest - extreme).min() / np.ptp(rest)
        recurs = coded.sum() > 1
        if gap > (1 if recurs else 5) or (recurs and extreme < 0 <= rest.min()):
            warn(
                f"Column {name!r} has {some(np.unique(values[coded]))} in {coded.sum()} rows, far "
                f"from its other values ({rest.min():g} to {rest.max():g}), and they count as "
                "numbers. If they are codes for missing values, replace them with NaN."
            )
