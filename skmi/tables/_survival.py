"""Survival outcomes: in ``y``, or in two columns of ``X``."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.models._risk_sets import FollowUp
from skmi.tables import _polars
from skmi.tables._columns import describe_numbers
from skmi.tables._frames import (
    check_row_order,
    get_column,
    read_frame,
    rows_of,
    some,
    with_true_zeros,
)
from skmi.tables._labels import factorize, label, read_flags, read_groups, refuse_missing

_HOW = (
    "Pass y as a structured array (sksurv.util.Surv.from_arrays(event, time)) or a frame with an "
    "event and a time column, or name the columns of X with time= and event=. Times of entry "
    "are a column of X, named with entry=."
)
_CODING = (
    "Say with censored= which of its values mean censored; all the others mean an event, each of "
    "its own cause."
)
# Times that differ by less than this share of themselves are tied.
_ROUNDING = 1e-10
_MOST_CAUSES = 50
_EVENT_WORDS = ("event", "status", "death", "dead", "died")
_TIME_WORDS = ("time", "duration", "stop", "exit", "aval", "days", "months", "years", "follow")
# Names of a flag that is 1 for censored. "cens" and "censor" are in use for both meanings.
_CENSORED = re.compile(r"cnsr|(?<!un)(?<!not)(?<!not_)censor(ed|ing)")
_EITHER = re.compile(r"(?<![a-z])cens(or)?(?![a-z])")


@dataclass(frozen=True)
class Survival:
    """A checked outcome, and the table (X or y) whose two named columns hold it."""

    time: Floats
    event: Bools
    frame: pd.DataFrame
    time_name: Hashable
    event_name: Hashable
    in_y: bool
    entry: Floats | None = None
    # As in FollowUp.
    cause: Ints | None = None
    causes: tuple[Any, ...] = ()
    # The estimator's cause parameter.
    cause_of_interest: Any = None

    @property
    def follow_up(self) -> FollowUp:
        entry = None if self.entry is None else self.entry[None]
        cause = None if self.cause is None else self.cause[None]
        return FollowUp(self.time[None], self.event[None], entry, cause, self.causes)


# The parameters by which an estimator says how to read a survival outcome.
OUTCOME_ROLES = ("time", "event", "entry", "censored")


def survival_columns(owner: Any) -> list[Hashable]:
    """Name the columns that an estimator's parameters make its outcome, and so no covariate."""
    names = (getattr(owner, role, None) for role in ("time", "event", "entry"))
    return [name for name in names if name is not None]


def is_survival(y: Any) -> bool:
    """Say whether ``y`` has the shape of a survival outcome: two named fields or columns."""
    if isinstance(y, pd.DataFrame) or _polars.is_frame(y):
        return y.shape[1] == 2
    return isinstance(y, np.ndarray) and len(y.dtype.names or ()) == 2


def outcome_frame(y: Any) -> pd.DataFrame:
    """View any ``y`` as a frame."""
    if isinstance(y, pd.DataFrame) or _polars.is_frame(y):
        return read_frame(y)[0]
    array = y if isinstance(y, pd.Series) else np.asarray(y)
    if getattr(array.dtype, "names", None):
        return with_true_zeros(pd.DataFrame(array))
    if array.ndim == 2:
        return pd.DataFrame(array).add_prefix("y")
    name = getattr(y, "name", None)
    return with_true_zeros(pd.DataFrame({"y" if name in (None, "") else name: array}))


def outcome_like(y: Any, frame: pd.DataFrame) -> Any:
    """Put a completed survival outcome in the container that ``y`` came in."""
    if not isinstance(y, np.ndarray):
        return read_frame(y)[1].wrap(frame)
    return frame.to_records(index=False).view(np.ndarray).astype(y.dtype)


def check_outcome_rows(frame: pd.DataFrame, y: Any) -> None:
    if y is None:
        return
    if (rows := len(y) if hasattr(y, "__len__") else len(np.asarray(y))) != len(frame):
        raise ValueError(f"X has {len(frame)} rows and y has {rows}. Pass one outcome per row.")
    check_row_order(frame, y, "y")


def read_survival(
    frame: pd.DataFrame, y: Any, owner: Any = None, need_events: bool = True
) -> Survival:
    """Read the outcome from the columns that an estimator's parameters name, or else from ``y``."""
    time, event = getattr(owner, "time", None), getattr(owner, "event", None)
    if (time is None) != (event is None):
        raise ValueError("Set both time= and event=, or neither and pass the outcome as y.")
    in_y = time is None or (is_survival(y) and time not in frame and event not in frame)
    source = _survival_frame(frame, y) if in_y else frame
    named, censored = time is not None, getattr(owner, "censored", None)
    if not named:
        event, time = _event_and_time(source, coded=censored is not None)
    series = get_column(source, event, "event")
    if censored is None:
        # scikit-survival's arrays have the event first by definition, whatever its name.
        _check_censoring_flag(series, named or (isinstance(y, np.ndarray) and series.dtype == bool))
    status, causes = read_status(series, censored)
    if need_events and not status.any():
        raise ValueError(
            f"Column {event!r} has no events: every row is censored. Check "
            f"{'that 1 or True marks an event, or set ' if censored is None else ''}censored=, "
            "and pass data that have some."
        )
    times, entry = read_times(get_column(source, time, "time")), None
    if (name := getattr(owner, "entry", None)) is not None:
        entries = get_column(frame, name, "entry")
        entry, times = align_entry(entries, read_times(entries, "entry"), times, time)
    cause, wanted = status if len(causes) > 1 else None, getattr(owner, "cause", None)
    return Survival(times, status > 0, source, time, event, in_y, entry, cause, causes, wanted)


def read_status(series: pd.Series, censored: Any) -> tuple[Ints, tuple[Any, ...]]:
    """Code censoring as 0 and the causes from 1, and return the causes' values."""
    if censored is None:
        return read_flags(series, "event", yes_no=False, remedy=_CODING).astype(np.intp), ()
    groups = read_groups(series, "event")
    is_cause = ~_is_censored(groups.values, censored)
    causes = tuple(_plain(value) for value, kept in zip(groups.values, is_cause) if kept)
    if len(causes) > _MOST_CAUSES:
        raise ValueError(
            f"Column {series.name!r} (event) has {len(causes)} values besides censored="
            f"{censored!r}, too many to be causes. Check time= and event=, or merge rare causes."
        )
    return np.where(is_cause, np.cumsum(is_cause), 0)[groups.codes], causes


def _is_censored(values: list[Any], censored: Any) -> Bools:
    codes = as_list(censored)
    labels = {label(code) for code in codes}
    return np.array([value in codes or label(value) in labels for value in values], dtype=bool)


def _plain(value: Any) -> Any:
    """SAS and Stata give 2.0 for 2, and SAS gives bytes for text."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return label(value) if isinstance(value, bytes) else value


def check_censored_occurs(outcome: Survival, censored: Any) -> None:
    """A mistyped code would make censoring a cause. Zero is the custom, so it needs no proof."""
    if outcome.cause is None or not outcome.event.all() or not as_list(censored):
        return
    series = outcome.frame[outcome.event_name]
    possible = list(getattr(series.dtype, "categories", ()))
    if all(isinstance(value, int) for value in outcome.causes):
        possible.append(0)
    if not _is_censored(possible, censored).any():
        raise ValueError(
            f"censored={censored!r} is not in column {series.name!r}, which holds "
            f"{some(factorize(series)[1], 10)}. Choose from those, or pass censored=[] if no row "
            "is censored."
        )


def align_entry(
    series: pd.Series, entry: Floats, times: Floats, time_name: Hashable
) -> tuple[Floats, Floats]:
    """Tie entries and exits that differ by rounding error, and refuse rows never at risk."""
    both = merge_near_ties(np.concatenate([entry.ravel(), times.ravel()]))
    entry, times = both[: entry.size].reshape(entry.shape), both[entry.size :].reshape(times.shape)
    if (never := np.atleast_2d(entry >= times).any(axis=0)).any():
        raise ValueError(
            f"Column {series.name!r} (entry) is at or after the time in {time_name!r} "
            f"({rows_of(series, never)}), so those rows are never at risk. Measure both from the "
            "same origin, in the same unit; drop rows that have no follow-up."
        )
    return entry, times


def _check_censoring_flag(series: pd.Series, asked: bool) -> None:
    name = str(series.name).casefold()
    if _CENSORED.search(name):
        problem = f"Column {series.name!r} is named like a censoring flag, not an event indicator"
        if not asked or series.nunique() > 2:
            raise ValueError(f"{problem}. {_CODING}")
        warn(f"{problem}, yet 1 or True is taken for an event. {_CODING}")
    elif _EITHER.search(name) and not asked:
        warn(
            f"In column {series.name!r}, 1 or True is taken for an event, though its name may "
            f"mean censored. {_CODING}"
        )


def check_plain_outcome(y: Any) -> None:
    """Several columns are read as so many numbers, which is wrong if they are times and events."""
    frame = outcome_frame(y)
    flags = [name for name, series in frame.items() if _names_events(series)]
    times = [name for name in frame.columns if name not in flags and _names_times(frame[name])]
    if flags and times:
        raise ValueError(
            f"y has the columns {some(frame.columns)}, and looks like a survival outcome. Keep "
            f"only its event and its time. {_HOW}"
        )
    binary = frame.isin([0, 1]).all()
    numbers = frame.loc[:, ~binary].select_dtypes("number")
    if binary.sum() == 1 and numbers.shape[1] and (numbers >= 0).all(axis=None):
        warn(
            f"y is read as {frame.shape[1]} separate outcomes, though it looks like a survival "
            f"outcome: one column is 0 or 1, and no other is negative. {_HOW}"
        )


def _names_events(series: pd.Series) -> bool:
    name = str(series.name).casefold()
    words = any(word in name for word in (*_EVENT_WORDS, "cens", "cnsr"))
    return series.dtype == bool or (words and series.nunique() <= 10)


def _names_times(series: pd.Series) -> bool:
    name = str(series.name).casefold()
    return series.dtype.kind == "m" or any(word in name for word in _TIME_WORDS)


def _survival_frame(frame: pd.DataFrame, y: Any) -> pd.DataFrame:
    if y is None:
        raise ValueError(
            f"This estimator requires y to be passed, but the target y is None. {_HOW}"
        )
    if not is_survival(y):
        raise ValueError(f"y is not a survival outcome. {_HOW}")
    check_outcome_rows(frame, y)
    return outcome_frame(y)


def _event_and_time(frame: pd.DataFrame, coded: bool) -> tuple[Hashable, Hashable]:
    """Tell the two columns apart by dtype, values and name; else the event is first."""

    def evidence(name: Hashable) -> tuple[int, ...]:
        series, text = frame[name], str(name).casefold()
        return (
            series.dtype.kind == "b",
            coded and isinstance(next(iter(series), None), str | bytes),
            text not in ("time", "duration"),
            series.dtype.kind != "m" and bool(series.dropna().isin([0, 1]).all()),
            "time" not in text,
            any(word in text for word in (*_EVENT_WORDS, "cens", "cnsr")),
            -series.nunique() if coded else series.nunique() <= 3,
        )

    first, second = frame.columns
    if [dtype.kind for dtype in frame.dtypes] == ["b", "f"]:  # scikit-survival's form.
        return first, second
    return (first, second) if evidence(first) >= evidence(second) else (second, first)


def read_durations(series: pd.Series, parameter: str) -> Floats:
    """Read times since each subject's start; timedeltas are in days."""
    column = describe_numbers(series)
    if column.form == "date":
        raise ValueError(
            f"Column {series.name!r} ({parameter}) holds dates. Subtract each subject's start "
            "date to get the time under follow-up."
        )
    return column.encode(series)


def read_times(series: pd.Series, parameter: str = "time") -> Floats:
    """Read complete, non-negative follow-up times; durations are in days."""
    times = read_durations(series, parameter)
    refuse_missing(series, np.isnan(times), parameter)
    if (negative := times < 0).any():
        raise ValueError(
            f"Column {series.name!r} ({parameter}) has negative times "
            f"({rows_of(series, negative)}). Correct them, or drop those rows."
        )
    return merge_near_ties(times)


def merge_near_ties(times: Floats) -> Floats:
    """Give times that differ only by rounding error (0.1 + 0.2 and 0.3) the smallest of them."""
    distinct = np.unique(times)
    apart = np.diff(distinct, prepend=-np.inf) > _ROUNDING * distinct + 1e-14 * np.median(distinct)
    if apart.all():
        return times
    kept = distinct[apart]
    return kept[np.searchsorted(kept, times, side="right") - 1]


def past_rounding(limits: Floats, times: Floats) -> Floats:
    """Raise limits just enough that no time is beyond one through rounding error alone."""
    with np.errstate(over="ignore"):
        if np.array_equal(times, times.astype(np.float32)) and np.any(times % 1):
            limits = np.maximum(limits, limits.astype(np.float32))
    return limits * (1 + _ROUNDING)


def rounding_of(series: pd.Series) -> float:
    """Return the share of a time in this column that may be rounding error."""
    storage = getattr(series.dtype, "numpy_dtype", series.dtype)
    return max(_ROUNDING, float(np.finfo(storage).eps)) if storage.kind == "f" else _ROUNDING
