"""Pictures of missing data, imputations and pooled results, on matplotlib axes.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError("skmi.plot needs matplotlib. Install it, or skmi's 'plot' extra.")

from skmi.plot._curves import cumulative_incidence, kaplan_meier
from skmi.plot._diagnostics import distributions, traces
from skmi.plot._effect import effect
from skmi.plot._patterns import missing_patterns, monotone_blocks
from skmi.plot._profiles import mean_profiles
from skmi.plot._residuals import scaled_residuals
from skmi.plot._results import forest
from skmi.plot._tipping_point import tipping_point
from skmi.plot._validation import calibration, decision_curve

__all__ = [
    "calibration",
    "cumulative_incidence",
    "decision_curve",
    "distributions",
    "effect",
    "forest",
    "kaplan_meier",
    "mean_profiles",
    "missing_patterns",
    "monotone_blocks",
    "scaled_residuals",
    "tipping_point",
    "traces",
]
