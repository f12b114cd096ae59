"""``DropoutAmputer``."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list, check_number, check_option
from skmi._typing import Bools, Ints
from skmi.evaluation._deletion import BaseAmputer, require_complete
from skmi.evaluation._patterns import choose_columns
from skmi.tables._grouping import read_strata
from skmi.tables._longitudinal import read_longitudinal


class DropoutAmputer(BaseAmputer):
    """Make subjects of a wide table drop out, as in Schenkenberg van Mierop's thesis.

    A dropout misses every visit from some visit on. The first visit is always kept.

    Parameters
    ----------
    mechanism : {"mcar", "mar", "mnar"}, default="mcar"
        - "mcar": each subject drops out with ``probability``, from a random visit.
        - "mar": at each visit, the two highest values of the complete table each lose all later
          visits with ``probability``. Ties are broken at random.
        - "mnar": as "mcar", but the chance falls evenly with the rank at the last visit, from
          ``probability`` for the lowest value to zero for the highest.
    probability : float, default=0.25
        See ``mechanism``.
    columns : list of column names, optional
        The visits in order; by default, every column but ``by``.
    by : column name or list of them, optional
        Rank within these groups, such as arms or stacked replicates.

    See Also
    --------
    Amputer : Deletes single cells.
    distances : Measures how far fills lie from the deleted values.

    References
    ----------
    Schenkenberg van Mierop M (2015). Development and testing of a computer program for imputation
    in longitudinal clinical trials. Bachelor thesis 2015:3, Department of Statistics.

    Examples
    --------
    >>> import numpy as np
    >>> from skmi.evaluation import DropoutAmputer
    >>> DropoutAmputer("mar", probability=1).ampute(np.array([[1, 4], [2, 5], [3, 6]]))
    array([[ 1.,  4.],
           [ 2., nan],
           [ 3., nan]])
    """

    def __init__(
        self,
        mechanism: str = "mcar",
        *,
        probability: float = 0.25,
        columns: Any = None,
        by: Any = None,
    ) -> None:
        self.mechanism = mechanism
        self.probability = probability
        self.columns = columns
        self.by = by

    def _choose(
        self, frame: pd.DataFrame, rng: np.random.Generator
    ) -> tuple[list[Hashable], Bools]:
        check_option("mechanism", self.mechanism, ("mcar", "mar", "mnar"))
        check_number("probability", self.probability, 0, 1)
        names = choose_columns(frame, self.columns, "columns", as_list(self.by))
        if len(names) < 2:
            raise ValueError(f"Dropout needs wide data with at least two visits; got {names}.")
        require_complete(frame, names, "columns")
        values = pd.DataFrame(read_longitudinal(frame, names, None, None).values())
        groups = read_strata(frame, as_list(self.by), "by")
        kept = (self._after_leading if self.mechanism == "mar" else self._at_random)(
            values, groups, rng
        )
        return names, np.arange(len(names)) >= kept[:, None]

    def _at_random(self, values: pd.DataFrame, groups: Ints, rng: np.random.Generator) -> Ints:
        """Return how many visits each subject keeps."""
        n, visits = values.shape
        risk = np.full(n, float(self.probability))
        if self.mechanism == "mnar":
            above = values[visits - 1].groupby(groups).rank(ascending=False).to_numpy() - 1
            risk *= above / np.maximum(np.bincount(groups)[groups] - 1, 1)
        return np.where(rng.random(n) < risk, rng.integers(1, visits, n), visits)

    def _after_leading(self, values: pd.DataFrame, groups: Ints, rng: np.random.Generator) -> Ints:
        order = rng.permutation(len(values))
        ranks = values.take(order).groupby(groups[order]).rank("first", ascending=False)
        leaves = (ranks.sort_index().to_numpy() <= 2) & (
            rng.random(values.shape) < self.probability
        )
        leaves[:, -1] = True
        return leaves.argmax(axis=1) + 1
