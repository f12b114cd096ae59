"""Walk through the visits, carrying each missing subject's position."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._carry_forward._scales import (
    GradeScale,
    PercentileScale,
    RankScale,
    ValueScale,
    VisitScale,
)
from skmi.imputers._carry_forward._sorted import SortedValues


@dataclass(frozen=True)
class CarriedVisit:
    """The subjects filled at one visit; the ``fresh`` ones have just been given their position."""

    subjects: Ints
    positions: Floats
    fresh: Bools
    fills: Floats


@stored("carrier")
@dataclass(frozen=True)
class Carrier:
    """The rule, each group's number of training subjects, and what it learned of each visit."""

    method: str
    rerank: bool | str
    from_middle: bool
    sizes: Ints
    scales: list[VisitScale] = field(default_factory=list)

    def walk(self, values: Floats, groups: Ints) -> Iterator[CarriedVisit]:
        """Fill ``(visits, subjects)`` values. The first walk, on the training table, learns."""
        carried = np.full(values.shape[1], np.nan)
        previous = carried.copy()
        for t, current in enumerate(values):
            missing = np.flatnonzero(np.isnan(current))
            fresh = ~np.isnan(previous[missing]) if t else np.full(len(missing), self.from_middle)
            if t:
                new = missing[fresh]
                carried[new] = self.scales[t - 1].position(previous[new], groups[new])
            if t == len(self.scales):
                self.scales.append(self._learn(current, groups, carried, first=t == 0))
            if t == 0 and self.from_middle:
                carried[missing] = self.scales[0].middle(groups[missing])
            known = ~np.isnan(carried[missing])
            subjects = missing[known]
            fills = self.scales[t].value(carried[subjects], groups[subjects])
            yield CarriedVisit(subjects, carried[subjects], fresh[known], fills)
            previous = current
            if self.rerank == "always":
                previous = current.copy()
                previous[subjects] = fills

    def _learn(self, values: Floats, groups: Ints, carried: Floats, first: bool) -> VisitScale:
        if first and self.from_middle:
            carried = (self.sizes[groups] + 1) / 2
        observed = SortedValues.of(values, groups, len(self.sizes))
        extent = PercentileScale(*observed.extremes())
        if self.method == "grade":
            scale = GradeScale(extent, observed, self.sizes)
            return scale.ranking_fills(values, groups, carried) if self.rerank else scale
        if self.method == "rank":
            held = np.where(np.isnan(values), carried, np.nan)
            return RankScale.around(observed, SortedValues.of(held, groups, len(self.sizes)))
        return extent if self.method == "percentile" else ValueScale(extent)
