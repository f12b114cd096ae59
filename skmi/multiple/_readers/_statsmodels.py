"""Read the results of statsmodels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.analysis._base import warn_penalized
from skmi.models._cox import cox_df
from skmi.pooling._estimates import Estimates, read_estimates
from skmi.tables._frames import read_frame


def from_statsmodels(result: Any, X: Any) -> Estimates:
    """Read a fit to the table ``X``, or to some of its rows."""
    model = result.model
    if not hasattr(result, "bse"):
        raise TypeError(
            f"statsmodels gives a fit of {type(model).__name__} no standard errors in the usual "
            "form, so skmi cannot be sure of them. Return (estimates, variances) instead."
        )
    _check_rows(model, X)
    if _is_penalized(result):
        warn_penalized(type(model).__name__, "Fit it without a penalty")
    coef, covariance = np.asarray(result.params), np.asarray(result.cov_params())
    names = _names(result)
    if _is_a(model, "MNLogit"):
        # A column for each class after the first; the covariance stacks them.
        classes = [model._ynames_map[k] for k in range(1, coef.shape[1] + 1)]
        coef, names = coef.T.ravel(), [f"{term}[{c}]" for c in classes for term in names]
    elif _is_a(model, "MixedLM"):
        coef, covariance = _with_variance_components(result, coef, covariance)
    elif coef.ndim != 1:
        raise TypeError(
            f"A {type(model).__name__} of several outcomes cannot be pooled. Pool one at a time."
        )
    elif not _agree(result.bse, covariance):
        covariance = np.asarray(result.bse) ** 2
    named = names is not None and len(names) == len(coef)
    return read_estimates(coef, covariance, names if named else None, _df(result, len(coef)))


def _is_a(thing: Any, *names: str) -> bool:
    # By name, as importing all of statsmodels' model families takes seconds.
    return any(base.__name__ in names for base in type(thing).__mro__)


def _names(result: Any) -> Any:
    if isinstance(result.params, pd.Series | pd.DataFrame):
        return list(result.params.index)
    names = getattr(getattr(result.model, "data", None), "param_names", None)
    return getattr(result.model, "exog_names", None) if names is None else names


def _agree(errors: Any, covariance: Floats) -> bool:
    return np.allclose(np.square(errors), np.diag(covariance), rtol=1e-8, atol=0, equal_nan=True)


def _with_variance_components(
    result: Any, coef: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """``params`` holds variances relative to the residual one; the summary prints them whole."""
    is_variance = np.arange(len(coef)) >= result.k_fe
    stretch = np.where(is_variance, np.sqrt(result.scale), 1.0)
    return coef * stretch**2, covariance * np.outer(stretch, stretch)


def _df(result: Any, n_terms: int) -> float:
    model = result.model
    df = getattr(result, "df_resid", None)
    if _is_a(model, "PHReg"):
        df = cox_df(np.sum(model.status), n_terms)
    # A sandwich over clusters has as much information as there are clusters, whatever the rows.
    clustered = getattr(result, "df_resid_inference", None)
    if _is_a(model, "PHReg") and getattr(model, "groups", None) is not None:
        clustered = len(pd.unique(np.asarray(model.groups))) - 1
    if _is_a(model, "GEE") and result.cov_type != "naive":
        clustered = model.num_group - 1
    known = [value for value in (df, clustered) if value is not None and not np.isnan(value)]
    return min(known, default=np.inf)


def _is_penalized(result: Any) -> bool:
    model = result.model
    if _is_a(model, "GLMGam"):
        return bool(np.any(model.alpha))
    if _is_a(model, "PenalizedMixin"):
        return bool(np.any(model.pen_weight))
    if _is_a(model, "TheilGLS"):
        return bool(np.any(result.penalization_factor))
    settings = getattr(result, "mle_settings", None) or {}
    if str(settings.get("optimizer")).startswith("l1"):
        return bool(np.any(settings.get("alpha")))
    return getattr(result, "regularized", False) or getattr(result, "method", "") == "Regularized"


def _check_rows(model: Any, X: Any) -> None:
    """statsmodels leaves out the rows with a missing value, and says nothing."""
    data = getattr(model, "data", None)
    fitted, dropped = len(model.endog), len(getattr(data, "missing_row_idx", ()))
    if _is_a(model, "GEE") and isinstance(getattr(data, "frame", None), pd.DataFrame):
        fitted = len(getattr(model, "endog_orig", model.endog))
        dropped = len(model.data.frame) - fitted
    elif _is_a(model, "MixedLM") and isinstance(getattr(model, "formula", None), str):
        # It drops rows before it keeps any record of them.
        frame, words = read_frame(X)[0], set(re.findall(r"[\w.]+", model.formula))
        complete = frame[[name for name in frame.columns if name in words]].notna().all(axis=1)
        dropped = len(frame) - fitted if complete.sum() == fitted else 0
    if dropped > 0:
        warn(
            f"{type(model).__name__} fitted {fitted} of {fitted + dropped} rows, as the others "
            "have a missing or undefined value in its terms. That is a complete-case analysis. "
            "Impute every column that it uses, and compute derived columns inside the analysis "
            "function, from the completed table."
        )
