"""Repeat an imputation and its analysis on samples of the subjects."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from skmi._parallel import Runner, chunks
from skmi._parameters import as_list
from skmi._random import derive_seed
from skmi._typing import Floats
from skmi._warnings import recording, warn
from skmi.analysis._ancova import ANCOVA
from skmi.analysis._selection import BackwardSelection
from skmi.exceptions import DataWarning
from skmi.imputers._reference_based import ReferenceBasedImputer
from skmi.imputers._reference_based._sensitivity import ConditionalMeans
from skmi.multiple._fitting import analyse
from skmi.multiple._fixed_terms import with_fixed_terms
from skmi.multiple._imputation import FittedImputation, Params
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._pipelines import final_step, flatten
from skmi.pooling._estimates import concatenate
from skmi.tables._completed import Completed
from skmi.tables._frames import get_column, some
from skmi.tables._intercurrent import renumbered_events
from skmi.tables._subjects import SamplingUnits
from skmi.tables._trial import with_float_outcome

# The numbers of some samples, to how often each takes each subject.
Counts = Callable[[range], Floats]


@dataclass(frozen=True)
class Refits:
    """With ``means``, the imputation model is fitted to a whole chunk of samples at once."""

    imputer: Any
    analysis: Any
    tables: Completed
    subjects: SamplingUnits
    means: ConditionalMeans | None
    # What the imputer's fit is given, as ``route`` returns it.
    params: Params = field(default_factory=dict)

    @classmethod
    def prepare(
        cls,
        imputer: Any,
        analysis: Any,
        tables: Completed,
        subject: Any,
        strata: Any,
        params: Params | None = None,
    ) -> "Refits":
        """``params`` are for the imputer's ``fit``, named as ``MultipleImputer.fit`` takes them."""
        if isinstance(final_step(analysis), BackwardSelection):
            raise TypeError(
                "BackwardSelection keeps other terms in each sample, so their estimates cannot be "
                "combined. Resample the selected model; to validate the selection, use "
                "skmi.validation.optimism."
            )
        params = route(imputer, params or {})
        steps, means = [step for _, step in flatten(imputer)], None
        if getattr(final_step(analysis), "_needs_draws", False) and any(
            getattr(step, "fill", None) == "expected" for step in steps
        ):
            raise ValueError(
                "Conditional means vary less than real values do, which would "
                "bias a responder analysis. Use skmi.bootstrap or MultipleImputer, with draws."
            )
        for step in filter(_fills_conditional_means, steps):
            if set(as_list(step.outcome)) <= set(tables.frame.columns):
                tables = with_float_outcome(tables, step.outcome)
        if _fills_conditional_means(imputer):
            means = imputer._conditional_means(tables, **params)
            tables = means.tables
        owners = [*steps, final_step(analysis)]
        subject = _subject_column(owners, subject)
        strata = _setting(owners, "arm", "by") if strata is None else strata
        ids = dict.fromkeys(getattr(owner, "subject", None) for owner in owners)
        nested = [name for name in ids if name != subject and name in tables.frame.columns]
        subjects = SamplingUnits.read(tables, subject, as_list(strata), nested)
        return cls(imputer, analysis, tables, subjects, means, params)

    def original(self, m: int, seed: int) -> pd.DataFrame:
        """Return the estimates from all the subjects, with a row for each of m imputations."""
        if self.means is None:
            return self._impute_and_analyse(self.tables, m, seed, self.params)
        return self._analyse(self.means.refit(np.ones((1, len(self.tables.frame)))))

    def completed(self) -> Completed:
        """Return one completion of all the subjects, in which to count the fills."""
        if self.means is not None:
            return self.means.refit(np.ones((1, len(self.tables.frame))))
        with recording():  # ``original`` has given these warnings.
            return FittedImputation.fit(self.imputer, self.tables, 1, 0, Runner(), self.params)[1]

    def run(
        self, counts: Counts, names: Sequence[str], m: int, seed: int, n_jobs: int | None
    ) -> pd.DataFrame:
        """Return m rows of estimates for each named sample; what it cannot estimate is NaN."""
        parts = [range(k, k + 1) for k in range(len(names))]
        if self.means is not None:
            parts = chunks(len(names), self.means.size)
        tasks = [(part, names[part.start : part.stop]) for part in parts]
        # The whole table has given these already, and a sample's would name renumbered rows.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found = Runner(n_jobs).map("resample", _run, tasks, self._fixed(), counts, m, seed)
        return pd.concat(found, ignore_index=True)

    def _fixed(self) -> "Refits":
        if getattr(self.analysis, "formula", None) is None:
            return self
        return replace(self, analysis=with_fixed_terms(self.analysis, self.completed()))

    def estimates(self, counts: Floats, m: int, seed: int) -> pd.DataFrame:
        if self.means is None:
            sample = self.subjects.resample(self.tables, counts[0])
            return self._impute_and_analyse(sample, m, seed, self.params_of(sample, counts[0]))
        weights = counts[:, self.subjects.codes]
        tables = self.means.refit(weights)
        if type(self.analysis) is ANCOVA:
            fits, estimable = self.analysis._fit_weighted(tables, weights)
            return pd.DataFrame(np.where(estimable, fits.coef, np.nan), columns=fits.terms)
        each = [tables.select(range(k, k + 1)) for k in range(len(counts))]
        return pd.concat(
            [self._analyse(self.subjects.resample(*pair)) for pair in zip(each, counts)]
        )

    def params_of(self, sample: Completed, counts: Floats) -> Params:
        """Let events follow their subjects into a sample, and values by row follow their rows."""
        if not self.params:
            return {}
        frame, rows = self.tables.frame, self.subjects.rows(counts)[0]
        ids = {f"{name}intercurrent": step.subject for name, step in _trial_steps(self.imputer)}
        params = dict(self.params)
        for name, value in self.params.items():
            if name in ids and value is not None:
                before = get_column(frame, ids[name], "subject").take(rows)
                params[name] = renumbered_events(value, before, sample.frame[ids[name]])
            elif np.shape(value)[:1] == (len(frame),):
                params[name] = _safe_indexing(value, rows)
        return params

    def _impute_and_analyse(
        self, tables: Completed, m: int, seed: int, params: Params
    ) -> pd.DataFrame:
        fitted = FittedImputation.fit(self.imputer, tables, m, seed, Runner(), params)
        return self._analyse(fitted[1])

    def _analyse(self, tables: Completed) -> pd.DataFrame:
        estimates = concatenate(analyse(self.analysis, tables, Runner()))
        return pd.DataFrame(estimates.coef, columns=estimates.terms)


def route(imputer: Any, params: Params) -> Params:
    """Return the parameters of the imputer's ``fit``; a table of events finds its own step."""
    named = {"imputer__intercurrent" if k == "intercurrent" else k: v for k, v in params.items()}
    if len(named) < len(params):
        raise TypeError("intercurrent and imputer__intercurrent are both given. Give one of them.")
    if other := [k for k in named if k == "sample_weight" or k.startswith("estimator__")]:
        raise TypeError(
            f"Got {some(other)}, but parameters go to the imputer only, as imputer__name. To give "
            "the analysis more, write it as a function of the table."
        )
    routed = MultipleImputer(imputer)._route(named)[0] if named else {}
    if "intercurrent" in routed and (events := routed.pop("intercurrent")) is not None:
        if not (steps := _trial_steps(imputer)):
            raise TypeError(f"intercurrent is for a ReferenceBasedImputer; got {imputer!r}.")
        routed |= {f"{name}intercurrent": events for name, _ in steps}
    return routed


def _trial_steps(imputer: Any) -> list[tuple[str, ReferenceBasedImputer]]:
    return [(n, step) for n, step in flatten(imputer) if isinstance(step, ReferenceBasedImputer)]


def _run(
    task: tuple[range, Sequence[str]], refits: Refits, counts: Counts, m: int, seed: int
) -> pd.DataFrame:
    part, names = task
    try:
        return refits.estimates(counts(part), m, derive_seed(seed, part.start, 1))
    except Exception as error:
        where = names[0] if len(names) == 1 else f"one of the samples {some(names, 2)}"
        error.add_note(f"This happened in {where}. Dropping failed samples would bias the result.")
        raise


def _fills_conditional_means(step: Any) -> bool:
    return isinstance(step, ReferenceBasedImputer) and step.fill == "expected"


def _setting(owners: list[Any], *names: str) -> Any:
    values = (getattr(owner, name, None) for name in names for owner in owners)
    return next((value for value in values if value is not None), None)


def _subject_column(owners: list[Any], subject: Any) -> Any:
    # Rows of a cluster are not independent, so they are resampled together, the analysis's first.
    if subject is None and (subject := _setting(owners, "subject")) is None:
        subject = _setting(owners[::-1], "cluster")
    if subject is None and _setting(owners, "visit") is not None:
        raise ValueError("The data have several rows per subject. Name the id column in subject=.")
    return subject


def common_terms(terms: Sequence[str], samples: pd.DataFrame) -> list[str]:
    """Return the terms that mean the same in every sample, and warn of the others."""
    partial = [term for term in terms if term not in samples or samples[term].isna().any()]
    # When a column's first level is absent, its other levels are measured against another.
    columns = {term.partition("[")[0] for term in partial}
    kept = [term for term in terms if term.partition("[")[0] not in columns]
    if lost := [term for term in terms if term not in kept]:
        message = (
            f"The terms {some(lost, 20)} cannot be estimated in every sample, as when a level is "
            "rare, so they are left out of the result. Merge rare levels, or add them to strata."
        )
        if not kept:
            raise ValueError(message)
        warn(message)
    return kept
