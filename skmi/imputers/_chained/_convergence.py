"""Traces of the chains, and the Gelman-Rubin check across them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning
from skmi.tables._frames import some

# A chain with this autocorrelation forgets its start (to 0.6%) within ten cycles.
_HEALTHY_AUTOCORRELATION = 0.6
_FALSE_ALARM_RATE = 0.01


def trace_table(traces: Mapping[Hashable, Floats]) -> pd.DataFrame:
    """Lay out ``(chains, cycles, 2)`` traces with one row per column, chain and cycle."""
    m, cycles, _ = next(iter(traces.values()), np.empty((0, 0, 2))).shape
    names = pd.Index(list(traces), dtype=object, tupleize_cols=False)
    levels = [names, range(m), range(1, cycles + 1)]
    index = pd.MultiIndex.from_product(levels, names=["column", "chain", "cycle"])
    return pd.DataFrame(np.reshape(list(traces.values()), (-1, 2)), index, ["mean", "sd"])


def pool_traces(traces: Sequence[Floats], counts: Sequence[int]) -> Floats:
    """Combine the traces of separate groups of cells into the trace of them all."""
    if len(traces) == 1:
        return traces[0]
    stacked, shares = np.array(traces), np.divide(counts, sum(counts))[:, None, None]
    means, sds = stacked[..., 0], stacked[..., 1]
    mean = (shares * means).sum(axis=0)
    variance = (shares * (sds**2 + (means - mean) ** 2)).sum(axis=0)
    return np.stack([mean, np.sqrt(variance)], axis=-1)


def check_convergence(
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
            f"{slow.max():.2f}. Raise max_iter, or drop columns that nearly repeat others.",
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
    between = np.mean(_HEALTHY_AUTOCORRELATION**lags)
    within = (1 - between) * n / (n - 1)
    chance = special.fdtri(m - 1, m * (n - 1), 1 - _FALSE_ALARM_RATE / n_columns)
    return max(1.1, float(np.sqrt((n - 1) / n + chance * between / within)))
