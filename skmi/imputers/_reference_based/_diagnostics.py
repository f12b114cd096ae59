"""What a fit reports: counts, convergence, estimates and dropped terms."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning
from skmi.imputers._reference_based._formula_model import FormulaModel, FormulaParameters
from skmi.imputers._reference_based._model import Parameters, TrialModel
from skmi.imputers._reference_based._trial import Coding, Trial
from skmi.models._reml import distinct_rows
from skmi.tables._columns import read_numbers
from skmi.tables._completed import Completed
from skmi.tables._frames import some


def arm_summary(trial: Trial, model: TrialModel | FormulaModel) -> pd.DataFrame:
    rows = []
    for arm in range(len(trial.arms.values)):
        missing = trial.missing[trial.arms.codes == arm]
        incomplete = int(missing.any(axis=1).sum())
        rows.append(
            {
                "n_subjects": len(missing),
                "n_complete": len(missing) - incomplete,
                "n_incomplete": incomplete,
                "n_patterns": len(distinct_rows(missing)[0]),
                **model.summary(arm),
            }
        )
    return pd.DataFrame(rows, pd.Index(trial.arms.values, name=trial.arms.name))


def estimates(parameters: Parameters | FormulaParameters, trial: Trial) -> tuple[pd.DataFrame, Any]:
    """Return each arm's means by visit, and its covariance given the covariates."""
    t, coding = len(trial.coding.visits), trial.coding
    root = np.linalg.inv(parameters.whitener[0, ..., -t:])
    if isinstance(parameters, Parameters):
        means = parameters.mean[0, :, -t:]
    else:
        rows = trial.designs.mean(axis=1)
        unknown = parameters.aliasing.undetermined(rows).any(axis=2)
        means = np.where(unknown, np.nan, rows @ parameters.coef[0])
    return pd.DataFrame(means, coding.arms, coding.visits), root @ root.mT


def dropped_terms(model: TrialModel | FormulaModel, coding: Coding) -> dict[Any, list[str]]:
    """List, by arm, the covariate terms that have no coefficient at some visit, and warn."""
    if isinstance(model, FormulaModel):
        return _dropped_from_formula(model, coding)
    dropped = {}
    for arm, value in enumerate(coding.arms):
        part = model.part_of(arm)
        aliased = part.aliased[:, len(part.arms) :].max(axis=0)
        if aliased.any():
            dropped[value] = sorted(compress(coding.design.terms, aliased))
    if terms := sorted({term for listed in dropped.values() for term in listed}):
        warn(
            f"The covariate terms {some(terms, 20)} are constant, or repeat others, among the "
            "subjects observed in some arm at some visit, and are left out of the model there. "
            "They are listed in dropped_terms_."
        )
    return dropped


def _dropped_from_formula(model: FormulaModel, coding: Coding) -> dict[Any, list[str]]:
    """A cell that nobody is in, such as "off treatment at the first visit", is no cause to warn."""
    assert coding.formula is not None
    terms = [coding.formula.terms[j] for j in model.mean.aliasing.aliased]
    if lost := [e.name for e in coding.formula.design.effects if set(e.terms) <= set(terms)]:
        warn(
            f"In formula, {some(lost, 20)} are constant, or repeat other terms, among the observed "
            "outcomes, and are left out of the model. They are listed in dropped_terms_."
        )
    return {arm: list(terms) for arm in coding.arms if terms}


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


def warn_if_slow(model: TrialModel | FormulaModel, between: int) -> None:
    for part in model.chains:
        if not part.mode.converged or min(part.mode.rate, 1) ** between > 0.1:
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
