"""REML estimates of an imputation model, and draws around them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skmi._limits import check_memory, check_work
from skmi._parallel import chunks
from skmi._typing import Floats
from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning
from skmi.models._reml import RemlFit, RepeatedMeasures
from skmi.tables._frames import some

_REMEDY = "Leave out sparse visits or some terms, or choose a structure with fewer parameters."


def check_variances(measures: RepeatedMeasures, visits: Sequence[Any], who: str) -> None:
    """Refuse a visit with no variance, which a structure with one variance would hide."""
    if len(exact := measures.exact_visits()):
        raise ValueError(
            f"The outcome in {who} at visit {some([visits[exact[0]]])} is constant, or follows "
            "exactly from the covariates (as a baseline visit does). Leave that visit out."
        )


def fit_parameters(measures: RepeatedMeasures, who: str, weights: Floats | None = None) -> RemlFit:
    fit = measures.fit(weights)
    if not fit.converged.all():
        warn(
            f"REML did not converge in {who}, so the fills are not reliable. {_REMEDY}",
            ConvergenceWarning,
        )
    return fit


def draw_parameters(
    measures: RepeatedMeasures, fit: RemlFit, rng: np.random.Generator, m: int, who: str
) -> tuple[Floats, Floats]:
    """Return m draws of the coefficients and of each group's covariance."""
    size, what = measures.size, f"{m:,} draws of the parameters"
    check_memory(4 * m * (fit.coef.size + fit.covariance.size), what, "Lower n_imputations.")
    check_work(1e3 * m * size, what, "Lower n_imputations.")
    parts = [measures.draw(fit, rng, len(part)) for part in chunks(m, size)]
    coef, covariance, converged = (np.concatenate(arrays) for arrays in zip(*parts))
    if not converged.all():
        warn(
            f"In {who}, REML did not converge for {(~converged).sum()} of the {m} draws of the "
            f"covariance, so those imputations are not reliable. {_REMEDY}",
            ConvergenceWarning,
        )
    return coef, covariance


def whitening(covariance: Floats) -> Floats:
    """Return the inverse Cholesky factor: each visit's regression on those before it."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def reml_summary(fit: RemlFit, log_volume: float = 0.0) -> dict[str, Any]:
    """With flat priors, the covariance's log posterior is the restricted log likelihood."""
    return {
        "n_iter": fit.model.evaluations,
        "log_posterior": -float(fit.deviance[0] + log_volume) / 2,
        "converged": bool(fit.converged[0]),
    }
