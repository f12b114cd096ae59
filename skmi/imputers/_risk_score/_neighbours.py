"""Draws from the Kaplan-Meier curve of a subject's nearest neighbours among those still at risk.

Donors are one bootstrap sample with its repeats, latest first and with events last among ties. So
those at risk after a subject's time are the first ``reach`` of them, which must be at least one.
A point is complex: the weighted event score, and the weighted censoring score. With delayed entry,
``entries`` has the donors' entries and the subjects' times, by which a neighbour must have entered.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skmi._typing import Bools, Floats, Ints
from skmi.models._kaplan_meier import draw_from_curves

# Squared distances this close are tied: ages 59 and 61 are equally far from 60.
_TIED = 1 + 1e-9
# Up to this many pairs, measuring every distance is quicker than building trees.
_FEW_PAIRS = 2**19
# The most distances held at once.
_BLOCK = 2**19

Entries = tuple[Floats, Floats] | None


def draw_from_neighbours(
    donors: Any,
    event: Bools,
    points: Any,
    reach: Ints,
    exponential: Floats,
    k: int,
    entries: Entries = None,
) -> tuple[Ints, Bools]:
    """Return the donor whose time each subject takes, and whether as an event."""
    if len(donors) * len(points) <= _FEW_PAIRS:
        return draw_by_distances(donors[None], event, points, reach, exponential, k, entries)
    return draw_by_trees(donors, event, points, reach, exponential, k, entries)


def draw_by_distances(
    donors: Any,
    event: Bools,
    points: Any,
    reach: Ints,
    exponential: Floats,
    k: int,
    entries: Entries = None,
) -> tuple[Ints, Bools]:
    """Measure every distance; ``donors`` has one row of points, or a row for each subject."""
    width = reach.max()
    distance = _squared_gaps(donors.real[:, :width], points.real)
    distance += _squared_gaps(donors.imag[:, :width], points.imag)
    distance[np.arange(width) >= reach[:, None]] = np.inf
    if entries is not None:
        distance[entries[0][:width] > entries[1][:, None]] = np.inf
    kth = min(k, width) - 1
    radius = np.minimum(np.partition(distance, kth, axis=1)[:, kth] * _TIED, 1e300)
    subject, member = np.divmod(np.flatnonzero(distance <= radius[:, None]), width)
    count = np.bincount(subject)
    curve = np.arange(len(points))
    at, happens = draw_from_curves(event[member], _starts(count), count, curve, exponential)
    return member[at], happens


def _squared_gaps(donors: Floats, subjects: Floats) -> Floats:
    gaps = np.ascontiguousarray(donors) - subjects[:, None]
    return np.square(gaps, out=gaps)


def draw_by_trees(
    donors: Any,
    event: Bools,
    points: Any,
    reach: Ints,
    exponential: Floats,
    k: int,
    entries: Entries = None,
) -> tuple[Ints, Bools]:
    """Search k-d trees of the distinct points, in time near ``n log n`` however many are tied."""
    sites = _Sites(donors, entries)
    donor, happens = np.empty(len(points), dtype=np.intp), np.empty(len(points), dtype=bool)
    for rows, site, count in sites.search(points, reach, k):
        member, start, curve = sites.curves(site, count)
        at, happens[rows] = draw_from_curves(
            event[member], start, count.sum(axis=1), curve, exponential[rows]
        )
        donor[rows] = member[at]
    return donor, happens


class _Sites:
    """The distinct points, in order of their latest donor, so that those at risk come first.

    Donors at one point that enter at different times are at different sites.
    """

    def __init__(self, donors: Any, entries: Entries = None) -> None:
        codes, points = pd.factorize(donors + 0.0)
        self._entries = entries
        if entries is not None:
            codes, pairs = pd.factorize(codes + 1j * entries[0])
            points, self._entries = points[pairs.real.astype(np.intp)], (pairs.imag, entries[1])
        self._points, self._n = _coordinates(points), len(donors)
        self._members = np.argsort(codes, kind="stable")
        self._start = _starts(np.bincount(codes))
        self._keys = codes[self._members] * self._n + self._members
        # Random tags, whose sum identifies a set of sites. They have no bearing on the draws.
        self._tags = np.random.default_rng(0).integers(2**64, size=len(points), dtype=np.uint64)

    def search(self, points: Any, reach: Ints, k: int) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yield some subjects, the sites near each, and how many neighbours each site gives."""
        from scipy.spatial import KDTree

        places, occupied = _coordinates(points), np.searchsorted(self._members[self._start], reach)
        # Each subject uses a tree in which at least half of the sites are still at risk.
        level = np.ceil(np.log2(occupied))
        for value in np.unique(level):
            waiting, width = np.flatnonzero(level == value), k + 4
            tree = KDTree(self._points[: occupied[waiting].max()], balanced_tree=False)
            while len(waiting):
                width, unsure = min(width, tree.n), []
                for rows in np.array_split(waiting, -(-len(waiting) // max(1, _BLOCK // width))):
                    site, count, sure = self._nearest(tree, places, reach, rows, width, k)
                    unsure.append(rows[~sure])
                    if sure.any():
                        yield rows[sure], site[sure], count[sure]
                waiting, width = np.concatenate(unsure), 3 * width

    def _nearest(
        self, tree: Any, places: Floats, reach: Ints, rows: Ints, width: int, k: int
    ) -> tuple[Ints, Ints, Bools]:
        """Look at ``width`` sites each, and say for whom no further site can hold a neighbour."""
        places, reach = places[rows], reach[rows]
        distance, site = (found.reshape(-1, width) for found in tree.query(places, width))
        distance **= 2
        count = np.searchsorted(self._keys, site * self._n + reach[:, None]) - self._start[site]
        if self._entries is not None:
            count *= self._entries[0][site] <= self._entries[1][rows, None]
        radius = np.where(count.cumsum(axis=1) >= k, distance, np.inf).min(axis=1, keepdims=True)
        near = distance <= radius * _TIED
        return site, count * near, ~near[:, -1] | (width == tree.n)

    def curves(self, site: Ints, count: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the donors of each distinct curve, where each starts, and each subject's curve.

        Subjects with the same sites share the curve of the one censored first, as the others'
        neighbours are its latest rows. This is what keeps large ties from costing n squared.
        """
        curve = pd.factorize((self._tags[site] * (count > 0)).sum(axis=1))[0]
        order = np.lexsort((-count.sum(axis=1), curve))
        longest = order[_starts(np.bincount(curve))]
        sizes, each = count[longest].sum(axis=1), count[longest].ravel()
        shift = np.repeat(self._start[site[longest]].ravel() - _starts(each), each)
        member = self._members[np.arange(len(shift)) + shift]
        offset = np.repeat(np.arange(len(sizes)) * self._n, sizes)
        return np.sort(offset + member) - offset, _starts(sizes), curve


def _coordinates(points: Any) -> Floats:
    return np.column_stack([points.real, points.imag])


def _starts(sizes: Ints) -> Ints:
    return np.cumsum(sizes) - sizes
