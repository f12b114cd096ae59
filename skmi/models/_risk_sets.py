"""Survival data sorted once, so that sums over risk sets are cumulative sums."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class FollowUp:
    """Survival outcomes: ``(m, n)`` arrays, or ``(1, n)`` where all tables share them."""

    time: Floats
    event: Bools

    def take(self, rows: Ints) -> "FollowUp":
        """Select the same rows of every table, or ``(m, k)`` rows: a sample for each."""
        return FollowUp(
            *(gather(values, np.atleast_2d(rows)) for values in (self.time, self.event))
        )

    def risk_sets(self, strata: Ints | None = None) -> "RiskSets":
        """The one way from an outcome to its risk sets."""
        return RiskSets(self.time, self.event, strata)


class RiskSets:
    """Rows sorted by stratum, then latest time first, with events last among ties.

    ``time``, ``event`` and ``strata`` are ``(m, n)``, or ``(1, n)`` where all tables share them.
    The attributes are in sorted order, and those that are positions index ``running_sum``:

    - ``tie_start`` and ``tie_stop`` bound each row's ties, so ``tie_stop`` ends its risk set;
    - ``event_start`` is where the events among those ties begin (for a row that is one);
    - ``stratum_start`` and ``stratum_stop`` bound its stratum.
    """

    def __init__(self, time: Floats, event: Bools, strata: Ints | None = None) -> None:
        labels = np.zeros((1, 1), dtype=np.intp) if strata is None else strata
        time, event, labels = np.broadcast_arrays(time, event, labels)
        self.stratified = strata is not None
        self.order = np.lexsort((event, -time, labels) if self.stratified else (event, -time))
        self.time, self.event, self.strata = self.sort(time), self.sort(event), self.sort(labels)
        new_stratum = _changes(self.strata)
        new_time = new_stratum | _changes(self.time)
        self.stratum_start, self.stratum_stop = _bounds(new_stratum)
        self.tie_start, self.tie_stop = _bounds(new_time)
        self.event_start = _bounds(new_time | _changes(self.event))[0]

    def table(self, k: int) -> "RiskSets":
        """Return the risk sets of table k alone."""
        if len(self.order) == 1:
            return self
        one = copy(self)
        vars(one).update({name: a[k : k + 1] for name, a in vars(self).items() if np.ndim(a)})
        return one

    def sort(self, values: Any) -> Any:
        return gather(values, self.order)

    def unsort(self, values: Any) -> Any:
        return gather(values, np.argsort(self.order))

    def at_risk(self, values: Floats) -> Floats:
        """Sum sorted values over each row's risk set."""
        return self.within_stratum(running_sum(values), self.tie_stop, self.stratum_start)

    def up_to(self, values: Floats) -> Floats:
        """Sum sorted values over the rows of each row's stratum with its time or an earlier one."""
        backward = running_sum(values[..., ::-1])[..., ::-1]
        return self.within_stratum(backward, self.tie_start, self.stratum_stop)

    def before(self, values: Floats) -> Floats:
        """Sum sorted values over the rows of each row's stratum with an earlier time."""
        backward = running_sum(values[..., ::-1])[..., ::-1]
        return self.within_stratum(backward, self.tie_stop, self.stratum_stop)

    def within_stratum(self, running: Floats, position: Ints, origin: Ints) -> Floats:
        total = gather(running, position)
        return total - gather(running, origin) if self.stratified else total


def running_sum(values: Floats) -> Floats:
    """Cumulative sums along the last axis, with a leading zero."""
    out = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    out[..., 0] = 0
    np.cumsum(values, axis=-1, out=out[..., 1:])
    return out


def gather(values: Any, positions: Ints) -> Any:
    """Index the last axis of ``(m, n)`` or ``(m, p, n)`` values with ``(m, k)`` positions."""
    if len(positions) == 1:
        return values.take(positions[0], axis=-1)
    if len(values) == 1:
        return np.ascontiguousarray(np.moveaxis(values[0].take(positions, axis=-1), -2, 0))
    if values.ndim == 2:
        return values.take(positions + values.shape[1] * np.arange(len(values))[:, None])
    # Several times quicker than take_along_axis, which builds an index for every cell.
    out = np.empty((*values.shape[:-1], positions.shape[1]), dtype=values.dtype)
    for table, at, taken in zip(values, positions, out):
        table.take(at, axis=-1, out=taken, mode="wrap")
    return out


def _changes(values: Any) -> Bools:
    changes = np.ones(values.shape, dtype=bool)
    changes[:, 1:] = values[:, 1:] != values[:, :-1]
    return changes


def _bounds(starts: Bools) -> tuple[Ints, Ints]:
    """Give each row the start and the stop of its run."""
    n = starts.shape[1]
    position = np.arange(n)
    start = np.maximum.accumulate(np.where(starts, position, 0), axis=1)
    stops = np.where(np.roll(starts, -1, axis=1), position + 1, n)
    return start, np.minimum.accumulate(stops[:, ::-1], axis=1)[:, ::-1].copy()
