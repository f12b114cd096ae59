"""Fine and Gray's likelihood, in n log n time.

A subject with a competing event at T stays in the risk set at each later t, with the weight
G(t) / G(T), where G is the chance of still being followed just before a time. As that weight is a
product of two factors, the sums over risk sets remain cumulative sums, and no row is repeated.
"""

import numpy as np

from skmi._typing import Bools, Floats
from skmi.models._cox import EventSums, PartialLikelihood
from skmi.models._risk_sets import RiskSets, gather, running_sum


class SubdistributionLikelihood(PartialLikelihood):
    """``sets`` has the events of one cause and no strata. Ties are Breslow's, as in the paper."""

    def __init__(self, sets: RiskSets, competing: Bools, weights: Floats) -> None:
        super().__init__(sets, weights, "breslow")
        self._censored = ~sets.event & ~competing
        at_risk = sets.at_risk(weights)
        self._at_risk = np.where(at_risk > 0, at_risk, 1.0)
        if sets.entry is None:
            followed = self._curve(self._censored)
        else:
            # The number at risk is proportional to survival times the chance of being followed,
            # which now also means having entered (Zhang, Zhang and Fine, 2011).
            survival = self._curve(~self._censored)
            _check_survivors(sets, survival, weights)
            followed = self._at_risk / survival
        self._followed = gather(followed, self._rows)
        self._lingers = competing / followed

    def _curve(self, ends: Bools) -> Floats:
        """Return the Kaplan-Meier curve of ``ends`` just before each row's time."""
        sets, running = self.sets, running_sum(ends * self.weights)
        share = (gather(running, sets.tie_stop) - gather(running, sets.tie_start)) / self._at_risk
        steps = np.log(np.where(share < 1 - 1e-9, 1 - share, 1e-100))
        once = sets.tie_start == np.arange(steps.shape[1])
        return np.exp(np.maximum(sets.before(steps * once), -300))

    def _over_risk_sets(self, values: Floats) -> Floats:
        lingers, followed = self._lingers, self._followed
        if values.ndim == 3:
            lingers, followed = lingers[:, None], followed[:, None]
        backward = running_sum((values * lingers)[..., ::-1])[..., ::-1]
        return super()._over_risk_sets(values) + followed * gather(backward, self._stop)

    def _exposure(self, hazard: Floats) -> Floats:
        later = gather(running_sum(hazard * self._followed), self._first)
        return super()._exposure(hazard) + self._lingers * later

    def score_residuals(self, design: Floats, sums: EventSums) -> Floats:
        """Add what each row does to the gradient through G (Fine and Gray, 1999, section 4)."""
        residuals, sets = super().score_residuals(design, sums), self.sets
        if sets.entry is not None:  # Here G is taken as known, as in Geskus (2011).
            return residuals
        lingering, hazard = sums.risk * self._lingers, sums.hazard * self._followed
        left, coming = sets.before(lingering), gather(running_sum(hazard), self._last)
        censoring = self._censored * self.weights / self._at_risk
        for j in range(design.shape[1]):
            # The paper's q: over competing events before each time, and events from then on.
            q = sets.before(lingering * design[:, j]) * coming
            q -= left * gather(running_sum(hazard * sums.means[:, j]), self._last)
            q *= censoring
            residuals[:, j] += q - self.weights * sets.up_to(q / self._at_risk)
        return residuals


def _check_survivors(sets: RiskSets, survival: Floats, weights: Floats) -> None:
    if (after := (survival < 1e-99) & (weights > 0)).any():
        time = np.broadcast_to(sets.time, after.shape)[after].min()
        raise ValueError(
            f"The risk set is empty before time {time:g}: all who had entered had an event, so "
            "those who enter later cannot be weighted. Start later, by raising the earlier "
            "entries and dropping the rows that left by then."
        )
