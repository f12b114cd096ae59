"""What ``Cox`` and ``FineGray`` share: all but the likelihood."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmi._parameters import as_list, check_level
from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn
from skmi.analysis._base import Fits, SurvivalAnalysis, kept_terms, read_clusters
from skmi.analysis._baseline import BaselineSteps, BaselineTable
from skmi.analysis._curves import concordance, read_horizon, warn_of_gap
from skmi.analysis._risk import risk_table
from skmi.exceptions import ConvergenceWarning
from skmi.models._cox import CoxFit, EventSums, PartialLikelihood, cox_df, fit_cox, sandwich
from skmi.models._risk_sets import FollowUp, RiskSets
from skmi.pooling._estimates import Estimates
from skmi.tables._columns import read_weights
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._formula import has_intercept, learn_formula, split_formula
from skmi.tables._frames import check_row_order, read_frame, some
from skmi.tables._grouping import Grouping
from skmi.tables._survival import (
    Survival,
    past_rounding,
    read_survival,
    survival_columns,
)

# Up to this many events times terms, each imputation's model keeps its baseline's steps. Beyond,
# it points to the tables, which all the models share, and works them out when a risk is wanted.
_FEW_STEPS = 2**12
_SPECIALS = re.compile(r"(?<![\w.`])(strata|cluster)\s*\(")


@stored("training rows")
@dataclass(frozen=True)
class TrainingRows:
    """One completed table, and its weights if it had any."""

    tables: Completed
    weights: Floats | None


class HazardRegression(SurvivalAnalysis):
    """A subclass writes ``_likelihood``."""

    covariates: Any
    formula: str | None
    entry: Any
    cause: Any
    cluster: Any
    log_likelihood_: float

    _design: Design
    _kept: Bools
    _strata: Grouping
    _risk_link = "cloglog"
    _remedy: ClassVar[str] = "use fewer terms"
    # Models from before these were kept have none of them.
    _steps: BaselineSteps | TrainingRows | None = None
    _gaps: dict[int, tuple[float, float]] | None = None
    _competing = False

    def _likelihood(
        self, follow_up: FollowUp, strata: Ints | None, weights: Floats
    ) -> PartialLikelihood:
        raise NotImplementedError

    def _strata_columns(self) -> list[Hashable]:
        return []

    def _penalties(self, design: Design) -> Floats:
        return np.zeros(len(design.terms))

    def _is_robust(self) -> bool:
        return True

    def _curve_attributes(self, sets: RiskSets, score: Floats, weights: Floats) -> dict[str, Any]:
        return {}

    def _check_gives_risks(self) -> None:
        check_is_fitted(self)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to one complete table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The covariates, and any other columns that the parameters name.
        y : structured array or two-column frame, optional
            Events and times, unless ``time`` and ``event`` name columns of ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            Case weights, as in R's ``coxph``. A model-based covariance takes them for counts of
            rows, and a robust one for sampling or inverse-probability weights.

        Returns
        -------
        self
        """
        check_row_order(X, sample_weight, "sample_weight")
        return self._fit_alone(X, y, sample_weight=sample_weight)

    def _learn_design(self, tables: Completed) -> Design:
        others = [*self._strata_columns(), *as_list(self.cluster), *survival_columns(self)]
        outcome = [*as_list(self.time), *as_list(self.event)]
        if self.formula is None:
            names = None if self.covariates is None else as_list(self.covariates)
            if used := [name for name in outcome if name in (names or [])]:
                raise ValueError(f"covariates includes the outcome, {some(used)}. Leave it out.")
            design = Design.learn(tables, names, others)
        else:
            design = learn_formula(tables, self._right_side(self.formula), exclude=others)
            if used := [column.name for column in design.columns if column.name in outcome]:
                raise ValueError(
                    f"formula includes the outcome, {some(used)}. Leave it out. For an effect that "
                    "changes with time, split the follow-up into start-stop rows."
                )
        if not design.terms:
            raise ValueError(
                f"{type(self).__name__} has no covariate that varies. Add one to X, or to "
                "covariates or formula."
            )
        return design

    def _right_side(self, formula: str) -> str:
        if self.covariates is not None:
            raise ValueError("Set covariates or formula, not both.")
        left, right = split_formula(formula)
        if left is not None:
            raise ValueError(
                f"formula has the left side {left!r}. Give the right-hand side alone, and pass "
                "the outcome as y or name it with time=, event= and entry=."
            )
        if special := _SPECIALS.search(right):
            raise ValueError(f"formula has {special[1]}(). Name that column with {special[1]}=.")
        # The baseline hazard is the intercept, so a factor always has a reference level.
        return right if has_intercept(right) else f"{right} + 1"

    def _fit_tables(
        self, tables: Completed, sample_weight: Any = None, design: Design | None = None
    ) -> Fits:
        follow_up, strata = tables.survival(self), self._strata_columns()
        weights = read_weights(sample_weight, len(tables.frame))
        likelihood = self._likelihood(follow_up, tables.strata(strata), weights)
        design = self._learn_design(tables) if design is None else design
        sets = likelihood.sets
        terms = sets.sort(design.stack(tables))
        fit = fit_cox(terms, likelihood, self._penalties(design))
        names, kept = self._check_fit(fit, design), ~fit.aliased[0]
        sums = cache(lambda: likelihood.at_events(terms, fit.coef))
        covariance, df = fit.covariance, cox_df(likelihood.events.sum(axis=1), len(names))
        if self._is_robust():
            clusters, count = self._read_clusters(tables, weights, len(names))
            residuals = likelihood.score_residuals(terms, sums())
            covariance = sandwich(covariance, residuals, sets.sort(clusters) if count else None)
            # Sampling weights have no unit, so it is the events themselves that are counted.
            df = cox_df((likelihood.events > 0).sum(axis=1), len(names))
            df = np.minimum(df, count - 1) if count else df
        estimates = Estimates(design.terms, fit.coef, covariance, df[:, None])
        levels = {name: tables.groups(name, "strata").values for name in strata}
        competing = bool(follow_up.competing(self.cause).any())
        few = not tables.all_patches or sets.event[0].sum() * len(names) <= _FEW_STEPS
        given = None if sample_weight is None else weights.copy()

        @cache
        def attributes(k: int) -> dict[str, Any]:
            own, score = sets.table(k), fit.coef[k] @ terms[k % len(terms)]
            return {
                "log_likelihood_": float(fit.log_likelihood[k]),
                "dropped_terms_": [term for term in design.terms if term not in names],
                "_design": design,
                "_kept": kept,
                "_strata": Grouping("strata", levels, _distinct(own.strata[0])),
                "_competing": competing,
                "_gaps": own.empty_stretches(),
                "_steps": self._baseline_steps(likelihood, sums(), k, kept)
                if few
                else TrainingRows(tables.select(range(k, k + 1)), given),
                **self._curve_attributes(own, score, _table(likelihood.weights, k)),
            }

        return Fits(estimates if kept.all() else estimates.take(names), attributes)

    def _read_clusters(self, tables: Completed, weights: Floats, n_terms: int) -> tuple[Any, int]:
        """Return each row's cluster and how many there are, which is zero if none were named."""
        if self.cluster is None:
            return None, 0
        codes, count = read_clusters(tables, self.cluster, weights, n_terms, "strata or covariates")
        return codes[None], count

    def _check_fit(self, fit: CoxFit, design: Design) -> list[str]:
        """Warn of terms that could not be estimated, and return the others."""
        terms, owner = np.array(design.terms), type(self).__name__
        if fit.aliased.any(axis=0).all():
            raise ValueError(
                f"No term can be estimated: {some(terms)} are constant. Add one that varies."
            )
        kept = kept_terms(design.terms, ~fit.aliased, owner, f"Leave them out, or {self._remedy}.")
        if fit.infinite.any() or not fit.converged.all():
            suspects = terms[fit.infinite.any(axis=0)] if fit.infinite.any() else terms
            warn(
                f"{owner} did not converge: the coefficients of {some(suspects)} may be infinite, "
                f"as when a level has no events. Merge levels, or {self._remedy}.",
                ConvergenceWarning,
            )
        return kept

    def _baseline_steps(
        self, likelihood: PartialLikelihood, sums: EventSums, k: int, kept: Bools
    ) -> BaselineSteps:
        sets, mass = likelihood.sets.table(k), _table(sums.mass, k)
        # A row that stands for w subjects is w counts if they were seen, and one if it was drawn.
        squares = np.zeros(sets.time.shape[1])
        rows = _table(sums.rows, k)
        squares[rows] = mass * (_table(likelihood.weights, k)[rows] if self._is_robust() else 1)
        return BaselineSteps.of(sets, sums, k, squares, np.flatnonzero(kept))

    def _restore(self, rows: TrainingRows) -> tuple[PartialLikelihood, Floats]:
        """Rebuild the likelihood and the sorted, kept terms of the table that was fitted."""
        tables, strata = rows.tables, None
        if self._strata.levels:
            strata = self._strata.codes(tables.pandas_table(0))[None]
        weights = read_weights(rows.weights, len(tables.frame))
        likelihood = self._likelihood(tables.survival(self), strata, weights)
        terms = self._design.encode_tables(tables)[:, self._kept]
        return likelihood, likelihood.sets.sort(terms)

    def _was_fitted_to(self, likelihood: PartialLikelihood, terms: Floats) -> bool:
        with np.errstate(all="ignore"):
            value = likelihood.evaluate(terms, self.coef_[None])[0].item()
        return bool(np.isclose(value, self.log_likelihood_, rtol=1e-8, atol=1e-6))

    def _baseline_at(self, times: Any, strata: Ints | None = None) -> BaselineTable:
        """Tabulate the baseline, in the order of ``_strata.keys`` and of ``terms_``.

        It warns of times that the data do not cover, in any stratum or in those of ``strata``.
        """
        self._check_gives_risks()
        grid = np.array([read_horizon(time) for time in as_list(times) or [times]])
        steps, owner = self._steps, type(self).__name__
        if steps is None:
            raise ValueError(
                f"This {owner} was saved by an earlier skmi, without what the interval of a risk "
                "needs. Please refit it."
            )
        if isinstance(steps, TrainingRows):
            likelihood, terms = self._restore(steps)
            if not self._was_fitted_to(likelihood, terms):
                raise ValueError(f"This {owner}'s parameters changed after fit. Please refit it.")
            sums = likelihood.at_events(terms, self.coef_[None])
            steps = self._baseline_steps(likelihood, sums, 0, np.ones(len(self.coef_), dtype=bool))
        table = steps.at(grid)
        used = np.arange(len(steps.last)) if strata is None else np.unique(strata)
        self._warn_of_gaps(grid, used)
        if (late := grid.max() > past_rounding(steps.last[used], steps.last)).any():
            stratum = used[late][0]
            warn(
                f"The horizon {grid.max():g} is later than the last training time"
                f"{self._where(stratum)}, {steps.last[stratum]:g}. Nothing is known there, and the "
                "risk stays level. Give an earlier one, in the unit of the training times."
            )
        if (early := (table.hazard[used] == 0) & (grid > 0)).any():
            stratum, time = used[early.any(axis=1)][0], grid[early.any(axis=0)].min()
            warn(
                f"No training row{self._where(stratum)} had an event by the horizon {time:g}, so "
                "the risk is zero and has no interval. Give a later one, in the unit of the "
                "training times."
            )
        return table

    def _where(self, stratum: int) -> str:
        return f" where {self._strata.describe(stratum)}" if self._strata.levels else ""

    def _warn_of_gaps(self, grid: Floats, strata: Ints) -> None:
        if self._gaps:
            for stratum in np.unique(strata):
                stretch = self._gaps.get(self._strata.keys[stratum])
                if stretch is not None and stretch[0] < grid.max():
                    return warn_of_gap(stretch, grid, self._where(stratum))
        return None

    def _risk_on_link(self, X: Any, horizon: Any = None) -> tuple[Floats, Floats]:
        self._check_gives_risks()
        horizon = read_horizon(horizon)
        frame = self._read(X, *self._strata.levels)
        terms, strata = self._design.encode(frame)[self._kept], self._strata.codes(frame)
        table = self._baseline_at(horizon, strata)
        return table.on_link(self.coef_, self.covariance_, terms, strata)

    def predict(self, X: Any) -> Floats:
        """Predict the log hazard ratio against a subject whose terms are all zero.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows. Columns that the model does not use may be absent.

        Returns
        -------
        ndarray of shape (n_samples,)
            Higher means earlier events.
        """
        check_is_fitted(self)
        return self.coef_ @ self._design.encode(self._read(X))[self._kept]

    def predict_risk(self, X: Any, horizon: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the probability of the event between time zero and a horizon.

        The interval allows for the coefficients and the baseline hazard, whose ties are handled as
        in the fit. It is symmetric on the scale ``log(-log(1 - risk))``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows. Columns that the model does not use may be absent.
        horizon : number or timedelta
            In the unit of the training times.
        level : float, default=0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            ``risk``, ``ci_low`` and ``ci_high`` of each row.
        """
        check_level(level)
        eta, variance = self._risk_on_link(X, horizon)
        return risk_table(self._risk_link, eta, variance, np.inf, level, read_frame(X)[0].index)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return Harrell's concordance of ``predict`` with the outcome.

        Each event is compared with the rows that are then in this model's risk set.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows, with the ``entry`` column if there is one.
        y : structured array or two-column frame, optional
            Events and times, unless ``time`` and ``event`` name columns of ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            A pair of rows counts by the product of their weights.

        Returns
        -------
        float
        """
        outcome = self._as_ranked(read_survival(read_frame(X)[0], y, self))
        return concordance(outcome, self.predict(X), sample_weight)

    def _as_ranked(self, outcome: Survival) -> Survival:
        return outcome

    def _read(self, X: Any, *also_needed: Any) -> pd.DataFrame:
        needed = {*(column.name for column in self._design.columns), *also_needed}
        unused = [name for name in self._header.names if name not in needed]
        return self._header.read(X, type(self).__name__, unused)[0]


def _table(values: Any, k: int) -> Any:
    return values[k % len(values)]


def _distinct(ordered: Ints) -> Ints:
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
