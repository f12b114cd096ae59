"""Time-varying covariates: a panel with a row for each subject and (start, stop] interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.tables._frames import get_column, rows_of, some
from skmi.tables._labels import read_subject_ids, refuse_missing
from skmi.tables._survival import Survival, past_rounding, read_durations, rounding_of

BOUNDS = ("start", "stop")


@stored("intervals")
@dataclass(frozen=True)
class Intervals:
    """Finds the panel's row for a subject, given by position in X, at a time."""

    # The distinct ends of intervals; and for each row, its subject and the rank of its end.
    stops: Floats
    keys: Ints

    @classmethod
    def of(cls, subject: Ints, stop: Floats) -> "Intervals":
        """Rows are in order of subject and time. A subject's last interval never ends."""
        stop = np.where(_is_last(subject), np.inf, past_rounding(stop, stop))
        stops, rank = np.unique(stop, return_inverse=True)
        return cls(stops, subject * len(stops) + rank)

    def find(self, subjects: Ints, times: Floats) -> Ints:
        return np.searchsorted(
            self.keys, subjects * len(self.stops) + self.stops.searchsorted(times)
        )


@dataclass(frozen=True)
class Panel:
    """The rows that cover the follow-up of X's subjects, in order, and how to look them up."""

    frame: pd.DataFrame
    intervals: Intervals


def read_subjects(frame: pd.DataFrame, name: Any) -> pd.Index:
    """Read ids, spelled so that 7 in one table matches 7.0 in another."""
    series = get_column(frame, name, "subject")
    ids = read_subject_ids(series)
    if (repeated := np.bincount(ids.codes)[ids.codes] > 1).any():
        raise ValueError(
            f"Column {name!r} (subject) repeats {some(series[repeated].unique())} "
            f"({rows_of(series, repeated)}). Give each subject one row of X; repeated measures "
            "go in the time_varying panel."
        )
    return pd.Index(ids.labels)[ids.codes]


def read_panel(panel: pd.DataFrame, frame: pd.DataFrame, name: Any, outcome: Survival) -> Panel:
    """Match a panel to the subjects of ``frame`` by the id column ``name``, and check it."""
    _check_columns(panel, name)
    ids = read_subject_ids(panel[name], "subject, in time_varying")
    subject = read_subjects(frame, name).get_indexer(ids.labels)[ids.codes]
    panel, subject = panel[subject >= 0], subject[subject >= 0]
    absent = np.bincount(subject, minlength=len(frame)) == 0
    _refuse(frame[name], absent, "has no rows for", "Add their intervals, or drop them from X.")
    start, stop = (_read_bound(panel[bound]) for bound in BOUNDS)
    order = np.lexsort((stop, start, subject))
    panel, subject, start, stop = panel.iloc[order], subject[order], start[order], stop[order]
    columns = [outcome.frame[outcome.time_name], *(panel[bound] for bound in BOUNDS)]
    rounding, end = max(map(rounding_of, columns)), outcome.time[subject]
    first = np.roll(_is_last(subject), 1)
    _check_tiling(panel[name], start, stop, first, end, rounding)
    # What lies wholly outside the follow-up is never read, so it may be incomplete.
    used = (first | (start < end * (1 - rounding)) | (start <= 0)) & (
        (stop > 0) | _is_last(subject) | (end == 0)
    )
    return Panel(panel[used], Intervals.of(subject[used], stop[used]))


def _check_columns(panel: pd.DataFrame, name: Any) -> None:
    if name is None:
        raise ValueError("time_varying needs subject=, the id column that it shares with X.")
    if absent := [column for column in (name, *BOUNDS) if column not in panel.columns]:
        raise ValueError(
            f"time_varying lacks {some(absent)}; it has {some(panel.columns, 20)}. Rename its "
            f"columns so that {name!r}, 'start' and 'stop' give each row's subject and interval."
        )


def _read_bound(series: pd.Series) -> Floats:
    times = read_durations(series, "time_varying")
    refuse_missing(series, np.isnan(times), "time_varying")
    return times


def _is_last(subject: Ints) -> Bools:
    return np.diff(subject, append=-1) != 0


def _check_tiling(
    ids: pd.Series, start: Floats, stop: Floats, first: Bools, end: Floats, rounding: float
) -> None:
    remedy = (
        "Make each 'start' equal the 'stop' before it, from 0 to at least the subject's own time."
    )
    previous = np.where(first, 0.0, np.roll(stop, 1))
    slack, last = rounding * np.abs(previous), np.roll(first, -1)
    _refuse(ids, stop < start, "has intervals that stop before they start for", remedy)
    _refuse(ids, ~first & (start < previous - slack), "has overlapping intervals for", remedy)
    _refuse(ids, start > previous + slack, "has a gap for", remedy)
    _refuse(ids, last & (stop < end * (1 - rounding)), "has a gap at the end for", remedy)


def _refuse(ids: pd.Series, offending: Bools, problem: str, remedy: str) -> None:
    if offending.any():
        raise ValueError(
            f"time_varying {problem} subjects {some(ids[offending].unique())} of column "
            f"{ids.name!r} ({rows_of(ids, offending)}). {remedy}"
        )
