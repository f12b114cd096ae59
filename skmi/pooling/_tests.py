"""Tests that combine m analyses: D1, D2, D3 and averaged Z statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skmi._parameters import check_count
from skmi._typing import Floats
from skmi.pooling._rules import barnard_rubin_df, between_covariance, ratio, shrunk_df


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a pooled test.

    Attributes
    ----------
    statistic : float
        An F statistic, or a t statistic from ``z_test``.
    df : float or tuple of two floats
        Degrees of freedom: numerator and denominator for F.
    p_value : float
        Two-sided for t.

    See Also
    --------
    PooledResult.wald_test : Tests several terms at once.
    chi2 : Combines chi-squared statistics.

    References
    ----------
    Li KH, Raghunathan TE, Rubin DB (1991). Large-sample significance levels from multiply imputed
    data using moment-based statistics and an F reference distribution. Journal of the American
    Statistical Association 86, 1065-1073.

    Examples
    --------
    >>> from skmi.pooling import chi2
    >>> chi2([6.0, 6.0, 6.0], df=2)
    HypothesisTest(statistic=3.0, df=(2, inf), p_value=0.0497...)
    """

    statistic: float
    df: Any
    p_value: float


def f_test(statistic: Any, k: int, df: Any) -> HypothesisTest:
    # SciPy's F distribution loses accuracy as df grow, and is undefined at infinity.
    p = special.chdtrc(k, k * statistic) if df > 1e10 else special.fdtrc(k, df, statistic)
    return HypothesisTest(float(statistic), (k, float(df)), float(p))


def two_sided_p(statistic: Any, df: Any) -> Floats:
    return 2 * special.stdtr(df, -np.abs(statistic))


def t_test_p(statistic: Floats, df: Floats, alternative: str) -> Floats:
    if alternative == "two-sided":
        return two_sided_p(statistic, df)
    return special.stdtr(df, statistic if alternative == "less" else -statistic)


def solve_covariance(covariance: Floats, right: Floats) -> Floats:
    scale = np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(scale, scale))
    if np.linalg.matrix_rank(correlation, tol=1e-10) < len(scale):
        raise ValueError(
            "The tested terms have a singular covariance: one has no variance, or is a "
            "combination of the others. Test fewer terms."
        )
    return (np.linalg.solve(correlation, (right.T / scale).T).T / scale).T


def d1(estimates: Floats, within: Floats, df_complete: float) -> HypothesisTest:
    """The Wald test of Li, Raghunathan and Rubin (1991)."""
    m, k = estimates.shape
    mean = estimates.mean(axis=0)
    riv = (1 + 1 / m) * np.trace(solve_covariance(within, between_covariance(estimates))) / k
    statistic = mean @ solve_covariance(within, mean) / (k * (1 + riv))
    return f_test(statistic, k, _d1_df(riv, m, k, df_complete))


def _d1_df(riv: float, m: int, k: int, df_complete: float) -> float:
    t = k * (m - 1)
    if riv == 0:
        return float(shrunk_df(df_complete))
    if t > 4 or m == 5:  # Hsu and Taylor's method 1 takes this branch at m = 5, giving 4.
        large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    else:
        large_sample = t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2
    if np.isinf(df_complete):
        return large_sample
    shrunk = float(shrunk_df(df_complete))
    if t > 4 and shrunk > 4 * (1 + riv * t / (t - 2)):
        return _reiter_df(riv * t / (t - 2), t, shrunk)
    # Reiter's formula is undefined here; take the more cautious of the other two.
    return min(large_sample, float(barnard_rubin_df(np.array(riv / (1 + riv)), t + 1, df_complete)))


def _reiter_df(a: float, t: int, shrunk: float) -> float:
    """Reiter (2007), equations 1 and 2."""
    c1, c2 = shrunk - 2 * (1 + a), shrunk - 4 * (1 + a)
    correction = (
        c1 / ((1 + a) ** 2 * c2)
        + 8 * c1 / ((1 + a) * c2**2)
        + 4 / ((1 + a) * c2)
        + 4 / (c1 * c2)
        + 16 * c1 / c2**3
        + 8 / c2**2
    )
    return 4 + 1 / (1 / c2 + a**2 * correction / (t - 4))


def d3(own: Floats, at_pooled: Floats, k: int) -> HypothesisTest:
    """The likelihood ratio test of Meng and Rubin (1992), for ``k`` constraints.

    It takes each table's likelihood ratio statistic at its own estimates, and at their averages.
    """
    m, t = len(own), k * (len(own) - 1)
    # Both figures estimate what cannot be negative, and by chance either may be.
    riv = max((m + 1) / t * (own.mean() - at_pooled.mean()), 0.0)
    statistic = max(at_pooled.mean(), 0.0) / (k * (1 + riv))
    if t > 4:
        return f_test(statistic, k, 4 + (t - 4) * (1 + ratio(1 - 2 / t, riv)) ** 2)
    return f_test(statistic, k, t * (1 + 1 / k) * (1 + ratio(1, riv)) ** 2 / 2)


def averaged_z(z: Floats) -> HypothesisTest:
    """Hsu and Taylor's method 2: Rubin's rules on statistics of variance one."""
    m = len(z)
    extra = (1 + 1 / m) * between_covariance(z[:, None]).item()
    statistic = z.mean() / np.sqrt(1 + extra)
    df = barnard_rubin_df(np.array(extra / (1 + extra)), m, np.inf)
    return HypothesisTest(float(statistic), float(df), float(two_sided_p(statistic, df)))


def chi2(statistics: Any, df: int) -> HypothesisTest:
    """Combine m chi-squared statistics: the D2 rule of Li, Meng, Raghunathan and Rubin (1991).

    Use it when an analysis gives only a test statistic; ``PooledResult.wald_test`` is more
    reliable where there are estimates and covariances.

    Parameters
    ----------
    statistics : array-like of shape (m,)
        One statistic per imputation.
    df : int
        The degrees of freedom of each.

    Returns
    -------
    HypothesisTest
        An F test. A statistic below zero, which the formula allows, is reported as zero.

    Examples
    --------
    >>> from skmi.pooling import chi2
    >>> round(chi2([12.4, 6.1, 6.1, 5.5, 10.2], df=3).p_value, 3)
    0.197
    """
    check_count("df", df)
    values = np.asarray(statistics, dtype=float)
    if values.ndim != 1 or len(values) < 2 or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("statistics must be two or more finite, non-negative numbers.")
    m = len(values)
    riv = (1 + 1 / m) * between_covariance(np.sqrt(values)[:, None]).item()
    statistic = (values.mean() / df - riv * (m + 1) / (m - 1)) / (1 + riv)
    return f_test(max(statistic, 0.0), df, df ** (-3 / m) * (m - 1) * (1 + ratio(1, riv)) ** 2)
