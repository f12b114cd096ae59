"""The Nelson-Aalen estimator, and Breslow's version of it given relative risks."""

import numpy as np

from skmi._typing import Bools, Floats, Ints
from skmi.models._risk_sets import RiskSets


def breslow_steps(
    sets: RiskSets, risk: Floats | None = None, weights: Floats | None = None
) -> Floats:
    """Return what each row adds to the baseline cumulative hazard, all in sorted order."""
    weights = np.ones(sets.time.shape) if weights is None else weights
    at_risk = sets.at_risk(weights if risk is None else weights * risk)
    return sets.event * weights / np.where(at_risk > 0, at_risk, np.inf)


def cumulative_hazard(
    sets: RiskSets, risk: Floats | None = None, weights: Floats | None = None
) -> Floats:
    """Return the baseline hazard from each row's entry to its time, all in sorted order."""
    return sets.while_at_risk(breslow_steps(sets, risk, weights))


def nelson_aalen(sets: RiskSets) -> Floats:
    """Return the hazard from each row's entry to its time, in the rows' original order."""
    return sets.unsort(cumulative_hazard(sets))


def first_passage(
    strata: Ints, times: Floats, steps: Floats, stratum: Ints, after: Floats, needed: Floats
) -> tuple[Ints, Bools]:
    """Find the row at which the hazard accrued in a ``stratum`` since ``after`` exceeds ``needed``.

    The first three arguments are one table in sorted order, with each row's step in hazard. Also
    return whether it is exceeded; if not, the row is the stratum's latest, or -1 if none is later.
    """
    # Summing each stratum apart keeps one's large steps from swamping another's small ones.
    parts = np.split(steps, np.flatnonzero(np.diff(strata)) + 1)
    total = np.concatenate([np.cumsum(part[::-1])[::-1] for part in parts])
    first, stop = np.searchsorted(strata, stratum), np.searchsorted(strata, stratum, side="right")
    # Complex numbers sort by their real part first, which searches every stratum at once.
    past = np.searchsorted(strata - 1j * times, stratum - 1j * after)
    goal = np.where(past < stop, total[np.minimum(past, len(total) - 1)], 0) + needed
    row = np.searchsorted(strata - 1j * total, stratum - 1j * np.minimum(goal, 1e300)) - 1
    return np.where(past > first, np.maximum(row, first), -1), row >= first
