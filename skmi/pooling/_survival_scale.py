"""Survival probabilities, which are pooled and given intervals on the log-log scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints


@stored("curve points")
@dataclass(frozen=True)
class CurvePoints:
    """Marks estimates as survival probabilities, and gives the group and time of each.

    With ``incidence`` they are one minus such probabilities, and are pooled through those.
    """

    groups: tuple[Any, ...]
    times: tuple[float, ...]
    incidence: bool = False

    def mirrored(self, values: Floats) -> Floats:
        """Turn the estimates into falling curves, or those back into the estimates."""
        return 1 - values if self.incidence else values

    def take(self, at: Ints) -> "CurvePoints":
        groups, times = (tuple(own[i] for i in at) for own in (self.groups, self.times))
        return CurvePoints(groups, times, self.incidence)

    def curves(self) -> list[Ints]:
        """Return the positions of each group's points, in order of time."""
        order = np.argsort(self.times)
        codes = pd.factorize(pd.Series(self.groups, dtype=object))[0][order]
        return [order[codes == code] for code in np.unique(codes)]


def pooled_survival(survival: Floats, points: CurvePoints) -> Floats:
    """Average ``(m, p)`` estimates on the scale ``log(-log S)``, and transform them back.

    That scale does not reach 0 or 1, so a point that does in any imputation gets its plain mean.
    """
    inside, safe = _where_defined(survival)
    pooled = np.where(inside, np.exp(-np.exp(_log_log(safe).mean(axis=0))), survival.mean(axis=0))
    for curve in points.curves():
        pooled[curve] = _never_rising(pooled[curve], inside[curve])
    return pooled


def linearize(survival: Floats, covariance: Floats, pooled: Floats) -> tuple[Floats, Floats]:
    """Return estimates on which Rubin's rules give the result of the log-log scale.

    Each ``log(-log S)`` is mapped back along the tangent at the pooled value. The variances are
    then on the survival scale, in the proportions that they have on the log-log scale.
    """
    inside, safe = _where_defined(survival)
    slope = np.where(inside, _slope(np.where(inside, pooled, 0.5)), 1.0)
    scaled = slope * np.where(inside, _log_log(safe), survival)
    stretch = np.where(inside, slope / _slope(safe), 1.0)
    stretched = covariance * stretch[:, :, None] * stretch[:, None]
    return pooled + (scaled - scaled.mean(axis=0)), stretched


def _where_defined(survival: Floats) -> tuple[Bools, Floats]:
    """Mark the points that have a log-log value throughout, and give the others a stand-in."""
    inside = np.asarray(_is_inside(survival).all(axis=0))
    return inside, np.where(inside, survival, 0.5)


def _never_rising(curve: Floats, pooled_on_log_log: Bools) -> Floats:
    """Hold the other points between their neighbours, as means on two scales can cross."""
    upper = np.minimum.accumulate(np.where(pooled_on_log_log, curve, 1.0))
    lower = np.maximum.accumulate(np.where(pooled_on_log_log, curve, 0.0)[::-1])[::-1]
    return curve.clip(lower, upper)


def log_log_interval(survival: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Carry ``survival +- margin`` to the log-log scale and back; 0 and 1 are their own limits."""
    inside = _is_inside(survival)
    safe = np.where(inside, survival, 0.5)
    with np.errstate(over="ignore"):
        low, high = (safe ** np.exp(sign * margin / _slope(safe)) for sign in (-1, 1))
    return np.where(inside, low, survival), np.where(inside, high, survival)


def score_interval(survival: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Wilson's interval at the effective sample size (Lott and Reiter, 2020).

    It serves where survival is 0 or 1 in some tables only. The pooled value is then a fraction of
    one event from the edge, and a log-log interval around it would run from 0 to 1.
    """
    inside = _is_inside(survival)
    # The squared t quantile over the effective number of subjects.
    share = np.where(inside, margin**2, 0) / np.where(inside, survival * (1 - survival), 1)
    centre, half = survival + share / 2, np.sqrt(share * survival * (1 - survival) + share**2 / 4)
    return (centre - half) / (1 + share), (centre + half) / (1 + share)


def _is_inside(survival: Floats) -> Bools:
    return (survival > 0) & (survival < 1)


def _log_log(survival: Floats) -> Floats:
    return np.log(-np.log(survival))


def _slope(survival: Floats) -> Floats:
    """The derivative of S with respect to ``log(-log S)``."""
    return survival * np.log(survival)
