"""What a fit reports: counts, convergence, estimates and dropped terms."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning
from skmi.imputers._reference_based._model import Parameters, TrialModel
from skmi.imputers._reference_based._trial import Coding, Trial
from skmi.models._reml import distinct_rows
from skmi.tables._columns import read_numbers
from skmi.tables._completed import Completed
from skmi.tables._frames import some


def arm_summary(trial: Trial, model: TrialModel) -> pd.DataFrame:
    rows = []
    for arm in range(len(trial.arms.values)):
        missing, part = trial.missing[trial.arms.codes == arm], model.part_of(arm)
        incomplete = int(missing.any(axis=1).sum())
        rows.append(
            {
                "n_subjects": len(missing),
                "n_complete": len(missing) - incomplete,
                "n_incomplete": incomplete,
                "n_patterns": len(distinct_rows(missing)[0]),
                "n_iter": part.mode.n_iter,
                "log_posterior": part.log_posterior,
                "converged": part.mode.converged,
            }
        )
    return pd.DataFrame(rows, pd.Index(trial.arms.values, name=trial.arms.name))


def estimates(parameters: Parameters, coding: Coding) -> tuple[pd.DataFrame, Any]:
    """Return each arm's means by visit, and its covariance given the covariates."""
    t = len(coding.visits)
    root = np.linalg.inv(parameters.whitener[0, ..., -t:])
    return pd.DataFrame(parameters.mean[0, :, -t:], coding.arms, coding.visits), root @ root.mT


def dropped_terms(model: TrialModel, coding: Coding) -> dict[Any, list[str]]:
    """List, by arm, the covariate terms that have no coefficient at some visit, and warn."""
    dropped = {}
    for arm, value in enumerate(coding.arms):
        part = model.part_of(arm)
        aliased = part.normal.aliased[:, len(part.arms) :].max(axis=0)
        if aliased.any():
            dropped[value] = sorted(compress(coding.design.terms, aliased))
    if terms := sorted({term for listed in dropped.values() for term in listed}):
        warn(
            f"The covariate terms {some(terms, 20)} are constant, or repeat others, among the "
            "subjects observed in some arm at some visit, and are left out of the model there. "
            "They are listed in dropped_terms_."
        )
    return dropped


def warn_if_idle(settings: Any, trial: Trial) -> None:
    """An imputer earlier in a Pipeline may have filled the outcome, which undoes the assumption."""
    under_mar = settings.method_column is None and settings.method.strip().casefold() == "mar"
    under_mar = under_mar and not trial.coding.events
    if not trial.missing.any() and not (under_mar and settings.delta is None):
        warn(
            "No outcome is missing, so method and delta have no effect. If an earlier imputer "
            "filled the outcome, the result rests on that imputer's assumption: give it the "
            "covariates alone, in a ColumnTransformer."
        )


def warn_if_negative(tables: Completed) -> None:
    """A few negative fills do a mean no harm. Many show that the outcome is far from normal."""
    for name, patch in tables.patches.items():
        if (patch.values < 0).mean() > 0.05:
            observed = pd.Series(read_numbers(tables.frame[name]))
            if observed.min() > 0 and observed.skew() > 1:
                warn(
                    f"Column {name!r} is positive and skewed, and over 5% of its fills are "
                    "negative. Impute its logarithm instead."
                )


def warn_if_slow(model: TrialModel, between: int) -> None:
    for part in model.parts:
        memory = min(part.mode.rate, 1) ** between if part.normal.has_gaps else 0
        if not part.mode.converged or memory > 0.1:
            problem = (
                "successive draws are correlated"
                if part.mode.converged
                else "EM failed to converge"
            )
            warn(
                f"In {part.who}, {problem}: the interim gaps hold much of the information. Raise "
                "burn_in and burn_between, leave out sparse visits, or set ridge above 0.",
                ConvergenceWarning,
            )
