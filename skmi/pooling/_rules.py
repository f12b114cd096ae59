"""The scalar formulas of Rubin (1987) and Barnard and Rubin (1999), with their limits."""

from typing import Any

import numpy as np
from scipy import special

from skmi._typing import Floats


def ratio(top: Any, bottom: Any) -> Floats:
    """Divide, with ``0 / 0 = 0`` and ``x / 0`` infinite: the limits that pooling needs."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.equal(top, 0), 0.0, np.divide(top, bottom))


def between_covariance(estimates: Floats) -> Floats:
    # Taking off the first row makes identical estimates give exactly zero.
    return np.atleast_2d(np.cov(estimates - estimates[0], rowvar=False))


def shrunk_df(df_complete: Any) -> Floats:
    return df_complete * (1 - 2 / (df_complete + 3))


def barnard_rubin_df(missing_share: Floats, m: int, df_complete: Any) -> Floats:
    """``missing_share`` is the share of the total variance that is due to missing data."""
    # With no sampling variance at all, the complete-data df have nothing to limit.
    observed = shrunk_df(df_complete) * np.where(missing_share < 1, 1 - missing_share, np.inf)
    return ratio(1, missing_share**2 / (m - 1) + 1 / observed)


def missing_information(missing_share: Floats, df: Floats) -> Floats:
    return missing_share + (1 - missing_share) * 2 / (df + 3)


def rubins_rules(
    estimates: Floats, variances: Floats, df_complete: Any = np.inf
) -> tuple[Any, Any, Any]:
    """Pool each of many separate quantities over the first axis: its mean, variance and df."""
    m, mean, within = len(estimates), estimates.mean(axis=0), variances.mean(axis=0)
    if m == 1:
        return mean, within, df_complete
    between = (1 + 1 / m) * (estimates - estimates[0]).var(axis=0, ddof=1)
    df = barnard_rubin_df(ratio(between, within + between), m, df_complete)
    # Where all the imputations agree, the result is that of the one fit.
    return mean, within + between, np.where(between > 0, df, df_complete)


def t_margin(variance: Any, df: Any, level: float) -> Any:
    """Return half the width of a two-sided t interval."""
    # SciPy's t quantile is not defined at infinity in every version.
    return special.stdtrit(np.minimum(df, 1e15), (1 + level) / 2) * np.sqrt(variance)
