"""The Cox proportional hazards model, fitted to m tables at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._typing import Bools, Floats, Ints
from skmi.models._linalg import diagonal, factorize, gram, predict, project
from skmi.models._newton import maximize, penalized
from skmi.models._risk_sets import RiskSets, gather, running_sum

# From this many rows in all tables together, terms are summed over risk sets one at a time.
_MANY_ROWS = 2**14


@dataclass(frozen=True)
class CoxFit:
    """Estimates on the design's own scale. Aliased terms have zero coefficient and variance."""

    coef: Floats
    covariance: Floats
    log_likelihood: Floats
    aliased: Bools
    infinite: Bools
    converged: Bools


@dataclass(frozen=True)
class EventSums:
    """A fitted model at each event, latest first. Where tables differ, events of no mass pad them.

    ``risk`` is each row's weight times ``exp(score - centre)``. The event in position ``rows`` adds
    ``mass / at_risk`` to the baseline hazard, and ``means`` are its risk set's mean terms.
    """

    centre: Floats
    risk: Floats
    rows: Ints
    mass: Floats
    at_risk: Floats
    means: Floats

    @property
    def hazard(self) -> Floats:
        return self.mass / self.at_risk


class PartialLikelihood:
    """Cox's partial likelihood for fixed outcomes and weights; arrays are in sorted order.

    Weights enter Efron's correction as in R's ``coxph``: tied events share their mean weight.
    Rows of weight zero count as absent, so a bootstrap sample is a weight vector.
    """

    def __init__(self, sets: RiskSets, weights: Floats | None = None, ties: str = "efron") -> None:
        self.sets = sets
        self.weights = np.ones((1, sets.time.shape[1])) if weights is None else weights
        self.events = sets.event * self.weights
        # The rows of events, padded with other rows (of no weight) where tables differ.
        count = sets.event.sum(axis=1).max()
        rows = np.argsort(~sets.event, axis=1, kind="stable")[:, :count]
        self._start, self._stop, self._origin = (
            gather(bound, rows) for bound in (sets.event_start, sets.tie_stop, sets.stratum_start)
        )
        self._mass = gather(self.events, rows)
        self._fraction = self._efron_fractions(rows) if ties == "efron" else None
        self._rows = rows
        # For each row, how many events precede its ties, follow them, and follow its entry.
        passed = running_sum(sets.event).astype(np.intp)
        self._first, self._last, self._end = (
            gather(passed, bound) for bound in (sets.tie_start, sets.tie_stop, sets.entry_start)
        )
        self._late = None if sets.entry is None else gather(sets.late_stop, rows)

    def _efron_fractions(self, rows: np.ndarray) -> Floats | None:
        """The share of its tied events that has left each event's risk set; None without ties."""
        seen, mass = running_sum(self.events > 0), running_sum(self.events)
        before = gather(seen, self._start)
        tied = np.maximum(gather(seen, self._stop) - before, 1)
        present = self._mass > 0
        if not np.any(present & (tied > 1)):
            return None
        self._mass = present * (gather(mass, self._stop) - gather(mass, self._start)) / tied
        return present * (gather(seen, rows) - before) / tied

    def _over_risk_sets(self, values: Floats) -> Floats:
        running = running_sum(values)
        total = through = gather(running, self._stop)
        if self._late is not None:
            # Both running sums hold all the earlier strata, which therefore cancel.
            total = through - gather(running_sum(gather(values, self.sets.entry_order)), self._late)
        elif self.sets.stratified:
            total = through - gather(running, self._origin)
        if self._fraction is not None:
            tied = through - gather(running, self._start)
            tied *= self._fraction[:, None] if values.ndim == 3 else self._fraction
            total -= tied
        return total

    def _term_totals(self, design: Floats, risk: Floats) -> Floats:
        """Sum each term, weighted by ``risk``, over the events' risk sets."""
        if risk.size < _MANY_ROWS:
            return self._over_risk_sets(design * risk[:, None])
        # Temporaries as large as the design cost more in fresh memory pages than in arithmetic.
        totals = np.empty((len(risk), design.shape[1], self._rows.shape[1]))
        for j in range(design.shape[1]):
            totals[:, j] = self._over_risk_sets(design[:, j] * risk)
        return totals

    def _exposure(self, hazard: Floats) -> Floats:
        """Sum the events' hazard increments over the risk sets that each row is in."""
        backward = running_sum(hazard[:, ::-1])[:, ::-1]
        total = gather(backward, self._first)
        if self.sets.stratified or self._late is not None:
            total -= gather(backward, self._end)
        if self._fraction is not None:
            left = running_sum((hazard * self._fraction)[:, ::-1])[:, ::-1]
            total -= self.sets.event * (gather(left, self._first) - gather(left, self._last))
        return total

    def hazard_steps(self, risk: Floats) -> Floats:
        """Return what each row adds to the baseline cumulative hazard, ties handled alike."""
        at_risk = self._over_risk_sets(self.weights * risk)
        steps = np.zeros(risk.shape)
        np.put_along_axis(steps, self._rows, self._mass / np.maximum(at_risk, 1e-290), axis=1)
        return steps

    def evaluate(self, design: Floats, coef: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log partial likelihood, its gradient and the information."""
        eta = predict(design, coef)
        eta = np.where(self.weights > 0, eta, eta.min(axis=1, keepdims=True))
        eta -= eta.max(axis=1, keepdims=True)
        risk = self.weights * np.exp(eta)
        at_risk = np.where(self._mass > 0, self._over_risk_sets(risk), 1.0)
        hazard = self._mass / at_risk
        expected = risk * self._exposure(hazard)
        value = (self.events * eta).sum(axis=1) - (self._mass * np.log(at_risk)).sum(axis=1)
        second_moment = gram(design, expected)
        means = self._term_totals(design, risk)
        means *= (np.sqrt(self._mass) / at_risk)[:, None]
        information = second_moment - gram(means)
        # A term that is constant in every risk set leaves only rounding error here.
        varies = diagonal(information) > 1e-12 * diagonal(second_moment)
        information *= varies[:, :, None] & varies[:, None, :]
        return value, project(design, self.events - expected), information

    def at_events(self, design: Floats, coef: Floats) -> EventSums:
        """Return the sums from which residuals and the baseline hazard are made."""
        eta = predict(design, coef)
        eta = np.where(self.weights > 0, eta, eta.min(axis=1, keepdims=True))
        centre = np.ceil(eta.max(axis=1, keepdims=True))
        risk = self.weights * np.exp(eta - centre)
        at_risk = np.where(self._mass > 0, np.maximum(self._over_risk_sets(risk), 1e-150), 1.0)
        means = self._term_totals(design, risk) / at_risk[:, None]
        return EventSums(centre[:, 0], risk, self._rows, self._mass, at_risk, means)

    def tie_means(self, sums: EventSums) -> Floats:
        """Average the risk sets' mean terms over each event's ties, which differ under Efron."""
        if self._fraction is None:
            return sums.means
        first, last = gather(self._first, self._rows), gather(self._last, self._rows)
        mass, total = running_sum(sums.mass), running_sum(sums.means * sums.mass[:, None])
        tied = gather(mass, last) - gather(mass, first)
        return (gather(total, last) - gather(total, first)) / np.where(tied > 0, tied, 1)[:, None]

    def score_residuals(self, design: Floats, sums: EventSums) -> Floats:
        """Return each row's weighted share of the gradient (Lin and Wei, 1989), ``(m, p, n)``."""
        hazard, expected = sums.hazard, self.tie_means(sums)
        residuals = design * (self.events - sums.risk * self._exposure(hazard))[:, None]
        for j in range(design.shape[1]):
            own = np.zeros(sums.risk.shape)
            np.put_along_axis(own, self._rows, expected[:, j], axis=1)
            exposed = self._exposure(hazard * sums.means[:, j])
            residuals[:, j] += sums.risk * exposed - self.events * own
        return residuals

    def information(self, design: Floats, sums: EventSums, factor: Floats) -> Floats:
        """Add up the terms' covariance in each event's risk set, times that event's ``factor``."""
        expected = sums.risk * self._exposure(sums.hazard * factor)
        return gram(design, expected) - gram(sums.means, sums.mass * factor)


def sandwich(inverse: Floats, residuals: Floats, clusters: Ints | None = None) -> Floats:
    """Return the robust covariance, with ``(m or 1, n)`` cluster codes or each row on its own."""
    if clusters is not None:
        codes = np.broadcast_to(clusters, residuals[:, 0].shape)
        residuals = np.array(
            [[np.bincount(own, term) for term in table] for own, table in zip(codes, residuals)]
        )
    return gram(inverse @ residuals)


def fit_cox(
    design: Floats,
    likelihood: PartialLikelihood,
    ridge: float | Floats = 0.0,
    start: Floats | None = None,
    tolerance: float | None = None,
) -> CoxFit:
    """Maximise the partial likelihood less half of ``ridge`` times each squared coefficient.

    ``design`` is ``(m, p, n)`` or ``(1, p, n)``, in the sorted order of the risk sets; ``ridge``
    is a number, ``(p,)`` or ``(m, p)``. A ``tolerance`` (see ``maximize``) is for working models:
    it skips the last evaluation, which makes the covariance exact.
    """
    centred, scale = standardize(design)
    shape = (max(len(design), len(likelihood.events)), design.shape[1])
    penalty = np.broadcast_to(ridge / scale**2, shape)
    objective = penalized(lambda coef: likelihood.evaluate(centred, coef), penalty)
    top = maximize(
        objective, np.zeros(shape) if start is None else start * scale, tolerance or 1e-9
    )
    value, factor = top.value, top.information
    if tolerance is None:
        value, _, information = objective(top.coef)
        factor = factorize(information, factor.aliased)
    # The likelihood has levelled off, yet the coefficient still moves or has lost its information.
    infinite = (np.abs(top.step) > 1e-3) | (factor.aliased & (np.abs(top.coef) > 1))
    return CoxFit(
        coef=top.coef / scale,
        covariance=factor.inverse() / (scale[:, :, None] * scale[:, None, :]),
        log_likelihood=value + (penalty * top.coef**2).sum(axis=1) / 2,
        aliased=factor.aliased & ~infinite,
        infinite=infinite,
        converged=top.converged,
    )


def cox_df(n_events: Any, n_terms: int) -> Any:
    """The complete-data degrees of freedom: a Cox model's information comes from its events."""
    return np.maximum(n_events - n_terms, 1.0)


def standardized_ridge(alpha: Floats, design: Floats, weights: Floats) -> Floats:
    """Return the ``ridge`` that puts ``alpha`` on each term once scaled to unit sample variance."""
    return alpha * sample_variance(design, weights) if alpha.any() else alpha


def sample_variance(design: Floats, weights: Floats) -> Floats:
    """Return each term's variance, ``(m, p)``, where ``weights`` count how often rows occur."""
    count = weights.sum(axis=1, keepdims=True)
    mean = project(design, weights) / np.maximum(count, 1)
    return project((design - mean[..., None]) ** 2, weights) / np.maximum(count - 1, 1)


def standardize(design: Floats) -> tuple[Floats, Floats]:
    """Centre and scale each term, and return the scales. A constant becomes zero."""
    mean = design.mean(axis=2, keepdims=True)
    centred = design - mean
    scale = np.sqrt(np.einsum("mpn,mpn->mp", centred, centred) / design.shape[2])
    constant = scale <= 1e-13 * np.abs(mean[..., 0])
    centred /= np.where(constant, np.inf, scale)[..., None]
    return centred, np.where(constant, 1.0, scale)
