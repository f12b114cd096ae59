"""The prediction methods of ``MultipleImputer``: averages over its m models."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import _safe_indexing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skmi._typing import Floats
from skmi._warnings import warnings_once
from skmi.analysis._cox import Cox
from skmi.analysis._curves import concordance, on_grid, read_grid, step_functions
from skmi.multiple._pipelines import final_step, through_pipeline
from skmi.tables._completed import Completed
from skmi.tables._frames import read_frame
from skmi.tables._survival import read_survival

_BLOCK_CELLS = 2**21


def _estimator_has(method: str) -> Callable[[Any], bool]:
    def check(self: Any) -> bool:
        estimator = self.estimators_[0] if getattr(self, "estimators_", None) else self.estimator
        return hasattr(final_step(estimator), method)

    return check


class PredictionMixin:
    """Model k predicts from imputation k of the new rows, which never sees their outcome."""

    estimators_: list[Any]

    def _complete_new(self, X: Any, predicting: bool) -> Completed:
        raise NotImplementedError

    @property
    def classes_(self) -> np.ndarray:
        return self.estimators_[0].classes_

    @property
    def unique_times_(self) -> Floats:
        """The common grid of the predicted curves."""
        grids = [_unwrapped(final_step(model)).unique_times_ for model in self.estimators_]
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
        if not is_classifier(self):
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
        own = inspect.unwrap(type(model).score)
        if own is ClassifierMixin.score or own is RegressorMixin.score:
            metric = accuracy_score if own is ClassifierMixin.score else r2_score
            return float(metric(y, self.predict(X), sample_weight=sample_weight))
        if isinstance(model, Cox) or own.__module__ == "sksurv.base":
            risk = self.predict(X) * (1 if self._predict_risk_score else -1)
            return concordance(read_survival(read_frame(X)[0], y, model), risk, sample_weight)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return float(np.mean([m.score(table, y, **weights) for m, table in self._pairs(X)]))

    def _pairs(self, X: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each model with its completion of the new rows, less any rows that were added."""
        tables, n = self._complete_new(X, predicting=True), len(read_frame(X)[0])
        for k, model in enumerate(self.estimators_):
            table = tables.table(k)
            yield model, table if len(table) == n else table[:n]

    def _each(self, method: str, X: Any) -> Iterator[Any]:
        return (np.asarray(getattr(model, method)(table)) for model, table in self._pairs(X))

    def _curves(
        self, method: str, before: float, X: Any, times: Any, as_array: bool, with_std: bool
    ) -> Any:
        check_is_fitted(self)
        copies = 3 if with_std else 2
        grid = read_grid(times, self.unique_times_, len(read_frame(X)[0]), copies)
        pairs = (through_pipeline(*pair) for pair in self._pairs(X))
        average = _average((_curves(*pair, method, grid, before) for pair in pairs), with_std)
        if as_array:
            return average
        if with_std:
            return tuple(step_functions(grid, values) for values in average)
        return step_functions(grid, average)


def _unwrapped(model: Any) -> Any:
    """Look inside one of scikit-survival's scorers."""
    if hasattr(model, "unique_times_"):
        return model
    return _unwrapped(final_step(model.estimator_))


def _curves(model: Any, X: Any, method: str, grid: Floats, before: float) -> Floats:
    """Return ``(rows, grid)`` values of one model's curves."""
    predict = getattr(model, method)
    options = inspect.signature(predict).parameters
    if isinstance(model, Cox):
        # One imputation's times may end earlier than the grid, which was checked already.
        return predict(X, return_array=True, times=np.minimum(grid, model.unique_times_[-1]))
    # Other models give every training time, so they get a few rows at once.
    n_rows, size = np.shape(X)[0], max(1, _BLOCK_CELLS // len(_unwrapped(model).unique_times_))
    out = np.empty((n_rows, len(grid)))
    for start in range(0, n_rows, size):
        rows = X if n_rows <= size else _safe_indexing(X, slice(start, start + size))
        if "return_array" in options:
            times, values = model.unique_times_, predict(rows, return_array=True)
        else:
            functions = predict(rows)
            times, values = functions[0].x, np.array([f(f.x) for f in functions])
        out[start : start + size] = on_grid(times, values, grid, before)
    return out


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
