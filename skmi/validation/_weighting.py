"""Means at a horizon, weighted for censoring, with each patient's influence on them."""

import numpy as np

from skmi._typing import Bools, Floats


class CensoringWeights:
    """A patient whose state at the horizon is known weighs 1 / G(T-); any other weighs nothing.

    G is the Kaplan-Meier curve of censoring before the horizon, in which events leave before the
    censorings of the same time. The weighted share with an event is then exactly one minus the
    Kaplan-Meier estimate or, with competing risks, the Aalen-Johansen estimate.
    """

    def __init__(self, time: Floats, ended: Bools, horizon: float) -> None:
        horizon = min(horizon, time.max())
        self._lost = ~ended & (time <= horizon)
        # Where follow-up was cut at the horizon, those censored there are the ones who reached it.
        if (last := self._lost & (time == horizon)).sum() > (time > horizon).sum():
            self._lost &= ~last
        self._at = np.unique(time, return_inverse=True)[1]
        self._later = len(time) - np.bincount(self._at).cumsum()
        lost = np.bincount(self._at, self._lost)
        self._hazard = lost / np.maximum(self._later + lost, 1)
        still_followed = np.r_[1, np.cumprod(1 - self._hazard)]
        self.weights = ~self._lost / still_followed[self._at]

    def mean(self, values: Floats) -> float:
        return float(self.weights @ values / len(values))

    def influence(self, values: Floats) -> Floats:
        """Return the derivative of ``mean`` by each patient's weight, G's share included.

        The sum of their squares is its variance: Greenwood's, for a Kaplan-Meier estimate.
        """
        weighted = self.weights * values
        # A censored patient's weight passes to those who are followed for longer.
        passed = (weighted.sum() - np.bincount(self._at, weighted).cumsum()) / np.maximum(
            self._later, 1
        )
        expected = np.r_[0, np.cumsum(passed * self._hazard)]
        through_g = self._lost * passed[self._at] - expected[self._at + self._lost]
        return (weighted - weighted.mean() + through_g) / len(values)
