"""Whether the chains have settled, and whether the method was used within its range."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from skmi._typing import Floats, Ints
from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning, SkmiWarning
from skmi.imputers._chained._chain import ChainReport
from skmi.imputers._chained._variables import Variable
from skmi.models._cox import PartialLikelihood, fit_cox
from skmi.models._risk_sets import FollowUp
from skmi.tables._completed import Completed
from skmi.tables._frames import some

# A chain with this autocorrelation forgets its start (to 0.6%) within ten cycles.
_HEALTHY_AUTOCORRELATION = 0.6
_FALSE_ALARM_RATE = 0.01
# Up to this share of draws, running out of tries only slows a few cells' mixing.
_TOLERATED_SHARE = 0.05
# With fewer events per term, or more terms, a Cox model on all columns is not the analysis.
_EVENTS_PER_TERM = 5
_MOST_TERMS = 100
_ENOUGH_EVENTS = 3000


def convergence(
    variables: Sequence[Variable], by_arm: Sequence[Sequence[ChainReport]]
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the traces and R-hat; each arm has a report on each chunk of the imputations."""
    traces, grain = {}, []
    for variable in variables:
        name = variable.name
        if having := [chunks for chunks in by_arm if chunks and name in chunks[0].traces]:
            counts = [chunks[0].counts[name] for chunks in having]
            own = [np.concatenate([report.traces[name] for report in chunks]) for chunks in having]
            traces[name] = _pool_traces(own, counts)
            grain.append(float(np.ptp(variable.support)) / 4 / sum(counts))
    return _trace_table(traces), _check_convergence(traces, grain)


def _trace_table(traces: Mapping[Hashable, Floats]) -> pd.DataFrame:
    """Lay out ``(chains, cycles, 2)`` traces with one row per column, chain and cycle."""
    m, cycles, _ = next(iter(traces.values()), np.empty((0, 0, 2))).shape
    names = pd.Index(list(traces), dtype=object, tupleize_cols=False)
    levels = [names, range(m), range(1, cycles + 1)]
    index = pd.MultiIndex.from_product(levels, names=["column", "chain", "cycle"])
    return pd.DataFrame(np.reshape(list(traces.values()), (-1, 2)), index, ["mean", "sd"])


def _pool_traces(traces: Sequence[Floats], counts: Sequence[int]) -> Floats:
    """Combine the traces of separate groups of cells into the trace of them all."""
    if len(traces) == 1:
        return traces[0]
    stacked, shares = np.array(traces), np.divide(counts, sum(counts))[:, None, None]
    means, sds = stacked[..., 0], stacked[..., 1]
    mean = (shares * means).sum(axis=0)
    variance = (shares * (sds**2 + (means - mean) ** 2)).sum(axis=0)
    return np.stack([mean, np.sqrt(variance)], axis=-1)


def _check_convergence(
    traces: Mapping[Hashable, Floats], grain: Sequence[float] | float = 0.0
) -> pd.Series:
    """Return each column's R-hat over the later half of the cycles, and warn of large ones.

    ``grain`` is about how far one cell moves a column's mean. Chains that differ by no more than
    that raise no warning: a few discrete cells often stand still by chance.
    """
    means = np.array([trace[..., 0] for trace in traces.values()])
    rhat = pd.Series(np.nan, pd.Index(list(traces), dtype=object, tupleize_cols=False), name="rhat")
    if not traces or min(means.shape[1:]) < 2:
        return rhat
    means = means[..., -max(2, means.shape[2] // 2) :]
    rhat[:] = _gelman_rubin(means)
    unsettled = _gelman_rubin(means, grain) > _limit(*means.shape)
    if len(slow := rhat[unsettled].sort_values(ascending=False)):
        warn(
            f"The chains have not converged for columns {some(slow.index, 20)}: R-hat is up to "
            f"{slow.max():.2f}. Raise max_iter, or drop columns that nearly repeat others. "
            "If one is computed from others, as a total is, declare it in passive.",
            ConvergenceWarning,
        )
    return rhat


def _gelman_rubin(means: Floats, grain: Sequence[float] | float = 0.0) -> Floats:
    n = means.shape[2]
    means = means - means[:, :1, :1]  # So that a constant has exactly no variance.
    within, between = means.var(axis=2, ddof=1).mean(axis=1), means.mean(axis=2).var(axis=1, ddof=1)
    within = within + np.square(grain)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            (between == 0) & (within == 0), 1.0, np.sqrt((n - 1) / n + between / within)
        )


def _limit(n_columns: int, m: int, n: int) -> float:
    """The R-hat that healthy chains seldom exceed in any column.

    The usual 1.1 suits long chains. Over a handful of cycles, chance and a harmless
    autocorrelation alone take R-hat well past it.
    """
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    # There were 2n cycles. With more than ten, a slower chain has forgotten as much.
    between = np.mean(_HEALTHY_AUTOCORRELATION ** (lags * min(1, 5 / n)))
    within = (1 - between) * n / (n - 1)
    chance = special.fdtri(m - 1, m * (n - 1), 1 - _FALSE_ALARM_RATE / n_columns)
    return max(1.1, float(np.sqrt((n - 1) / n + chance * between / within)))


def tries_table(reports: Sequence[ChainReport]) -> pd.DataFrame:
    """Tabulate the rejection sampler's work, and warn where it often ran out of tries."""
    counts: dict[Hashable, Ints] = {}
    for report in reports:
        for name, tally in report.tries.items():
            counts[name] = counts.get(name, 0) + tally
    index = pd.Index(list(counts), dtype=object, tupleize_cols=False, name="column")
    draws, tries, exhausted = np.reshape(list(counts.values()), (-1, 3)).T
    table = pd.DataFrame(
        {"draws": draws, "mean_tries": tries / draws, "exhausted": exhausted}, index
    )
    if (often := exhausted > _TOLERATED_SHARE * draws).any():
        warn(
            f"Rejection sampling often ran out of tries for columns {some(index[often])}, so "
            "their chains mix slowly; see rejection_sampling_. Raise max_tries or max_iter.",
            ConvergenceWarning,
        )
    return table


def check_signs(variables: Sequence[Variable], tables: Completed) -> None:
    """A normal model knows no bounds, and the analysis may well take a logarithm."""
    for variable in variables:
        patch = tables.patches.get(variable.name)
        positive = variable.support[0] >= 0 and variable.column.form in ("number", "duration")
        if patch is not None and positive and (patch.values < 0).any():
            warn(
                f"Column {variable.name!r} has no negative value, and some of its fills are "
                "negative. If they must be plausible, as for a logarithm, draw observed values "
                f"with models={{{variable.name!r}: 'pmm'}}, or bound them with "
                f"constraints={{{variable.name!r}: (0, None)}} or clip=True."
            )


def check_strong_effects(
    variables: Sequence[Variable], tables: Completed, follow_up: FollowUp, strata: Ints | None
) -> None:
    """Warn if White and Royston's approximation likely costs half a standard error or more."""
    n_events, n_terms = follow_up.event.sum(), sum(variable.width for variable in variables)
    if not tables.patches or not 0 < n_terms <= min(_MOST_TERMS, n_events / _EVENTS_PER_TERM):
        return
    terms, owners, shares = [], [], []
    for variable in variables:
        patch = tables.patches.get(variable.name)
        column = variable.column.encode(tables.frame[variable.name])
        filled = column[None] if patch is None else patch.over(column)[:1]
        terms += list(np.nan_to_num(variable.effect.encode(filled)[0]))
        owners += [variable] * variable.width
        shares += [0 if patch is None else len(patch.rows) / len(column)] * variable.width
    # A few thousand events show how strong the effects are, so a large table is thinned.
    rows = np.arange(0, len(tables.frame), -(-n_events // _ENOUGH_EVENTS))
    sets = follow_up.take(rows).risk_sets(None if strata is None else strata[:, rows])
    design, missing, n_used = np.array(terms)[:, rows], np.array(shares), max(sets.event.sum(), 1)
    fit = fit_cox(sets.sort(design[None]), PartialLikelihood(sets), 0.1, tolerance=1e-3 * n_used)
    coef, error = fit.coef[0], np.sqrt(np.diag(fit.covariance[0]) / (1 - missing))
    # Both are taken a standard error nearer to zero, so that chance alone seldom raises the alarm.
    effect = np.maximum(np.abs(coef) - error, 0)
    spread = max(np.std(coef @ design) - np.sqrt(n_terms / n_used), 0) ** 2
    # For a binary column the model is exact in its own effect, so only the others' count.
    exact = np.array([owner.kind in ("binary", "categorical") for owner in owners])
    spread = np.maximum(spread - exact * effect**2 * design.var(axis=1), 0)
    bias = effect * _likely_shrinkage(missing, spread, n_used / len(rows))
    error = error * np.sqrt(n_used / n_events)
    if names := list(dict.fromkeys(o.name for o, far in zip(owners, bias > error / 2) if far)):
        warn(
            f"The effects are strong, so imputing {some(names)} from the event and the cumulative "
            "hazard likely biases a Cox model's coefficients toward zero by more than half a "
            "standard error. Use NelsonAalenCovariateImputer with hazard='compatible', or "
            "ChainedImputer(compatible_with=Cox(...)).",
            SkmiWarning,
        )


def _likely_shrinkage(missing: Floats, spread: Floats, event_share: float) -> Floats:
    """Return the share of a coefficient that is lost, given the linear predictor's variance.

    The approximation fails as that variance and the cumulative incidence grow (White and Royston,
    section 3.2). The curve and its constant were fitted to simulations.
    """
    strength = spread * np.sqrt(event_share)
    return missing * strength / (strength + 1.5)
