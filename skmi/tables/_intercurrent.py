"""A table of intercurrent events: a row for each affected subject, as R's rbmi takes it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skmi.tables import _polars
from skmi.tables._frames import read_frame, some
from skmi.tables._labels import Groups, factorize, label

# By the label of a subject's id: its first affected visit's position, and its strategy. That is
# "" if blank, and None if the table has no such column.
Events = dict[str, tuple[int, str | None]]


def read_events(table: Any, ids: pd.Series, visit: Hashable, visits: Groups) -> Events:
    """Check the table against a trial's ``ids`` and ``visits``; ``visit`` is its visit column."""
    frame = _as_frame(table)
    if absent := [name for name in (ids.name, visit) if name not in frame.columns]:
        raise ValueError(
            f"intercurrent lacks the columns {some(absent)}. It needs {ids.name!r}, {visit!r} (the "
            f"first affected visit) and 'strategy', and has {some(frame.columns, 20)}."
        )
    subjects, first = _texts(frame[ids.name]), _texts(frame[visit])
    _check_subjects(frame[ids.name], subjects, ids)
    column = next((c for c in frame.columns if str(c).casefold() == "strategy"), None)
    stated = [None] * len(frame) if column is None else [s.strip() for s in _texts(frame[column])]
    # A row with neither a visit nor an assumption, as a merge leaves one, records no event.
    listed = np.array(
        [bool(t) or s is None or s.casefold() not in ("", "mar") for t, s in zip(first, stated)],
        dtype=bool,
    )
    positions = pd.Index(visits.labels).get_indexer(first)
    if (unknown := listed & (positions < 0)).any():
        raise ValueError(
            f"intercurrent gives the visits {some(frame[visit][unknown].unique())} for subjects "
            f"{some(frame[ids.name][unknown])}. Give each one's first affected visit, from "
            f"{some(visits.values, 20)}, and leave out events after the last."
        )
    return {subjects[i]: (int(positions[i]), stated[i]) for i in np.flatnonzero(listed)}


def events_by_subject(events: Events, ids: Any) -> list[tuple[int, str | None] | None]:
    """Return the event of each of these subjects, or None."""
    return [events.get(label(value)) for value in ids]


def renumbered_events(table: Any, before: pd.Series, after: pd.Series) -> pd.DataFrame:
    """Follow a sample of subjects, whose rows had the ids ``before`` and now have ``after``."""
    frame, first = _as_frame(table), ~after.duplicated().to_numpy()
    rows = pd.Index(_texts(frame[before.name])).get_indexer(_texts(before[first]))
    sample = frame.take(rows[rows >= 0]).reset_index(drop=True)
    sample[before.name] = after[first].array[rows >= 0]
    return sample


def _as_frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) and not _polars.is_frame(table):
        raise TypeError(
            "intercurrent must be a DataFrame with a row for each affected subject; got "
            f"{type(table).__name__}."
        )
    return read_frame(table)[0] if len(table) else pd.DataFrame(columns=list(table.columns))


def _texts(series: pd.Series) -> list[str]:
    codes, values = factorize(series)
    texts = [*map(label, values), ""]
    return [texts[code] for code in codes]


def _check_subjects(listed: pd.Series, texts: list[str], ids: pd.Series) -> None:
    known, index = [label(value) for value in factorize(ids)[1]], pd.Index(texts)
    if (unknown := ~index.isin(known)).any():
        raise ValueError(
            f"intercurrent lists subjects {some(listed[unknown].unique())}, who are not in column "
            f"{ids.name!r} of X. Spell the ids alike in both, or drop those rows."
        )
    if index.has_duplicates:
        repeated = listed[index.duplicated()].unique()
        raise ValueError(
            f"intercurrent has several rows for subjects {some(repeated)}. Keep one row for each: "
            "the first visit that an event affects."
        )
