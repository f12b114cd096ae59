"""Turn the donor that a method draws for each censored row into a time and an event."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from skmi._random import Noise, RowNoise, Streams
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.models._risk_sets import FollowUp
from skmi.tables._subjects import content_digests
from skmi.tables._survival import past_rounding


@stored("subjects")
@dataclass(frozen=True)
class Subjects:
    """Outcomes, the group within which each row has its donors, and ``(terms, n)`` covariates.

    ``entry`` and ``cause`` are as in ``FollowUp``.
    """

    time: Floats
    event: Bools
    group: Ints
    terms: Floats
    entry: Floats | None = field(default=None, kw_only=True)
    cause: Ints | None = field(default=None, kw_only=True)

    @property
    def follow_up(self) -> FollowUp:
        """The times to an event of any cause."""
        entry = None if self.entry is None else self.entry[None]
        return FollowUp(self.time[None], self.event[None], entry)

    def fingerprints(self) -> pd.Index:
        entry = [] if self.entry is None else [self.entry]
        content = np.vstack([self.time, self.event, self.group, self.terms, *entry]).T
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
        self, weights: Floats, subjects: Any, rows: Ints, noise: Noise, report: WorkingReport
    ) -> tuple[Ints, Ints]:
        """Return ``(m, rows)`` donors, with -1 to keep a row's own time, and causes, 0 for none."""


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
    # The encoded causes, and the rows' own censoring codes; None where those are 1 and 0.
    statuses: Floats | None = None

    @property
    def size(self) -> int:
        return max(self.method.donors.terms.size, len(self.times))

    def draw(self, streams: Streams) -> tuple[Floats, WorkingReport]:
        report, count = WorkingReport(), len(self.rows)
        if not count:
            return np.empty((len(streams), 0)), report
        noise = RowNoise.from_rows(self.seed, streams.imputations, self.identity[None])
        weights = streams.bootstrap(self.bootstrap_strata)
        donor, cause = self.method.draw(weights, self.subjects, self.rows, noise, report)
        event = cause > 0
        time = np.where(donor < 0, self.subjects.time[self.rows], self.method.donors.time[donor])
        cut = time >= self.cutoff * (1 - self.rounding)
        on_cutoff = event & cut & (time <= self.cutoff * (1 + self.rounding))
        report.on_cutoff += on_cutoff.sum(axis=1).tolist()
        if self.method.extrapolates:
            cut |= ~event & np.isfinite(self.cutoff)
        observed, own, limit = np.split(self.times, [-2 * count, -count])
        drawn = np.where(cut, limit, np.where(donor < 0, own, observed[donor]))
        status = event & ~cut
        if self.statuses is not None:
            status = np.where(status, self.statuses[cause - 1], self.statuses[-count:])
        return np.hstack([drawn, status]), report
