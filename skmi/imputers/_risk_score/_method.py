"""Hsu and Taylor's method on arrays, with fixed or with time-varying covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skmi._random import Noise
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._event_times._sampler import Subjects, WorkingReport
from skmi.imputers._risk_score._neighbours import draw_by_distances, draw_from_neighbours
from skmi.imputers._risk_score._scores import WorkingModel, locate
from skmi.tables._time_varying import Intervals

# The most cells in the designs of one batch of landmark models.
_BLOCK = 2**17


@stored("panel subjects")
@dataclass(frozen=True)
class PanelSubjects(Subjects):
    """With the ``(terms, intervals)`` covariates that vary; they follow the fixed terms."""

    varying: Floats
    intervals: Intervals

    def terms_at(self, rows: Ints, times: Floats) -> Floats:
        """Return ``(a, terms, b)`` values for rows and times that broadcast to ``(a, b)``."""
        found = self.intervals.find(rows, times)
        out = np.empty((len(found), len(self.terms) + len(self.varying), found.shape[1]))
        for j, values in enumerate(self.terms):
            out[:, j] = values[rows]
        for j, values in enumerate(self.varying, len(self.terms)):
            out[:, j] = values[found]
        return out


@dataclass(frozen=True)
class DonorPool:
    """An arm's training rows, latest first, and its ``rows`` of ``subjects`` to impute.

    ``later`` counts the training rows that outlast each of those.
    """

    members: Ints
    subjects: Any
    rows: Ints
    later: Ints

    def sample(self, weights: Floats) -> tuple[Ints, Ints]:
        """Return the positions in ``members`` that were taken, and how many outlast each row."""
        taken = np.arange(len(weights)).repeat(weights.astype(np.intp))
        return taken, np.searchsorted(taken, self.later)


# An imputation, some positions among an arm's rows, their donors among its members, and events.
Drawn = Iterator[tuple[int, Ints, Ints, Bools]]


@stored("risk score method")
@dataclass(frozen=True)
class RiskScoreMethod:
    """Fits one pair of working models to each arm of each bootstrap sample."""

    donors: Any
    models: tuple[WorkingModel, ...]
    n_neighbors: int
    extrapolates: ClassVar[bool] = False

    def draw(
        self, weights: Floats, subjects: Any, rows: Ints, noise: Noise, report: WorkingReport
    ) -> tuple[Ints, Ints]:
        exponential = -np.log(noise.uniform(len(rows)))
        donor, event = np.full(exponential.shape, -1), np.zeros(exponential.shape, dtype=bool)
        for group in np.unique(subjects.group[rows]):
            at = np.flatnonzero(subjects.group[rows] == group)
            arm = self._arm(group, subjects, rows[at])
            drawn = self._draw_arm(arm, weights[:, arm.members], exponential[:, at], report)
            for k, which, member, happens in drawn:
                donor[k, at[which]], event[k, at[which]] = arm.members[member], happens
        # Tied events are equally likely donors, so each cause gets its share of a time's events.
        return donor, event * (1 if self.donors.cause is None else self.donors.cause[donor])

    def _arm(self, group: int, subjects: Subjects, rows: Ints) -> DonorPool:
        donors = self.donors
        members = np.flatnonzero(donors.group == group)
        members = members[np.lexsort((donors.event[members], -donors.time[members]))]
        later = np.searchsorted(-donors.time[members], -donors.just_after(subjects.time[rows]))
        return DonorPool(members, subjects, rows, later)

    def _fit(
        self, rows: Ints, terms: Floats, weights: Floats, report: WorkingReport
    ) -> list[Floats]:
        follow_up = self.donors.follow_up
        return [model.fit(rows, follow_up, terms, weights, report) for model in self.models]

    def _draw_arm(
        self, arm: DonorPool, weights: Floats, exponential: Floats, report: WorkingReport
    ) -> Drawn:
        terms, event = self.donors.terms[None, :, arm.members], self.donors.event[arm.members]
        coefs = self._fit(arm.members, terms, weights, report)
        donors = locate(self.models, coefs, terms)
        points = locate(self.models, coefs, arm.subjects.terms[None, :, arm.rows])
        for k in range(len(weights)):
            taken, reach = arm.sample(weights[k])
            if self.donors.entry is not None:
                entry = self.donors.entry[arm.members[taken]]
                since = self.donors.just_after(arm.subjects.time[arm.rows])
                # A row has no donor unless one of those who outlast it had entered by its time.
                reach = reach * (np.minimum.accumulate(np.r_[np.inf, entry])[reach] <= since)
            if len(which := np.flatnonzero(reach)):
                each = points[k, which], reach[which], exponential[k, which]
                entries = None if self.donors.entry is None else (entry, since[which])
                at, happens = draw_from_neighbours(
                    donors[k, taken], event[taken], *each, self.n_neighbors, entries
                )
                yield k, which, taken[at], happens


@stored("landmark method")
@dataclass(frozen=True)
class LandmarkMethod(RiskScoreMethod):
    """Refits the working models at each censoring time, to the current values of those at risk."""

    min_subjects: int

    def _draw_arm(
        self, arm: DonorPool, weights: Floats, exponential: Floats, report: WorkingReport
    ) -> Drawn:
        event, order = self.donors.event[arm.members], np.argsort(arm.later, kind="stable")
        cells = len(arm.members) * max(1, len(self.donors.terms) + len(self.donors.varying))
        for k in range(len(weights)):
            taken, reach = arm.sample(weights[k])
            waiting, step = order[reach[order] > 0], max(1, _BLOCK // cells)
            for start in range(0, len(waiting), step):
                which = waiting[start : start + step]
                donors, points = self._place(arm, taken, arm.rows[which], reach[which], report)
                each = points, reach[which], exponential[k, which]
                at, happens = draw_by_distances(donors, event[taken], *each, self.n_neighbors)
                yield k, which, taken[at], happens

    def _place(
        self, arm: DonorPool, taken: Ints, rows: Ints, reach: Ints, report: WorkingReport
    ) -> tuple[Any, Any]:
        """Return, for each of ``rows``, the points of the sample and its own under its models."""
        own_time = arm.subjects.time[rows]
        landmarks, sizes, fit = self._landmarks(arm.members[taken], own_time, reach)
        distinct, copy, counts = np.unique(
            taken[: sizes.max()], return_inverse=True, return_counts=True
        )
        members = arm.members[distinct]
        terms = self.donors.terms_at(members[None], landmarks[:, None])
        coefs = self._fit(
            members, terms, (counts.cumsum() <= sizes[:, None]) * (1.0 * counts), report
        )
        own_terms = arm.subjects.terms_at(rows[:, None], own_time[:, None])
        points = locate(self.models, [coef[fit] for coef in coefs], own_terms)[:, 0]
        return locate(self.models, coefs, terms)[fit].take(copy[: reach.max()], axis=1), points

    def _landmarks(self, sample: Ints, times: Floats, reach: Ints) -> tuple[Floats, Ints, Ints]:
        """Return the distinct times of fits, how much of the sample each uses, and each row's fit.

        Where too few are left, the fit is that of the last time with ``min_subjects`` at risk.
        """
        followed = self.donors.time[sample]
        last = followed[min(self.min_subjects, len(sample)) - 1]
        fewest = np.count_nonzero(followed >= last)
        landmarks, first, fit = np.unique(
            np.where(reach < fewest, last, times), return_index=True, return_inverse=True
        )
        return landmarks, np.maximum(reach[first], fewest), fit
