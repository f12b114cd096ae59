"""The prediction methods of ``MultipleImputer``: averages over its m models."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skmi._parameters import as_list, check_level
from skmi._typing import Floats
from skmi._warnings import warn, warnings_once
from skmi.analysis._curves import concordance, read_grid, step_functions
from skmi.analysis._hazard_regression import HazardRegression
from skmi.analysis._regression import Logistic, Regression
from skmi.analysis._selection import BackwardSelection
from skmi.analysis._stacked import Stacked
from skmi.analysis._wrapper import Wrapper
from skmi.imputers._base import BaseImputer
from skmi.multiple._batched import Batch
from skmi.multiple._curves import curves_on_grid
from skmi.multiple._model_columns import outcome_columns, unused_columns, with_empty
from skmi.multiple._pipelines import final_step, last_model, layers, through_wrappers
from skmi.multiple._risks import link_of, pool_risks
from skmi.tables._completed import Completed
from skmi.tables._frames import Header, read_frame, some
from skmi.tables._survival import read_survival

_CURVES = ("predict_survival_function", "predict_cumulative_hazard_function")


def _estimator_has(method: str) -> Callable[[Any], bool]:
    def check(self: Any) -> bool:
        estimator = self.estimators_[0] if getattr(self, "estimators_", None) else self.estimator
        if estimator is not None and method in _CURVES:  # A search does not pass these on.
            return hasattr(last_model(estimator), method)
        return hasattr(final_step(estimator), method)

    return check


class PredictionMixin:
    """Model k predicts from imputation k of the new rows, which never sees their outcome."""

    estimator: Any
    estimators_: list[Any]
    _header: Header
    _imputation: Any
    # Models that were stored before this was set must give the results that they always gave.
    _hides_outcome = False

    def _complete_new(self, X: Any, predicting: bool) -> Completed:
        raise NotImplementedError

    @property
    def classes_(self) -> np.ndarray:
        return self.estimators_[0].classes_

    @property
    def unique_times_(self) -> Floats:
        """The common grid of the predicted curves."""
        grids = [last_model(model).unique_times_ for model in self.estimators_]
        return np.unique(np.concatenate(grids))

    @property
    def _predict_risk_score(self) -> bool:
        # scikit-survival's scorers ask this of a model, as some predict times instead.
        return getattr(final_step(self.estimators_[0]), "_predict_risk_score", True)

    @available_if(_estimator_has("predict"))
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Average the models' predictions; classes come from the averaged probabilities.

        A classifier without probabilities uses its averaged decision function, or else a vote.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        return_std : bool, default=False
            Also return the standard deviation across imputations: how much a prediction owes to
            missing values, in training and in the row itself. For classes, use ``predict_proba``.

        Returns
        -------
        ndarray, or a tuple of two
        """
        check_is_fitted(self)
        if not (hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator)):
            return _average(self._each("predict", X), return_std)
        if return_std:
            raise ValueError("Classes have no spread. Use predict_proba(X, return_std=True).")
        for method in ("predict_proba", "decision_function"):
            if hasattr(self, method):
                support = getattr(self, method)(X)
                return self.classes_[support.argmax(1) if support.ndim == 2 else 1 * (support > 0)]
        votes = (labels[:, None] == self.classes_ for labels in self._each("predict", X))
        return self.classes_[_average(votes, False).argmax(axis=1)]

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Any, return_std: bool = False) -> Any:
        """Average the models' class probabilities.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        return_std : bool, default=False
            Also return the standard deviation across imputations.

        Returns
        -------
        ndarray of shape (n_samples, n_classes), or a tuple of two
        """
        return _average(self._each("predict_proba", X), return_std)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Any, return_std: bool = False) -> Any:
        """Average the models' decision functions.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        return_std : bool, default=False
            Also return the standard deviation across imputations.

        Returns
        -------
        ndarray, or a tuple of two
        """
        return _average(self._each("decision_function", X), return_std)

    @available_if(_estimator_has("predict_survival_function"))
    def predict_survival_function(
        self, X: Any, return_array: bool = False, return_std: bool = False, *, times: Any = None
    ) -> Any:
        """Average the models' survival curves.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        return_array : bool, default=False
            Return ``(n_samples, n_times)`` values, not one ``StepFunction`` per row.
        return_std : bool, default=False
            Also return the standard deviation across imputations, in the same form.
        times : number or array-like, optional
            The times at which the curves are wanted; by default, ``unique_times_``.

        Returns
        -------
        ndarray, or a tuple of two
        """
        return self._curves("predict_survival_function", 1.0, X, times, return_array, return_std)

    @available_if(_estimator_has("predict_cumulative_hazard_function"))
    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, return_std: bool = False, *, times: Any = None
    ) -> Any:
        """Average the models' cumulative hazards.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        return_array : bool, default=False
            Return ``(n_samples, n_times)`` values, not one ``StepFunction`` per row.
        return_std : bool, default=False
            Also return the standard deviation across imputations, in the same form.
        times : number or array-like, optional
            The times at which the curves are wanted; by default, ``unique_times_``.

        Returns
        -------
        ndarray, or a tuple of two
        """
        return self._curves(
            "predict_cumulative_hazard_function", 0.0, X, times, return_array, return_std
        )

    def predict_risk(self, X: Any, horizon: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict each row's risk, with an interval that allows for the missing values.

        The risk is the mean of the m models' risks. The interval comes from Rubin's rules, on the
        logit scale for ``Logistic`` and on that of ``log(-log(1 - risk))`` for ``Cox`` and
        ``FineGray``. It holds the uncertainty of the coefficients, of the baseline hazard, of the
        fills in training, and of the row's own gaps. So for an incomplete row it is a range for
        the risk that the model would give if those values were known.

        Other estimators have no such interval, and are refused.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        horizon : number, optional
            The time by which the event happens; for a survival model only.
        level : float, default=0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            ``risk``, ``ci_low`` and ``ci_high`` of each row.
        """
        check_is_fitted(self)
        check_level(level)
        if not self.estimators_:
            raise ValueError("predict_risk needs an estimator. Set one, such as Cox(), and refit.")
        *outer, model = layers(self.estimators_[0])
        unfit = [layer for layer in outer if isinstance(layer, Stacked)]
        if unfit or not hasattr(model, "_risk_on_link"):
            raise TypeError(
                f"{type([*unfit, model][0]).__name__} gives no risk with an interval, so "
                "predict_risk cannot pool it. Use Cox, FineGray or Logistic; for risks alone, use "
                "predict_proba or predict_survival_function."
            )
        with warnings_once():
            each = self._risks_on_link(self._new_rows(X, for_risks=True), horizon)
            etas, variances = map(np.array, zip(*each))
        df = model.df_complete_ if isinstance(model, Logistic) else np.inf
        return pool_risks(model._risk_link, etas, variances, df, level, read_frame(X)[0].index)

    @available_if(_estimator_has("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Score the averaged prediction against the observed outcome.

        The metric is the estimator's: accuracy, R squared or Harrell's concordance. For an
        estimator with another ``score`` of its own, this is the mean of the m scores.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        y : array-like, optional
            Their outcome, unless it is in ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the rows; concordance weights a pair by their product.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        model = final_step(self.estimators_[0])
        while isinstance(model, Wrapper):
            model = final_step(model._inner)
        if isinstance(model, Regression):
            return model._score(self.predict(X), X, y, sample_weight)
        own = inspect.unwrap(type(model).score)
        if own is ClassifierMixin.score or own is RegressorMixin.score:
            metric = accuracy_score if own is ClassifierMixin.score else r2_score
            return float(metric(y, self.predict(X), sample_weight=sample_weight))
        if isinstance(model, HazardRegression) or own.__module__ == "sksurv.base":
            outcome = read_survival(read_frame(X)[0], y, model)
            outcome = model._as_ranked(outcome) if isinstance(model, HazardRegression) else outcome
            risk = self.predict(X) * (1 if self._predict_risk_score else -1)
            return concordance(outcome, risk, sample_weight)
        # These scores read an outcome in X from the completed rows, so it is put back in them.
        frame, inner = read_frame(X)[0], last_model(model)
        observed = {str(n): frame[n].array for n in outcome_columns(inner) if n in frame}
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        scores = [
            fitted.score(
                read_frame(table)[0].assign(**observed) if observed else table, y, **weights
            )
            for fitted, table in self._pairs(self._new_rows(X))
        ]
        return float(np.mean(scores))

    def _new_rows(self, X: Any, for_risks: bool = False) -> Completed:
        """Complete new rows without their outcome, less any rows that the imputer added."""
        check_is_fitted(self)
        frame, container = read_frame(X)
        names, model = self._header.names, self.estimators_[0]
        # An imputer that was not told of an outcome in X would take it for a covariate.
        ours = [step for _, step in self._imputation.steps if isinstance(step, BaseImputer)]
        told = [name for step in ours for name in step._optional_columns()]
        unseen = [n for n in outcome_columns(last_model(model)) if n in names and n not in told]
        if unseen and not (self._hides_outcome or for_risks):
            warn(
                f"This model was saved by an earlier skmi, whose imputer reads {some(unseen)} to "
                "fill new rows, so its predictions see their outcome. Please refit it."
            )
            unseen = []
        if self._header.by_position or container.kind == "array":
            if unseen:
                frame = self._header.read(X, "MultipleImputer", [*told, *unseen])[0]
        elif isinstance(model, BackwardSelection):  # Columns that it dropped need not come.
            unseen += [n for n in unused_columns(model) if n not in (*frame, *told) and n in names]
        tables = self._complete_new(with_empty(frame, unseen, names) if unseen else X, True)
        return tables if len(tables.frame) == len(frame) else tables.take(np.arange(len(frame)))

    def _pairs(self, tables: Completed) -> Iterator[tuple[Any, Any]]:
        return ((model, tables.table(k)) for k, model in enumerate(self.estimators_))

    def _each(self, method: str, X: Any) -> Iterator[Any]:
        tables = self._new_rows(X)
        if batch := Batch.of(self.estimators_, tables):
            yield from batch.each(method)
        else:
            yield from (np.asarray(getattr(m, method)(table)) for m, table in self._pairs(tables))

    def _risks_on_link(self, tables: Completed, horizon: Any) -> Iterator[tuple[Floats, Floats]]:
        model = last_model(self.estimators_[0])
        suits = len(as_list(horizon)) == (0 if isinstance(model, Logistic) else 1)
        # With a horizon that does not suit it, the model itself says what is wrong.
        if suits and (batch := Batch.of(self.estimators_, tables)):
            return batch.risks_on_link(horizon)
        pairs = (through_wrappers(*pair) for pair in self._pairs(tables))
        return (fitted._risk_on_link(rows, horizon) for fitted, rows in pairs)

    def _each_link(self, X: Any, horizon: Any) -> Iterator[Floats]:
        """Yield each model's risks on the scale of ``link_of``, whether or not it has intervals."""
        tables = self._new_rows(X, for_risks=True)
        if hasattr(last_model(self.estimators_[0]), "_risk_on_link"):
            return (eta for eta, _ in self._risks_on_link(tables, horizon))
        return (link_of(model, table, horizon) for model, table in self._pairs(tables))

    def _curves(
        self, method: str, before: float, X: Any, times: Any, as_array: bool, with_std: bool
    ) -> Any:
        check_is_fitted(self)
        copies = 3 if with_std else 2
        grid = read_grid(times, self.unique_times_, len(read_frame(X)[0]), copies)
        pairs = (through_wrappers(*pair) for pair in self._pairs(self._new_rows(X)))
        average = _average((curves_on_grid(*p, method, grid, before) for p in pairs), with_std)
        if as_array:
            return average
        if with_std:
            return tuple(step_functions(grid, values) for values in average)
        return step_functions(grid, average)


def _average(predictions: Iterable[Any], return_std: bool) -> Any:
    """Welford's running mean and SD, so that m sets of curves are never held at once."""
    mean: Any = 0.0
    squares: Any = 0.0
    with warnings_once():
        for count, prediction in enumerate(predictions, 1):
            gap = prediction - mean
            del prediction  # Curves are large, and the next are made before the loop lets go.
            if return_std:
                squares += gap**2 * (1 - 1 / count)
            gap /= count
            mean += gap
            del gap
    return (mean, np.sqrt(squares / max(count - 1, 1))) if return_std else mean
