"""Resample a table's subjects, whether each is one row or several."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmi._typing import Floats, Ints
from skmi.tables._completed import Completed
from skmi.tables._frames import get_column, some
from skmi.tables._labels import factorize, read_groups, read_subject_ids
from skmi.tables._survival import outcome_frame


@dataclass(frozen=True)
class SamplingUnits:
    """Each row's subject, and each subject's stratum. Their numbering ignores the row order."""

    column: Hashable
    codes: Ints
    strata: Ints
    names: list[Any]
    # Id columns within the units that are resampled, as patients are within sites.
    nested: Sequence[Hashable] = ()

    @classmethod
    def read(
        cls,
        tables: Completed,
        subject: Hashable,
        strata: Sequence[Hashable],
        nested: Sequence[Hashable] = (),
    ) -> "SamplingUnits":
        """With no ``subject`` column, each row is a subject."""
        frame = tables.frame
        codes: Ints
        if subject is None:
            order = _order_by_content(tables)
            codes, names = np.argsort(order), frame.index[order].tolist()
        else:
            ids = read_subject_ids(get_column(frame, subject, "subject"))
            codes, names = ids.codes, ids.values
        found = np.zeros(len(names), dtype=np.intp)
        for name in strata:
            levels = _by_subject(get_column(frame, name, "strata"), codes, names)
            found = found * (levels.max() + 1) + levels
        return cls(subject, codes, pd.factorize(found)[0], names, nested)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _rows(self) -> "RowsBySubject":
        return RowsBySubject(self.codes)

    def rows(self, counts: Floats) -> tuple[Ints, Ints]:
        """Return the rows that ``resample`` takes, and the new id of each."""
        return self._rows.take(np.repeat(np.arange(len(self)), counts.astype(np.intp)))

    def resample(self, tables: Completed, counts: Floats) -> Completed:
        """Take each subject as often as counted. If any repeats, the ids are numbered anew."""
        rows, ids = self.rows(counts)
        sample = tables.take(rows)
        frame = sample.frame.reset_index(drop=True)
        if self.column is not None and counts.max() > 1:
            frame[self.column] = ids
            for name in self.nested:
                within = factorize(frame[name])[0]
                frame[name] = np.unique(ids * (within.max() + 1) + within, return_inverse=True)[1]
        labelled = isinstance(sample.y, pd.Series | pd.DataFrame)
        y = sample.y.reset_index(drop=True) if labelled else sample.y
        return replace(sample, frame=frame, y=y)


class RowsBySubject:
    """Sorts the rows by subject once, for any number of samples."""

    def __init__(self, codes: Ints) -> None:
        self.sizes = np.bincount(codes)
        self._order = np.argsort(codes, kind="stable")

    def take(self, taken: Ints) -> tuple[Ints, Ints]:
        """Return the rows of the subjects ``taken``, with repeats, and each one's place in that."""
        sizes = self.sizes[taken]
        place = np.repeat(np.arange(len(taken)), sizes)
        offsets = np.cumsum(self.sizes)[taken] - np.cumsum(sizes)
        return self._order[offsets[place] + np.arange(len(place))], place


def content_digests(content: Floats) -> Ints:
    """Hash each row by its numbers, and identical rows also by how many came before."""
    digests = pd.util.hash_pandas_object(pd.DataFrame(content + 0.0), index=False)
    repeats = pd.concat([digests, digests.groupby(digests).cumcount()], axis=1)
    return pd.util.hash_pandas_object(repeats, index=False).to_numpy()


def _order_by_content(tables: Completed) -> Ints:
    """Sort the rows by their values alone; pandas' text for a value differs between versions."""
    parts = [tables.frame] if tables.y is None else [tables.frame, outcome_frame(tables.y)]
    return np.lexsort([_ranks(series) for part in parts for _, series in part.items()])


def _ranks(series: pd.Series) -> Ints:
    try:
        return factorize(series)[0]
    except TypeError:  # Lists or dicts in cells.
        return factorize(series.map(repr))[0]


def _by_subject(series: pd.Series, subjects: Ints, names: list[Any]) -> Ints:
    """Code a column that is constant within subjects; some of a subject's rows may be blank."""
    codes, levels = factorize(series)[0], np.full(len(names), -1)
    np.maximum.at(levels, subjects, codes)
    read_groups(series[(codes >= 0) | (levels[subjects] < 0)], "arm or strata")
    if (varies := (codes >= 0) & (codes != levels[subjects])).any():
        raise ValueError(
            f"Column {series.name!r} (arm or strata) varies within subjects "
            f"{some(names[i] for i in np.unique(subjects[varies]))}. Give each subject one value."
        )
    return levels
