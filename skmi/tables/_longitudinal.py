"""Repeated measures, long or wide, as a subjects-by-visits array."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.tables._columns import describe_numbers, nullable, read_numbers
from skmi.tables._completed import Patch
from skmi.tables._exports import check_missing_codes
from skmi.tables._frames import get_column, require_columns, rows_of, some
from skmi.tables._labels import Groups, factorize, read_ids, read_subject_ids
from skmi.tables._visits import check_wide_order, read_visits


@dataclass(frozen=True)
class Longitudinal:
    """Where each subject's visits are in a frame.

    Long data has one ``outcome`` column, and ``rows[i, t]`` is the row of subject i at visit t,
    or -1 if it is absent; subjects are in sorted order, so row order does not matter. Wide data
    has one ``outcome`` column per visit, and a subject per row.
    """

    frame: pd.DataFrame
    outcome: list[Hashable]
    rows: Ints
    visits: Groups
    subjects: Groups | None

    @property
    def is_long(self) -> bool:
        return self.subjects is not None

    def subject_names(self, which: Any) -> list[Any]:
        """Return the ids (row labels, if wide) of some subjects, given by mask or position."""
        names = self.frame.index if self.subjects is None else pd.Index(self.subjects.values)
        return names[which].tolist()

    def values(self) -> Floats:
        """Return the outcome, ``(subjects, visits)``."""
        columns = [_read_outcome(self.frame[name]) for name in self.outcome]
        for name, values in zip(self.outcome, columns):
            check_missing_codes(name, values)
        return self.spread(columns[0]) if self.is_long else np.array(columns).T

    def spread(self, by_row: Floats) -> Floats:
        """Lay out ``(..., rows)`` values as ``(..., subjects, visits)``; absent rows get NaN."""
        return np.where(self.rows < 0, np.nan, by_row[..., self.rows])

    def per_subject(self, name: Hashable, parameter: str, first: bool = False) -> pd.Series:
        """Return each subject's value of a column: the earliest one that is not missing.

        A column that varies within a subject is refused, or with ``first`` warned about.
        """
        series = get_column(self.frame, name, parameter)
        if not self.is_long:
            return series
        source, varies = self._earliest(series)
        if varies.any():
            message = (
                f"Column {name!r} ({parameter}) varies within subjects "
                f"{some(self.subject_names(varies))}."
            )
            if not first:
                raise ValueError(f"{message} Give each subject one value.")
            warn(f"{message} Each one's first value is used.")
        return series.iloc[source]

    def is_baseline(self, name: Hashable) -> bool:
        """Say whether no subject has two different values in a column."""
        return not self.is_long or not self._earliest(self.frame[name])[1].any()

    def subject_table(
        self, names: Sequence[Hashable], parameter: str, first: bool = False
    ) -> pd.DataFrame:
        """Return ``per_subject`` of some columns, under the label of each subject's first row."""
        columns = {name: self.per_subject(name, parameter, first).array for name in names}
        index = self.frame.index
        return pd.DataFrame(columns, index[self.first_rows] if self.is_long else index)

    @property
    def first_rows(self) -> Ints:
        return self.rows[np.arange(len(self.rows)), (self.rows >= 0).argmax(axis=1)]

    def _earliest(self, series: pd.Series) -> tuple[Ints, Bools]:
        """Find each subject's earliest row with a value, and whether its other values differ."""
        codes = np.where(self.rows < 0, -2, factorize(series)[0][self.rows])
        visit = np.minimum(codes, 0).argmax(axis=1)
        subject = np.arange(len(codes))
        varies = ((codes >= 0) & (codes != codes[subject, visit][:, None])).any(axis=1)
        return self.rows[subject, visit], varies

    def cells(self, to_fill: Bools) -> tuple[list[Patch], tuple[Ints, Ints]]:
        """Return the cells of a ``(subjects, visits)`` mask, and their subjects and visits."""
        visit, subject = np.nonzero(to_fill.T)
        columns = [describe_numbers(self.frame[name]) for name in self.outcome]
        if self.is_long:
            return [Patch(columns[0], self.rows[subject, visit])], (subject, visit)
        by_visit = np.split(subject, np.searchsorted(visit, np.arange(1, len(columns))))
        return [Patch(column, rows) for column, rows in zip(columns, by_visit)], (subject, visit)

    def with_missed_visits(self, y: Any, baseline: Sequence[Hashable] = ()) -> "Longitudinal":
        """Add the rows of missed visits after the existing ones.

        They copy the ``baseline`` columns and any other that is constant within every subject.
        A NumPy integer outcome becomes float, as it would have been read had the file held those
        rows: rounding its fills would make a CSV file's results differ from its SAS twin's.
        """
        subject, visit = np.nonzero(self.rows < 0)
        if not len(subject):
            return replace(self, frame=self._with_baseline(baseline))
        if y is not None:
            raise ValueError(
                f"Subjects {some(self.subject_names(np.unique(subject)))} lack rows for missed "
                "visits, and added rows would have no y. Use the wide form (one row per subject, "
                "with outcome listing the visit columns), or add the rows to both X and y."
            )
        added = {name: self._extended(name, subject, visit, baseline) for name in self.frame}
        index = _extended_index(self.frame.index, self.rows.max(axis=1)[subject])
        frame = pd.DataFrame(added).set_axis(index).set_axis(self.frame.columns, axis=1)
        rows = self.rows.copy()
        rows[subject, visit] = len(self.frame) + np.arange(len(subject))
        return replace(self, frame=frame, rows=rows).with_missed_visits(y, baseline)

    def _with_baseline(self, names: Sequence[Hashable]) -> pd.DataFrame:
        """Copy a subject's value to its rows that lack it, as those added by a merge do."""
        frame = self.frame
        for name in (name for name in names if self.is_long and name in frame.columns):
            blank = factorize(frame[name])[0][self.rows] < 0
            if blank.any() and (blank := blank & ~blank.all(axis=1, keepdims=True)).any():
                source = np.arange(len(frame))
                source[self.rows[blank]] = self._earliest(frame[name])[0][np.nonzero(blank)[0]]
                frame = frame.copy()
                frame.isetitem(frame.columns.get_loc(name), frame[name].array.take(source))
        return frame

    def _extended(
        self, name: Hashable, subject: Ints, visit: Ints, baseline: Sequence[Hashable]
    ) -> pd.Series:
        series = self.frame[name].reset_index(drop=True)
        if name == self.visits.name:
            return _with_visits(series, self.visits.values, self.rows, visit)
        if name not in self.outcome:
            source, varies = self._earliest(series)
            # With one row per subject, nothing shows that a column stays constant.
            repeated = series.count() > (series.iloc[source].count())
            if name in baseline or name == self._subject_column or (repeated and not varies.any()):
                return series.take(np.r_[: len(series), source[subject]]).reset_index(drop=True)
            series = series.astype(nullable(series.dtype))
        return series.reindex(pd.RangeIndex(len(series) + len(subject)))

    @property
    def _subject_column(self) -> Hashable:
        return None if self.subjects is None else self.subjects.name


def _read_outcome(series: pd.Series) -> Floats:
    try:
        return read_numbers(series)
    except TypeError as error:  # scikit-learn's checks look for this wording.
        raise TypeError(
            f"Column {series.name!r} has cells such as lists or dicts. Each cell of the X argument "
            "must be a single string or number, and a number in the outcome. Unpack them."
        ) from error


def _with_visits(series: pd.Series, values: list[Any], rows: Ints, visit: Ints) -> pd.Series:
    source = rows.max(axis=0)[visit]
    if np.all(source >= 0):
        return series.take(np.r_[: len(series), source]).reset_index(drop=True)
    # New subjects may all lack a visit that training had.
    values = [values[t] for t in visit]
    if isinstance(series.dtype, pd.CategoricalDtype):
        unknown = [v for v in dict.fromkeys(values) if v not in series.cat.categories]
        series = series.cat.add_categories(unknown)
    return pd.concat([series, pd.Series(values).astype(series.dtype)], ignore_index=True)


def _extended_index(index: pd.Index, same_subject: Ints) -> pd.Index:
    """Number added rows on from row numbers; otherwise they repeat a label of their subject's."""
    if index.nlevels == 1 and index.dtype.kind in "iu" and index.is_unique:
        stop = int(index.max()) + 1
        return index.append(pd.RangeIndex(stop, stop + len(same_subject), name=index.name))
    return index.append(index.take(same_subject))


def read_longitudinal(
    frame: pd.DataFrame, outcome: Any, subject: Any, visit: Any, visits: Sequence[Any] | None = None
) -> Longitudinal:
    """Read long data if ``visit`` is given, else wide. ``visits`` are those seen in training."""
    names = as_list(outcome)
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "outcome must name the outcome column (long data) or list each visit's column once, "
            f"in order (wide data); got {outcome!r}."
        )
    require_columns(frame, names, "outcome")
    if visit is None:
        return _read_wide(frame, names, subject)
    if subject is None or len(names) > 1 or subject == visit or names[0] in (subject, visit):
        raise ValueError(
            "For long data, outcome, subject and visit must name three different columns. For "
            "wide data, list the visit columns in outcome and leave visit unset."
        )
    subjects = read_subject_ids(get_column(frame, subject, "subject"))
    series = get_column(frame, visit, "visit")
    found = read_visits(series) if visits is None else read_ids(series, "visit", visits)
    return Longitudinal(frame, names, _locate(series, subjects, found), found, subjects)


def _read_wide(frame: pd.DataFrame, names: list[Hashable], subject: Any) -> Longitudinal:
    if subject is not None:
        series = get_column(frame, subject, "subject")
        if (repeated := series.duplicated(keep=False)).any():
            raise ValueError(
                f"Column {subject!r} repeats subjects {some(series[repeated].unique())} "
                f"({rows_of(series, repeated)}), but wide data has one row each. For long data, "
                "name the visit column with visit=."
            )
        read_subject_ids(series.dropna())
    check_wide_order(frame, names)
    rows = np.broadcast_to(np.arange(len(frame))[:, None], (len(frame), len(names)))
    return Longitudinal(frame, names, rows, Groups("outcome", np.arange(len(names)), names), None)


def _locate(series: pd.Series, subjects: Groups, visits: Groups) -> Ints:
    shape = len(subjects.values), len(visits.values)
    check_memory(
        20 * shape[0] * shape[1],
        f"{shape[0]:,} subjects by the {shape[1]:,} distinct values of column {visits.name!r}",
        "Use scheduled visits rather than exact times.",
    )
    rows = np.full(shape, -1)
    rows[subjects.codes, visits.codes] = np.arange(len(series))
    if (lost := rows[subjects.codes, visits.codes] != np.arange(len(series))).any():
        pairs = zip(subjects.codes[lost], visits.codes[lost])
        raise ValueError(
            f"Columns {subjects.name!r} and {visits.name!r} repeat "
            f"{some((subjects.values[i], visits.values[t]) for i, t in pairs)} "
            f"({rows_of(series, lost)}). Keep one row per subject and visit."
        )
    return rows
