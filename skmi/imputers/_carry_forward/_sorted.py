"""One visit's values, sorted within groups, with no loop over the groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._stored import stored
from skmi._typing import Floats, Ints


@stored("sorted values")
@dataclass(frozen=True)
class SortedValues:
    """Group g holds positions ``bounds[g]`` up to ``bounds[g + 1]``."""

    keys: Any
    bounds: Ints

    @classmethod
    def of(cls, values: Floats, groups: Ints, n_groups: int) -> "SortedValues":
        """Sort the values that are not missing."""
        known = ~np.isnan(values)
        if n_groups == 1:
            return cls(np.sort(values[known]), np.array([0, np.count_nonzero(known)]))
        groups = groups[known]
        bounds = np.r_[0, np.bincount(groups, minlength=n_groups).cumsum()]
        return cls(np.sort(_keys(values[known], groups)), bounds)

    @property
    def values(self) -> Floats:
        return self.keys.imag if self._is_grouped else self.keys

    @property
    def groups(self) -> Ints:
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def extremes(self) -> tuple[Floats, Floats]:
        return self.values[self.bounds[:-1]], self.values[self.bounds[1:] - 1]

    def count_below(self, values: Floats, groups: Ints) -> Ints:
        keys = _keys(values, groups) if self._is_grouped else values
        return np.searchsorted(self.keys, keys) - self.bounds[groups]

    @property
    def _is_grouped(self) -> bool:
        return len(self.bounds) > 2


def _keys(values: Floats, groups: Ints) -> Any:
    """NumPy orders complex numbers by real part and then imaginary: an exact two-column key."""
    return groups + 1j * values
