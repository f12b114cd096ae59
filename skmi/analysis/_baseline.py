"""The baseline hazard with what its variance needs, from which risks get their intervals."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.models._cox import EventSums
from skmi.models._risk_sets import RiskSets, running_sum
from skmi.tables._survival import past_rounding

# Stands for the log of a hazard of zero: it is finite, and its exponential is exactly zero.
_NO_HAZARD = -800.0


@dataclass(frozen=True)
class BaselineTable:
    """All that risks at a few ``times`` need of the training rows; it holds none of those rows.

    ``hazard`` and its ``variance`` are ``(strata, times)``, for a subject whose score is
    ``centre``. ``mean`` is ``(strata, times, terms)``: the risk sets' mean terms, averaged over
    that hazard.
    """

    times: Floats
    hazard: Floats
    variance: Floats
    mean: Floats
    centre: float

    def on_link(
        self, coef: Floats, covariance: Floats, terms: Floats, strata: Ints, at: int = 0
    ) -> tuple[Floats, Floats]:
        """Return the log cumulative hazard of ``(terms, rows)`` at one time, and its variance.

        The baseline and the coefficients each add their own part (Tsiatis, 1981).
        """
        hazard, gap = self.hazard[strata, at], terms - self.mean[strata, at].T
        accrued = hazard > 0
        hazard = np.where(accrued, hazard, 1.0)
        eta = coef @ terms - self.centre + np.log(hazard)
        variance = self.variance[strata, at] / hazard / hazard + (covariance @ gap * gap).sum(
            axis=0
        )
        return np.where(accrued, eta, _NO_HAZARD), accrued * variance


@stored("baseline steps")
@dataclass(frozen=True)
class BaselineSteps:
    """Each event's ``steps`` in hazard, in its variance, and in hazard times each mean term.

    Events are in order of stratum and time, and ``last`` is where each stratum's follow-up ends.
    """

    strata: Ints
    times: Floats
    steps: Floats
    last: Floats
    centre: float

    @classmethod
    def of(
        cls, sets: RiskSets, sums: EventSums, k: int, squares: Floats, kept: Ints
    ) -> "BaselineSteps":
        """Take table k, with its risk sets. ``squares`` is the variance of each row's count."""
        rows, mass = sums.rows[k % len(sums.rows)], sums.mass[k % len(sums.mass)]
        at_risk, first = sums.at_risk[k], np.unique(sets.stratum_start[0])
        strata, times = np.searchsorted(first, rows, side="right") - 1, sets.time[0, rows]
        hazard = mass / at_risk
        variance = squares[rows] * sets.event[0, rows] / at_risk**2
        steps = np.vstack([hazard, variance, hazard * sums.means[k, kept]])
        order = np.lexsort((times, strata))
        last, centre = sets.time[0, first], float(sums.centre[k])
        return cls(strata[order], times[order], steps[:, order], last, centre)

    def at(self, times: Floats) -> BaselineTable:
        reach = past_rounding(times, self.times)
        bounds = np.searchsorted(self.strata, np.arange(len(self.last) + 1))
        # Summing each stratum apart keeps one's large steps from swamping another's small ones.
        totals = np.array(
            [
                running_sum(self.steps[:, a:b])[:, self.times[a:b].searchsorted(reach, "right")]
                for a, b in pairwise(bounds)
            ]
        )
        hazard = totals[:, 0]
        mean = totals[:, 2:].mT / np.where(hazard > 0, hazard, 1.0)[..., None]
        return BaselineTable(times, hazard, totals[:, 1], mean, self.centre)
