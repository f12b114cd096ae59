"""Make each replicate's data: simulate or sample it, then delete from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import check_count
from skmi._random import derive_seed
from skmi._typing import Ints
from skmi.evaluation._patterns import find_missing
from skmi.tables._frames import get_column, read_frame
from skmi.tables._labels import read_subject_ids
from skmi.tables._subjects import RowsBySubject


@dataclass(frozen=True)
class Replicate:
    """One simulated data set, as every method sees it. Methods must not change it.

    Parameters
    ----------
    X : DataFrame or ndarray
        The incomplete table.
    y : array-like, optional
        Its outcome, unless that is in ``X``.
    complete_X : DataFrame or ndarray, optional
        The table before deletion. Bayesian coverage needs it.
    complete_y : array-like, optional
        The outcome before deletion or censoring; by default ``y``.
    random_state : int, optional
        A seed for methods that need one. ``evaluate`` sets it.

    See Also
    --------
    evaluate : Hands each replicate to the methods.

    References
    ----------
    Morris TP, White IR, Crowther MJ (2019). Using simulation studies to evaluate statistical
    methods. Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    >>> import numpy as np
    >>> from skmi.evaluation import Replicate
    >>> X, y = Replicate(np.array([[1.0], [np.nan]]), np.array([5, 6])).complete_cases()
    >>> X.tolist(), y.tolist()
    ([[1.0]], [5])
    """

    X: Any
    y: Any = None
    complete_X: Any = None
    complete_y: Any = None
    random_state: int | None = None

    def __post_init__(self) -> None:
        if self.complete_y is None:
            object.__setattr__(self, "complete_y", self.y)

    def complete_cases(self) -> tuple[Any, Any]:
        """Keep the rows of ``X`` that have no missing cell.

        Returns
        -------
        X, y
        """
        frame = read_frame(self.X)[0]
        rows = np.flatnonzero(~find_missing(frame, frame.columns).any(axis=1))
        return _take(self.X, rows), _take(self.y, rows)


@dataclass(frozen=True)
class Source:
    """Gives replicate r the same data whichever worker asks."""

    make: Callable[[np.random.Generator], Any]
    ampute: Callable[[Any, np.random.Generator], Any] | None
    seed: int

    def replicate(self, r: int) -> Replicate:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(r, 0)))
        made = self.make(rng)
        if not isinstance(made, Replicate):
            made = Replicate(*made) if isinstance(made, tuple) else Replicate(made)
        if self.ampute is not None:
            complete = made.X if made.complete_X is None else made.complete_X
            made = replace(made, X=self.ampute(made.X, rng), complete_X=complete)
        # 32 bits, which any scikit-learn estimator takes.
        return replace(made, random_state=derive_seed(self.seed, r, 1) % 2**32)


class Population:
    """A table, given whole or sampled with replacement, by row or by subject."""

    def __init__(self, X: Any, y: Any, size: int | None, subject: Any) -> None:
        self._X, self._y, self._size, self._subject = X, y, size, subject
        self._frame, self._container = read_frame(X)
        if size is not None:
            check_count("sample_size", size)
        codes: Ints = np.arange(len(self._frame))
        if subject is not None:
            codes = read_subject_ids(get_column(self._frame, subject, "subject"), "subject").codes
        self._rows = RowsBySubject(codes)

    def __call__(self, rng: np.random.Generator) -> Replicate:
        if self._size is None:
            return Replicate(self._X, self._y)
        taken = rng.integers(len(self._rows.sizes), size=self._size)
        rows, ids = self._rows.take(taken)
        frame = self._frame.take(rows).reset_index(drop=True)
        if self._subject is not None:
            frame[self._subject] = ids  # A subject taken twice is two subjects.
        y = _take(self._y, rows)
        if isinstance(y, pd.Series | pd.DataFrame):
            y = y.reset_index(drop=True)
        container = self._container
        if container.kind == "polars":
            types = {name: t for name, t in container.types.items() if name != self._subject}
            container = replace(container, types=types)
        return Replicate(container.wrap(frame), y)


def _take(table: Any, rows: Ints) -> Any:
    if table is None:
        return None
    if isinstance(table, pd.Series | pd.DataFrame):
        return table.take(rows)
    return (np.asarray(table) if isinstance(table, list) else table)[rows]
