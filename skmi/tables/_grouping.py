"""Groups formed by the combinations of some columns' values: arms, strata and centres."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._stored import stored
from skmi._typing import Ints
from skmi.tables._completed import Completed
from skmi.tables._frames import get_column, some
from skmi.tables._labels import combine, read_groups


@stored("grouping")
@dataclass(frozen=True)
class Grouping:
    """Each column's values in training, and the sorted keys of the combinations that occurred.

    With no columns, all rows are one group.
    """

    parameter: str
    levels: dict[Hashable, list[Any]]
    keys: Ints

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, names: Sequence[Hashable], parameter: str
    ) -> tuple["Grouping", Ints]:
        """Also return each training row's group."""
        columns = {n: read_groups(get_column(frame, n, parameter), parameter) for n in names}
        each = combine(list(columns.values())) if names else np.zeros(len(frame), dtype=np.intp)
        keys, codes = np.unique(each, return_inverse=True)
        return cls(parameter, {name: own.values for name, own in columns.items()}, keys), codes

    def __len__(self) -> int:
        return len(self.keys)

    def codes(self, frame: pd.DataFrame) -> Ints:
        """Number each row's group, and refuse one that training did not have."""
        if not self.levels:
            return np.zeros(len(frame), dtype=np.intp)
        columns = [
            read_groups(get_column(frame, name, self.parameter), self.parameter, known)
            for name, known in self.levels.items()
        ]
        codes = pd.Index(self.keys).get_indexer(combine(columns))
        if (unseen := codes < 0).any():
            raise ValueError(
                f"Rows {some(frame.index[unseen])} have a combination of {some(self.levels)} "
                f"({self.parameter}) that no training row had, so nothing was learned about "
                "them. Merge rare groups."
            )
        return codes

    def codes_in(self, tables: Completed, k: int) -> Ints:
        """The same for completed table k, which is built only if one of the columns was filled."""
        filled = not tables.patches.keys().isdisjoint(self.levels)
        return self.codes(tables.pandas_table(k) if filled else tables.frame)

    def describe(self, group: int) -> str:
        codes = np.unravel_index(self.keys[group], [len(known) for known in self.levels.values()])
        pairs = zip(self.levels.items(), codes)
        return " and ".join(f"{name!r} is {known[code]!r}" for (name, known), code in pairs)


def read_strata(frame: pd.DataFrame, names: Sequence[Hashable], parameter: str) -> Ints:
    return Grouping.learn(frame, names, parameter)[1]
