"""The log-rank statistics of Harrington and Fleming's family."""

import numpy as np

from skmi._typing import Floats
from skmi.models._kaplan_meier import survival_before
from skmi.models._linalg import gram, project
from skmi.models._risk_sets import RiskSets


def log_rank(sets: RiskSets, members: Floats, rho: float) -> tuple[Floats, Floats, Floats]:
    """Return each arm's observed and expected events, and the covariance of their difference.

    ``members`` is ``(m, arms, n)`` indicators, in sorted order. An event weighs ``S(t-) ** rho``.
    """
    absent = sets.stratum_start if sets.entry is None else sets.late_stop
    at_risk = sets.tie_stop - absent
    share = sets.at_risk(members) / at_risk[:, None]
    weight = sets.event * (survival_before(sets) ** rho if rho else 1.0)
    survivors = sets.event_start - absent
    spread = weight**2 * survivors / np.maximum(at_risk - 1, 1)
    # Each row of a multinomial covariance sums to zero; this way no variance rounds below zero.
    products = gram(share, spread) * (1 - np.eye(members.shape[1]))
    covariance = products.sum(axis=2)[..., None] * np.eye(members.shape[1]) - products
    return project(members, weight), project(share, weight), covariance
