"""Read whatever a user's analysis function returned."""

from typing import Any

import numpy as np
from scipy import special

from skmi._warnings import warn
from skmi.analysis._base import Analysis
from skmi.exceptions import SkmiWarning
from skmi.multiple._readers._lifelines import from_lifelines
from skmi.multiple._readers._sklearn import refuse_stacked
from skmi.multiple._readers._statsmodels import from_statsmodels
from skmi.pooling._estimates import Estimates, read_estimates

_RETURN = (
    "Return a fitted statsmodels, lifelines or skmi model, or (estimates, variances); pass a "
    "scikit-learn estimator to pool unfitted."
)
_TEST_FIELDS = ("pvalue", "p_value", "pval", "statistic", "test_statistic")


def from_result(result: Any, X: Any) -> Estimates:
    """Read what the function gave for the table ``X``."""
    if isinstance(result, Analysis):
        result._check_poolable()
        return result._estimates()
    refuse_stacked(result)
    if _comes_from(result, "statsmodels") and hasattr(result, "cov_params"):
        return from_statsmodels(result, X)
    if _comes_from(result, "lifelines") and hasattr(result, "variance_matrix_"):
        return from_lifelines(result)
    if _is_test(result):
        raise TypeError(
            "The analysis returned a test's statistic and p value, which Rubin's rules cannot "
            "pool. Return (estimate, variance), such as a difference in means and its squared "
            "standard error; or combine chi-squared statistics with skmi.pooling.chi2."
        )
    if isinstance(result, tuple | list) and len(result) == 2:
        if _comes_from(result, "scipy") or _comes_from(result, "statsmodels"):
            raise TypeError(f"{type(result).__name__} is not an estimate and a variance. {_RETURN}")
        return read_estimates(*result)
    return _from_unknown(result)


def _comes_from(result: Any, library: str) -> bool:
    return any(base.__module__.partition(".")[0] == library for base in type(result).__mro__)


def _is_test(result: Any) -> bool:
    if isinstance(result, tuple) and any(hasattr(result, name) for name in _TEST_FIELDS):
        return True
    if hasattr(result, "statistic") or hasattr(result, "test_statistic"):
        return True
    pair = isinstance(result, tuple | list) and len(result) == 2
    if not pair or not all(isinstance(part, float) for part in result) or not 0 < result[1] < 1:
        return False
    # A plain pair shows itself when the second number is the p value of the first.
    statistic, p = result
    tail = special.ndtr(-abs(statistic))
    candidates = [tail, 2 * tail, 1 - tail, *special.chdtrc(np.arange(1, 11), abs(statistic))]
    return statistic != 0 and bool(np.isclose(candidates, p, rtol=1e-12, atol=0).any())


def _from_unknown(result: Any) -> Estimates:
    """Another library may borrow the names of statsmodels or lifelines, and mean otherwise."""
    if hasattr(result, "params") and hasattr(result, "cov_params"):
        coef, covariance = result.params, result.cov_params()
    elif hasattr(result, "params_") and hasattr(result, "variance_matrix_"):
        coef, covariance = result.params_, result.variance_matrix_
    else:
        raise TypeError(f"The analysis returned a {type(result).__name__}. {_RETURN}")
    warn(
        f"skmi does not know {type(result).__name__}, and took its parameters and their covariance "
        "on trust. Check them against its own summary, and return (estimates, covariance).",
        SkmiWarning,
    )
    return read_estimates(coef, np.asarray(covariance), df=getattr(result, "df_resid", np.inf))
