"""The cumulative incidence of one cause among several."""

from typing import Any

from skmi.analysis._base import Fits
from skmi.analysis._group_curves import PointCurves
from skmi.models._kaplan_meier import ProductLimit
from skmi.tables._completed import Completed
from skmi.tables._survival import past_rounding


class CumulativeIncidence(PointCurves):
    """Aalen and Johansen's estimate of the risk of one cause by chosen times, as others compete.

    The estimates are pooled, and their intervals formed, on the scale ``log(-log(1 - F))``; all
    that is reported is a probability. ``curves`` gives the group and time of each term.

    Parameters
    ----------
    times : number or array-like
        The common grid; durations are in days. Past a group's last time, its curve stays level,
        with a warning.
    cause : value or list of values
        The value of the event column whose incidence is wanted. With one cause, leave it out.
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

    Attributes
    ----------
    terms_ : list of str
        One per group and time, group by group: ``F(2 | arm=1)``, or ``F(2)`` without ``by``.
    coef_ : ndarray of shape (n_terms,)
        The probabilities of having had the event.
    covariance_ : ndarray of shape (n_terms, n_terms)
        The infinitesimal jackknife, as in R's ``survfit``, with each row a subject.
    df_complete_ : float
        Infinite.
    n_remaining_ : ndarray of shape (n_terms,)
        How many of the group are still followed after that time.

    See Also
    --------
    FineGray : Models the incidence, and tests whether groups differ in it.
    KaplanMeier : Estimates survival free of any event.

    References
    ----------
    Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> from sksurv.datasets import load_bmt
    >>> from skmi.analysis import CumulativeIncidence
    >>> X, y = load_bmt()
    >>> relapse = CumulativeIncidence([6, 24], cause=2, censored=0).fit(X, y)
    >>> relapse.summary()[["estimate", "ci_low", "ci_high"]].round(2)
           estimate  ci_low  ci_high
    term
    F(6)       0.18    0.08     0.35
    F(24)      0.45    0.29     0.64
    """

    def __init__(
        self,
        times: Any,
        *,
        cause: Any = None,
        by: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        censored: Any = None,
    ) -> None:
        self.times = times
        self.cause = cause
        self.by = by
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored

    def _fit_tables(self, tables: Completed) -> Fits:
        grid, groups = self._read_points(tables)
        follow_up = tables.survival(self)
        sets = follow_up.risk_sets()
        wanted = sets.sort(follow_up.for_cause(self.cause).event)
        self._check_entries(follow_up, groups, grid)
        self._check_reach(follow_up, groups, grid.max())
        codes, reach = sets.sort(groups.codes), past_rounding(grid, sets.time)
        each = (ProductLimit(sets, codes == code) for code in range(len(groups.values)))
        curves = [(*curve.incidence(wanted, reach), curve.remaining(reach)) for curve in each]
        return self._join(curves, grid, groups, tables, incidence=True)
