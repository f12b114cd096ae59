"""Linear, logistic and Poisson regression."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmi._parameters import check_level, check_option
from skmi._typing import Bools, Floats
from skmi._warnings import warn
from skmi.analysis._base import Analysis, Fits, kept_terms, read_clusters
from skmi.analysis._risk import risk_table
from skmi.exceptions import ConvergenceWarning
from skmi.models._glm import GLMFit, fit_glm, glm_log_likelihood, mean_of
from skmi.pooling._estimates import Estimates
from skmi.pooling._result import PooledResult
from skmi.tables._columns import read_weights
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._formula import has_intercept, learn_column, learn_formula, split_formula
from skmi.tables._frames import check_row_order, rows_of, some
from skmi.tables._names import names_in
from skmi.tables._response import (
    columns_in,
    named_column,
    only_outcome,
    read_classes,
    read_values,
    sorted_classes,
    with_outcome,
)
from skmi.tables._survival import outcome_frame

_LEFT = "the formula's left side"


class Regression(Analysis):
    """What the three models share. A subclass names its ``_family`` and reads its outcome."""

    _family: str
    # The design has no intercept, and `_kept` marks those of its terms that have a coefficient.
    _design: Design
    _kept: Bools
    _offset_design: Design
    _outcome_only: list[Hashable]
    _explained: Floats | None
    _fractional_weights = False

    def __init__(
        self,
        formula: str | None = None,
        *,
        cluster: Any = None,
        robust: bool = False,
        offset: Any = None,
    ) -> None:
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.offset = offset

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to one complete table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The table.
        y : array-like of shape (n_samples,), optional
            The outcome, unless the formula has a left side.
        sample_weight : array-like of shape (n_samples,), optional
            Weights as in R's ``lm`` and ``glm``. Sampling or inverse-probability weights need
            ``robust=True``.

        Returns
        -------
        self
        """
        check_row_order(X, sample_weight, "sample_weight")
        return self._fit_alone(X, y, sample_weight=sample_weight)

    def _fit_tables(
        self, tables: Completed, sample_weight: Any = None, design: Design | None = None
    ) -> Fits:
        check_option("robust", self.robust, (False, True))
        outcome, about_outcome = self._learn_outcome(tables)
        design = self._learn_design(tables) if design is None else design
        weights, fixed = read_weights(sample_weight, len(tables.frame)), self._learn_offset(tables)
        offset = fixed.stack(tables).sum(axis=1)
        intercept = self._has_intercept()
        names = ["Intercept"] * intercept + list(design.terms)
        terms = _with_constant(design.stack(tables), intercept)
        self._check_terms(names)
        clusters = self._clusters(tables, weights, len(names))
        fit = fit_glm(self._family, terms, outcome, offset, weights, intercept, clusters)
        kept = self._check_fit(fit, names)

        residual_df = float(np.count_nonzero(weights) - len(kept))
        df = residual_df if self.cluster is None else len(np.unique(clusters[weights > 0])) - 1.0
        residual = outcome - fit.linear_predictor
        scale = self._variance_factor(residual, weights, residual_df, df)
        estimates = Estimates(names, fit.coef, fit.covariance * scale[:, None, None], df)
        if self._family == "gaussian":
            explained = _explained(outcome - offset, residual, weights, intercept, residual_df)
            estimates = replace(estimates, explained=explained)
        log_likelihood = glm_log_likelihood(self._family, outcome, fit.linear_predictor, weights)
        needed = {column.name for column in (*design.columns, *fixed.columns)}
        outcome_only = [name for name in self._left_columns(tables) if name not in needed]

        def attributes(k: int) -> dict[str, Any]:
            return about_outcome | {
                "log_likelihood_": float(log_likelihood[k]),
                "dropped_terms_": [name for name in names if name not in kept],
                "_design": design,
                "_kept": ~fit.aliased[k, int(intercept) :],
                "_offset_design": fixed,
                "_outcome_only": outcome_only,
                "_explained": None if estimates.explained is None else estimates.explained[[k]],
                "_fractional_weights": bool(np.any(weights % 1)),
            }

        return Fits(estimates if kept == names else estimates.take(kept), attributes)

    def _sides(self) -> tuple[str | None, str | None]:
        if self.formula is None:
            return None, None
        left, right = split_formula(self.formula)
        if re.search(r"(?<![\w.`])offset\(", right):
            raise ValueError(
                "An offset is a parameter here, not a term. Take it out of the formula, and pass "
                'it as offset="np.log(time)", say.'
            )
        return left, right

    def _has_intercept(self) -> bool:
        right = self._sides()[1]
        return right is None or bool(has_intercept(right))

    def _learn_design(self, tables: Completed) -> Design:
        right = self._sides()[1]
        outcome = self._left_columns(tables)
        roles = [*outcome, *(column.name for column in self._learn_offset(tables).columns)]
        roles += [] if self.cluster is None else [self.cluster]
        if right is None:
            design = Design.learn(tables, None, roles, "X")
        else:
            design = learn_formula(tables, right, exclude=roles)
        used = {column.name for column in design.columns}
        name = getattr(tables.y, "name", None)
        if not outcome and name in used and tables.frame[name].equals(tables.y):
            raise ValueError(
                f"y is also the column {name!r} of X. Drop it from X, or from the terms."
            )
        if outcome and set(outcome) <= used:
            raise ValueError(
                f"The formula has the outcome, {some(outcome)}, on both sides. Take it off the "
                "right side."
            )
        return design

    def _left_columns(self, tables: Completed) -> list[Hashable]:
        left = self._sides()[0]
        return [] if left is None else columns_in(with_outcome(tables), left, _LEFT)

    def _where_outcome_is(self, tables: Completed) -> tuple[Completed, Any, str]:
        """Return a table that holds the outcome, its name or expression, and its role."""
        if (left := self._sides()[0]) is None:
            return *only_outcome(tables, type(self).__name__), "the outcome"
        return with_outcome(tables), left, _LEFT

    def _learn_outcome(self, tables: Completed) -> tuple[Floats, dict[str, Any]]:
        """Return the outcome, and the fitted attributes that describe it."""
        return self._outcome(tables), {}

    def _outcome(self, tables: Completed) -> Floats:
        return read_values(*self._where_outcome_is(tables))

    def _outcome_columns(self) -> list[Hashable]:
        """Name the columns of X that only the left side uses, which no prediction may see."""
        if hasattr(self, "_outcome_only"):
            return [name for name in self._outcome_only if name in self._header.names]
        left, right = self._sides()
        return [*sorted(names_in(left or "") - names_in(f"{right} + {self.offset}"))]

    def _learn_offset(self, tables: Completed) -> Design:
        """Return a design of one term, or of none."""
        if self.offset is None:
            return Design()
        if not isinstance(self.offset, Hashable):
            raise TypeError(
                'offset must be a column of X, or an expression such as "np.log(time)", so that '
                "it follows its rows. Add the values to X as a column."
            )
        return Design((learn_column(tables, tables.container.term(self.offset), "offset"),))

    def _offset(self, tables: Completed) -> Floats:
        return self._learn_offset(tables).stack(tables).sum(axis=1)

    def _clusters(self, tables: Completed, weights: Floats, n_terms: int) -> Any:
        """Number the independent groups of rows; None for the model's own variance."""
        if self.cluster is None:
            return np.arange(len(weights)) if self.robust else None
        return read_clusters(tables, self.cluster, weights, n_terms, "a term")[0]

    def _variance_factor(
        self, residual: Floats, weights: Floats, residual_df: float, df: float
    ) -> Floats:
        """Return the dispersion, or the sandwich's small-sample factor, as statsmodels has them."""
        n, per_df = np.count_nonzero(weights), 1 / residual_df if residual_df > 0 else np.nan
        if self.cluster is not None:
            return np.array([(df + 1) / df * (n - 1) * per_df])
        if self._family != "gaussian":
            return np.ones(1)
        return np.array([n * per_df]) if self.robust else residual**2 @ weights * per_df

    def _check_terms(self, names: list[str]) -> None:
        if not names:
            raise ValueError("The formula has no terms. Add one, or keep the intercept.")
        if (index := pd.Index(names)).has_duplicates:
            raise ValueError(
                f"Two terms would be called {some(index[index.duplicated()])}. Rename the column."
            )

    def _check_fit(self, fit: GLMFit, names: list[str]) -> list[str]:
        """Warn of terms that could not be estimated, and return the others."""
        owner, terms = type(self).__name__, np.array(names)
        if fit.aliased.all():
            raise ValueError(f"No term can be estimated: {some(terms)} are zero in every row.")
        kept = kept_terms(names, ~fit.aliased, owner, "Leave them out, or merge rare levels.")
        if not fit.converged.all():
            suspects = terms[fit.infinite.any(axis=0)] if fit.infinite.any() else kept
            warn(
                f"{owner} did not converge: the coefficients of {some(suspects)} may be infinite, "
                "as when a level has no events, or a column separates the outcomes. Merge levels, "
                "or leave the term out.",
                ConvergenceWarning,
            )
        return kept

    @property
    def _is_sandwich(self) -> bool:
        return bool(self.robust) or self.cluster is not None

    def _check_poolable(self) -> None:
        if self._fractional_weights and self._family != "gaussian" and not self._is_sandwich:
            warn(
                f"{type(self).__name__}'s sample_weight is counted as so many subjects, yet the "
                "weights are not whole numbers. For sampling or inverse-probability weights the "
                "standard errors are wrong: set robust=True."
            )

    def _result(self) -> PooledResult:
        self._check_poolable()  # What would mislead in a pooled table misleads in one fit's too.
        return super()._result()

    def _with_intercept(self, terms: Floats) -> Floats:
        """Put the fitted intercept's constant, if there is one, before the kept terms."""
        return _with_constant(terms, len(self.coef_) > self._kept.sum())

    def _new_terms(self, X: Any) -> tuple[Floats, Floats]:
        """Return new rows' ``(terms_, rows)`` values, and their offsets."""
        check_is_fitted(self)
        needed = {column.name for column in (*self._design.columns, *self._offset_design.columns)}
        unused = [name for name in self._header.names if name not in needed]
        frame = self._header.read(X, type(self).__name__, unused)[0]
        terms = self._with_intercept(self._design.encode(frame)[None, self._kept])[0]
        return terms, self._offset_design.encode(frame).sum(axis=0)

    def _linear_predictor(self, X: Any) -> Floats:
        terms, offset = self._new_terms(X)
        return self.coef_ @ terms + offset

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean of the outcome, offset included.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows. Columns that the right side and the offset do not use may be absent.

        Returns
        -------
        ndarray of shape (n_samples,)
            On the scale of the left side: a logarithm, for ``"np.log(crp) ~ age"``.
        """
        return mean_of(self._family, self._linear_predictor(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the R squared of ``predict``, or for ``Logistic`` its accuracy.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        y : array-like of shape (n_samples,), optional
            The outcome, unless ``X`` has the formula's left side.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the rows.

        Returns
        -------
        float
        """
        return self._score(self.predict(X), X, y, sample_weight)

    def _score(self, predicted: Any, X: Any, y: Any, sample_weight: Any) -> float:
        """Score any predictions for these rows against their observed outcome."""
        return float(r2_score(self._observed(X, y), predicted, sample_weight=sample_weight))

    def _observed(self, X: Any, y: Any) -> Floats:
        rows = Completed.read(X, y)
        if self._header.by_position or rows.container.kind == "array":
            frame = self._header.read(X, type(self).__name__, self._outcome_only)[0]
            rows = replace(rows, frame=frame)
        absent = [name for name in self._outcome_only if name not in rows.frame.columns]
        if absent and y is not None and named_column(rows, self._sides()[0]) is not None:
            # The outcome's column was moved from X to y, under any name.
            if (column := outcome_frame(y)).shape[1] == 1:
                rows = replace(rows, y=column.set_axis(absent, axis=1))
        elif moved := [name for name in absent if name in self._header.names]:
            raise ValueError(
                f"X lacks {some(moved)}, from which the formula's left side is computed. Add it, "
                "as in fit."
            )
        return self._outcome(rows)[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        has_left = isinstance(self.formula, str) and bool(self.formula.rpartition("~")[0].strip())
        tags.target_tags.required = not has_left
        tags.input_tags.string = True
        return tags


def _with_constant(terms: Floats, intercept: bool) -> Floats:
    if not intercept:
        return terms
    return np.concatenate([np.ones((len(terms), 1, terms.shape[2])), terms], axis=1)


def _explained(
    outcome: Floats, residual: Floats, weights: Floats, intercept: bool, residual_df: float
) -> Floats:
    """R squared, adjusted R squared and the row count; about zero without an intercept, as in R."""
    centre = intercept * np.average(outcome, axis=1, weights=weights, keepdims=True)
    total, n = (outcome - centre) ** 2 @ weights, np.count_nonzero(weights)
    left = residual**2 @ weights / np.where(total > 0, total, np.nan)
    adjusted = 1 - left * (n - intercept) / (residual_df or np.nan)
    return np.column_stack([1 - left, adjusted, np.full(len(left), n)])


class Linear(RegressorMixin, Regression):
    """Linear regression by least squares, with standard errors and predictions.

    Parameters
    ----------
    formula : str, optional
        Such as ``"chl ~ sex + cr(age, df=4)"``. With no left side, the outcome is ``y``.
        With no formula, the terms are every column but ``cluster`` and the offset's.
        The left side may be an expression, such as ``np.log(chl)``.
    cluster : column name, optional
        Rows that share a value may be correlated. The variance is then the sandwich over the G
        clusters, times ``G / (G - 1) * (n - 1) / (n - p)``, as in statsmodels.
    robust : bool, default=False
        Use the sandwich variance, times ``n / (n - p)`` (HC1), in place of a constant variance.
    offset : column name or expression, optional
        A term whose coefficient is fixed at 1.

    Attributes
    ----------
    terms_ : list of str
        The names of the coefficients, starting with ``Intercept``.
    coef_ : ndarray of shape (n_terms,)
        The coefficients, the intercept among them.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance.
    df_complete_ : float
        Rows minus terms, or clusters minus one.
    log_likelihood_ : float
        The maximised log likelihood.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier ones.

    See Also
    --------
    Logistic : For a binary outcome.
    ANCOVA : For the effect of a trial's arms.
    skmi.Draws.compare : Tests a model against a simpler one.

    References
    ----------
    White H (1980). A heteroskedasticity-consistent covariance matrix estimator and a direct test
    for heteroskedasticity. Econometrica 48, 817-838.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Linear
    >>> X, _ = load_whas500()
    >>> Linear("bmi ~ age + gender").fit(X).summary()[["estimate", "std_error"]].round(2)
               estimate  std_error
    term
    Intercept     36.99       1.10
    age           -0.15       0.02
    gender[1]     -0.45       0.47
    """

    _family = "gaussian"
    score = Regression.score

    def r_squared(self, *, adjusted: bool = False, level: float = 0.95) -> pd.Series:
        """Give this one fit's R squared, as ``PooledResult.r_squared`` does.

        Parameters
        ----------
        adjusted : bool, default=False
            Adjust it for the number of terms.
        level : float, default=0.95
            The interval's confidence level.

        Returns
        -------
        pandas.Series
        """
        return self._result().r_squared(adjusted=adjusted, level=level).drop("fmi")

    def _estimates(self) -> Estimates:
        return replace(super()._estimates(), explained=self._explained)


class Poisson(RegressorMixin, Regression):
    """Poisson regression of counts or rates, with standard errors and predictions.

    Parameters
    ----------
    formula : str, optional
        Such as ``"falls ~ arm + np.log(age)"``. With no left side, the outcome is ``y``.
        With no formula, the terms are every column but ``cluster`` and the offset's.
        The outcome must not be negative.
    cluster : column name, optional
        Rows that share a value may be correlated. The variance is then the sandwich over the G
        clusters, times ``G / (G - 1) * (n - 1) / (n - p)``, as in statsmodels.
    robust : bool, default=False
        Use the sandwich variance (HC0), for overdispersed counts or the risk ratios of a 0/1
        outcome.
    offset : column name or expression, optional
        Added to the log of the mean. For rates, it is the log of the exposure: ``"np.log(years)"``.

    Attributes
    ----------
    terms_ : list of str
        The names of the coefficients, starting with ``Intercept``.
    coef_ : ndarray of shape (n_terms,)
        Log rate ratios, after the intercept.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance.
    df_complete_ : float
        Rows minus terms, or clusters minus one.
    log_likelihood_ : float
        The maximised log likelihood.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier ones.

    See Also
    --------
    Cox : For times to an event.
    skmi.Draws.compare : Tests a model against a simpler one.

    References
    ----------
    McCullagh P, Nelder JA (1989). Generalized Linear Models, second edition. Chapman and Hall.

    Zou G (2004). A modified Poisson regression approach to prospective studies with binary data.
    American Journal of Epidemiology 159, 702-706.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Poisson
    >>> X, y = load_whas500()
    >>> X = X.assign(died=y["fstat"], years=y["lenfol"] / 365.25)
    >>> rates = Poisson("died ~ age + chf", offset="np.log(years)").fit(X)
    >>> rates.summary(exponentiate=True).loc["chf[1]", "estimate"].round(1).item()
    2.9
    """

    _family = "poisson"
    score = Regression.score

    def _learn_outcome(self, tables: Completed) -> tuple[Floats, dict[str, Any]]:
        holder, name, role = self._where_outcome_is(tables)
        counts, rows = read_values(holder, name, role), tables.frame.iloc[:, 0]
        if (negative := (counts < 0).any(axis=0)).any():
            raise ValueError(
                f"The outcome {name!r} is negative ({rows_of(rows, negative)}), and Poisson takes "
                "counts. If those values were imputed, impute by mean matching: models='pmm'."
            )
        if not self._is_sandwich and np.any(counts % 1):
            warn(
                f"The outcome {name!r} is not a whole count, so Poisson's standard errors depend "
                "on its unit. Set robust=True; for a rate, model the count with an offset."
            )
        return counts, {}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class Logistic(ClassifierMixin, Regression):
    """Logistic regression, unpenalised, with standard errors and predicted risks.

    Parameters
    ----------
    formula : str, optional
        Such as ``"died ~ stage + cr(age, df=4)"``. With no left side, the outcome is ``y``.
        With no formula, the terms are every column but ``cluster`` and the offset's.
        The outcome has two values of any type, or is an expression such as ``I(stage >= 3)``.
    cluster : column name, optional
        Rows that share a value may be correlated. The variance is then the sandwich over the G
        clusters, times ``G / (G - 1) * (n - 1) / (n - p)``, as in statsmodels.
    robust : bool, default=False
        Use the sandwich variance (HC0).
    offset : column name or expression, optional
        Added to the log odds.

    Attributes
    ----------
    terms_ : list of str
        The names of the coefficients, starting with ``Intercept``.
    coef_ : ndarray of shape (n_terms,)
        Log odds ratios, after the intercept.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance.
    df_complete_ : float
        Rows minus terms, or clusters minus one.
    log_likelihood_ : float
        The maximised log likelihood.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier ones.
    classes_ : ndarray of shape (2,)
        The outcome's values, sorted: the order of ``predict_proba``'s columns.
    event_class_ : object
        The value whose odds are modelled: the second in sorted order, or, as in R, the second of a
        ``Categorical``'s own order.

    See Also
    --------
    Poisson : Gives risk ratios, with ``robust=True``.
    skmi.Draws.compare : Tests a model against a simpler one.

    References
    ----------
    McCullagh P, Nelder JA (1989). Generalized Linear Models, second edition. Chapman and Hall.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Logistic
    >>> X, _ = load_whas500()
    >>> model = Logistic("chf ~ age + bmi").fit(X)
    >>> model.predict_risk(X[["age", "bmi"]].head(2)).round(2)
       risk  ci_low  ci_high
    0  0.44    0.38     0.50
    1  0.12    0.08     0.19
    """

    _family = "binomial"
    _risk_link = "logit"
    score = Regression.score
    # The outcome's values that are coded 0 and 1.
    _levels: list[Any]
    classes_: np.ndarray
    event_class_: Any

    def _learn_outcome(self, tables: Completed) -> tuple[Floats, dict[str, Any]]:
        events, levels = read_classes(*self._where_outcome_is(tables))
        classes = sorted_classes(levels)
        return events, {"_levels": levels, "classes_": classes, "event_class_": levels[1]}

    def _outcome(self, tables: Completed) -> Floats:
        return read_classes(*self._where_outcome_is(tables), getattr(self, "_levels", None))[0]

    def decision_function(self, X: Any) -> Floats:
        """Predict the log odds of ``classes_[1]``, offset included.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows. Columns that the right side and the offset do not use may be absent.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._linear_predictor(X) * (-1 if self.classes_[0] == self.event_class_ else 1)

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each of ``classes_``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        return mean_of(self._family, np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likelier class.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        second = self.decision_function(X) > 0
        return self.classes_[1 * second]

    def predict_risk(self, X: Any, horizon: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the probability of ``event_class_``, with an interval made on the logit scale.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        horizon : None
            For survival models only.
        level : float, default=0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            With ``risk``, ``ci_low`` and ``ci_high`` for each row.
        """
        check_level(level)
        eta, variance = self._risk_on_link(X, horizon)
        index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(eta))
        return risk_table(self._risk_link, eta, variance, self.df_complete_, level, index)

    def _risk_on_link(self, X: Any, horizon: Any = None) -> tuple[Floats, Floats]:
        if horizon is not None:
            raise ValueError(
                "Logistic has no time scale, so its risk has no horizon. Leave horizon out; for "
                "the risk by a given time, use Cox."
            )
        terms, offset = self._new_terms(X)
        return self.coef_ @ terms + offset, (terms * (self.covariance_ @ terms)).sum(axis=0)

    def _score(self, predicted: Any, X: Any, y: Any, sample_weight: Any) -> float:
        event = np.asarray(predicted) == self.event_class_
        return float(accuracy_score(self._observed(X, y) == 1, event, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
