"""Models that draw from other rows: predictive mean matching, and any scikit-learn estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._random import Noise, Streams, seeded
from skmi._typing import Floats, Ints
from skmi.imputers._chained._regressions import (
    ColumnRegression,
    Fit,
    NormalModel,
    Observations,
    pick_level,
)
from skmi.models._linalg import predict
from skmi.models._linear import fit_linear
from skmi.models._scale import Scale

# Standardised predictions that agree to this many decimals are tied.
_DECIMALS = 9


@dataclass(frozen=True)
class Donors:
    """One imputation's donors, sorted by prediction, with their cumulative weights from zero."""

    scores: Floats
    values: Floats
    weights: Floats
    # Sampling weights, by which the nearest donors are chosen among.
    chances: Floats | None = None

    @classmethod
    def of(
        cls,
        scores: Floats,
        values: Floats,
        generator: np.random.Generator,
        chances: Floats | None = None,
    ) -> "Donors":
        order = np.argsort(scores)
        if chances is not None:
            order = order[chances[order] > 0]
            chances = chances[order]
        # Among tied donors the drawn coefficients change nothing, so a Bayesian bootstrap of
        # them carries the uncertainty instead.
        weights = generator.standard_exponential(len(order)) * (1 if chances is None else chances)
        cumulative = np.concatenate([[0.0], weights.cumsum()])
        return cls(scores[order].round(_DECIMALS), values[order], cumulative, chances)

    def pick(self, scores: Floats, n_donors: int, which: Floats, tie: Floats) -> Floats:
        """Give each recipient one of its nearest donors; ``which`` and ``tie`` are uniform."""
        n = len(self.scores)
        if self.chances is not None:  # Weights act only within the pool, so it grows with them.
            n_donors = round(n_donors * min(10, 1 + 5 * np.var(self.chances / self.chances.mean())))
        k, width = min(n_donors, n), min(2 * n_donors, n)
        first = np.minimum(np.maximum(self.scores.searchsorted(scores) - k, 0), n - width)
        distance = np.abs(self.scores[first[:, None] + np.arange(width)] - scores[:, None])
        ranked = distance.argsort(axis=1, kind="stable")
        rank = (which * k).astype(np.intp)
        if self.chances is not None:
            total = self.chances[first[:, None] + ranked[:, :k]].cumsum(axis=1)
            rank = (total[:, :-1] < which[:, None] * total[:, -1:]).sum(axis=1)
        found = self.scores[first + ranked[np.arange(len(scores)), rank]]
        start, stop = self.scores.searchsorted(found), self.scores.searchsorted(found, "right")
        place = self.weights[start] + tie * (self.weights[stop] - self.weights[start])
        return self.values[
            np.minimum(np.maximum(self.weights.searchsorted(place) - 1, start), stop - 1)
        ]


@dataclass(frozen=True, eq=False)
class MatchingModel(ColumnRegression):
    """A fill is the value of a row with a similar prediction (Little, 1988).

    Donors are scored with the estimated coefficients, and recipients with drawn ones, as in mice.
    ``support`` holds the levels of a ``discrete`` column, or else its least and greatest value.
    """

    scale: Scale
    support: Floats
    discrete: bool
    n_donors: int

    @property
    def regressions(self) -> Sequence[ColumnRegression]:
        return [self]

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        fit = fit_linear(sample.design, self.scale.apply(sample.target), sample.weights)
        if streams is None:
            return Fit(fit.coef, aliased=fit.factor.aliased)
        scores = predict(sample.design, fit.coef)
        each = zip(scores, np.broadcast_to(sample.target, scores.shape), streams)
        donors = [Donors.of(*own, _chances_of(sample)) for own in each]
        return Fit(fit.draw(streams)[0], aliased=fit.factor.aliased, donors=donors)

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        return self.match(fits[0].donors, predict(design, fits[0].coef), noise)

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        return self.expected(predict(design, fits[0].coef))

    def draw_further(
        self, fits: Sequence[Fit], design: Floats, reach: Floats, noise: Noise
    ) -> Floats:
        """Match about ``reach`` SDs from each prediction, for when the nearest will not do."""
        return self.match(fits[0].donors, predict(design, fits[0].coef), noise, reach)

    def match(
        self, donors: list[Donors], scores: Floats, noise: Noise, reach: Floats | None = None
    ) -> Floats:
        """Fill ``(m, rows)`` recipients, each imputation from its own donors."""
        n = scores.shape[1]
        uniforms = noise.uniform(n), noise.uniform(n)
        each = zip(donors, scores if reach is None else scores + reach * noise.normal(n), *uniforms)
        return np.array([own.pick(s, self.n_donors, which, tie) for own, s, which, tie in each])

    def expected(self, scores: Floats) -> Floats:
        means = self.scale.restore(scores).clip(self.support[0], self.support[-1])
        if not self.discrete:
            return means
        # Each mean is shared between the two levels around it.
        levels = np.arange(len(self.support))
        position = np.interp(means, self.support, levels)
        return np.maximum(0, 1 - np.abs(position[:, None] - levels[:, None]))


@dataclass(frozen=True, eq=False)
class RegressorModel(ColumnRegression):
    """Any regressor. ``error`` turns its prediction into a draw: by a residual, or by matching."""

    estimator: Any
    error: NormalModel | MatchingModel

    @property
    def regressions(self) -> Sequence[ColumnRegression]:
        return [self]

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        estimators, donors = [], []
        for X, y, taken, out, generator in _bags(sample, streams):
            estimators.append(_fitted(self.estimator, X[taken], y[taken], generator))
            means, values = _predict(estimators[-1], X[out]), y[out]
            if isinstance(self.error, NormalModel):
                # Centred, or the residuals would undo the bootstrap's shift of the predictions.
                values = values - means - np.mean(values - means)
            donors.append(Donors.of(self.error.scale.apply(means), values, generator))
        return Fit(estimators, donors=donors)

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        means, donors = (
            np.array(list(map(_predict, fits[0].coef, _features(design)))),
            fits[0].donors,
        )
        if isinstance(self.error, MatchingModel):
            return self.error.match(donors, self.error.scale.apply(means), noise)
        places = zip(donors, noise.uniform(design.shape[2]))
        residuals = [own.values[(u * len(own.values)).astype(np.intp)] for own, u in places]
        return self.error.held(means + np.array(residuals))

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        means = np.array(list(map(_predict, fits[0].coef, _features(design))))
        if isinstance(self.error, MatchingModel):
            return self.error.expected(self.error.scale.apply(means))
        return self.error.held(means)


@dataclass(frozen=True, eq=False)
class ClassifierModel(ColumnRegression):
    """Any classifier. Each is kept with a matrix that turns its output into the levels' chances."""

    estimator: Any
    support: Floats

    @property
    def regressions(self) -> Sequence[ColumnRegression]:
        return [self]

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        return Fit([self._fit_bag(*bag) for bag in _bags(sample, streams)])

    def _fit_bag(
        self, X: Floats, y: Floats, taken: Ints, out: Ints, generator: np.random.Generator
    ) -> tuple[Any, Floats]:
        codes, identity = self.support.searchsorted(y), np.eye(len(self.support))
        if np.ptp(codes[taken]) == 0:  # Most classifiers refuse a single class.
            return None, identity[codes[taken[:1]]]
        estimator = _fitted(self.estimator, X[taken], codes[taken], generator)
        if hasattr(estimator, "predict_proba"):
            return estimator, identity[estimator.classes_]
        # With only a label, the chances are those of the left-out rows that got the same label.
        counts = identity[estimator.predict(X[out])].T @ identity[codes[out]]
        counts = np.where(counts.any(axis=1, keepdims=True), counts, identity)
        return estimator, counts / counts.sum(axis=1, keepdims=True)

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        return pick_level(self.support, self.expect(fits, design), noise)

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        each = zip(fits[0].coef, _features(design))
        return np.array([_chances(estimator, meaning, X).T for (estimator, meaning), X in each])


def _chances(estimator: Any, meaning: Floats, X: Floats) -> Floats:
    if estimator is None:
        return meaning.repeat(len(X), axis=0)
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(X) @ meaning
    return meaning[estimator.predict(X)]


def _chances_of(sample: Observations) -> Floats | None:
    return None if sample.weights is None else sample.weights[0] / sample.weights[0].sum()


def _bags(
    sample: Observations, streams: Streams | None
) -> Iterator[tuple[Floats, Floats, Ints, Ints, np.random.Generator]]:
    """Yield each imputation's X and y, a bootstrap sample, and the rows that it leaves out.

    Those show the honest error. With no ``streams`` and no weights, both are all the rows.
    """
    m, _, n = sample.design.shape
    targets, generators = np.broadcast_to(sample.target, (m, n)), streams or Streams(0, range(m))
    for X, y, generator in zip(_features(sample.design), targets, generators):
        taken: Any = np.arange(n) if streams is None else generator.integers(n, size=n)
        if (chances := _chances_of(sample)) is not None:  # Not every learner takes weights.
            taken = generator.choice(n, size=n, p=chances)
        out = np.flatnonzero(np.bincount(taken, minlength=n) == 0)
        if chances is not None and len(out := out[chances[out] > 0]):
            out = generator.choice(out, size=len(out), p=chances[out] / chances[out].sum())
        every = np.arange(n) if chances is None else np.flatnonzero(chances)
        yield X, y, taken, out if len(out) > 1 else every, generator


def _fitted(estimator: Any, X: Floats, y: Any, generator: np.random.Generator) -> Any:
    return seeded(estimator, int(generator.integers(2**63)), override=False).fit(X, y)


def _features(design: Floats) -> Floats:
    """Return ``(m, rows, features)``, without the intercept unless it is all there is."""
    return (design[:, 1:] if design.shape[1] > 1 else design).mT


def _predict(estimator: Any, X: Floats) -> Floats:
    return np.asarray(estimator.predict(X), dtype=float).ravel()
