"""Fit the imputation model under MAR: posterior draws, or REML estimates."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory, check_work, naming_singular
from skmi._random import derive_seed
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning
from skmi.imputers._reference_based._estimation import (
    check_variances,
    draw_parameters,
    fit_parameters,
    reml_summary,
    whitening,
)
from skmi.imputers._reference_based._trial import Trial
from skmi.models._linalg import factorize, gram
from skmi.models._monotone_normal import MonotoneNormal, SingularVisit
from skmi.models._reml import Patterns, RemlFit, RepeatedMeasures
from skmi.tables._attendance import check_attendance, check_pairs, check_structure

_REMEDY = (
    "Leave out that visit or some covariates, or set ridge above 0 (a ridge prior worth that many "
    "subjects), or choose a structure such as 'ar1'."
)
# The correlation left between a chain's successive imputations, in its slowest direction.
_MEMORY = 0.001
_MAX_SPACING = 500


@stored("trial parameters")
@dataclass(frozen=True)
class Parameters:
    """For ``z = (covariates, visits)``, ``whitener @ (z - mean)`` is standard normal.

    ``whitener`` is ``(m, arms, visits, len(z))`` and ``mean`` ``(m, arms, len(z))``.
    """

    whitener: Floats
    mean: Floats
    common: bool

    def select(self, imputations: range) -> "Parameters":
        """Estimates, unlike draws, are the same for every imputation."""
        at = np.array(imputations) % len(self.mean)
        return Parameters(self.whitener[at], self.mean[at], self.common)


class ArmModel:
    """The arms that share a covariance: one of them, or all."""

    aliased: Bools

    def __init__(self, trial: Trial, arms: Ints, common: bool, ridge: float) -> None:
        self.arms, self.common, self.ridge, self.coding = arms, common, ridge, trial.coding
        self.rows = trial.order[np.isin(trial.arms.codes[trial.order], arms)]
        self.who = "all arms" if common else f"arm {trial.arms.values[arms[0]]!r}"
        self.covariates, values = trial.covariates[self.rows], trial.fitted_values[self.rows]
        self.design = np.c_[trial.arms.codes[self.rows, None] == arms, self.covariates]
        self.observed = ~np.isnan(values)
        self._check_arms(np.ones((1, len(values))))
        self.level = np.nanmean(values, axis=0)
        self.values, self.scatter = values - self.level, self._prior_scatter(trial)

    def _prior_scatter(self, trial: Trial) -> Floats:
        """The ridge prior's sums of squares, from each column's variance in the whole trial."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            variances = np.nanvar(np.c_[trial.covariates, trial.fitted_values][trial.order], axis=0)
        variances[: self.covariates.shape[1]] *= not self.common
        return self.ridge * np.r_[np.zeros(len(self.arms)), variances]

    def _check_arms(self, weights: Floats) -> None:
        remedy = "No prior, ridge included, gives the mean of a visit with no data: leave it out."
        for arm, members in zip(self.arms, self.design.T):
            who = f"arm {self.coding.arms[arm]!r}"
            check_attendance(self.observed, weights * members, self.coding.visits, who, 1, remedy)

    def _covariate_factor(self) -> Any:
        centred = self.covariates - self.covariates[:1]  # A constant becomes exactly zero.
        centred = centred - centred.mean(axis=0)
        prior = self.scatter[len(self.arms) : self.design.shape[1]]
        return factorize((centred.T @ centred + np.diag(prior))[None])

    def _drawn_centre(self, rng: np.random.Generator, m: int, visits: int) -> Floats:
        """The covariates' mean in the joint model, whose posterior is a multivariate t.

        It loses a degree of freedom to each of the ``visits`` that share its Jeffreys prior.
        """
        if self.common or not self.covariates.size:
            return np.zeros((m, self.covariates.shape[1]))
        factor, n = self._covariate_factor(), len(self.rows)
        kept = ~factor.aliased[0]
        df = n - visits - kept.sum() + self.ridge
        if df <= 0:
            raise ValueError(f"Too few subjects in {self.who} for the covariates. {_REMEDY}")
        centred = self.covariates - self.covariates.mean(axis=0)
        # An aliased covariate moves with those that it repeats.
        loadings = np.linalg.solve(factor.lower[0], centred.T @ centred * kept[:, None])
        root = np.where(kept, factor.lower[0].T * kept[:, None], loadings)
        noise = rng.standard_normal((m, len(kept))) / np.sqrt(n * rng.chisquare(df, (m, 1)))
        return self.covariates.mean(axis=0) + noise @ root

    def _at(self, coef: Floats, covariance: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """Turn REML's coefficients and covariance into whiteners and means."""
        inverse, coef = whitening(covariance[:, 0]), coef.reshape(len(coef), len(self.level), -1)
        return self._by_arm(np.concatenate([-inverse @ coef, inverse], axis=2), centre)

    def _centre(self, weights: Floats) -> Floats:
        return weights @ self.covariates / weights.sum(axis=1, keepdims=True)

    def _by_arm(self, whitener: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """Turn intercepts into each arm's means, at the covariates' ``(m, terms)`` centre."""
        k, q = len(self.arms), self.design.shape[1]
        offsets = whitener[..., :k] + whitener[..., k:q] @ centre[..., None]
        means = self.level - np.linalg.solve(whitener[..., q:], offsets).mT
        mean = np.concatenate([np.repeat(centre[:, None], k, axis=1), means], axis=2)
        return np.repeat(whitener[:, None, :, k:], k, axis=1), mean


class UnstructuredArms(ArmModel):
    """With an unstructured covariance, the posterior is that of one regression per visit."""

    def __init__(self, trial: Trial, arms: Ints, common: bool, ridge: float) -> None:
        super().__init__(trial, arms, common, ridge)
        self.normal = MonotoneNormal(self.design, self.values, self.scatter)
        self.aliased = self.normal.aliased
        self._check_sizes(np.ones((1, len(self.rows))))
        # The Jeffreys prior counts each dimension of the covariance, plus one.
        joint = 0 if common else (~self._covariate_factor().aliased).sum()
        self._prior_count = joint + len(self.level) + 1 + ridge
        with self._naming_visits():
            self.mode = self.normal.mode(self._prior_count)

    def _check_sizes(self, weights: Floats) -> None:
        visits, rank = self.coding.visits, (~self.normal.aliased).sum(axis=1)
        needed = np.floor(self.normal.counts - self._df) + 1
        if not self.ridge:
            needed = np.maximum(needed, rank + np.arange(len(visits)) + 1)
        check_attendance(self.observed, weights, visits, self.who, needed, _REMEDY)
        if not self.ridge:
            check_pairs(self.observed, visits, self.who, _REMEDY)

    @property
    def _df(self) -> Floats:
        """The chi-squared degrees of freedom of each visit's residual variance."""
        regressors = (~self.normal.aliased).sum(axis=1) if self.common else 1
        later = np.arange(len(self.level))[::-1]
        return self.normal.counts - regressors - later + self.ridge

    @contextmanager
    def _naming_visits(self) -> Iterator[None]:
        try:
            yield
        except SingularVisit as error:
            raise ValueError(
                f"The outcome in {self.who} at visit {self.coding.visits[error.args[0]]!r} is "
                "constant, or follows exactly from the covariates and earlier visits (as a "
                f"baseline visit does), or has too few observations. {_REMEDY}"
            ) from None

    @property
    def size(self) -> int:
        return (len(self.level) * max(len(self.level), self.design.shape[1])) ** 2

    def summary(self) -> dict[str, Any]:
        n_iter, converged = self.mode.n_iter, self.mode.converged
        return {"n_iter": n_iter, "log_posterior": self.log_posterior, "converged": converged}

    @property
    def log_posterior(self) -> float:
        """The observed-data log posterior at its mode, without constants."""
        if self.common:
            return self.mode.log_posterior
        factor, count = self._covariate_factor(), len(self.rows) + self._prior_count
        variances = np.diag(factor.lower[0])[~factor.aliased[0]] ** 2 / count
        return self.mode.log_posterior - count * (np.log(variances) + 1).sum() / 2

    @property
    def spacing(self) -> int:
        """The iterations that make a chain's draws practically independent."""
        if not self.normal.has_gaps:
            return 0
        rate = np.clip(self.mode.rate, _MEMORY**0.5, _MEMORY ** (1 / _MAX_SPACING))
        return min(int(np.ceil(np.log(_MEMORY) / np.log(rate))), _MAX_SPACING)

    def at_mode(self) -> tuple[Floats, Floats]:
        return self._by_arm(self.mode.whitener[None], self.covariates.mean(axis=0)[None])

    def draw(self, seed: int, m: int, burn: tuple[int, int]) -> tuple[Floats, Floats]:
        rng = np.random.default_rng(seed)
        with self._naming_visits():
            whitener = self.normal.sample(rng, m, self._df, self.mode.whitener, burn)
        return self._by_arm(whitener, self._drawn_centre(rng, m, len(self.level)))

    def estimate(self, weights: Floats) -> tuple[Floats, Floats]:
        """Fit by REML, under each row of ``(m, subjects)`` frequency weights."""
        weights, group = weights[:, self.rows], np.zeros(len(self.rows), dtype=np.intp)
        self._check_arms(weights)
        self._check_sizes(weights)
        patterns = Patterns.of(self.design.T[None], self.values.T[None], group, weights)
        remedy = f"Too few distinct subjects have an outcome at every visit. {_REMEDY}"
        with naming_singular(f"The model of {self.who}", remedy):
            fit = RemlFit(patterns.with_prior(self.ridge, self.scatter) if self.ridge else patterns)
            estimates = self._at(fit.coef, fit.covariance, self._centre(weights))
        if not fit.converged.all():
            warn(
                f"REML did not converge in {self.who}, so the conditional means are not reliable. "
                "Leave out sparse visits or some covariates, or set ridge above 0.",
                ConvergenceWarning,
            )
        return estimates


class StructuredArms(ArmModel):
    """With any other structure, the model is fitted by REML, and drawn by its bootstrap."""

    def __init__(self, trial: Trial, arms: Ints, common: bool, structure: str) -> None:
        super().__init__(trial, arms, common, ridge=0)
        terms, group = self.design.T[None], np.zeros(len(self.rows), dtype=np.intp)
        self.aliased = factorize(gram(terms, self.observed.T.astype(float))).aliased
        self.measures = RepeatedMeasures(terms, self.values.T[None], group, structure)
        self._check_sizes(np.ones((1, len(group))))
        check_variances(self.measures, self.coding.visits, self.who)
        self.fit = fit_parameters(self.measures, self.who)

    def _check_sizes(self, weights: Floats) -> None:
        visits, structure = self.coding.visits, self.measures.structure
        rank, remedy = (
            (~self.aliased).sum(axis=1),
            ", or use covariance='common'" * (not self.common),
        )
        check_structure(self.observed, visits, self.who, structure, rank, remedy, weights)

    @property
    def size(self) -> int:
        return self.measures.size

    def summary(self) -> dict[str, Any]:
        return reml_summary(self.fit)

    def at_mode(self) -> tuple[Floats, Floats]:
        return self._at(self.fit.coef, self.fit.covariance, self.covariates.mean(axis=0)[None])

    def draw(self, seed: int, m: int, burn: tuple[int, int]) -> tuple[Floats, Floats]:
        rng = np.random.default_rng(seed)
        drawn = draw_parameters(self.measures, self.fit, rng, m, self.who)
        return self._at(*drawn, self._drawn_centre(rng, m, visits=0))

    def estimate(self, weights: Floats) -> tuple[Floats, Floats]:
        weights = weights[:, self.rows]
        self._check_arms(weights)
        self._check_sizes(weights)
        fit = fit_parameters(self.measures, self.who, weights)
        return self._at(fit.coef, fit.covariance, self._centre(weights))


class TrialModel:
    """All the arm models of a trial, in an order that the arms' labels do not affect."""

    def __init__(self, trial: Trial, common: bool, ridge: float, structure: str) -> None:
        _check_limits(trial)
        arms = pd.unique(trial.arms.codes[trial.order])
        groups = arms[None] if common else arms[:, None]
        self.parts = [
            UnstructuredArms(trial, group, common, ridge)
            if structure == "unstructured"
            else StructuredArms(trial, group, common, structure)
            for group in groups
        ]
        # The parts whose draws need a Markov chain.
        self.chains = [p for p in self.parts if isinstance(p, UnstructuredArms) and p.spacing]
        self._common, self._position = common, np.argsort(arms)

    def part_of(self, arm: int) -> UnstructuredArms | StructuredArms:
        return next(part for part in self.parts if arm in part.arms)

    @property
    def size(self) -> int:
        """The cells in REML's largest working array, per sample."""
        return max(part.size for part in self.parts)

    def summary(self, arm: int) -> dict[str, Any]:
        return self.part_of(arm).summary()

    def at_mode(self) -> Parameters:
        return self._joined([part.at_mode() for part in self.parts])

    def draw(self, seed: int, m: int, burn: tuple[int, int]) -> Parameters:
        visits, terms = self.parts[0].aliased.shape
        size, remedy = visits * (terms + visits), "Lower n_imputations."
        check_memory(4 * m * len(self._position) * size, f"{m:,} draws of the parameters", remedy)
        steps = np.sqrt(m) * burn[0] + m * burn[1]
        work = sum(1e6 + len(b.rows) * size for b in self.chains)
        check_work(steps * work, "The Markov chains", "Lower burn_in or burn_between.")
        seeds = [derive_seed(seed, 1, i) for i in range(len(self.parts))]
        return self._joined([part.draw(s, m, burn) for part, s in zip(self.parts, seeds)])

    def estimate(self, weights: Floats) -> Parameters:
        return self._joined([part.estimate(weights) for part in self.parts])

    def _joined(self, parts: list[tuple[Floats, Floats]]) -> Parameters:
        whitener, mean = (np.concatenate(a, axis=1)[:, self._position] for a in zip(*parts))
        return Parameters(whitener, mean, self._common)


def _check_limits(trial: Trial) -> None:
    n, visits = trial.values.shape
    width = len(trial.arms.values) + trial.covariates.shape[1] + visits
    what = f"An unstructured model of {visits:,} visits and {width - visits:,} terms"
    remedy = "Use scheduled visits rather than exact times, and fewer covariates."
    check_memory(8 * visits * width**2, what, remedy)
    check_work(100 * visits * width**2 * (n + width), what, remedy)
