"""The Kaplan-Meier analysis."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list
from skmi._typing import Floats
from skmi.analysis._base import Fits, SurvivalAnalysis
from skmi.models._kaplan_meier import kaplan_meier
from skmi.pooling._estimates import Estimates
from skmi.pooling._survival_scale import CurvePoints
from skmi.tables._completed import Completed
from skmi.tables._frames import some
from skmi.tables._labels import Groups, label
from skmi.tables._survival import past_rounding, read_times


class KaplanMeier(SurvivalAnalysis):
    """Kaplan-Meier estimates at chosen times, with Greenwood's covariance.

    They are pooled, and their intervals formed, on the scale ``log(-log S)``; all that is reported
    is on the survival scale. ``curves`` gives the group and time of each term.

    Parameters
    ----------
    times : number or array-like
        The common grid; durations are in days. Past a group's last time, its curve stays level.
    by : column name, optional
        One curve for each of its values.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``.

    Attributes
    ----------
    terms_ : list of str
        One per group and time, group by group: ``S(2 | arm=1)``, or ``S(2)`` without ``by``.
    coef_ : ndarray of shape (n_terms,)
        Survival probabilities.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Greenwood's covariance, which is zero where survival is 0 or 1.
    df_complete_ : float
        Infinite.
    n_remaining_ : ndarray of shape (n_terms,)
        How many of the group are still followed after that time.

    See Also
    --------
    LogRank : Tests whether the curves differ.

    References
    ----------
    Kaplan EL, Meier P (1958). Nonparametric estimation from incomplete observations. Journal of the
    American Statistical Association 53, 457-481.

    Examples
    --------
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> from skmi.analysis import KaplanMeier
    >>> X, y = load_veterans_lung_cancer()
    >>> KaplanMeier([30, 180]).fit(X, y).summary()[["estimate", "ci_low", "ci_high"]].round(2)
            estimate  ci_low  ci_high
    term
    S(30)       0.70    0.62     0.77
    S(180)      0.22    0.15     0.30
    """

    _points: CurvePoints

    def __init__(self, times: Any, by: Any = None, time: Any = None, event: Any = None) -> None:
        self.times = times
        self.by = by
        self.time = time
        self.event = event

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate this one fit by group and time, as ``PooledResult.curves`` does.

        Parameters
        ----------
        level : float, default=0.95
            The pointwise intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        return self._result().curves(level)

    def _fit_tables(self, tables: Completed) -> Fits:
        grid, groups = self._read_grid(), self._read_groups(tables)
        size = len(grid) * len(groups.values)
        check_memory(
            4 * tables.m * size**2, f"The covariance of {size:,} terms", "Use fewer times."
        )
        sets = tables.survival(self).risk_sets()
        codes, reach = sets.sort(groups.codes), past_rounding(grid, sets.time)
        curves = [kaplan_meier(sets, codes == code, reach) for code in range(len(groups.values))]
        survival, greenwood, remaining = (np.concatenate(part, axis=1) for part in zip(*curves))
        covariance = _covariance(survival, greenwood, len(grid))
        points = CurvePoints(
            tuple(value for value in groups.values for _ in grid),
            tuple(grid.tolist()) * len(groups.values),
        )
        return Fits(
            Estimates(self._terms(points, tables), survival, covariance, np.inf, points),
            lambda k: {"_points": points, "n_remaining_": remaining[k].astype(int)},
        )

    def _read_grid(self) -> Floats:
        if not (times := as_list(self.times)):
            raise ValueError("times is empty. Give the times at which to estimate survival.")
        grid = read_times(pd.Series(times, name="times"), "times")
        if (repeated := pd.Index(grid).duplicated()).any():
            raise ValueError(f"times repeats {some(grid[repeated])}. Give each time once.")
        return grid

    def _read_groups(self, tables: Completed) -> Groups:
        if self.by is None:
            return Groups(None, np.zeros((1, len(tables.frame)), dtype=np.intp), [None])
        groups = tables.groups(self.by, "by")
        for code, value in enumerate(groups.values):
            if not (groups.codes == code).any(axis=1).all():
                raise ValueError(
                    f"Group {value!r} of column {self.by!r} is empty in some imputations, so its "
                    "curve cannot be pooled. Merge it with another."
                )
        return groups

    def _terms(self, points: CurvePoints, tables: Completed) -> list[str]:
        if self.by is None:
            return [f"S({time:.12g})" for time in points.times]
        name = tables.container.term(self.by)
        return [f"S({t:.12g} | {name}={label(g)})" for g, t in zip(points.groups, points.times)]

    def _estimates(self) -> Estimates:
        return replace(super()._estimates(), points=self._points)


def _covariance(survival: Floats, greenwood: Floats, n_times: int) -> Floats:
    """Two points of one curve share Greenwood's sum up to the earlier, which is the smaller."""
    group = np.arange(survival.shape[1]) // n_times
    shared = np.minimum(greenwood[:, :, None], greenwood[:, None, :]) * (group[:, None] == group)
    return shared * survival[:, :, None] * survival[:, None, :]
