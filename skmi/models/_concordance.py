"""Harrell's concordance and its standard error, in n log n time."""

import numpy as np

from skmi._typing import Floats, Ints
from skmi.models._risk_sets import FollowUp, running_sum

# Risks this close are tied, as in scikit-survival.
_TIED = 1e-8


def concordance(
    follow_up: FollowUp, risk: Floats, weights: Floats | None = None
) -> tuple[float, float]:
    """Return C and its infinitesimal-jackknife standard error, for one table's ``(n,)`` risks.

    Each event is compared with the rows then at risk that have no event at that time. A pair
    counts by the product of its weights, and tied risks get half of that.
    """
    sets = follow_up.risk_sets()
    order, event, n = sets.order[0], sets.event[0], sets.order.shape[1]
    risk = np.ravel(risk)[order]
    if not np.isfinite(risk).all():
        raise ValueError("Some predicted risks are missing or infinite, so they cannot be ranked.")
    weights = np.ones(n) if weights is None else np.ravel(weights)[order]
    levels, rank = np.unique(risk, return_inverse=True)
    below = np.searchsorted(levels, levels - _TIED, side="left")
    through = np.searchsorted(levels, levels + _TIED, side="right")
    limits = np.stack([below, through])[:, rank]

    # Each row as the one that outlasts an event, which should have the higher risk.
    start = np.where(event, sets.tie_stop[0], sets.tie_start[0])
    pairs, lower = _compare(rank, weights * event, start, sets.entry_start[0], limits)
    agree = pairs - lower
    # Each event, against the rows that outlast it, less those that have yet to enter.
    first, limits = np.zeros(event.sum(), dtype=np.intp), limits[:, event]
    own = _compare(rank, weights, first, sets.event_start[0, event], limits)
    if sets.entry is not None:
        late = sets.entry_order[0]
        own -= _compare(rank[late], weights[late], first, sets.late_stop[0, event], limits)
    if not (total := weights @ pairs) > 0:
        raise ValueError("No subject outlives another's event, so there is no concordance.")
    c = weights @ agree / total
    pairs[event] += own[0]
    agree[event] += own[1]
    influence = weights * (agree - c * pairs) / total
    return float(np.clip(c, 0, 1)), float(np.sqrt(influence @ influence))


def _compare(rank: Ints, weights: Floats, start: Ints, stop: Ints, limits: Ints) -> Floats:
    """Return the weight in each range of rows, and the part that ranks lower, ties halved.

    This is a wavelet matrix: the rows are split by each bit of their rank, from the highest, and
    every range follows its limit's bit. All ranges move together, so a bit costs a few passes.
    """
    running = running_sum(weights)
    total, lower = running[stop] - running[start], np.zeros(limits.shape)
    for bit in reversed(range(int(rank.max() + 1).bit_length())):
        low = (rank >> bit) & 1 == 0
        count, running = np.r_[0, np.cumsum(low)], running_sum(weights * low)
        above = (limits >> bit) & 1 == 1
        lower += above * (running[stop] - running[start])
        start, stop = (
            np.where(above, count[-1] + end - count[end], count[end]) for end in (start, stop)
        )
        rank, weights = (np.concatenate([own[low], own[~low]]) for own in (rank, weights))
    return np.stack([total, lower.mean(axis=0)])
