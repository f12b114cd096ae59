"""Read any survival model's curves at chosen times."""

import inspect
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from skmi._typing import Floats
from skmi.analysis._cox import Cox
from skmi.analysis._curves import on_grid

_BLOCK_CELLS = 2**21


def curves_on_grid(model: Any, X: Any, method: str, grid: Floats, before: float) -> Floats:
    """Return ``(rows, grid)`` values of one model's curves."""
    predict = getattr(model, method)
    if isinstance(model, Cox):
        # One imputation's times may end earlier than the grid, which was checked already.
        return predict(X, return_array=True, times=np.minimum(grid, model.unique_times_[-1]))
    # Other models give every training time, so they get a few rows at once.
    n_rows, size = np.shape(X)[0], max(1, _BLOCK_CELLS // len(model.unique_times_))
    out, options = np.empty((n_rows, len(grid))), inspect.signature(predict).parameters
    for start in range(0, n_rows, size):
        rows = X if n_rows <= size else _safe_indexing(X, slice(start, start + size))
        if "return_array" in options:
            times, values = model.unique_times_, predict(rows, return_array=True)
        else:
            functions = predict(rows)
            times, values = functions[0].x, np.array([f(f.x) for f in functions])
        out[start : start + size] = on_grid(times, values, grid, before)
    return out
