"""Survival data sorted once, so that sums over risk sets are cumulative sums."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class FollowUp:
    """Survival outcomes: ``(m, n)`` arrays, or ``(1, n)`` where all tables share them.

    A row is at risk for ``entry < t <= time``, and ``event`` marks an event of any cause.
    ``causes`` are the event column's values that ``censored=`` did not name. Only where there are
    several is there a ``cause``: 0 for censored, else the position in ``causes``, from 1.
    """

    time: Floats
    event: Bools
    entry: Floats | None = None
    cause: Ints | None = None
    causes: tuple[Any, ...] = ()

    def take(self, rows: Ints) -> "FollowUp":
        """Select the same rows of every table, or ``(m, k)`` rows: a sample for each."""
        arrays = {name: getattr(self, name) for name in ("time", "event", "entry", "cause")}
        at = np.atleast_2d(rows)
        return replace(self, **{k: gather(a, at) for k, a in arrays.items() if a is not None})

    def for_cause(self, value: Any) -> "FollowUp":
        """Keep the events of one cause, or of a list of them, and censor the others."""
        known = self.causes or (1,)
        listed = ", ".join(map(repr, known[:10])) + (" and more" if len(known) > 10 else "")
        if not (wanted := as_list(value)):
            if self.cause is None:
                return self
            raise ValueError(
                f"The event column has several causes: {listed}. Name the one to analyse with "
                "cause=, or list them all for an event of any cause. If one of them means "
                "censored, add it to censored=."
            )
        found = [[one == own or str(one) == str(own) for own in known] for one in wanted]
        if not np.any(found, axis=1).all():
            raise ValueError(
                f"cause={value!r} is not among the events of these rows, whose causes are "
                f"{listed}. Choose from those, and check censored=."
            )
        if self.cause is None:
            return self
        chosen = np.any(found, axis=0)
        causes = tuple(own for own, kept in zip(known, chosen) if kept)
        return FollowUp(self.time, np.r_[False, chosen][self.cause], self.entry, None, causes)

    def competing(self, value: Any) -> Bools:
        """Mark the events that ``for_cause`` would censor."""
        return self.event & ~self.for_cause(value).event

    def risk_sets(self, strata: Ints | None = None) -> "RiskSets":
        """The one way from an outcome to its risk sets."""
        return RiskSets(self.time, self.event, strata, self.entry)


class RiskSets:
    """Rows sorted by stratum, then latest time first, with events last among ties.

    ``time``, ``event`` and ``strata`` are ``(m, n)``, or ``(1, n)`` where all tables share them.
    The attributes are in sorted order, and those that are positions index ``running_sum``:

    - ``tie_start`` and ``tie_stop`` bound each row's ties, so ``tie_stop`` ends its risk set;
    - ``event_start`` is where the events among those ties begin (for a row that is one);
    - ``stratum_start`` and ``stratum_stop`` bound its stratum.

    With ``entry``, a risk set is the rows that leave at that time or later, less those that also
    enter then or later. ``entry_order`` sorts the rows again, by stratum and latest entry first:

    - ``late_stop`` ends, in that order, the rows that have not entered before each row's time;
    - ``entry_start`` is where the rows begin that have left by each row's entry. Without
      ``entry``, it is ``stratum_stop``.
    """

    def __init__(
        self, time: Floats, event: Bools, strata: Ints | None = None, entry: Floats | None = None
    ) -> None:
        labels = np.zeros((1, 1), dtype=np.intp) if strata is None else strata
        if entry is not None:
            time, entry = np.broadcast_arrays(time, entry)
        time, event, labels = np.broadcast_arrays(time, event, labels)
        self.stratified = strata is not None
        self.order = np.lexsort((event, -time, labels) if self.stratified else (event, -time))
        self.time, self.event, self.strata = self.sort(time), self.sort(event), self.sort(labels)
        new_stratum = _changes(self.strata)
        new_time = new_stratum | _changes(self.time)
        self.stratum_start, self.stratum_stop = _bounds(new_stratum)
        self.tie_start, self.tie_stop = _bounds(new_time)
        self.event_start = _bounds(new_time | _changes(self.event))[0]
        self.entry: Floats | None = None
        self.entry_start = self.stratum_stop
        if entry is not None:
            self.entry = self.sort(entry)
            self._place_entries()

    def _place_entries(self) -> None:
        """Sort entries and exits together, entries first among ties, and count what precedes."""
        m, n = self.time.shape
        both = -np.hstack([self.entry, self.time])  # type: ignore[list-item]
        order = np.lexsort((both, np.tile(self.strata, 2)) if self.stratified else (both,))
        self.entry_order = order[order < n].reshape(m, n)
        place = np.empty_like(order)
        np.put_along_axis(place, order, np.arange(2 * n)[None], axis=1)
        entries_before = np.cumsum(order < n, axis=1)
        self.late_stop = gather(entries_before, place[:, n:])
        self.entry_start = place[:, :n] + 1 - gather(entries_before, place[:, :n])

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
        total = self.within_stratum(running_sum(values), self.tie_stop, self.stratum_start)
        return total if self.entry is None else total - self.not_entered(values)

    def not_entered(self, values: Floats) -> Floats:
        """Sum sorted values over the rows of each row's stratum that enter at its time or later."""
        if self.entry is None:
            return np.zeros(values.shape)
        running = running_sum(gather(values, self.entry_order))
        return self.within_stratum(running, self.late_stop, self.stratum_start)

    def while_at_risk(self, values: Floats) -> Floats:
        """Sum sorted values over the rows at whose times each row is at risk."""
        if self.entry is None:
            return self.up_to(values)
        backward = running_sum(values[..., ::-1])[..., ::-1]
        return gather(backward, self.tie_start) - gather(backward, self.entry_start)

    def up_to(self, values: Floats) -> Floats:
        """Sum sorted values over the rows of each row's stratum with its time or an earlier one."""
        backward = running_sum(values[..., ::-1])[..., ::-1]
        return self.within_stratum(backward, self.tie_start, self.stratum_stop)

    def before(self, values: Floats) -> Floats:
        """Sum sorted values over the rows of each row's stratum with an earlier time."""
        backward = running_sum(values[..., ::-1])[..., ::-1]
        return self.within_stratum(backward, self.tie_stop, self.stratum_stop)

    def empty_stretches(self, dying_out: bool = False) -> dict[int, tuple[float, float]]:
        """Return, by stratum, the first exit that leaves nobody at risk, and the entry after it.

        With ``dying_out``, it also counts if the last at risk has an event just as others enter.
        """
        if self.entry is None:
            return {}
        position = np.arange(self.time.shape[1])
        alone = (self.late_stop == position) & (self.late_stop > self.stratum_start)
        resumes = gather(gather(self.entry, self.entry_order), np.maximum(self.late_stop - 1, 0))
        empty = alone & ((resumes > self.time) | (dying_out & self.event))
        found = zip(*(own[empty].tolist() for own in (self.time, resumes, self.strata)))
        return {stratum: (left, back) for left, back, stratum in sorted(found, reverse=True)}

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
