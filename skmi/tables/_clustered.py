"""Which columns describe a cluster rather than its members."""

import numpy as np

from skmi._typing import Floats, Ints

# Agreement within clusters that is less likely than this by chance shows a cluster-level column.
_CHANCE = 1e-3


def is_cluster_level(values: Floats, codes: Ints) -> bool:
    """Say whether a column's observed values vary between clusters only, and not by accident."""
    seen = ~np.isnan(values)
    observed, own = values[seen], codes[seen]
    one = np.empty(codes.max() + 1)
    one[own] = observed
    if len(observed) < 2 or np.ptp(observed) == 0 or (one[own] != observed).any():
        return False
    having, sizes = len(np.unique(own)), np.bincount(codes)
    if having == len(observed):
        # It is written on just one row of most clusters, though they have several.
        return bool(having >= max(5, len(sizes) / 2) and np.median(sizes) >= 3)
    shares = np.unique(observed, return_counts=True)[1] / len(observed)
    return bool((len(observed) - having) * np.log(shares @ shares) < np.log(_CHANCE))
