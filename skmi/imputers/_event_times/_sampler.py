"""Turn the donor that a method draws for each censored row into a time and an event."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from skmi._random import RowNoise, Streams
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.models._risk_sets import FollowUp
from skmi.tables._subjects import content_digests
from skmi.tables._survival import past_rounding


@stored("subjects")
@dataclass(frozen=True)
class Subjects:
    """Outcomes, the group within which each row has its donors, and ``(terms, n)`` covariates."""

    time: Floats
    event: Bools
    group: Ints
    terms: Floats

    @property
    def follow_up(self) -> FollowUp:
        return FollowUp(self.time[None], self.event[None])

    def fingerprints(self) -> pd.Index:
        content = np.vstack([self.time, self.event, self.group, self.terms]).T
        return pd.Index(content_digests(content))

    def just_after(self, times: Floats) -> Floats:
        """Raise other times past any of these subjects' that they tie with."""
        return past_rounding(times, self.time)


@dataclass
class WorkingReport:
    """The terms that some working model left out, and those that it could not settle."""

    dropped: set[int] = field(default_factory=set)
    unsettled: set[int] = field(default_factory=set)
    # For each imputation, the events drawn exactly on the cut-off, which count as censored.
    on_cutoff: list[int] = field(default_factory=list)

    def note(self, terms: Ints, dropped: Bools, unsettled: Bools) -> None:
        self.dropped.update(terms[dropped.any(axis=0)].tolist())
        self.unsettled.update(terms[unsettled.any(axis=0)].tolist())


class DonorMethod(Protocol):
    """Draws, for some rows, the training row whose time each one takes."""

    # Whether a subject who is drawn no event stays free of one until the cut-off.
    extrapolates: ClassVar[bool]

    @property
    def donors(self) -> Any:
        """The training ``Subjects``."""

    def draw(
        self, weights: Floats, subjects: Any, rows: Ints, exponential: Floats, report: WorkingReport
    ) -> tuple[Ints, Bools]:
        """Return ``(m, rows)`` donors, with -1 to keep a row's own time, and events."""


@dataclass(frozen=True)
class OutcomeSampler:
    """Draws the encoded times of ``rows``, and then their events."""

    method: DonorMethod
    bootstrap_strata: Ints
    subjects: Subjects
    rows: Ints
    # Each row's random number depends on this alone, not on which other rows are imputed.
    identity: Floats
    seed: int
    cutoff: Floats
    rounding: float
    # The encoded training times, the rows' own times and their cut-offs.
    times: Floats

    @property
    def size(self) -> int:
        return max(self.method.donors.terms.size, len(self.times))

    def draw(self, streams: Streams) -> tuple[Floats, WorkingReport]:
        report, count = WorkingReport(), len(self.rows)
        if not count:
            return np.empty((len(streams), 0)), report
        noise = RowNoise.from_rows(self.seed, streams.imputations, self.identity[None])
        weights = streams.bootstrap(self.bootstrap_strata)
        exponential = -np.log(noise.uniform(count))
        donor, event = self.method.draw(weights, self.subjects, self.rows, exponential, report)
        time = np.where(donor < 0, self.subjects.time[self.rows], self.method.donors.time[donor])
        cut = time >= self.cutoff * (1 - self.rounding)
        on_cutoff = event & cut & (time <= self.cutoff * (1 + self.rounding))
        report.on_cutoff += on_cutoff.sum(axis=1).tolist()
        if self.method.extrapolates:
            cut |= ~event & np.isfinite(self.cutoff)
        observed, own, limit = np.split(self.times, [-2 * count, -count])
        drawn = np.where(cut, limit, np.where(donor < 0, own, observed[donor]))
        return np.hstack([drawn, event & ~cut]), report
