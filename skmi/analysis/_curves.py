"""Survival predictions in the forms that scikit-survival's metrics take."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list
from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi._warnings import warn
from skmi.models import _concordance
from skmi.models._nelson_aalen import breslow_steps
from skmi.models._risk_sets import RiskSets
from skmi.tables._columns import read_weights
from skmi.tables._frames import some
from skmi.tables._survival import Survival, past_rounding, read_times


@stored("baseline hazard")
@dataclass(frozen=True)
class BaselineHazard:
    """Breslow's estimate for a subject whose score is ``centre``: by stratum, times and values."""

    steps: dict[int, tuple[Floats, Floats]]
    centre: float

    @classmethod
    def fit(cls, sets: RiskSets, score: Floats, weights: Floats) -> "BaselineHazard":
        """Fit to one table; ``score`` and ``weights`` are in sorted order."""
        centre = float(score.max())
        hazard = sets.up_to(breslow_steps(sets, np.exp(score - centre)[None], weights[None]))[0]
        distinct = np.flatnonzero(sets.tie_start[0] == np.arange(len(score)))[::-1]
        strata = sets.strata[0, distinct]
        by_stratum = np.split(distinct, np.flatnonzero(np.diff(strata)) + 1)
        steps = {int(sets.strata[0, at[0]]): (sets.time[0, at], hazard[at]) for at in by_stratum}
        return cls(steps, centre)

    @property
    def times(self) -> Floats:
        return np.unique(np.concatenate([times for times, _ in self.steps.values()]))

    def predict(self, score: Floats, strata: Ints, grid: Floats) -> Floats:
        present, which = np.unique(strata, return_inverse=True)
        hazard = np.array([on_grid(*self.steps[code], grid, 0.0) for code in present])[which]
        hazard *= np.exp(np.minimum(score - self.centre, 500))[:, None]
        return hazard


def read_grid(times: Any, unique_times: Floats, n_rows: int, copies: int = 1) -> Floats:
    """Return the times of predicted curves, and refuse an answer that memory could not hold."""
    grid = unique_times
    if times is not None:
        if not (listed := as_list(times)):
            raise ValueError("times is empty. Give the times at which the curves are wanted.")
        grid = read_times(pd.Series(listed, name="times"), "times")
        if (late := grid > past_rounding(unique_times[-1:], unique_times)).any():
            warn(
                f"times has {some(grid[late])}, later than the last training time, "
                f"{unique_times[-1]:g}. Nothing is known there, and the curves stay level. Give "
                "earlier times, in the unit of the training times."
            )
    # Twice the answer, as the caller can hardly use it without making a copy.
    check_memory(
        2 * copies * n_rows * len(grid),
        f"Curves for {n_rows:,} rows at {len(grid):,} times",
        "Ask for the few that you need with times=[...].",
    )
    return grid


def read_horizon(horizon: Any) -> float:
    """Read one time; a duration is in days."""
    if type(horizon) in (int, float) and 0 <= horizon < np.inf:  # Asked once for each imputation.
        return float(horizon)
    if len(given := as_list(horizon)) == 1:
        with suppress(ValueError):
            return read_times(pd.Series(given, name="horizon")).item()
    raise ValueError(
        "horizon must be one time: a number in the unit of the time column, or a timedelta, and "
        f"not negative; got {horizon!r}."
    )


def warn_of_gap(stretch: tuple[float, float] | None, grid: Floats, where: str = "") -> None:
    """Report an empty risk set, from ``RiskSets.empty_stretches``, that the times reach."""
    if stretch is not None and grid.max() >= stretch[0]:
        warn(
            f"The risk set{where} is empty from time {stretch[0]:g} until the next entry, at "
            f"{stretch[1]:g}. Nothing is known of the hazard in between, and if the last at risk "
            "had an event, the curve takes too large a step. Start the curve later, by raising "
            "the earlier entries and dropping the rows that left by then."
        )


def on_grid(times: Floats, values: Floats, grid: Floats, before: float) -> Floats:
    """Evaluate right-continuous steps, which equal ``before`` until their first time."""
    at = np.searchsorted(times, past_rounding(grid, times), side="right") - 1
    return np.where(at < 0, before, values[..., at])


def step_functions(times: Floats, values: Floats) -> Any:
    # scikit-survival is imported on use: it takes longer to import than the rest of skmi.
    from sksurv.functions import StepFunction

    if np.any(np.diff(times) <= 0):
        times, first = np.unique(times, return_index=True)
        values = values[:, first]
    functions = np.empty(len(values), dtype=object)
    functions[:] = [StepFunction(times, row) for row in values]
    return functions


def concordance(outcome: Survival, risk: Floats, sample_weight: Any = None) -> float:
    """Harrell's C for the estimator's cause. scikit-survival's takes no weights and no entry."""
    follow_up = outcome.follow_up.for_cause(outcome.cause_of_interest)
    return _concordance.concordance(follow_up, risk, read_weights(sample_weight, len(risk)))[0]
