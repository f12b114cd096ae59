"""A longitudinal trial by subject: arms, baseline covariates and outcomes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints
from skmi.tables._columns import describe_numbers, read_numbers
from skmi.tables._completed import Completed
from skmi.tables._exports import check_missing_codes
from skmi.tables._frames import get_column, rows_of, some
from skmi.tables._labels import Groups, factorize, label, lookalikes, read_groups
from skmi.tables._longitudinal import Longitudinal
from skmi.tables._subjects import content_digests


def check_roles(frame: pd.DataFrame, **roles: Any) -> None:
    """Refuse a column with two roles, and an outcome that is not a number."""
    seen: dict[Hashable, str] = {}
    for role, names in roles.items():
        for name in as_list(names):
            series = get_column(frame, name, role)
            if seen.setdefault(name, role) != role:
                raise ValueError(
                    f"Column {name!r} is named in both {seen[name]} and {role}. Give it one role."
                )
            if role == "outcome" and (form := describe_numbers(series).form) in ("flag", "date"):
                raise ValueError(
                    f"Column {name!r} (outcome) holds {form}s, and the model is for a continuous "
                    "outcome. Convert it to numbers if a normal model suits it."
                )


def read_arms(layout: Longitudinal, arm: Hashable, known: Sequence[Any] | None = None) -> Groups:
    """Return each subject's arm."""
    series = get_column(layout.frame, arm, "arm")
    # A misspelling is reported as such, before it can look like a change of arm.
    codes, values = factorize(series)
    if lookalikes(values):
        read_groups(series[codes >= 0], "arm")
    return read_groups(layout.per_subject(arm, "arm"), "arm", known)


def visit_times(visits: Groups) -> Floats:
    """Return the numbers that the visits are or, if they are not all numbers, their positions."""
    times = pd.to_numeric(pd.Series(visits.labels), errors="coerce").to_numpy(dtype=float)
    return times if np.isfinite(times).all() else np.arange(len(times), dtype=float)


def baseline_table(tables: Completed, layout: Longitudinal, names: Sequence[Hashable]) -> Completed:
    """Return some columns with each subject's first value, under the label of its first row."""
    frame, first = layout.subject_table(names, "covariates", first=True), layout.first_rows
    patches = {n: p.take(first, len(tables.frame)) for n, p in tables.patches.items() if n in names}
    return Completed(frame, tables.container, None, tables.m, patches)


def incomplete_rows(frame: pd.DataFrame) -> dict[Hashable, Bools]:
    """Return the missing rows of each column that has some; blank text is missing."""
    missing = {name: factorize(frame[name])[0] < 0 for name in frame.columns}
    return {name: rows for name, rows in missing.items() if rows.any()}


def ordered_by_content(baseline: pd.DataFrame, values: Floats) -> list[Hashable]:
    """Order covariates by their ranks against the outcome's, whatever their names or units."""
    ranks = np.unique(np.nan_to_num(values, nan=np.inf), axis=0, return_inverse=True)[1].ravel()
    return sorted(baseline, key=lambda name: (factorize(baseline[name])[0] @ ranks, str(name)))


def stacked_outcome(tables: Completed, layout: Longitudinal) -> Floats:
    """Return the outcome of every table, ``(m, subjects, visits)``; m is 1 if they all agree."""
    columns = [tables.numbers(name, "outcome") for name in layout.outcome]
    for name, values in zip(layout.outcome, columns):
        check_missing_codes(name, values[0])
    if layout.is_long:
        return layout.spread(columns[0])
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def subject_choices(
    layout: Longitudinal,
    name: Hashable,
    parameter: str,
    options: dict[str, int],
    fold: bool = False,
) -> Ints:
    """Code each subject's value of a column by its label in ``options``; missing gets -1."""
    series = layout.per_subject(name, parameter)
    codes, values = factorize(series)
    texts = [label(v).strip().casefold() if fold else label(v) for v in values]
    codes = np.array([*(options.get(text, -2) for text in texts), -1])[codes]
    if (unknown := codes == -2).any():
        raise ValueError(
            f"Column {name!r} ({parameter}) holds {some(series[unknown].unique())} "
            f"({rows_of(series, unknown)}). Each value must be one of {some(options, 20)}."
        )
    return codes


def numbers_by_visit(layout: Longitudinal, name: Hashable, parameter: str) -> Floats:
    """Return a column as ``(subjects, visits)``; if by subject, it serves every visit."""
    values = layout.spread(read_numbers(get_column(layout.frame, name, parameter)))
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    return values if (low < high).any() else np.broadcast_to(low[:, None], values.shape)


def subject_digests(layout: Longitudinal, subject: Hashable, content: Floats) -> Ints:
    """Hash each subject's id or, without ids, its ``(subjects, k)`` content and repeat number."""
    if subject is None:
        return content_digests(content)
    ids = layout.frame[subject] if layout.subjects is None else layout.subjects.values
    return pd.util.hash_array(np.array([label(v) for v in ids], dtype=object), categorize=False)


def with_float_outcome(tables: Completed, outcome: Any) -> Completed:
    """Widen the outcome to float64, so that nothing filled into it is rounded."""
    frame = tables.frame.copy()
    for name in as_list(outcome):
        series = get_column(frame, name, "outcome")
        if describe_numbers(series).form == "number":
            frame[name] = read_numbers(series)
    return replace(tables, frame=frame)
