"""The base of both imputers of event times: all but the draw of each row's donor."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skmi._parallel import Runner
from skmi._parameters import as_list
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning, OutcomeNotPassedWarning
from skmi.imputers._base import BaseImputer, Job
from skmi.imputers._event_times._sampler import DonorMethod, OutcomeSampler, Subjects, WorkingReport
from skmi.tables._completed import Completed, Modelled, Patch
from skmi.tables._design import Design
from skmi.tables._follow_up import cutoff_column, read_cutoffs, read_to_impute
from skmi.tables._frames import require_columns, some
from skmi.tables._grouping import read_strata
from skmi.tables._outcome_cells import ObservedOutcome
from skmi.tables._survival import Survival, check_censored_occurs, read_survival, survival_columns

# Times in whole days meet a cut-off by chance, in far less than this share of the events.
_TIED_SHARE = 0.01


class EventTimeImputer(BaseImputer):
    """A subclass learns a ``DonorMethod`` and reads ``Subjects``; this class does the rest."""

    cutoff: Any
    to_impute: Any
    time: Any
    event: Any
    entry: Any
    censored: Any
    _term_names: tuple[str, ...]
    _needs_events: ClassVar[bool] = True

    def _learn_method(
        self, tables: Completed, outcome: Survival, *args: Any, **params: Any
    ) -> DonorMethod:
        """Check the parameters, and set ``_term_names``."""
        raise NotImplementedError

    def _read_subjects(
        self, frame: pd.DataFrame, outcome: Survival, *args: Any, **params: Any
    ) -> Subjects:
        raise NotImplementedError

    def _bootstrap_columns(self) -> list[Hashable]:
        raise NotImplementedError

    def _bookkeeping_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        """The columns that steer the imputation, and are no use to a model."""
        return [*as_list(cutoff_column(frame, self.cutoff)), *as_list(self.to_impute)]

    def _wanted(self, frame: pd.DataFrame, subjects: Any) -> Bools:
        return read_to_impute(frame, self.to_impute, subjects.event)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn from the training table, and return it with its outcome completed once.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            One row per subject. It is not changed.
        y : structured array or two-column frame, optional
            The outcome, unless it is in ``X``. It cannot be returned, so this warns: use
            ``MultipleImputer``.

        Returns
        -------
        DataFrame or ndarray
        """
        return self._only_table(self._fit_alone(X, y))

    def _only_table(self, completed: Completed) -> Any:
        if self._in_y:
            warn(
                f"{type(self).__name__} imputed y, which fit_transform cannot return and a "
                "Pipeline cannot pass on: later steps see the observed y. Use "
                "MultipleImputer(imputer, estimator), or put the outcome in X and name its "
                "columns with time= and event=.",
                OutcomeNotPassedWarning,
            )
        return completed.table(0)

    def _learn(self, tables: Completed, draw: bool, **params: Any) -> Job:
        frame = tables.frame
        outcome = read_survival(frame, tables.y, self, self._needs_events)
        check_censored_occurs(outcome, self.censored)
        self._in_y, self._observed = outcome.in_y, ObservedOutcome.of(outcome)
        self._bookkeeping = self._bookkeeping_columns(frame)
        require_columns(frame, self._bookkeeping, type(self).__name__)
        self._method = self._learn_method(tables, outcome, **params)
        self._bootstrap_strata = read_strata(frame, self._bootstrap_columns(), "bootstrap_strata")
        job = self._job(tables, outcome, self._method.donors, np.arange(len(frame), dtype=float))
        # Where no observed event is on its own cut-off, such events were censored in the data too.
        cutoffs = read_cutoffs(frame, self.cutoff, outcome, np.zeros(len(frame), dtype=bool))
        earlier = outcome.time < cutoffs.time * (1 - cutoffs.rounding)
        self._counts_on_cutoff = bool((outcome.event & ~earlier).any())
        self.n_imputed_ = len(job.patches[0].rows) if job.patches else 0
        tables = replace(self._without_bookkeeping(tables), modelled=self._modelled(frame))
        return replace(job, tables=tables)

    def _modelled(self, frame: pd.DataFrame) -> Modelled:
        """Each arm has its own working models, and each combination of strata its own hazard."""
        arms, strata = (as_list(getattr(self, name, None)) for name in ("arm", "strata"))
        named = getattr(self, "covariates", None)
        covariates = frame.columns if named is None else as_list(named)
        return Modelled(terms=(*combinations([*arms, *strata], 2), *product(arms, covariates)))

    def _job(
        self, tables: Completed, outcome: Survival, subjects: Subjects, identity: Floats
    ) -> Job:
        wanted = self._wanted(tables.frame, subjects)
        cutoffs = read_cutoffs(tables.frame, self.cutoff, outcome, wanted)
        rows = np.flatnonzero(wanted)
        times = self._observed.time_choices(outcome, rows, cutoffs)
        columns, statuses = [], None
        if len(rows) and self.censored is None:
            columns = [times.column, self._observed.event_column(outcome)]
        elif len(rows):
            events = self._observed.coded_event_choices(outcome, rows)
            columns, statuses = [times.column, events.column], events.values
        self._check_whole_subjects(outcome, wanted)
        sampler = OutcomeSampler(
            method=self._method,
            bootstrap_strata=self._bootstrap_strata,
            subjects=subjects,
            rows=rows,
            identity=identity[rows],
            seed=self._seed,
            cutoff=cutoffs.time[rows],
            rounding=cutoffs.rounding,
            times=times.values,
            statuses=statuses,
        )
        return Job(tables, [Patch(column, rows, in_y=outcome.in_y) for column in columns], sampler)

    def _check_whole_subjects(self, outcome: Survival, wanted: Bools) -> None:
        """A start-stop row that the next one continues is not censored, though it is coded so."""
        if outcome.entry is None:
            return
        continued = (wanted[:-1] & (outcome.entry[1:] == outcome.time[:-1])).sum()
        if continued >= max(3, (outcome.entry > outcome.entry.min()).sum() / 2):
            warn(
                f"{continued} censored rows end where the next row begins in {self.entry!r} "
                f"(entry), as start-stop rows do, and {type(self).__name__} imputes each as if its "
                "subject had been lost. Give each subject one row, or flag the last with to_impute."
            )

    def _learn_design(
        self, tables: Completed, named: Any, parameter: str, exclude: Sequence[Hashable]
    ) -> Design:
        """Use the columns named, or else all but ``exclude``, the outcome and the bookkeeping."""
        names = None if named is None else as_list(named)
        if used := [name for name in names or () if name in self._imputed_columns()]:
            raise ValueError(f"{parameter} includes the outcome, {some(used)}. Leave it out.")
        return Design.learn(tables, names, [*exclude, *self._optional_columns()], parameter)

    def _record(self, reports: list[WorkingReport]) -> None:
        dropped = set().union(*(report.dropped for report in reports))
        self.dropped_terms_ = [self._term_names[j] for j in sorted(dropped)]
        lost = np.mean([count for report in reports for count in report.on_cutoff] or 0)
        if self._counts_on_cutoff and lost > max(1, _TIED_SHARE * self._method.donors.event.sum()):
            warn(
                f"About {lost:.0f} events in each imputation were drawn exactly on the cut-off, "
                "and count as censored there, though observed events at those times count. "
                "Survival at the cut-off is then too high. To keep them, set cutoff a little "
                "after the last visit, such as 4.001 for 4."
            )
        if unsettled := set().union(*(report.unsettled for report in reports)):
            warn(
                f"In some bootstrap samples, a Cox model of {type(self).__name__} did not "
                f"converge in {some(self._term_names[j] for j in sorted(unsettled))}, as when a "
                "level has no events or few subjects are at risk. Set alpha above 0, or use fewer "
                "covariates.",
                ConvergenceWarning,
            )

    def _complete_new(self, tables: Completed, m: int, draw: bool, **params: Any) -> Completed:
        frame = tables.frame
        if self._in_y or not self._has_outcome(frame):
            return self._complete_for_prediction(tables, m, draw)
        outcome = read_survival(frame, None, self, need_events=False)
        subjects = self._read_subjects(frame, outcome, **params)
        # A training row gets its own random numbers again, so transform repeats fit_transform.
        keys = subjects.fingerprints()
        known = self._method.donors.fingerprints().get_indexer(keys)
        identity = np.where(known < 0, -1.0 - keys.to_numpy(), known)
        return self._job(tables, outcome, subjects, identity).run(m, self._seed, Runner())[0]

    def _complete_for_prediction(self, tables: Completed, m: int, draw: bool) -> Completed:
        """A prediction needs no outcome, and a score needs the observed one."""
        return replace(self._without_bookkeeping(tables), m=m)

    def _imputed_columns(self) -> list[Hashable]:
        return [*as_list(self.time), *as_list(self.event)]

    def _has_outcome(self, frame: pd.DataFrame) -> bool:
        return all(name in frame and frame[name].notna().any() for name in self._imputed_columns())

    def _without_bookkeeping(self, tables: Completed) -> Completed:
        if not self._in_y:
            return tables
        return replace(tables, frame=tables.frame.drop(columns=self._bookkeeping, errors="ignore"))

    def _optional_columns(self) -> Sequence[Hashable]:
        return [*self._bookkeeping, *survival_columns(self)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.time is None
        tags.input_tags.allow_nan = False
        return tags
