"""The Kaplan-Meier estimator: its curves, what is made of them, and draws from them."""

import numpy as np

from skmi._typing import Bools, Floats, Ints
from skmi.models._linalg import diagonal, gram
from skmi.models._risk_sets import RiskSets, gather, running_sum

# Stands for the infinite step to a survival of zero: no -log(uniform) in doubles exceeds 37.
_CERTAIN = 40.0
# The most rows times requested times whose influences are held at once, for each table.
_BLOCK = 2**16


def _log_steps(event: Bools, at_risk: Ints) -> Floats:
    """Minus the log of each row's factor in the product, with tied events leaving one by one."""
    step = np.where(at_risk > 1, np.log1p(1 / np.maximum(at_risk - 1, 1)), _CERTAIN)
    return np.where(event, step, 0.0)


def survival_before(sets: RiskSets) -> Floats:
    """Return its stratum's survival just before each row's time, in sorted order."""
    absent = sets.stratum_start if sets.entry is None else sets.late_stop
    at_risk = np.arange(1, sets.time.shape[1] + 1) - absent
    return np.exp(-sets.before(_log_steps(sets.event, at_risk)))


class ProductLimit:
    """One group's curve. ``sets`` has no strata, and ``members`` marks the group in its order.

    Arrays run from the earliest row to the latest, and tied events leave one by one, which changes
    neither the estimates nor their variances. Running sums and products start before the first row.
    """

    def __init__(self, sets: RiskSets, members: Bools) -> None:
        self._sets, self._members = sets, members
        at_risk = running_sum(members.astype(float))[:, 1:]
        if sets.entry is not None:
            at_risk = at_risk - sets.not_entered(members.astype(float))
        at_risk, events = at_risk[:, ::-1], (sets.event & members)[:, ::-1]
        self._at_risk, self._hazard = at_risk, events / np.maximum(at_risk, 1)
        # Each event's term in Greenwood's sum: 1 / (n (n - 1)), or nothing where none is left.
        self._greenwood = self._hazard * (at_risk > 1) / np.maximum(at_risk - 1, 1)
        self._survival = np.cumprod(np.c_[np.ones(len(events)), 1 - self._hazard], axis=1)

    def _left_by(self, times: Floats) -> Ints:
        return _count_through(self._sets.time, times)

    def remaining(self, times: Floats) -> Floats:
        """Count those still followed just after each time."""
        sets, members = self._sets, self._members.astype(float)
        count = gather(running_sum(members)[:, ::-1], self._left_by(times))
        if sets.entry is None:
            return count
        entered = _count_through(gather(sets.entry, sets.entry_order), times)
        return count - gather(running_sum(gather(members, sets.entry_order))[:, ::-1], entered)

    def survival(self, times: Floats) -> tuple[Floats, Floats]:
        """Return ``(m, times)`` estimates and Greenwood's covariance."""
        left = self._left_by(times)
        survival = gather(self._survival, left)
        shared = _up_to_earlier(self._greenwood, left, times)
        return survival, shared * survival[:, :, None] * survival[:, None, :]

    def incidence(self, wanted: Bools, times: Floats) -> tuple[Floats, Floats]:
        """Return Aalen and Johansen's estimate for the ``wanted`` events, and its covariance.

        By the delta method, an event at s adds its Greenwood term times ``(c - F(t)) (c - F(u))``
        to the covariance of F(t) and F(u). Here c is F(s), plus S(s) if the event is wanted.
        That is the infinitesimal jackknife, except with entry, where it is summed row by row.
        """
        left, wanted = self._left_by(times), wanted[:, ::-1]
        curve = running_sum(self._survival[:, :-1] * self._hazard * wanted)
        c = curve[:, 1:] + wanted * self._survival[:, 1:]
        incidence = gather(curve, left)
        incidence[incidence > 1 - 1e-12] = 1
        if self._sets.entry is None:
            sums = [_up_to_earlier(self._greenwood * c**power, left, times) for power in range(3)]
            one, other = incidence[:, :, None], incidence[:, None, :]
            covariance = sums[2] - sums[1] * (one + other) + sums[0] * one * other
        else:
            covariance = self._jackknife(c, incidence, left)
        # Where the estimate is 0 or 1, all that is left of the variance is rounding error.
        varies = (diagonal(covariance) > 0) & (incidence > 0) & (incidence < 1)
        return incidence, covariance * (varies[:, :, None] & varies[:, None, :])

    def _jackknife(self, c: Floats, incidence: Floats, left: Ints) -> Floats:
        """A row moves the estimates by its own event, less its share of those it is at risk for."""
        (m, n), step = c.shape, max(1, _BLOCK // left.shape[1])
        position = np.arange(n)
        entered = np.broadcast_to(n - self._sets.entry_start[:, ::-1], (m, n))
        members, own = self._members[:, ::-1], self._greenwood * self._at_risk
        sums = running_sum(np.stack([self._greenwood * c, self._greenwood], axis=1))
        covariance = np.zeros((*incidence.shape, incidence.shape[1]))
        for start in range(0, n, step):
            rows, by = slice(start, start + step), np.broadcast_to(left, incidence.shape)[..., None]
            high, low = np.minimum(position[rows] + 1, by), np.minimum(entered[:, None, rows], by)
            shares = gather(sums, high.reshape(m, -1)) - gather(sums, low.reshape(m, -1))
            shares, now = shares.reshape(m, 2, *high.shape[1:]), incidence[..., None]
            influence = (position[rows] < by) * own[:, None, rows] * (c[:, None, rows] - now)
            influence -= shares[:, 0] - now * shares[:, 1]
            covariance += gram(influence * members[:, None, rows])
        return covariance

    def restricted_mean(self, horizon: float) -> tuple[Floats, Floats]:
        """Return the area under the curve from zero to the horizon, and its variance."""
        times = np.minimum(self._sets.time[:, ::-1], horizon)
        areas = self._survival * np.diff(times, prepend=0, append=horizon)
        beyond = np.cumsum(areas[:, ::-1], axis=1)[:, ::-1]
        return beyond[:, 0], (self._greenwood * beyond[:, 1:] ** 2).sum(axis=1)


def _count_through(descending: Floats, times: Floats) -> Ints:
    return np.array([np.searchsorted(row[::-1], times, side="right") for row in descending])


def _up_to_earlier(values: Floats, left: Ints, times: Floats) -> Floats:
    """For each pair of times, sum the values of the rows that have left by the earlier."""
    position = np.arange(len(times))
    earlier = np.where(times[:, None] <= times, position[:, None], position)
    return gather(running_sum(values), left)[:, earlier]


def draw_from_curves(
    event: Bools, start: Ints, at_risk: Ints, curve: Ints, exponential: Floats
) -> tuple[Ints, Bools]:
    """Draw the row at which a curve first falls below ``exp(-exponential)``, and whether it does.

    The curves' rows follow one another in ``event`` from ``start``, each latest first with events
    last among ties. Draw i uses the first ``at_risk[i]`` rows, at least one, of ``curve[i]``. If
    their curve never falls that far, the row is its latest.
    """
    sizes = np.diff(start, append=len(event))
    rank = np.arange(1, len(event) + 1) - np.repeat(start, sizes)
    total = running_sum(_log_steps(event, rank))
    first, stop = start[curve], start[curve] + at_risk
    row = np.searchsorted(total, total[stop] - exponential, side="left") - 1
    return np.maximum(row, first), row >= first
