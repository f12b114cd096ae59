"""Say so when the method is used beyond its range."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.exceptions import SkmiWarning
from skmi.imputers._chained._layout import Variable
from skmi.models._cox import PartialLikelihood, fit_cox
from skmi.models._linalg import standardized
from skmi.models._risk_sets import RiskSets
from skmi.tables._completed import Completed
from skmi.tables._frames import some
from skmi.tables._kinds import Covariates

# With fewer events per term, or more terms, a Cox model on all columns is not the analysis.
_EVENTS_PER_TERM = 5
_MOST_TERMS = 100
_FALSE_ALARM_RATE = 0.01


def check_signs(variables: Sequence[Variable], tables: Completed) -> None:
    """A normal model knows no bounds, and the analysis may well take a logarithm."""
    for variable in variables:
        patch = tables.patches.get(variable.name)
        positive = variable.support[0] >= 0 and variable.column.form in ("number", "duration")
        if patch is not None and positive and (patch.values < 0).any():
            warn(
                f"Column {variable.name!r} has no negative value, and some of its fills are "
                "negative. If they must be plausible, as for a logarithm, draw observed values "
                f"with models={{{variable.name!r}: 'pmm'}}, set clip=True, or impute the logarithm."
            )


def check_strong_effects(
    variables: Sequence[Variable], values: Floats, tables: Completed, sets: RiskSets
) -> None:
    """Warn if White and Royston's approximation likely costs half a standard error or more."""
    n_events, n_terms = sets.event.sum(), sum(variable.width for variable in variables)
    if not tables.patches or not 0 < n_terms <= min(_MOST_TERMS, n_events / _EVENTS_PER_TERM):
        return
    terms, owners, shares = [], [], []
    for variable, column in zip(variables, values):
        patch = tables.patches.get(variable.name)
        filled = column[None] if patch is None else patch.over(column)[:1]
        terms += list(np.nan_to_num(variable.features(filled)[0]))
        owners += [variable] * variable.width
        shares += [0 if patch is None else len(patch.rows) / len(column)] * variable.width
    design, missing = np.array(terms), np.array(shares)
    fit = fit_cox(sets.sort(design[None]), PartialLikelihood(sets), 0.1, tolerance=1e-3 * n_events)
    coef, error = fit.coef[0], np.sqrt(np.diag(fit.covariance[0]) / (1 - missing))
    # Both are taken a standard error nearer to zero, so that chance alone seldom raises the alarm.
    effect = np.maximum(np.abs(coef) - error, 0)
    spread = max(np.std(coef @ design) - np.sqrt(n_terms / n_events), 0) ** 2
    # For a binary column the model is exact in its own effect, so only the others' count.
    exact = np.array([owner.kind in ("binary", "categorical") for owner in owners])
    spread = np.maximum(spread - exact * effect**2 * design.var(axis=1), 0)
    bias = effect * likely_shrinkage(missing, spread, n_events / design.shape[1])
    if names := list(dict.fromkeys(o.name for o, far in zip(owners, bias > error / 2) if far)):
        warn(
            f"The effects are strong, so imputing {some(names)} from the event and the cumulative "
            "hazard likely biases a Cox model's coefficients toward zero by more than half a "
            "standard error. Use NelsonAalenCovariateImputer with hazard='compatible'.",
            SkmiWarning,
        )


def likely_shrinkage(missing: Floats, spread: Floats, event_share: float) -> Floats:
    """Return the share of a coefficient that is lost, given the linear predictor's variance.

    The approximation fails as that variance and the cumulative incidence grow (White and Royston,
    section 3.2). The curve and its constant were fitted to simulations.
    """
    strength = spread * np.sqrt(event_share)
    return missing * strength / (strength + 1.5)


def without_false_orders(
    covariates: Covariates, declared: Collection[Hashable], outcome: Mapping[str, Floats]
) -> Covariates:
    """Make categorical the ordered labels whose order the data contradict.

    pandas marks every labelled column of a Stata file as ordered, even a cell type.
    """
    kinds = list(covariates.kinds)
    for j, column in enumerate(covariates.columns):
        if kinds[j] == "ordinal" and 0 < len(column.levels) <= 11 and column.name not in declared:
            others = [*outcome.values(), *np.delete(covariates.values, j, axis=0)]
            if others and _contradicts_order(covariates.values[j], np.array(others)):
                kinds[j] = "categorical"
    return replace(covariates, kinds=kinds)


def _contradicts_order(levels: Floats, others: Floats) -> bool:
    """Test whether the other columns' means by level leave the line that an order implies."""
    others = others[:, ~np.isnan(levels)]
    codes = np.unique(levels[~np.isnan(levels)], return_inverse=True)[1]
    known = ~np.isnan(others)
    means = np.nansum(others, axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    z, counts = standardized(np.where(known, others, means)), np.bincount(codes)
    # Each level's place on a latent normal scale.
    scores = standardized(special.ndtri((counts.cumsum() - counts / 2) / len(codes))[codes])
    between = ((z @ (codes[:, None] == np.arange(len(counts)))) ** 2 / counts).sum(axis=1)
    departure = between - (z @ scores) ** 2 / len(codes)
    chance = special.chdtri(len(counts) - 2, _FALSE_ALARM_RATE / len(others))
    # In a large table even a slight curve is significant, and it does no harm.
    return bool(np.any((departure > chance) & (departure > 0.1 * between)))
