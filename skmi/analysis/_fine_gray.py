"""Fine and Gray's regression for competing risks."""

from dataclasses import replace
from typing import Any

import numpy as np

from skmi._typing import Floats, Ints
from skmi.analysis._hazard_regression import HazardRegression
from skmi.models._fine_gray import SubdistributionLikelihood
from skmi.models._risk_sets import FollowUp
from skmi.tables._survival import Survival


class FineGray(HazardRegression):
    """Regression on the cumulative incidence of one cause, while others compete with it.

    It models the subdistribution hazard, in whose risk set a subject stays after a competing
    event, so ``predict_risk`` gives absolute risks. Censoring must not depend on the covariates.
    Ties are Breslow's, as in R's ``cmprsk::crr``.

    Parameters
    ----------
    covariates : list of column names, optional
        By default, every column but the outcome, ``entry`` and ``cluster``.
    formula : str, optional
        In place of ``covariates``, a right-hand side such as ``"cr(age, df=4) + sex"``.
    cause : value or list of values
        The value of the event column whose incidence is modelled.
    censored : value or list of values
        The values of the event column that mean censored; each other value is a cause.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``.
    entry : column name, optional
        A column of ``X``: each row is at risk for ``entry < t <= time``. Entry, too, must not
        depend on the covariates.
    cluster : column name, optional
        Rows that may be correlated, such as one centre's.

    Attributes
    ----------
    terms_ : list of str
        The names of the coefficients.
    coef_ : ndarray of shape (n_terms,)
        Log subdistribution hazard ratios.
    covariance_ : ndarray of shape (n_terms, n_terms)
        The sandwich. Without ``entry``, it allows for the censoring curve being estimated.
    df_complete_ : float
        Events of the cause minus terms, at most clusters minus one, and at least 1.
    log_likelihood_ : float
        The log of the weighted partial likelihood.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier ones.

    See Also
    --------
    Cox : Models a cause's hazard among those who are still free of any event.
    CumulativeIncidence : Estimates the incidence without a model.

    References
    ----------
    Fine JP, Gray RJ (1999). A proportional hazards model for the subdistribution of a competing
    risk. Journal of the American Statistical Association 94, 496-509.

    Geskus RB (2011). Cause-specific cumulative incidence estimation and the Fine and Gray model
    under both left truncation and right censoring. Biometrics 67, 39-49.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksurv.datasets import load_bmt
    >>> from skmi.analysis import FineGray
    >>> X, y = load_bmt()
    >>> relapse = FineGray(cause=2, censored=0).fit(X, y)
    >>> relapse.predict_risk(pd.DataFrame({"dis": ["0", "1"]}), horizon=24).round(2)
       risk  ci_low  ci_high
    0  0.64    0.43     0.85
    1  0.19    0.06     0.48
    """

    def __init__(
        self,
        covariates: Any = None,
        *,
        formula: str | None = None,
        cause: Any = None,
        censored: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        cluster: Any = None,
    ) -> None:
        self.covariates = covariates
        self.formula = formula
        self.cause = cause
        self.censored = censored
        self.time = time
        self.event = event
        self.entry = entry
        self.cluster = cluster

    def _likelihood(
        self, follow_up: FollowUp, strata: Ints | None, weights: Floats
    ) -> SubdistributionLikelihood:
        sets = follow_up.for_cause(self.cause).risk_sets()
        competing = sets.sort(follow_up.competing(self.cause))
        return SubdistributionLikelihood(sets, competing, sets.sort(weights[None]))

    def _as_ranked(self, outcome: Survival) -> Survival:
        """A subject with a competing event outlasts all events (Wolbers and others, 2009)."""
        competing = outcome.follow_up.competing(self.cause)[0]
        return replace(outcome, time=np.where(competing, np.inf, outcome.time))
