"""The two working Cox models, whose standardised scores place subjects in a plane."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._event_times._sampler import WorkingReport
from skmi.models._cox import PartialLikelihood, fit_cox, sample_variance, standardized_ridge
from skmi.models._linalg import predict
from skmi.models._risk_sets import FollowUp

# The last Newton step is under a tenth of a standard error, and leaves about its square.
_TOLERANCE = 0.01
# A log hazard ratio that varies less than this is rounding error, which must not be scaled up.
_FLAT = 1e-8


@stored("working model")
@dataclass(frozen=True)
class WorkingModel:
    """Which ``terms`` it uses, which training rows ``end`` in its event, and its ``weight``."""

    terms: Ints
    alpha: Floats
    ends: Bools
    weight: float

    def fit(
        self, rows: Ints, follow_up: FollowUp, terms: Floats, weights: Floats, report: WorkingReport
    ) -> Floats:
        """Return ``(samples, p)`` coefficients of a score whose variance is ``weight``.

        ``terms`` is ``(samples, all terms, rows)``, or has a leading 1, and ``weights`` counts each
        of the training ``rows`` in each sample.
        """
        if not (self.weight and len(self.terms) and self.ends[rows].any()):
            return np.zeros((len(weights), len(self.terms)))
        sets = replace(follow_up, event=self.ends[None]).take(rows).risk_sets()
        design, weights = sets.sort(terms[:, self.terms]), sets.sort(weights)
        likelihood = PartialLikelihood(sets, weights, "breslow")
        ridge = standardized_ridge(self.alpha, design, weights)
        fit = fit_cox(design, likelihood, ridge, tolerance=_TOLERANCE)
        # A coefficient that runs off to infinity only makes neighbours match on its term.
        unsettled = np.broadcast_to(~fit.converged[:, None], fit.coef.shape)
        report.note(self.terms, fit.aliased[likelihood.events.any(axis=1)], unsettled)
        spread = np.sqrt(sample_variance(predict(design, fit.coef)[:, None], weights))
        return fit.coef * np.sqrt(self.weight) / np.where(spread > _FLAT, spread, np.inf)

    def score(self, coef: Floats, terms: Floats) -> Floats:
        """Add term by term: a matrix product can round equal rows unequally, and break ties."""
        total = np.zeros((len(coef), terms.shape[2]))
        for j, values in zip(self.terms, coef.T):
            total += values[:, None] * terms[:, j]
        return total


def locate(models: tuple[WorkingModel, ...], coefs: list[Floats], terms: Floats) -> Any:
    """Return ``(samples, rows)`` points. Centring the scores would change no distance."""
    event, censoring = (model.score(coef, terms) for model, coef in zip(models, coefs))
    return event + 1j * censoring
