"""``Amputer``."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list, check_number, check_option
from skmi._typing import Bools, Floats
from skmi.evaluation._deletion import BaseAmputer, at_rate, require_complete
from skmi.evaluation._patterns import choose_columns
from skmi.models._linalg import standardized
from skmi.tables._columns import describe


class Amputer(BaseAmputer):
    """Delete cells completely at random, at random, or not at random.

    Each cell is deleted independently, with log odds ``a + strength * z``. The intercept ``a`` is
    solved for on the table at hand, so that each column loses ``rate`` on average.

    Parameters
    ----------
    mechanism : {"mcar", "mar", "mnar"}, default="mcar"
        ``z`` is zero; the standardised sum of the standardised ``given`` columns; or the cell's
        own standardised value. A category counts as the position of its level.
    rate : float, default=0.2
        The expected share of each column's cells that is deleted.
    columns : column name or list of them, optional
        Where to delete; by default, every column but ``given``.
    given : column name or list of them, optional
        For "mar", the complete columns on which deletion depends.
    strength : float, default=1
        The log odds ratio per standard deviation. If positive, high values raise the risk.

    See Also
    --------
    PatternAmputer : Copies the patterns of a real table.
    DropoutAmputer : Deletes all later visits.

    References
    ----------
    Rubin DB (1976). Inference and missing data. Biometrika 63, 581-592.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.evaluation import Amputer
    >>> X, _ = load_whas500()
    >>> gaps = Amputer("mar", rate=0.3, columns="bmi", given="age").ampute(X, random_state=0)
    >>> bool(X["age"][gaps["bmi"].isna()].mean() > X["age"].mean() + 5)
    True
    """

    def __init__(
        self,
        mechanism: str = "mcar",
        *,
        rate: float = 0.2,
        columns: Any = None,
        given: Any = None,
        strength: float = 1.0,
    ) -> None:
        self.mechanism = mechanism
        self.rate = rate
        self.columns = columns
        self.given = given
        self.strength = strength

    def _choose(
        self, frame: pd.DataFrame, rng: np.random.Generator
    ) -> tuple[list[Hashable], Bools]:
        check_option("mechanism", self.mechanism, ("mcar", "mar", "mnar"))
        check_number("rate", self.rate, 0, 1)
        check_number("strength", self.strength)
        if (self.given is None) == (self.mechanism == "mar"):
            raise ValueError(
                "given names the columns on which deletion depends. Set it with mechanism='mar', "
                "and only then."
            )
        names = choose_columns(frame, self.columns, "columns", as_list(self.given))
        return names, rng.random((len(frame), len(names))) < self._risk(frame, names)

    def _risk(self, frame: pd.DataFrame, names: list[Hashable]) -> Any:
        if self.mechanism == "mcar":
            return self.rate
        if self.mechanism == "mnar":
            scores = _read_scores(frame, names, "columns")
        else:
            given = _read_scores(frame, choose_columns(frame, self.given, "given"), "given")
            scores = standardized(given.sum(axis=0, keepdims=True))
        return np.column_stack([at_rate(self.strength * z, self.rate) for z in scores])


def _read_scores(frame: pd.DataFrame, names: list[Hashable], parameter: str) -> Floats:
    require_complete(frame, names, parameter)
    columns = [describe(frame[name]) for name in names]
    for column in columns:
        if column.form == "text":
            raise ValueError(
                f"Column {column.name!r} looks like free text or ids, so deletion cannot depend "
                f"on it. Leave it out of {parameter}."
            )
    return standardized(np.array([column.encode(frame[column.name]) for column in columns]))
