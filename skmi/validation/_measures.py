"""The measures of a set of predictions, on plain arrays.

Predictions are on the scale of a link: the logit of the risk for a binary outcome, and
log(-log(1 - risk)) for the risk by a horizon. There a Cox or logistic model is a straight line,
and risks very near 1 keep their order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmi._typing import Bools, Floats, Ints
from skmi.analysis._cox import Cox
from skmi.analysis._fine_gray import FineGray
from skmi.analysis._regression import Logistic
from skmi.analysis._risk import inverse_link
from skmi.models._concordance import concordance
from skmi.models._cox import PartialLikelihood, fit_cox
from skmi.models._glm import fit_glm
from skmi.models._risk_sets import FollowUp
from skmi.validation._weighting import CensoringWeights

MEASURES = pd.Index(
    ["concordance", "calibration_slope", "observed_over_expected", "brier"], name="measure"
)


@dataclass(frozen=True, eq=False)
class Endpoint:
    """What happened to each patient. ``competing`` marks the events of other causes.

    A binary outcome is the case in which everyone is followed to the horizon.
    """

    event: Bools
    time: Floats
    competing: Bools
    horizon: float
    link: str

    @classmethod
    def binary(cls, event: Bools) -> "Endpoint":
        return cls(event, np.ones(len(event)), np.zeros_like(event), 1.0, "logit")

    def take(self, rows: Ints) -> "Endpoint":
        return replace(
            self, event=self.event[rows], time=self.time[rows], competing=self.competing[rows]
        )

    @cached_property
    def case(self) -> Bools:
        """Who had the event by the horizon."""
        return self.event & (self.time <= self.horizon)

    @cached_property
    def censoring(self) -> CensoringWeights:
        return CensoringWeights(self.time, self.event | self.competing, self.horizon)

    @cached_property
    def observed(self) -> float:
        return self.censoring.mean(1.0 * self.case)

    @cached_property
    def _competed(self) -> Bools:
        return self.competing & (self.time <= self.horizon)

    @cached_property
    def _follow_up(self) -> FollowUp:
        """Cut at the horizon. After a competing event, a patient outlasts every case (Wolbers)."""
        time = np.minimum(self.time, self.horizon)
        return FollowUp(np.where(self._competed, time.max(), time)[None], self.case[None])

    @cached_property
    def _likelihood(self) -> PartialLikelihood:
        return PartialLikelihood(self._follow_up.risk_sets())

    def measure(self, eta: Floats, with_errors: bool = False) -> Floats:
        """Return the ``MEASURES``; ``with_errors``, a second row holds their standard errors."""
        risk, case = inverse_link(self.link, eta), 1.0 * self.case
        eta = finite(eta)
        c, c_error = concordance(self._follow_up, eta)
        slope, slope_error = self._slope(eta)
        expected, loss = risk.mean(), (case - risk) ** 2
        ratio = self.observed / expected if expected else np.nan
        estimates = np.array([c, slope, ratio, self.censoring.mean(loss)])
        if not with_errors:
            return estimates
        # The expected risk comes from the same patients as the observed, and moves with it.
        on_gap = self.censoring.influence(case) - ratio * (risk - expected) / len(risk)
        ratio_error = np.linalg.norm(on_gap) / (expected or np.nan)
        brier_error = np.linalg.norm(self.censoring.influence(loss))
        return np.array([estimates, [c_error, slope_error, ratio_error, brier_error]])

    def _slope(self, eta: Floats) -> tuple[float, float]:
        """Regress the outcome on the predictions; NaN if they are constant or separate it."""
        if not varies(eta):
            return np.nan, np.nan
        if self._competed.any():
            model = self.regress(eta[:, None])
            return model.coef_[0], np.sqrt(model.covariance_[0, 0])
        fit: Any
        if self.link == "logit":
            ones = np.ones(len(eta))
            terms = np.stack([ones, eta])[None]
            fit = fit_glm("binomial", terms, 1.0 * self.case[None], 0 * ones[None], ones, True)
        else:
            fit = fit_cox(self._likelihood.sets.sort(eta[None, None]), self._likelihood)
        if fit.infinite.any() or fit.aliased.any() or not fit.converged.all():
            return np.nan, np.nan
        return fit.coef[0, -1], np.sqrt(fit.covariance[0, -1, -1])

    def regress(self, terms: Floats) -> Any:
        """Fit the model that suits this outcome to ``(rows, terms)`` values."""
        if self.link == "logit":
            return Logistic().fit(terms, self.case)
        time = np.minimum(self.time, self.horizon)
        y = pd.DataFrame({"event": self.case + 2 * self._competed, "time": time})
        return (FineGray(cause=1, censored=0) if self._competed.any() else Cox()).fit(terms, y)

    def smooth(self, eta: Floats, knots: Floats, grid: Floats) -> Floats:
        """Return the observed risk at ``grid``, on the link, and its variance."""
        model = self.regress(natural_spline(eta, knots))
        horizon = None if self.link == "logit" else min(self.horizon, self.time.max())
        return np.array(model._risk_on_link(natural_spline(grid, knots), horizon))

    def net_benefit(self, risk: Floats, thresholds: Floats) -> Floats:
        """Return true positives less weighted false positives, per patient (Vickers, 2008)."""
        order, benefit = np.argsort(self.time), np.zeros(len(thresholds))
        for j, threshold in enumerate(thresholds):
            if len(treated := order[risk[order] >= threshold]):
                share = len(treated) / len(risk)
                benefit[j] = share * treating(self.take(treated).observed, threshold)
        return benefit


def treating(observed: float, threshold: Any) -> Any:
    """The net benefit of treating every member of a group whose risk is ``observed``."""
    return observed - (1 - observed) * threshold / (1 - threshold)


def finite(eta: Floats) -> Floats:
    """Put a risk of exactly 0 or 1, as a forest may give, just beyond the most extreme other."""
    others = eta[np.isfinite(eta)]
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    return eta.clip(low - np.log(2), high + np.log(2))


def varies(eta: Floats) -> bool:
    return bool(np.ptp(eta) > 1e-8)


def natural_spline(x: Floats, knots: Floats) -> Floats:
    """Return ``(rows, terms)`` of a restricted cubic spline; with under three knots, a line."""
    if len(knots) < 3:
        return x[:, None]
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    scaled = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.c_[x, scaled[:, :-1] - scaled[:, -1:]]
