"""What each method learns of one visit: how a value becomes a position, and back.

A position is what a dropout carries: a rank, a share of the range, or the value itself.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.imputers._carry_forward._sorted import SortedValues


class VisitScale(Protocol):
    def position(self, values: Floats, groups: Ints) -> Floats: ...

    def value(self, positions: Floats, groups: Ints) -> Floats: ...

    def middle(self, groups: Ints) -> Floats:
        """Return the position of a subject who has none to carry."""


@stored("percentile scale")
@dataclass(frozen=True)
class PercentileScale:
    """Each group's lowest and highest observed value."""

    low: Floats
    high: Floats

    def position(self, values: Floats, groups: Ints) -> Floats:
        low, high = self.low[groups], self.high[groups]
        # Where all values are equal, a value is below them, amid them or above them.
        side = (np.sign(values - low) + 1) / 2
        return np.divide(values - low, high - low, out=side, where=high > low).clip(0, 1)

    def value(self, positions: Floats, groups: Ints) -> Floats:
        return between(self.low[groups], self.high[groups], positions)

    def middle(self, groups: Ints) -> Floats:
        return np.full(len(groups), 0.5)


@stored("value scale")
@dataclass(frozen=True)
class ValueScale:
    extent: PercentileScale

    def position(self, values: Floats, groups: Ints) -> Floats:
        return values

    def value(self, positions: Floats, groups: Ints) -> Floats:
        return positions

    def middle(self, groups: Ints) -> Floats:
        return self.extent.value(self.extent.middle(groups), groups)


@stored("grade scale")
@dataclass(frozen=True)
class GradeScale:
    """Ranks are among ``ranked``; ``sizes`` counts each group's subjects, dropouts included."""

    extent: PercentileScale
    ranked: SortedValues
    sizes: Ints

    def position(self, values: Floats, groups: Ints) -> Floats:
        # Only a new subject can lie above all n.
        return np.minimum(self.ranked.count_below(values, groups) + 1.0, self.sizes[groups])

    def value(self, positions: Floats, groups: Ints) -> Floats:
        return self.extent.value(positions / (self.sizes[groups] + 1), groups)

    def middle(self, groups: Ints) -> Floats:
        return (self.sizes[groups] + 1) / 2

    def ranking_fills(self, values: Floats, groups: Ints, carried: Floats) -> Self:
        completed = np.where(np.isnan(values), self.value(carried, groups), values)
        return replace(self, ranked=SortedValues.of(completed, groups, len(self.sizes)))


@stored("rank scale")
@dataclass(frozen=True)
class RankScale:
    """The observed values, in the ``slots`` that dropouts left free.

    Slots number on through the groups: rank k of group g is slot ``first[g] + k - 1``.
    """

    observed: SortedValues
    slots: Floats
    first: Ints

    @classmethod
    def around(cls, observed: SortedValues, held: SortedValues) -> Self:
        """Give the observed values the ranks that are not ``held``."""
        first = observed.bounds + held.bounds
        free = np.ones(first[-1], dtype=bool)
        free[_held_slots(held, observed.bounds)] = False
        return cls(observed, np.flatnonzero(free).astype(float), first)

    def position(self, values: Floats, groups: Ints) -> Floats:
        bounds = self.observed.bounds
        at = bounds[groups] + self.observed.count_below(values, groups)
        return self.slots[np.minimum(at, bounds[groups + 1] - 1)] - self.first[groups] + 1

    def value(self, positions: Floats, groups: Ints) -> Floats:
        bounds = self.observed.bounds
        ends = self.slots[bounds[groups]], self.slots[bounds[groups + 1] - 1]
        slots = np.clip(self.first[groups] + positions - 1, *ends)
        return np.interp(slots, self.slots, self.observed.values)

    def middle(self, groups: Ints) -> Floats:
        return (np.diff(self.first)[groups] + 1) / 2


def _held_slots(held: SortedValues, observed_bounds: Ints) -> Ints:
    """Give each dropout a slot of its own: tied ones take those just above their shared rank."""
    groups, order = held.groups, np.arange(len(held.keys))
    # How many observed values lie below each dropout, which cannot fall as the rank rises.
    below = held.values.astype(np.intp) - 1 - (order - held.bounds[groups])
    below = observed_bounds[groups] + below.clip(0, np.diff(observed_bounds)[groups])
    return np.maximum.accumulate(below) + order


def between(low: Floats, high: Floats, share: Floats) -> Floats:
    return np.minimum(low + share * (high - low), high)  # Rounding must not pass the maximum.
