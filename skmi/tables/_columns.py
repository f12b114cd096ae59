"""One column as floats and back, whatever its dtype."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.tables._frames import rows_of, some
from skmi.tables._labels import factorize, recode
from skmi.tables._text import (
    MANY_LEVELS,
    MAX_INFERRED_LEVELS,
    date_pattern,
    is_category,
    read_iso_dates,
    refuse_stata_missing,
)

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")
_OBJECT_FORMS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float"], "number"),
    **dict.fromkeys(["date", "datetime", "datetime64"], "date"),
    **dict.fromkeys(["timedelta", "timedelta64"], "duration"),
    "boolean": "flag",
}
_DTYPE_FORMS = {**dict.fromkeys("iuf", "number"), "b": "flag", "M": "date", "m": "duration"}


@stored("column")
@dataclass(frozen=True)
class Column:
    """How a column is encoded, with NaN for missing.

    ``form`` is "number", "flag" (0 or 1), "date" or "duration" (in days), "levels" (a position
    in ``levels``) or "text" (free text or ids: carried through, never encoded). ``ticks`` is
    how many storable values there are per unit; zero means any float. Dates that are held as text
    are written by ``pattern``.
    """

    name: Hashable
    form: str
    dtype: Any
    levels: tuple[Any, ...] = ()
    ticks: float = 0
    pattern: str = ""

    @property
    def ordered(self) -> bool:
        return self.form != "levels" or bool(getattr(self.dtype, "ordered", False))

    def encode(self, series: pd.Series) -> Floats:
        """Encode; a level that was declared but never seen gets a code beyond ``levels``."""
        if self.form == "levels":
            seen = set(self.levels)
            unused = [v for v in getattr(self.dtype, "categories", ()) if v not in seen]
            codes = recode(series, [*self.levels, *unused])
            return np.where(codes < 0, np.nan, codes)
        form = _form(series)
        if form != self.form and {form, self.form} != {"number", "flag"}:
            return self._encode_other(series)
        values = _to_floats(series, form)
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"Column {series.name!r} has infinite values ({rows_of(series, infinite)}). "
                "Correct them, or replace them with NaN if they are unknown."
            )
        return values

    def _encode_other(self, series: pd.Series) -> Floats:
        if isinstance(series.dtype, pd.CategoricalDtype):
            return self.encode(series.astype(object))
        codes, values = factorize(series)
        if not values:
            return np.full(len(series), np.nan)
        if self.form == "date" and date_pattern(values):
            return self.encode(read_iso_dates(series))
        odd = np.isin(codes, np.flatnonzero(pd.to_numeric(pd.Series(values), "coerce").isna()))
        shown = odd if odd.any() else codes >= 0
        raise ValueError(
            f"Column {series.name!r} must hold {self.form}s, but has "
            f"{some(series[shown].unique())} ({rows_of(series, shown)}). Correct such cells and "
            "convert the column, for example with pandas.to_numeric."
        )

    def snap(self, values: Floats) -> Floats:
        """Round to what the column's dtype can hold, so that arrays and tables agree."""
        if self.ticks:
            values = np.round(values * self.ticks) / self.ticks + 0.0
        storage = getattr(self.dtype, "numpy_dtype", self.dtype)
        if self.form != "number" or storage.kind == "O":
            return values
        if storage.kind in "iu":
            return values.clip(np.iinfo(storage).min, np.iinfo(storage).max)
        return values.astype(storage, copy=False).astype(float, copy=False)

    def decode(self, values: Floats) -> pd.Series:
        if self.form == "levels":
            codes = np.nan_to_num(values, nan=-1).astype(np.intp)
            return pd.Series([*self.levels, None], dtype=object).take(codes).astype(self.dtype)
        if self.form in ("date", "duration"):
            return self._decode_times(values)
        if self.form == "flag":
            return pd.Series(values).astype("boolean").astype(self.dtype)
        whole = self.ticks and self.dtype.kind == "O"
        return pd.Series(values).astype("Int64" if whole else float).astype(self.dtype)

    def _decode_times(self, days: Floats) -> pd.Series:
        elapsed = pd.Series(pd.to_timedelta(np.round(days * 86400e6), unit="us"))
        if self.form == "duration":
            return elapsed.astype(self.dtype)
        stamps = elapsed + _EPOCH
        if self.pattern:
            return stamps.dt.strftime(self.pattern).astype(self.dtype)
        if zone := _zone(self.dtype):
            summer = np.ones(len(days), dtype=bool)
            stamps = stamps.dt.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        if self.dtype.kind == "O" and self.ticks == 1:
            return stamps.dt.date
        return stamps.astype(self.dtype)

    def fill(self, series: pd.Series, rows: Ints, values: Floats) -> pd.Series:
        """Return a copy of the column with some rows replaced; others are never re-encoded."""
        if self.form == "number" and isinstance(self.dtype, np.dtype) and self.dtype.kind == "f":
            out = series.to_numpy(dtype=self.dtype, na_value=np.nan, copy=True)
            out[rows] = values
            return pd.Series(out, index=series.index, name=series.name, copy=False)
        source = np.arange(len(series))
        source[rows] = len(series) + np.arange(len(rows))
        joined = pd.concat([self._cast(series), self.decode(values)], ignore_index=True)
        return joined.take(source).set_axis(series.index).rename(series.name)

    def _cast(self, series: pd.Series) -> pd.Series:
        if series.dtype == self.dtype:
            return series
        return series.astype(object).where(series.notna(), None).astype(self.dtype)

    def for_new(self, series: pd.Series) -> "Column":
        """Adapt to new rows: their dtype is kept if it can hold every possible fill."""
        if series.dtype == self.dtype:
            return self
        if self.form == "levels":
            return replace(self, dtype=_level_dtype(series, self))
        if series.isna().all() and (series.dtype == object or _form(series) != self.form):
            return replace(self, dtype=nullable(self.dtype))
        own = describe(series.astype(object) if series.dtype == "category" else series)
        if self.form == "date" and own.form in ("levels", "text"):
            own = _text_dates(series.astype(object), factorize(series)[1])
        return replace(own, ticks=min(filter(None, (own.ticks, self.ticks)), default=0))


def decode_rows(columns: Sequence[Column], values: Any) -> pd.DataFrame:
    """Turn each column's encoded values into a frame, for a user's rule or function."""
    decoded = {}
    for column, own in zip(columns, values):
        if column.dtype != np.float64:
            dtype = nullable(column.dtype) if np.isnan(own).any() else column.dtype
            own = replace(column, dtype=dtype).decode(own).reset_index(drop=True)
        decoded[column.name] = own
    return pd.DataFrame(decoded)


def rough_completion(values: Floats) -> Floats:
    """Fill ``(columns, rows)`` values from their neighbours, to try a user's function on."""
    return pd.DataFrame(values.T).ffill().bfill().fillna(1.0).to_numpy(copy=True).T


def nullable(dtype: Any) -> Any:
    """Return the nearest dtype that can hold missing values."""
    if isinstance(dtype, np.dtype) and dtype.kind in "iub":
        return pd.array(np.zeros(0, dtype)).dtype
    return dtype


def _level_dtype(series: pd.Series, column: Column) -> Any:
    if isinstance(series.dtype, pd.CategoricalDtype):
        declared = series.cat.categories.tolist()
        if set(column.levels) <= set(declared):
            return series.dtype
        known = list(getattr(column.dtype, "categories", column.levels))
        return pd.CategoricalDtype(list(dict.fromkeys(known + declared)), series.cat.ordered)
    if series.isna().all():
        return column.dtype
    same_type = type(series.dropna().iloc[:1].tolist()[0]) is type(column.levels[0])
    return series.dtype if same_type else np.dtype(object)


def _form(series: pd.Series) -> str:
    if series.dtype == object:
        present = series.dropna()
        if all(isinstance(value, Decimal | float) for value in present):
            return "number"
        return _OBJECT_FORMS.get(types.infer_dtype(present), "levels")
    if series.dtype.kind == "c":
        raise ValueError(f"Column {series.name!r} is complex. Keep its real part or its modulus.")
    return _DTYPE_FORMS.get(series.dtype.kind, "levels")


def _zone(dtype: Any) -> Any:
    return getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)


def _to_floats(series: pd.Series, form: str) -> Floats:
    if form == "date":
        # Days on the local clock, so that dates at midnight are whole days in any zone.
        stamps = pd.to_datetime(series, utc=True).astype("datetime64[us, UTC]")
        series = stamps.dt.tz_convert(_zone(series.dtype)).dt.tz_localize(None) - _EPOCH
    if form in ("date", "duration"):
        series = pd.to_timedelta(series).astype("timedelta64[us]") / _DAY
    return series.to_numpy(dtype=float, na_value=np.nan)


def describe(series: pd.Series, categorical: bool = False) -> Column:
    """Work out a column's encoding. With ``categorical``, any text is taken for levels."""
    form = _form(series)
    if form != "levels":
        return Column(series.name, form, series.dtype, ticks=_ticks(series, form))
    try:
        codes, values = factorize(series)
    except TypeError:  # Lists or dicts in cells.
        refuse_stata_missing(series)
        return Column(series.name, "text", series.dtype)
    declared = categorical or isinstance(series.dtype, pd.CategoricalDtype)
    # A few dates that recur may be labels, such as those of batches.
    varied = len(values) > MANY_LEVELS or len(values) == (codes >= 0).sum() >= 5
    if not declared and varied and date_pattern(values):
        return _text_dates(series, values)
    if not categorical and _is_labelled_measurement(values, len(series)):
        return Column(series.name, "number", np.dtype(float))
    if declared or not values or is_category(series, codes, values):
        return Column(series.name, "levels", series.dtype, tuple(values))
    return Column(series.name, "text", series.dtype)


def _text_dates(series: pd.Series, values: list[Any]) -> Column:
    pattern = date_pattern(values)
    ticks = {"d": 1, "M": 1440, "S": 86400}[pattern[-1]]
    return Column(series.name, "date", series.dtype, ticks=ticks, pattern=pattern)


def _is_labelled_measurement(values: list[Any], n_rows: int) -> bool:
    """pandas makes a category of any SPSS or Stata column with a label, if only for missing."""
    many = len(values) > max(MAX_INFERRED_LEVELS, n_rows / 2)
    return many and all(isinstance(v, float) for v in values) and any(v % 1 for v in values)


def _ticks(series: pd.Series, form: str) -> float:
    if form in ("date", "duration"):
        days = _to_floats(series.dropna(), form)
        # In an object column, whole days mark `datetime.date` values for `decode`.
        stamps = series.dtype == object and types.infer_dtype(series.dropna()) != "date"
        if not stamps and np.all(days == np.round(days)):
            return 1
        unit = getattr(getattr(series.dtype, "pyarrow_dtype", None), "unit", None)
        if series.dtype != object and unit is None:
            unit = series.dt.unit
        return 86400 * {"s": 1, "ms": 1e3}.get(str(unit), 1e6)
    if series.dtype == object:
        return int(types.infer_dtype(series.dropna()) in ("integer", "boolean"))
    return int(series.dtype.kind in "iub")


def describe_numbers(series: pd.Series) -> Column:
    """Describe a column that must hold numbers, dates or durations; ``encode`` refuses others."""
    if _form(series) == "levels":
        return Column(series.name, "number", np.dtype(float))
    return describe(series)


def read_numbers(series: pd.Series) -> Floats:
    """Return a numeric column as floats; dates and durations are in days."""
    return describe_numbers(series).encode(series)


def read_weights(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (n_rows,) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError(
            f"sample_weight must be {n_rows} finite, non-negative numbers, one per row."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. Give some rows a positive weight.")
    return weights
