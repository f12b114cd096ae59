"""The Kaplan-Meier analysis."""

from typing import Any

from skmi.analysis._base import Fits
from skmi.analysis._group_curves import PointCurves
from skmi.models._kaplan_meier import ProductLimit
from skmi.tables._completed import Completed
from skmi.tables._survival import past_rounding


class KaplanMeier(PointCurves):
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
    entry : column name, optional
        A column of ``X``: each row is at risk for ``entry < t <= time``. The curve is then that of
        subjects who were free of the event at the first entry.
    censored : value or list of values, optional
        The values of the event column that mean censored; each other value is a cause. By
        default, the column must be boolean or 0/1.
    cause : list of values, optional
        Where there are several causes, all of them, for survival free of any event. Fewer are
        refused: use ``CumulativeIncidence``.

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
    RestrictedMean : Gives the area under each curve.
    CumulativeIncidence : Takes its place where causes compete.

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

    def __init__(
        self,
        times: Any,
        by: Any = None,
        time: Any = None,
        event: Any = None,
        *,
        entry: Any = None,
        censored: Any = None,
        cause: Any = None,
    ) -> None:
        self.times = times
        self.by = by
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.cause = cause

    def _fit_tables(self, tables: Completed) -> Fits:
        grid, groups = self._read_points(tables)
        follow_up = self._any_event(tables.survival(self))
        self._check_entries(follow_up, groups, grid)
        sets = follow_up.risk_sets()
        codes, reach = sets.sort(groups.codes), past_rounding(grid, sets.time)
        each = (ProductLimit(sets, codes == code) for code in range(len(groups.values)))
        curves = [(*curve.survival(reach), curve.remaining(reach)) for curve in each]
        return self._join(curves, grid, groups, tables)
