"""Write imputed outcomes exactly: each cell takes one of a list of values, in its own dtype."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.tables._columns import Column, describe, describe_numbers
from skmi.tables._follow_up import Cutoffs
from skmi.tables._labels import label
from skmi.tables._survival import Survival

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True)
class Choices:
    """The encoded values that a column's cells may take."""

    column: Column
    values: Floats


@stored("observed outcome")
@dataclass(frozen=True)
class ObservedOutcome:
    """The training times, unrounded (durations in nanoseconds), and how events are spelled.

    ``causes`` has each cause's value where ``censored=`` was given, and is otherwise empty.
    """

    times: Any
    event_value: Any
    causes: tuple[Any, ...] = ()

    @classmethod
    def of(cls, outcome: Survival) -> "ObservedOutcome":
        events = outcome.frame[outcome.event_name][outcome.event]
        codes = outcome.event if outcome.cause is None else outcome.cause
        first = np.unique(codes[outcome.event], return_index=True)[1]
        causes = tuple(events.iloc[first].tolist()) if outcome.causes else ()
        return cls(_exact(outcome.frame[outcome.time_name]), next(iter(events), True), causes)

    def time_choices(self, outcome: Survival, rows: Ints, cutoffs: Cutoffs) -> Choices:
        """List the training times, then the rows' own times, then their cut-offs."""
        series = outcome.frame[outcome.time_name]
        column, own = describe_numbers(series), _exact(series)[rows]
        if own.dtype != self.times.dtype:
            raise ValueError(
                f"Column {series.name!r} (time) holds {column.form}s, which it did not in fit. "
                "Give it the dtype that it had there."
            )
        limit = np.where(np.isinf(cutoffs.time), 0, cutoffs.time)[rows]
        if column.form == "duration":
            return _durations(column, self.times, own, _nanoseconds(cutoffs.given, rows, limit))
        if isinstance(series.dtype, pd.CategoricalDtype) or not _holds(column, self.times):
            column = Column(column.name, "number", np.dtype(float))
        limit = np.maximum(_round_down(column, limit, cutoffs.rounding), own)
        return Choices(column, np.concatenate([self.times, own, limit]))

    def coded_event_choices(self, outcome: Survival, rows: Ints) -> Choices:
        """List the training causes, then the rows' own codes, which stay where censoring does."""
        series = outcome.frame[outcome.event_name]
        column, causes = describe(series, categorical=True), pd.Series(self.causes, dtype=object)
        if column.form == "levels":
            known = {label(level) for level in column.levels}
            new = [cause for cause in self.causes if label(cause) not in known]
            column = replace(column, levels=(*column.levels, *new))
            if any(cause not in getattr(column.dtype, "categories", new) for cause in new):
                column = replace(column, dtype=np.dtype(object))
        encoded = [column.encode(own.rename(series.name)) for own in (causes, series.iloc[rows])]
        return Choices(column, np.concatenate(encoded))

    def event_column(self, outcome: Survival) -> Column:
        """Encode censoring as 0 and an event as 1; some row must be censored."""
        series = outcome.frame[outcome.event_name]
        column = describe(series, categorical=True)
        if column.form == "levels":
            no, yes = series[~outcome.event].iloc[0], series[outcome.event]
            column = replace(column, levels=(no, next(iter(yes), self.event_value)))
            if column.levels[1] not in getattr(column.dtype, "categories", column.levels):
                column = replace(column, dtype=np.dtype(object))
        return column


def _exact(series: pd.Series) -> Any:
    column = describe_numbers(series)
    if column.form != "duration":
        return column.encode(series).copy()
    return pd.to_timedelta(series).astype("timedelta64[ns]").to_numpy().astype(np.int64)


def _holds(column: Column, times: Floats) -> bool:
    return np.array_equal(column.snap(times), times)


def _round_down(column: Column, limit: Floats, rounding: float) -> Floats:
    """Return the latest time that the column can hold and that is not past the limit."""
    if column.ticks:
        return column.snap(np.floor(limit * (1 + rounding)))
    nearest = column.snap(limit)
    if (past := nearest > limit).any():
        storage = getattr(column.dtype, "numpy_dtype", column.dtype)
        nearest[past] = np.nextafter(nearest[past].astype(storage), storage.type(0))
    return nearest


def _nanoseconds(given: pd.Series, rows: Ints, days: Floats) -> Ints:
    if describe_numbers(given).form == "duration":
        return _exact(given)[rows]
    # No time that nanoseconds can count is beyond 100,000 days.
    return np.round(np.minimum(days, 1e5) * 86400e6).astype(np.int64) * 1000


def _durations(column: Column, donors: Ints, own: Ints, limit: Ints) -> Choices:
    dtype = column.dtype
    unit = np.datetime_data(dtype)[0] if isinstance(dtype, np.dtype) and dtype.kind == "m" else "ns"
    tick = _NANOSECONDS[getattr(getattr(dtype, "pyarrow_dtype", None), "unit", unit)]
    if np.any(donors % tick):
        dtype, tick = np.dtype("timedelta64[ns]"), 1
    times = np.concatenate([donors, own, np.maximum(limit // tick * tick, own)])
    if not np.any(times % 1000):
        return Choices(replace(column, dtype=dtype, ticks=0), times // 1000 / 86400e6)
    # Days as floats keep microseconds at best, so finer times are stored as levels.
    codes, levels = pd.factorize(pd.to_timedelta(times, unit="ns"))
    return Choices(Column(column.name, "levels", dtype, tuple(levels)), codes.astype(float))
