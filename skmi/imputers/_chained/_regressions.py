"""Models for one column given the others, and the regressions that they are made of.

A design is ``(m, terms, rows)``: the intercept, then predictors that are centred and on a scale
of about one. Targets and fills are in the column's own encoding.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp

from skmi._random import Noise, Streams
from skmi._typing import Bools, Floats, Ints
from skmi.models._linalg import predict
from skmi.models._linear import LinearFit, fit_linear
from skmi.models._logistic import (
    fit_logistic,
    fit_multinomial,
    multinomial_log_chances,
    resample_posterior,
)
from skmi.models._newton import Maximum
from skmi.models._proportional_odds import fit_proportional_odds, level_probabilities
from skmi.models._scale import Scale

# The prior SD of a log odds ratio is 2.5 per SD of a number, and 5 between two levels. That
# barely shrinks an estimable effect, and keeps draws sensible under separation.
_SLOPE_PRECISION = 1 / 2.5**2
_INTERCEPT_PRECISION = 1 / 10**2
# The pseudo-observations of a row weigh this much, where the rarer level has few rows per term.
_PSEUDO_WEIGHT = 0.01
_FEW_PER_TERM = 5
# Resampling corrects for a pool that is centred a little off the mode.
_RESAMPLED_SLACK = 6


@dataclass(frozen=True)
class Observations:
    """What a regression is fitted to. ``target`` and ``weights`` are ``(m or 1, rows)``."""

    design: Floats
    target: Floats
    weights: Floats | None = None
    clusters: Any = None

    def with_pseudo_rows(self, levels: Sequence[float]) -> "Observations":
        """Prevent perfect prediction as White, Daniel and Royston (2010) do, and so as mice does.

        Every level is seen half an SD to either side of each predictor's mean. Together these rows
        weigh as much as there are terms.
        """
        (_, p, n), k = self.design.shape, len(levels)
        shifts = np.repeat(np.eye(p)[:, min(1, p - 1) :] / 2, 2, axis=1)
        shifts[:, ::2] *= -1
        mean, spread = (
            self.design.mean(axis=2, keepdims=True),
            self.design.std(axis=2, keepdims=True),
        )
        rows = np.tile(mean + spread * shifts, k)
        target = np.tile(np.repeat(levels, shifts.shape[1]), (len(self.target), 1))
        weights = np.ones((1, n)) if self.weights is None else self.weights
        light = np.full((len(weights), rows.shape[2]), p / rows.shape[2])
        return Observations(
            np.dstack([self.design, rows]), np.c_[self.target, target], np.c_[weights, light]
        )


def effective(weights: Floats) -> Floats:
    """Scale sampling weights to add up to the number of equal rows that they are worth (Kish)."""
    total, squares = weights.sum(axis=1, keepdims=True), np.vecdot(weights, weights)[:, None]
    return weights * (total / np.maximum(squares, 1e-300))


@dataclass(frozen=True)
class Fit:
    """A regression's parameters in each imputation.

    A linear one has a residual SD, ``sigma``, and terms that were ``aliased`` as collinear. An
    iterative one has the ``mode`` that it was drawn around, from which its next fit starts. With
    clusters, a model's first fit has ``sites``: further terms, with a value for each cluster.
    """

    coef: Any
    sigma: Any = None
    aliased: Bools | None = None
    mode: Floats | None = None
    donors: Any = None
    sites: Any = None

    def every(self, i: int, k: int) -> "Fit":
        """Take the i-th of k regressions that were fitted together."""
        return Fit(self.coef[i::k], None if self.sigma is None else self.sigma[i::k])


class ColumnRegression:
    # Regressions of one family can be joined, to be fitted in one call. None is no family.
    family: Hashable = None
    # Which of its step's predictors it uses.
    terms: Any = slice(None)

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        """Draw parameters from their posterior, or with no ``streams`` estimate them."""
        raise NotImplementedError


class Conditional(Protocol):
    """A column's model. ``fits`` has one for each of its ``regressions``."""

    @property
    def regressions(self) -> Sequence[ColumnRegression]: ...

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        """Return ``(m, rows)`` values."""

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        """Return ``(m, rows)`` means, or ``(m, levels, rows)`` probabilities if discrete."""


@dataclass(frozen=True, eq=False)
class LeastSquares(ColumnRegression):
    """A linear regression on a ``scale``, without the rows at a ``spike``."""

    scale: Scale
    spike: Any = np.nan
    terms: Any = field(default_factory=lambda: slice(None))

    @property
    def family(self) -> Hashable:  # type: ignore[override]
        return LeastSquares, self.scale.sign

    @staticmethod
    def join(members: Sequence["LeastSquares"], m: int) -> "LeastSquares":
        scales = [(r.scale.centre, r.scale.spread, r.scale.shift, r.scale.floor) for r in members]
        centre, spread, shift, floor = np.tile(scales, (m, 1)).T[..., None]
        scale = Scale(centre, spread, members[0].scale.sign, shift, floor)
        return LeastSquares(scale, np.tile([r.spike for r in members], m)[:, None])

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        weights = sample.weights
        if not np.isnan(self.spike).all():
            weights = effective(
                (sample.target != self.spike) * (1.0 if weights is None else weights)
            )
        target = self.scale.apply(sample.target)
        return from_linear(fit_linear(sample.design, target, weights), streams)


def from_linear(fit: LinearFit, streams: Streams | None) -> Fit:
    coef, sigma = (fit.coef, np.sqrt(fit.variance)) if streams is None else fit.draw(streams)
    return Fit(coef, sigma, fit.factor.aliased)


@dataclass(frozen=True, eq=False)
class Logit(ColumnRegression):
    """The logistic regression of one ``level``, on the rows whose value is at least ``floor``.

    Coefficients are drawn from the normal approximation to their posterior. With
    ``n_candidates``, that many are drawn and one is kept by importance resampling. With
    ``augment``, pseudo-observations steady the model of a level that varies little. With
    ``pseudo_levels``, pseudo-rows of those levels take the place of the prior.
    """

    level: Any
    floor: Any
    n_candidates: int | None = None
    augment: bool = False
    pseudo_levels: tuple[float, ...] = ()

    @property
    def family(self) -> Hashable:  # type: ignore[override]
        return Logit, self.n_candidates, self.augment, self.pseudo_levels

    @staticmethod
    def join(members: Sequence["Logit"], m: int) -> "Logit":
        level, floor = np.tile([(r.level, r.floor) for r in members], (m, 1)).T[..., None]
        return replace(members[0], level=level, floor=floor)

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        sample, prior = _steadied(sample, self.pseudo_levels)
        design, is_open = sample.design, sample.target >= self.floor
        if sample.weights is not None:
            is_open = is_open & (sample.weights > 0)
        hit = is_open & (sample.target == self.level)
        n_hits = hit.sum(axis=1)
        rarest = np.minimum(n_hits, is_open.sum(axis=1) - n_hits)
        target, weights = 1.0 * hit, sample.weights
        if not is_open.all():
            weights = is_open * (1.0 if weights is None else weights)
        if self.augment and (few := rarest < _FEW_PER_TERM * design.shape[1]).any():
            weights = np.ones(hit.shape) if weights is None else weights
            target, weights = _augmented(target, weights, _PSEUDO_WEIGHT * few[:, None])
        # A last step of this length lands within about 0.05 SD of the mode, as the error after a
        # step is about its squared length over the root of the sample size.
        tolerance = 0.1 * np.sqrt(np.maximum(rarest, 1))
        tolerance *= 1 if self.n_candidates is None else _RESAMPLED_SLACK
        top = fit_logistic(
            design, target, prior, weights, start, 1e-9 if streams is None else tolerance
        )
        if streams is None or self.n_candidates is None:
            return _around(top, streams)
        coef = resample_posterior(design, target, prior, weights, top, self.n_candidates, streams)
        return Fit(coef, mode=top.coef)


def _around(top: Maximum, streams: Streams | None) -> Fit:
    """Draw from the normal approximation to the posterior; with no ``streams``, take its mode."""
    if streams is None:
        return Fit(top.coef, mode=top.coef)
    offset = top.information.back_solve(streams.normal(top.coef.shape[1]))
    return Fit(top.coef + offset, mode=top.coef)


def _steadied(sample: Observations, pseudo_levels: Sequence[float]) -> tuple[Observations, Floats]:
    """Return the sample and the prior that keep a logistic model finite under separation."""
    prior = prior_precision(sample.design.shape[1])
    if not len(pseudo_levels):
        return sample, prior
    # A trace of the prior stays, for terms that repeat each other.
    return sample.with_pseudo_rows(pseudo_levels), prior / 1000


def _augmented(hit: Floats, weights: Floats, extra: Any) -> tuple[Floats, Floats]:
    """Give each row a light success and failure, at the marginal odds, as one fractional row."""
    share = (hit * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return (hit + extra * share) / (1 + extra), weights * (1 + extra)


@cache
def prior_precision(n_terms: int) -> Floats:
    """The array is shared, so it must not be written to."""
    return np.r_[_INTERCEPT_PRECISION, np.full(n_terms - 1, _SLOPE_PRECISION)]


def pick_level(support: Floats, probabilities: Floats, noise: Noise) -> Floats:
    """Draw from ``(m, levels, rows)`` probabilities."""
    uniform = noise.uniform(probabilities.shape[2])
    return support[(uniform[:, None] > probabilities[:, :-1].cumsum(axis=1)).sum(axis=1)]


@dataclass(frozen=True)
class NormalModel:
    """Normal linear regression. Fills beyond ``bounds``, if any, are set to the nearer one."""

    scale: Scale
    bounds: tuple[float, float] | None = None

    @cached_property
    def regressions(self) -> Sequence[ColumnRegression]:
        return [LeastSquares(self.scale)]

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        error = fits[0].sigma[:, None] * noise.normal(design.shape[2])
        return self.held(self.scale.restore(predict(design, fits[0].coef) + error))

    def draw_between(
        self, fits: Sequence[Fit], design: Floats, low: Floats, high: Floats, noise: Noise
    ) -> Floats:
        """Draw from the truncated distribution, however far out in a tail."""
        mean, sigma = predict(design, fits[0].coef), np.maximum(fits[0].sigma[:, None], 1e-12)
        # On the scale log(k - x), the upper bound is the lower.
        ends = [(self.scale.apply(edge) - mean) / sigma for edge in (low, high)]
        error = _truncated_normal(
            np.minimum(*ends), np.maximum(*ends), noise.uniform(mean.shape[1])
        )
        return self.held(self.scale.restore(mean + sigma * error).clip(low, high))

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        return self.held(self.scale.mean(predict(design, fits[0].coef), fits[0].sigma[:, None]))

    def held(self, values: Floats) -> Floats:
        return values if self.bounds is None else values.clip(*self.bounds)


def _truncated_normal(start: Floats, stop: Floats, uniform: Floats) -> Floats:
    # Only the lower tail's probabilities keep their digits, so the upper is mirrored.
    sign = np.where(start > -stop, -1.0, 1.0)
    ends = log_ndtr(sign * start) + np.log1p(-uniform), log_ndtr(sign * stop) + np.log(uniform)
    return sign * ndtri_exp(np.minimum(np.logaddexp(*ends), -1e-300))


@dataclass(frozen=True)
class RoundedModel:
    """Normal linear regression, rounded to the nearest level of an ordinal column."""

    support: Floats
    latent: NormalModel

    @property
    def regressions(self) -> Sequence[ColumnRegression]:
        return self.latent.regressions

    @cached_property
    def _cuts(self) -> Floats:
        return (self.support[:-1] + self.support[1:]) / 2

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        return self.support[self._cuts.searchsorted(self.latent.draw(fits, design, noise))]

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        cuts = self.latent.scale.apply(self._cuts)[:, None]
        sigma = np.maximum(fits[0].sigma, 1e-12)[:, None, None]
        below = ndtr((cuts - predict(design, fits[0].coef)[:, None]) / sigma)
        return np.diff(below, axis=1, prepend=0.0, append=1.0)


@dataclass(frozen=True)
class LogisticModel:
    """For a binary or an unordered column: each level against all the later ones."""

    support: Floats
    n_candidates: int | None = None
    augment: bool = False
    pseudo_rows: bool = False

    @cached_property
    def regressions(self) -> Sequence[ColumnRegression]:
        levels = tuple(self.support) if self.pseudo_rows else ()
        return [Logit(v, v, self.n_candidates, self.augment, levels) for v in self.support[:-1]]

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        if len(self.support) > 2:
            return pick_level(self.support, self.expect(fits, design), noise)
        later = noise.uniform(design.shape[2]) > expit(predict(design, fits[0].coef))
        return np.where(later, self.support[1], self.support[0])

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        stop = expit(np.stack([fit.coef for fit in fits], axis=1) @ design)
        probabilities = np.ones((len(stop), len(self.support), stop.shape[2]))
        probabilities[:, 1:] = np.cumprod(1 - stop, axis=1)
        probabilities[:, :-1] *= stop
        return probabilities


@dataclass(frozen=True, eq=False)
class MultinomialModel(ColumnRegression):
    """For an unordered column: all levels in one model, steadied by pseudo-rows, as in mice."""

    support: Floats

    @property
    def regressions(self) -> Sequence[ColumnRegression]:
        return [self]

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        if streams is not None:
            # A Bayesian bootstrap. Under separation, draws from the normal approximation would
            # reverse the far end of a slope, and give an infant the last stage of puberty.
            weights = -np.log1p(-streams.uniform(sample.design.shape[2]))
            sample = replace(
                sample, weights=weights * (1 if sample.weights is None else sample.weights)
            )
        sample, prior = _steadied(sample, self.support.tolist())
        level, tolerance = np.searchsorted(self.support, sample.target), 0.1 if streams else 1e-9
        top = fit_multinomial(sample.design, level, prior, sample.weights, start, tolerance)
        return _around(top, None)

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        return pick_level(self.support, self.expect(fits, design), noise)

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        return np.exp(multinomial_log_chances(design, fits[0].coef))


@dataclass(frozen=True, eq=False)
class OrdinalModel(ColumnRegression):
    """Proportional odds. It is fitted to observed values alone, which all imputations share."""

    support: Floats
    pseudo_rows: bool = False

    @property
    def regressions(self) -> Sequence[ColumnRegression]:
        return [self]

    def fit(self, sample: Observations, streams: Streams | None, start: Floats | None) -> Fit:
        sample, prior = _steadied(sample, self.support.tolist() if self.pseudo_rows else ())
        top = fit_proportional_odds(
            sample.design[:, 1:],
            np.searchsorted(self.support, sample.target[0]),
            prior[1:],
            start,
            # Tighter than for a logistic model: a long last step could cross the cut points.
            tolerance=1e-9 if streams is None else 0.1,
            weights=sample.weights,
        )
        return _around(top, streams)

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        return pick_level(self.support, self.expect(fits, design), noise)

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        return level_probabilities(design[:, 1:], fits[0].coef)


@dataclass(frozen=True)
class ConstantModel:
    """One observed ``value``; or one of the ``others``, with a ``chance`` too small to show."""

    value: float
    others: Any = ()
    chance: float = 0.0
    regressions: Sequence[ColumnRegression] = ()

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        if not len(self.others):
            return self.expect(fits, design)
        place = noise.uniform(design.shape[2]) / self.chance * len(self.others)
        return np.append(self.others, self.value)[place.clip(max=len(self.others)).astype(np.intp)]

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        return np.full((len(design), design.shape[2]), self.value)


@dataclass(frozen=True)
class TwoPartModel:
    """For a semicontinuous column: whether a value is off the spike, then its log distance.

    ``off_spike`` models 0 and 1. ``amount`` has fewer rows, so it uses only ``amount_terms``.
    """

    spike: float
    off_spike: Conditional
    amount: NormalModel
    amount_terms: Ints

    @cached_property
    def regressions(self) -> Sequence[ColumnRegression]:
        logits: Any = self.off_spike.regressions
        at_spike = [replace(logit, level=self.spike, floor=-np.inf) for logit in logits]
        return [*at_spike, LeastSquares(self.amount.scale, self.spike, self.amount_terms)]

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        off_spike = self.off_spike.draw(fits[:-1], design, noise)
        with np.errstate(over="ignore"):  # The amount's bounds catch an overflow.
            amount = self.amount.draw(fits[-1:], design.take(self.amount_terms, axis=1), noise)
        return np.where(off_spike, amount, self.spike)

    def chance(self, fits: Sequence[Fit], design: Floats) -> Floats:
        """Return the chance of being off the spike."""
        found = self.off_spike.expect(fits[:-1], design)
        return found[:, 1] if found.ndim == 3 else found

    def expect(self, fits: Sequence[Fit], design: Floats) -> Floats:
        with np.errstate(over="ignore"):
            amount = self.amount.expect(fits[-1:], design.take(self.amount_terms, axis=1))
        return self.spike + self.chance(fits, design) * (amount - self.spike)
