"""The log-rank analysis."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmi._parameters import as_list, check_number
from skmi._typing import Floats
from skmi.analysis._base import Fits, SurvivalAnalysis
from skmi.analysis._curves import warn_of_gap
from skmi.models._linalg import diagonal
from skmi.models._log_rank import log_rank
from skmi.pooling._estimates import Estimates
from skmi.tables._completed import Completed
from skmi.tables._frames import some
from skmi.tables._labels import Groups


class LogRank(SurvivalAnalysis):
    """The log-rank test, as each arm's observed minus expected events.

    Pooled, ``wald_test`` is method 1 of Hsu and Taylor (2009) and ``z_test`` is their method 2.

    Parameters
    ----------
    arm : column name
        Two or more groups. Each but the reference gives a term, such as ``arm[1]``.
    strata : column name or list of them, optional
        Arms are compared within each stratum, and the sums added.
    rho : float, default=0
        An event weighs its stratum's Kaplan-Meier estimate just before it, to this power: 0 is
        the log-rank test, and 1 is Peto and Peto's form of the Wilcoxon test.
    reference : value of ``arm``, optional
        The arm that has no term; by default, the first.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``.
    entry : column name, optional
        A column of ``X``: each row is at risk for ``entry < t <= time``.
    censored : value or list of values, optional
        The values of the event column that mean censored; each other value is a cause. By
        default, the column must be boolean or 0/1.
    cause : value or list of values, optional
        Where there are several, the one whose cause-specific hazards are compared. That is not a
        test of its cumulative incidence, for which there is ``FineGray``.

    Attributes
    ----------
    terms_ : list of str
        The names of the arms' terms.
    coef_ : ndarray of shape (n_arms - 1,)
        Observed minus expected events: below zero where an arm does better than all together.
    covariance_ : ndarray of shape (n_arms - 1, n_arms - 1)
        Their hypergeometric covariance.
    df_complete_ : float
        Infinite.
    observed_, expected_ : pandas.Series
        The weighted events of every arm.
    statistic_, p_value_ : float
        The chi-squared test that all arms are alike, on this one table.

    See Also
    --------
    Cox : Estimates the hazard ratio.
    KaplanMeier : Estimates each arm's curve.

    References
    ----------
    Harrington DP, Fleming TR (1982). A class of rank test procedures for censored survival data.
    Biometrika 69, 553-566.

    Hsu CH, Taylor JMG (2009). Nonparametric comparison of two survival functions with dependent
    censoring via nonparametric multiple imputation. Statistics in Medicine 28, 462-475.

    Examples
    --------
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> from skmi.analysis import LogRank
    >>> X, y = load_veterans_lung_cancer()
    >>> test = LogRank("Celltype").fit(X, y)
    >>> round(test.statistic_, 1)
    25.4
    """

    def __init__(
        self,
        arm: Any,
        strata: Any = None,
        rho: float = 0,
        reference: Any = None,
        time: Any = None,
        event: Any = None,
        *,
        entry: Any = None,
        censored: Any = None,
        cause: Any = None,
    ) -> None:
        self.arm = arm
        self.strata = strata
        self.rho = rho
        self.reference = reference
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.cause = cause

    def _fit_tables(self, tables: Completed) -> Fits:
        check_number("rho", self.rho, low=0)
        arms = tables.groups(self.arm, "arm")
        compared = self._compared(arms)
        strata = tables.strata(as_list(self.strata))
        sets = tables.survival(self).for_cause(self.cause).risk_sets(strata)
        if self.rho and (stretches := sets.empty_stretches(dying_out=True)):
            # The weights come from a Kaplan-Meier curve, which such a stretch spoils.
            warn_of_gap(min(stretches.values()), sets.time)
        members = sets.sort(arms.codes)[:, None] == np.arange(len(arms.values))[:, None]
        observed, expected, covariance = log_rank(sets, members.astype(float), self.rho)
        self._check_overlap(arms, covariance)
        terms = [f"{tables.container.term(self.arm)}[{label}]" for label in arms.labels]
        estimates = Estimates(terms, observed - expected, covariance)
        estimates = estimates.take([terms[code] for code in compared])
        index = pd.Index(arms.values, name=self.arm)

        def attributes(k: int) -> dict[str, Any]:
            return {
                "observed_": pd.Series(observed[k], index, name="observed"),
                "expected_": pd.Series(expected[k], index, name="expected"),
                **_chi_squared(estimates.coef[k], estimates.covariance[k]),
            }

        return Fits(estimates, attributes)

    def _compared(self, arms: Groups) -> list[int]:
        if len(arms.values) < 2:
            raise ValueError(
                f"Column {self.arm!r} (arm) holds only {some(arms.values)}. Pass two or more arms."
            )
        reference = 0 if self.reference is None else arms.find(self.reference, "reference")
        return [code for code in range(len(arms.values)) if code != reference]

    def _check_overlap(self, arms: Groups, covariance: Floats) -> None:
        if len(alone := np.flatnonzero((diagonal(covariance) <= 0).any(axis=0))):
            raise ValueError(
                f"Arms {some(arms.values[code] for code in alone)} of column {self.arm!r} are "
                "never at risk beside another arm at an event that someone outlives, so there is "
                "nothing to compare. Drop those arms, or any strata that tell the arms apart."
            )


def _chi_squared(difference: Floats, covariance: Floats) -> dict[str, float]:
    # Strata can split the arms into sets that never meet, which lowers the rank.
    solution, _, rank, _ = np.linalg.lstsq(covariance, difference, rcond=1e-10)
    statistic = float(difference @ solution)
    return {"statistic_": statistic, "p_value_": float(special.chdtrc(rank, statistic))}
