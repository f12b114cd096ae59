"""Read the fitters of lifelines."""

from typing import Any

import numpy as np
import pandas as pd

from skmi.analysis._base import warn_penalized
from skmi.models._cox import cox_df
from skmi.pooling._estimates import Estimates, read_estimates


def from_lifelines(fitter: Any) -> Estimates:
    table = fitter.summary
    if np.any(getattr(fitter, "penalizer", 0)):
        warn_penalized(type(fitter).__name__, "Set penalizer=0")
    names = [":".join(map(str, name)) if isinstance(name, tuple) else name for name in table.index]
    variances, matrix = table["se(coef)"].to_numpy() ** 2, np.asarray(fitter.variance_matrix_)
    # With robust=True or cluster_col, the matrix is still the naive one. Only the diagonal of the
    # sandwich is kept, so joint tests are then refused.
    same = len(matrix) == len(names) and np.allclose(np.diag(matrix), variances, rtol=1e-8, atol=0)
    df = _df(fitter, len(names))
    return read_estimates(table["coef"].to_numpy(), matrix if same else variances, names, df)


def _df(fitter: Any, n_terms: int) -> float:
    events = np.sum(getattr(fitter, "event_observed", 0))
    # Under interval censoring, hardly any row is an event at a known time.
    by_intervals = str(getattr(fitter, "_censoring_type", "")).endswith("INTERVAL")
    df = np.inf if by_intervals or not events else cox_df(events, n_terms)
    if getattr(fitter, "cluster_col", None) is not None:
        df = min(df, len(pd.unique(np.ravel(fitter._clusters))) - 1)
    return df
