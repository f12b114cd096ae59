"""``GammaImputer``."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skmi._parameters import as_list, check_number
from skmi._random import Noise
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints, Seed
from skmi.imputers._event_times._imputer import EventTimeImputer
from skmi.imputers._event_times._sampler import Subjects, WorkingReport
from skmi.models._cox import PartialLikelihood, fit_cox, standardized_ridge
from skmi.models._linalg import predict
from skmi.models._nelson_aalen import first_passage
from skmi.models._risk_sets import RiskSets, gather, running_sum
from skmi.tables._columns import read_numbers
from skmi.tables._completed import Completed
from skmi.tables._frames import get_column
from skmi.tables._grouping import Grouping
from skmi.tables._survival import Survival


@stored("gamma subjects")
@dataclass(frozen=True)
class GammaSubjects(Subjects):
    """With each one's step in log hazard at censoring; NaN where it is not to be imputed."""

    gamma: Floats


@stored("gamma method")
@dataclass(frozen=True)
class GammaMethod:
    """Draws from a Cox model of a bootstrap sample, whose strata are the subjects' groups."""

    donors: GammaSubjects
    alpha: Floats
    # The baseline is level after the last event.
    extrapolates: ClassVar[bool] = True

    def draw(
        self, weights: Floats, subjects: Any, rows: Ints, noise: Noise, report: WorkingReport
    ) -> tuple[Ints, Ints]:
        donors = self.donors
        codes = donors.event if donors.cause is None else donors.cause
        each = [
            self._draw_cause(codes == code, weights, subjects, rows, noise, report)
            for code in range(1, int(codes.max()) + 1)
        ]
        if len(each) == 1:
            return each[0][0], each[0][1].astype(np.intp)
        # The earliest of the causes' own times has the sum of their hazards.
        donor, event, log_risk, steps = (np.array(part) for part in zip(*each))
        first = np.where(event, donors.time[donor], np.inf).argmin(axis=0)
        donor = np.take_along_axis(donor, first[None], axis=0)[0]
        # Causes may tie there, so the cause is drawn afresh, by its share of that time's hazard.
        shares = np.array([gather(own, np.maximum(donor, 0)) for own in steps]) * np.exp(log_risk)
        running = shares.cumsum(axis=0)
        cause = 1 + (running < noise.uniform(len(rows)) * running[-1]).sum(axis=0)
        return donor, cause * event.any(axis=0)

    def _draw_cause(
        self,
        ends: Bools,
        weights: Floats,
        subjects: Any,
        rows: Ints,
        noise: Noise,
        report: WorkingReport,
    ) -> tuple[Ints, Bools, Floats, Floats]:
        """Draw as if the events in ``ends`` were the only ones.

        Return donors, events, the rows' log relative risks, and the hazard at each donor's time.
        """
        coef, top, sample, steps, sets = self._fit(ends, weights, report)
        log_risk = (coef @ subjects.terms[:, rows] - top + subjects.gamma[rows]).clip(-600, 600)
        needed = -np.log(noise.uniform(len(rows))) * np.exp(-log_risk)
        donor, event = np.full(needed.shape, -1), np.zeros(needed.shape, dtype=bool)
        group, after = subjects.group[rows], self.donors.just_after(subjects.time[rows])
        for k, (taken, step) in enumerate(zip(sample, steps)):
            strata, times = self.donors.group[taken], self.donors.time[taken]
            at, event[k] = first_passage(strata, times, step, group, after, needed[k])
            donor[k] = np.where(at < 0, -1, taken[at])
        at_time = np.zeros(weights.shape)
        if self.donors.cause is not None:
            backward = running_sum(steps[:, ::-1])[:, ::-1]
            tied = gather(backward, sets.tie_start) - gather(backward, sets.tie_stop)
            np.put_along_axis(at_time, sample, tied, axis=1)
        return donor, event, log_risk, at_time

    def _fit(
        self, ends: Bools, weights: Floats, report: WorkingReport
    ) -> tuple[Floats, Floats, Ints, Floats, RiskSets]:
        """Return coefficients, top scores, and each sorted sample, its hazard and its risk sets."""
        donors, (m, n) = self.donors, weights.shape
        # Rows are repeated rather than weighted, so that Efron's rule sees a row's copies as ties.
        sample = np.tile(np.arange(n), m).repeat(weights.astype(np.intp).ravel()).reshape(m, n)
        strata = donors.group[sample] if donors.group.any() else None
        sets = replace(donors.follow_up, event=ends[None]).take(sample).risk_sets(strata)
        sample, likelihood = sets.sort(sample), PartialLikelihood(sets)
        design = gather(donors.terms[None], sample)
        coef: Floats = np.zeros((m, 0))
        if len(donors.terms):
            ridge = standardized_ridge(self.alpha, donors.terms[None], weights)
            fit = fit_cox(design, likelihood, ridge, tolerance=1e-9)
            coef, unsettled = fit.coef, fit.infinite | ~fit.converged[:, None]
            report.note(np.arange(len(donors.terms)), fit.aliased, unsettled)
        score = predict(design, coef)
        top = score.max(axis=1, keepdims=True)
        return coef, top, sample, likelihood.hazard_steps(np.exp(score - top)), sets


class GammaImputer(EventTimeImputer):
    """Impute censored event times under a step in the hazard at censoring (Jackson et al., 2014).

    A Cox model is fitted to a bootstrap sample. From the time of censoring, a subject's hazard is
    the model's times ``exp(gamma)``. Zero is independent censoring given the covariates; vary it
    to see how far a conclusion rests on that. One seed gives the same bootstrap samples and random
    numbers for every ``gamma``, so results change smoothly with it. With several causes, each has
    its own Cox model, and ``gamma`` raises the hazards of all.

    With the outcome in ``y``, use this in ``MultipleImputer``: it hands each completed ``y`` to
    its estimator, and the ``gamma``, ``cutoff`` and ``to_impute`` columns are dropped from ``X``.

    Parameters
    ----------
    gamma : float or column name, default=0.0
        The step in log hazard: above zero, censored subjects do worse than their like. A subject
        whose value is missing is not imputed. A number never names a column: for a column with a
        numeric label, or of an array, write ``[3]``.
    gamma_factor : float, default=1.0
        Multiplies ``gamma``, so that one number scales a column of them.
    covariates : list of column names, optional
        The Cox model's, which must be complete and should include the arm. By default, every
        column but the outcome, ``strata`` and the bookkeeping columns.
    strata : column name or list of them, optional
        Each stratum has its own baseline hazard.
    alpha : float or dict, default=0
        A ridge penalty: half of ``alpha`` times each squared coefficient of the standardised
        terms. A dict gives it by column.
    cutoff : column name, float or timedelta, optional
        The time at which follow-up would have ended. A subject with no event before then is
        censored there. With None or infinity, one who outlives the sample's last event is censored
        at the last time in the sample's stratum.
    to_impute : column name, optional
        Flags the censored subjects to impute; by default, all.
    bootstrap_strata : column name or list of them, optional
        Rows are resampled within these; by default, from the whole table.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``. New rows without them pass unchanged.
    entry : column name, optional
        A column of ``X``: each row is at risk for ``entry < t <= time``. ``cutoff`` is on the same
        scale as both.
    censored : value or list of values, optional
        The values of the event column that mean censored; by default, the column must be boolean
        or 0/1. Each other value is a cause, which is drawn with the time and is never imputed away.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws.

    Attributes
    ----------
    n_imputed_ : int
        How many training subjects had an outcome drawn.
    dropped_terms_ : list of str
        Terms that were constant or collinear in some bootstrap sample, and left out of its model.

    See Also
    --------
    RiskScoreKMImputer : Assumes that covariates explain the censoring.
    tipping_point : Finds the gamma at which a conclusion changes.

    References
    ----------
    Jackson D, White IR, Seaman S, Evans H, Baisley K, Carpenter J (2014). Relaxing the independent
    censoring assumption in the Cox proportional hazards model using multiple imputation. Statistics
    in Medicine 33, 4681-4694.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi import GammaImputer, MultipleImputer
    >>> from skmi.analysis import KaplanMeier
    >>> X, y = load_whas500()
    >>> for gamma in (0, 2):
    ...     imputer = GammaImputer(gamma=gamma, covariates=["age", "chf"])
    ...     mi = MultipleImputer(imputer, KaplanMeier(1500), random_state=0).fit(X, y)
    ...     print(gamma, round(mi.pool().estimate.item(), 1))
    0 0.6
    2 0.4
    """

    def __init__(
        self,
        *,
        gamma: Any = 0.0,
        gamma_factor: float = 1.0,
        covariates: Any = None,
        strata: Any = None,
        alpha: Any = 0,
        cutoff: Any = None,
        to_impute: Any = None,
        bootstrap_strata: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        censored: Any = None,
        random_state: Seed = None,
    ) -> None:
        self.gamma = gamma
        self.gamma_factor = gamma_factor
        self.covariates = covariates
        self.strata = strata
        self.alpha = alpha
        self.cutoff = cutoff
        self.to_impute = to_impute
        self.bootstrap_strata = bootstrap_strata
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.random_state = random_state

    def _learn_method(self, tables: Completed, outcome: Survival) -> GammaMethod:
        strata = as_list(self.strata)
        self._grouping, group = Grouping.learn(tables.frame, strata, "strata")
        self._design = self._learn_design(tables, self.covariates, "covariates", strata)
        self._term_names = self._design.terms
        donors = self._encode(tables.frame, outcome, group)
        return GammaMethod(donors, self._design.penalties(self.alpha))

    def _read_subjects(self, frame: pd.DataFrame, outcome: Survival) -> GammaSubjects:
        return self._encode(frame, outcome, self._grouping.codes(frame))

    def _encode(self, frame: pd.DataFrame, outcome: Survival, group: Ints) -> GammaSubjects:
        terms = self._design.encode(frame)
        fixed = outcome.time.copy(), outcome.event, group, terms, self._gammas(frame)
        return GammaSubjects(*fixed, entry=outcome.entry, cause=outcome.cause)

    def _gammas(self, frame: pd.DataFrame) -> Floats:
        check_number("gamma_factor", self.gamma_factor)
        for name in self._gamma_columns():
            return read_numbers(get_column(frame, name, "gamma")) * self.gamma_factor
        check_number("gamma", self.gamma)
        return np.full(len(frame), float(self.gamma) * self.gamma_factor)

    def _gamma_columns(self) -> list[Hashable]:
        names = [] if isinstance(self.gamma, Real) else as_list(self.gamma)
        if len(names) > 1:
            raise ValueError(
                "gamma must be a number or name one column. Put values by subject in a column of X."
            )
        return names

    def _wanted(self, frame: pd.DataFrame, subjects: Any) -> Bools:
        return super()._wanted(frame, subjects) & ~np.isnan(subjects.gamma)

    def _bookkeeping_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        return [*super()._bookkeeping_columns(frame), *self._gamma_columns()]

    def _bootstrap_columns(self) -> list[Hashable]:
        return as_list(self.bootstrap_strata)
