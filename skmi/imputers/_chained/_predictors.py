"""Which predictors a full conditional model cannot take."""

from collections.abc import Sequence

import numpy as np

from skmi.imputers._chained._layout import Layout

# With fewer residual degrees of freedom, a normal model's draws have no finite variance.
MIN_RESIDUAL_DF = 3
_TWIN_CORRELATION = 0.999


def room_for(n_rows: int, n_offered: int) -> int:
    """Return how many slopes a model of so many rows may have.

    With under two rows a slope, each chain feeds on its own noise and the fills grow without
    bound. The terms are then chosen by their fit, which calls for more rows still.
    """
    most = n_rows // 2 if n_offered <= n_rows // 2 else max(n_rows // 5, min(n_rows // 2, 5))
    return max(0, min(most, n_rows - 1 - MIN_RESIDUAL_DF))


def later_twins(layout: Layout, j: int, candidates: Sequence[int]) -> list[int]:
    """Two copies of a column that are missing together would only hand their start back and forth.

    So the earlier one is drawn without the later, which then copies it.
    """
    later = [k for k in candidates if k > j and k in layout.missing and j in layout.missing]
    later = [
        k
        for k in later
        if 2 * np.isnan(layout.values[k, layout.missing[j]]).sum() > len(layout.missing[j])
    ]
    if not later:
        return []
    both = ~np.isnan(layout.values[later] + layout.values[j])
    counts = both.sum(axis=1, keepdims=True)
    pair = np.where(both, np.broadcast_arrays(layout.values[j], layout.values[later]), 0.0)
    own, other = both * (pair - pair.sum(axis=2, keepdims=True) / np.maximum(counts, 1))
    product = np.sqrt(np.vecdot(own, own)) * np.sqrt(np.vecdot(other, other))
    alike = (np.abs(np.vecdot(own, other)) > _TWIN_CORRELATION * product) & (counts[:, 0] > 3)
    return [k for k, twin in zip(later, alike) if twin]
