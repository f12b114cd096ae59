"""The restricted mean survival time."""

from typing import Any

import numpy as np

from skmi.analysis._base import Fits
from skmi.analysis._curves import read_horizon
from skmi.analysis._group_curves import GroupCurves
from skmi.models._kaplan_meier import ProductLimit
from skmi.pooling._estimates import Estimates
from skmi.tables._completed import Completed


class RestrictedMean(GroupCurves):
    """The mean time free of the event up to a horizon: the area under a Kaplan-Meier curve.

    A difference in it compares groups without assuming proportional hazards. The means are close
    to normal, so they and their differences are pooled as they are, in the unit of time.

    Parameters
    ----------
    horizon : number or timedelta
        Where the area ends; it starts at zero. Past a group's last time, its curve stays level,
        with a warning.
    by : column name, optional
        One mean for each of its values, and each one's difference from the reference.
    reference : value of ``by``, optional
        By default, the first.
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
        The means, such as ``RMST(365 | arm=1)``, or ``RMST(365)`` without ``by``; then the
        differences, such as ``arm[1]``.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        From Greenwood's formula, with no small-sample factor, as in R's ``survfit``.
    df_complete_ : float
        Infinite.

    See Also
    --------
    KaplanMeier : Estimates the curves.
    skmi.validation.proportional_hazards : Tests whether one hazard ratio would do.

    References
    ----------
    Royston P, Parmar MKB (2013). Restricted mean survival time: an alternative to the hazard ratio
    for the design and analysis of randomized trials with a time-to-event outcome. BMC Medical
    Research Methodology 13, 152.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> from skmi.analysis import RestrictedMean
    >>> X, y = load_gbsg2()
    >>> RestrictedMean(1826, by="horTh").fit(X, y).summary()[["estimate", "std_error"]].round(1)
                            estimate  std_error
    term
    RMST(1826 | horTh=no)     1264.6       30.7
    RMST(1826 | horTh=yes)    1414.0       37.9
    horTh[yes]                 149.4       48.8
    """

    def __init__(
        self,
        horizon: Any,
        *,
        by: Any = None,
        reference: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        censored: Any = None,
        cause: Any = None,
    ) -> None:
        self.horizon = horizon
        self.by = by
        self.reference = reference
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.cause = cause

    def _fit_tables(self, tables: Completed) -> Fits:
        horizon, groups = read_horizon(self.horizon), self._read_groups(tables)
        if not horizon:
            raise ValueError("horizon must be one time above zero; got 0.")
        if self.by is None and self.reference is not None:
            raise ValueError("reference is a value of the column by. Set by, or leave it out.")
        reference = 0 if self.reference is None else groups.find(self.reference, "reference")
        follow_up = self._any_event(tables.survival(self))
        self._check_entries(follow_up, groups, np.array([horizon]))
        self._check_reach(follow_up, groups, horizon)
        sets, count = follow_up.risk_sets(), len(groups.values)
        codes = sets.sort(groups.codes)
        each = [ProductLimit(sets, codes == code).restricted_mean(horizon) for code in range(count)]
        means, variances = (np.stack(part, axis=1) for part in zip(*each))
        others, unit = [code for code in range(count) if code != reference], np.eye(count)
        weights = np.vstack([unit, unit[others] - unit[reference]])
        terms = [self._term("RMST", horizon, value, tables) for value in groups.values]
        terms += [f"{tables.container.term(self.by)}[{groups.labels[code]}]" for code in others]
        return Fits(Estimates(terms, means @ weights.T, weights * variances[:, None] @ weights.T))
