"""The Cox proportional hazards analysis."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmi._parameters import as_list, check_option
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.analysis._base import Fits, SurvivalAnalysis, kept_terms, warn_penalized
from skmi.analysis._curves import BaselineHazard, concordance, read_grid, step_functions
from skmi.exceptions import ConvergenceWarning
from skmi.models._cox import CoxFit, PartialLikelihood, cox_df, fit_cox
from skmi.pooling._estimates import Estimates
from skmi.tables._columns import read_weights
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import check_row_order, read_frame, some
from skmi.tables._grouping import Grouping
from skmi.tables._survival import read_survival, survival_columns


class Cox(SurvivalAnalysis):
    """Cox proportional hazards regression, with standard errors and predictions.

    Parameters
    ----------
    covariates : list of column names, optional
        By default, every column but the strata and the outcome. A categorical column gives a
        term for each level after its first, such as ``sex[m]``.
    strata : column name or list of them, optional
        Each stratum has its own baseline hazard.
    ties : {"efron", "breslow"}, default="efron"
        How tied event times are handled.
    alpha : float or dict, default=0
        A ridge penalty: half of ``alpha`` times each squared coefficient, on the columns' own
        scale, as in scikit-survival. A dict gives it by column.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``.

    Attributes
    ----------
    terms_ : list of str
        The names of the coefficients.
    coef_ : ndarray of shape (n_terms,)
        Log hazard ratios.
    covariance_ : ndarray of shape (n_terms, n_terms)
        The inverse of the information, penalty included.
    df_complete_ : float
        Events minus terms, and at least 1.
    log_likelihood_ : float
        The log partial likelihood, without the penalty.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier ones.
    unique_times_ : ndarray
        The times at which curves are predicted.

    See Also
    --------
    skmi.NelsonAalenCovariateImputer : Fills this model's covariates.
    KaplanMeier : Estimates survival without a model.

    References
    ----------
    Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
    187-220.

    Therneau TM, Grambsch PM (2000). Modeling Survival Data: Extending the Cox Model. Springer.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Cox
    >>> X, y = load_whas500()
    >>> cox = Cox(covariates=["age", "chf"]).fit(X, y)
    >>> cox.summary(exponentiate=True)[["estimate", "ci_low", "ci_high"]].round(2)
            estimate  ci_low  ci_high
    term
    age         1.06    1.05     1.07
    chf[1]      2.37    1.79     3.14
    """

    _design: Design
    _kept: Bools
    _strata: Grouping
    _baseline: BaselineHazard

    def __init__(
        self,
        covariates: Any = None,
        strata: Any = None,
        ties: str = "efron",
        alpha: Any = 0,
        time: Any = None,
        event: Any = None,
    ) -> None:
        self.covariates = covariates
        self.strata = strata
        self.ties = ties
        self.alpha = alpha
        self.time = time
        self.event = event

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to one complete table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The covariates and strata.
        y : structured array or two-column frame, optional
            Events and times, unless ``time`` and ``event`` name columns of ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            Case weights, as in R's ``coxph``. The covariance is the model-based one, which suits
            frequency weights, not sampling weights.

        Returns
        -------
        self
        """
        check_row_order(X, sample_weight, "sample_weight")
        return self._fit_alone(X, y, sample_weight=sample_weight)

    def _check_poolable(self) -> None:
        if np.any(list(self.alpha.values()) if isinstance(self.alpha, Mapping) else self.alpha):
            warn_penalized("Cox", "Set alpha=0")

    def _fit_tables(self, tables: Completed, sample_weight: Any = None) -> Fits:
        check_option("ties", self.ties, ("efron", "breslow"))
        strata = as_list(self.strata)
        sets = tables.survival(self).risk_sets(tables.strata(strata))
        design = self._learn_design(tables)
        terms = sets.sort(design.stack(tables))
        weights = sets.sort(read_weights(sample_weight, len(tables.frame))[None])
        ridge = design.penalties(self.alpha)
        fit = fit_cox(terms, PartialLikelihood(sets, weights, self.ties), ridge)
        names = _check_fit(fit, design)
        kept = ~fit.aliased[0]
        df = cox_df((sets.event * weights).sum(axis=1, keepdims=True), int(kept.sum()))
        estimates = Estimates(design.terms, fit.coef, fit.covariance, df)
        levels = {name: tables.groups(name, "strata").values for name in strata}

        def attributes(k: int) -> dict[str, Any]:
            score = fit.coef[k] @ terms[k % len(terms)]
            baseline = BaselineHazard.fit(sets.table(k), score, weights[k % len(weights)])
            return {
                "log_likelihood_": float(fit.log_likelihood[k]),
                "dropped_terms_": [term for term in design.terms if term not in names],
                "_design": design,
                "_kept": kept,
                "_strata": Grouping("strata", levels, np.array(sorted(baseline.steps))),
                "_baseline": baseline,
            }

        return Fits(estimates if kept.all() else estimates.take(names), attributes)

    def _learn_design(self, tables: Completed) -> Design:
        names = None if self.covariates is None else as_list(self.covariates)
        outcome = survival_columns(self)
        if used := [name for name in outcome if name in (names or [])]:
            raise ValueError(f"covariates includes the outcome, {some(used)}. Leave it out.")
        design = Design.learn(tables, names, [*as_list(self.strata), *outcome])
        if not design.terms:
            raise ValueError("Cox has no covariate that varies. Add one to X or to covariates.")
        return design

    @property
    def unique_times_(self) -> Floats:
        return self._baseline.times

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

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Predict cumulative hazards from Breslow's baseline.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        return_array : bool, default=False
            Return an array of values, not functions.
        times : number or array-like, optional
            The times at which the curves are wanted; by default, ``unique_times_``.

        Returns
        -------
        ndarray
            One ``sksurv.functions.StepFunction`` per row, or ``(n_samples, n_times)`` values.
        """
        grid, hazard = self._hazard(X, times)
        return hazard if return_array else step_functions(grid, hazard)

    def _hazard(self, X: Any, times: Any) -> tuple[Floats, Floats]:
        score = self.predict(X)
        grid = read_grid(times, self.unique_times_, len(score))
        strata = self._strata.keys[self._strata.codes(self._read(X, *self._strata.levels))]
        return grid, self._baseline.predict(score, strata, grid)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Predict survival curves from Breslow's baseline.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        return_array : bool, default=False
            Return an array of values, not functions.
        times : number or array-like, optional
            The times at which the curves are wanted; by default, ``unique_times_``.

        Returns
        -------
        ndarray
            One ``sksurv.functions.StepFunction`` per row, or ``(n_samples, n_times)`` values.
        """
        grid, hazard = self._hazard(X, times)
        survival = np.exp(np.negative(hazard, out=hazard), out=hazard)
        return survival if return_array else step_functions(grid, survival)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return Harrell's concordance of ``predict`` with the outcome.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        y : structured array or two-column frame, optional
            Events and times, unless ``time`` and ``event`` name columns of ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            A pair of rows counts by the product of their weights.

        Returns
        -------
        float
        """
        outcome = read_survival(read_frame(X)[0], y, self)
        return concordance(outcome, self.predict(X), sample_weight)

    def _read(self, X: Any, *also_needed: Any) -> pd.DataFrame:
        needed = {*(column.name for column in self._design.columns), *also_needed}
        unused = [name for name in self._header.names if name not in needed]
        return self._header.read(X, "Cox", unused)[0]


def _check_fit(fit: CoxFit, design: Design) -> list[str]:
    """Warn of terms that could not be estimated, and return the others."""
    terms, dropped = np.array(design.terms), fit.aliased.any(axis=0)
    if dropped.all():
        raise ValueError(
            f"No term can be estimated: {some(terms)} are constant. Add one that varies."
        )
    kept = kept_terms(design.terms, ~fit.aliased, "Cox", "Leave them out, or set alpha above 0.")
    if fit.infinite.any() or not fit.converged.all():
        suspects = terms[fit.infinite.any(axis=0)] if fit.infinite.any() else terms
        warn(
            f"Cox did not converge: the coefficients of {some(suspects)} may be infinite, as when "
            "a level has no events. Merge levels, or set alpha above 0.",
            ConvergenceWarning,
        )
    return kept
