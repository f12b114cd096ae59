"""What the analyses of product-limit curves share: their times, their groups and their checks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list
from skmi._typing import Floats
from skmi._warnings import warn
from skmi.analysis._at_risk import curve_context
from skmi.analysis._base import Fits, SurvivalAnalysis
from skmi.analysis._curves import warn_of_gap
from skmi.models._risk_sets import FollowUp
from skmi.pooling._estimates import Estimates
from skmi.pooling._survival_scale import CurvePoints
from skmi.tables._completed import Completed
from skmi.tables._frames import some
from skmi.tables._labels import Groups, label
from skmi.tables._survival import past_rounding, read_times


class GroupCurves(SurvivalAnalysis):
    """A curve for each value of ``by``."""

    by: Any
    cause: Any

    def _read_groups(self, tables: Completed) -> Groups:
        if self.by is None:
            return Groups(None, np.zeros((1, len(tables.frame)), dtype=np.intp), [None])
        groups = tables.groups(self.by, "by")
        for code, value in enumerate(groups.values):
            if not (groups.codes == code).any(axis=1).all():
                raise ValueError(
                    f"Group {value!r} of column {self.by!r} is empty in some imputations, so its "
                    "curve cannot be pooled. Merge it with another."
                )
        return groups

    def _any_event(self, follow_up: FollowUp) -> FollowUp:
        """A survival curve that censors a competing event is the probability of nothing."""
        named = as_list(self.cause)
        if (follow_up.cause is not None and not named) or follow_up.competing(named).any():
            raise ValueError(
                f"The event column has the competing causes {some(follow_up.causes, 10)}, and "
                f"{type(self).__name__} of one cause would overstate its risk. Use "
                "CumulativeIncidence; or list them all in cause=, for survival free of any event. "
                "If one of them means censored, add it to censored=."
            )
        return follow_up

    def _term(self, symbol: str, time: float, group: Any, tables: Completed) -> str:
        if self.by is None:
            return f"{symbol}({time:.12g})"
        return f"{symbol}({time:.12g} | {tables.container.term(self.by)}={label(group)})"

    def _where(self, group: Any) -> str:
        return "" if self.by is None else f" where {self.by!r} is {group!r}"

    def _check_entries(self, follow_up: FollowUp, groups: Groups, grid: Floats) -> None:
        if follow_up.entry is None:
            return
        stretches = follow_up.risk_sets(groups.codes).empty_stretches(dying_out=True)
        for code, value in enumerate(groups.values):
            warn_of_gap(stretches.get(code), grid, self._where(value))
            first = np.where(groups.codes == code, follow_up.entry, np.inf).min()
            if (early := (grid > 0) & (grid < first)).any():
                warn(
                    f"The risk set{self._where(value)} is empty until the first entry, at "
                    f"{first:g}, so nothing is known at {some(grid[early])}. Give later times, on "
                    "the scale of the time column."
                )

    def _check_reach(self, follow_up: FollowUp, groups: Groups, latest: float) -> None:
        """Warn where a curve that has not ended is carried past its group's last time."""
        for code, value in enumerate(groups.values):
            times = np.where(groups.codes == code, follow_up.time, -1.0)
            last = times.max(axis=1)
            unfinished = ((times == last[:, None]) & ~follow_up.event).any(axis=1)
            if (unfinished & (latest > past_rounding(last, follow_up.time))).any():
                warn(
                    f"Time {latest:g} is later than the end of follow-up{self._where(value)}. "
                    f"Nothing is known there, and {type(self).__name__} keeps the curve level. "
                    "Give an earlier time, in the unit of the time column."
                )


class PointCurves(GroupCurves):
    """Each group's curve at some ``times``."""

    times: Any
    _points: CurvePoints

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate this one fit by group and time, as ``PooledResult.curves`` does.

        Parameters
        ----------
        level : float, default=0.95
            The pointwise intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        return self._result().curves(level)

    def _context(self, tables: Completed) -> dict[str, Any]:
        return curve_context(self, tables)

    def _read_points(self, tables: Completed) -> tuple[Floats, Groups]:
        if not (times := as_list(self.times)):
            raise ValueError("times is empty. Give the times at which to estimate the curve.")
        grid = read_times(pd.Series(times, name="times"), "times")
        if (repeated := pd.Index(grid).duplicated()).any():
            raise ValueError(f"times repeats {some(grid[repeated])}. Give each time once.")
        groups = self._read_groups(tables)
        size = len(grid) * len(groups.values)
        check_memory(
            4 * tables.m * size**2, f"The covariance of {size:,} terms", "Use fewer times."
        )
        return grid, groups

    def _join(
        self,
        curves: list[tuple[Floats, Floats, Floats]],
        grid: Floats,
        groups: Groups,
        tables: Completed,
        incidence: bool = False,
    ) -> Fits:
        """Join the groups' estimates, covariances and numbers remaining."""
        values, blocks, counts = zip(*curves)
        coef, remaining = np.hstack(values), np.hstack(counts)
        covariance = np.zeros((*coef.shape, coef.shape[1]))
        for code, block in enumerate(blocks):
            own = slice(code * len(grid), (code + 1) * len(grid))
            covariance[:, own, own] = block
        points = CurvePoints(
            tuple(value for value in groups.values for _ in grid),
            tuple(grid.tolist()) * len(groups.values),
            incidence,
        )
        symbol = "F" if incidence else "S"
        terms = [self._term(symbol, t, g, tables) for g, t in zip(points.groups, points.times)]
        return Fits(
            Estimates(terms, coef, covariance, np.inf, points),
            lambda k: {"_points": points, "n_remaining_": remaining[k].astype(int)},
        )

    def _estimates(self) -> Estimates:
        return replace(super()._estimates(), points=self._points)
