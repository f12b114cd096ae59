"""The numbers at risk that go beneath survival curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi._warnings import recording
from skmi.models._risk_sets import FollowUp
from skmi.tables._completed import Completed
from skmi.tables._survival import read_times, survival_columns


def curve_context(analysis: Any, tables: Completed) -> dict[str, Any]:
    """Count each group's subjects at risk, at the analysis's ``times`` and at a few round ones.

    Counts are kept rather than subjects' times, so that a result holds no patient's data. Where
    the group was imputed, a count is the mean over the tables.
    """
    with recording():  # The analysis itself has warned of whatever is odd in these columns.
        grid = read_times(pd.Series(as_list(analysis.times), name="times"), "times")
        follow_up = _as_observed(analysis, tables)
        groups = None if analysis.by is None else tables.groups(analysis.by, "by")
    ticks = _round_times(float(grid.max()))
    times = np.union1d(grid, ticks)
    entry = np.zeros((1, 1)) if follow_up.entry is None else follow_up.entry
    # Those who enter at time zero are counted there, as is the custom.
    entry = np.where(entry > 0, entry, -np.inf)
    counts = {}
    for code, name in enumerate([""] if groups is None else groups.labels):
        members = np.True_ if groups is None else groups.codes == code
        start, stop, kept = np.broadcast_arrays(entry, follow_up.time, members)
        entered, left = (np.searchsorted(np.sort(own[kept]), times) for own in (start, stop))
        counts[name] = np.round((entered - left) / len(kept)).astype(int).tolist()
    return {"times": times.tolist(), "ticks": ticks, "at_risk": counts}


def _as_observed(analysis: Any, tables: Completed) -> FollowUp:
    """An imputed event time puts nobody under observation, so it is not counted."""
    outcome = survival_columns(analysis)
    patches = {name: patch for name, patch in tables.patches.items() if name not in outcome}
    try:
        return replace(tables, patches=patches, y_patches={}).survival(analysis)
    except ValueError:  # Another tool's imputations may come without the original outcome.
        return tables.survival(analysis)


def _round_times(last: float) -> list[float]:
    """Return at most seven evenly spaced round times from zero."""
    if not last:
        return [0.0]
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(last / 7))
    step = steps[last / steps < 7][0]
    return [float(f"{step * i:.12g}") for i in range(int(last / step + 1e-9) + 1)]
