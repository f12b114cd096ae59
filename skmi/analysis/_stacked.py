"""One fit of any estimator to all the completed tables together."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skmi._limits import check_memory
from skmi._warnings import warn
from skmi.analysis._folds import restore_folds, with_patient_folds
from skmi.analysis._wrapper import Wrapper
from skmi.tables._columns import read_weights
from skmi.tables._completed import Completed
from skmi.tables._frames import Header, check_row_order, take_rows
from skmi.tables._survival import outcome_frame, outcome_like


class Stacked(MetaEstimatorMixin, Wrapper):
    """Fit one model to the m completed tables, one below another, each row weighing 1/m.

    A lasso then selects the same columns for all the imputations, and a forest is grown once.
    The model predicts. It has no standard errors, so ``pool`` and ``predict_risk`` refuse it.

    Parameters
    ----------
    estimator : estimator
        Any estimator, ``Pipeline`` or search. In a search, a patient's m rows share a fold.

    Attributes
    ----------
    estimator_ : estimator
        The fitted model. Under ``MultipleImputer``, read it from ``estimators_[0]``.

    See Also
    --------
    BackwardSelection : Selects terms by pooled tests.
    skmi.MultipleImputer : Hands this estimator all the tables.

    Notes
    -----
    The weights keep a penalty at the strength that it has on one table. Of the estimators that
    take no weights, ``CoxnetSurvivalAnalysis`` needs none, as it averages its likelihood over the
    rows, and ``CoxPHSurvivalAnalysis`` gets m times its ``alpha``, which does the same. Any other
    is fitted without weights, with a warning. A setting that counts rows, such as a forest's
    ``min_samples_leaf``, counts each patient m times.

    References
    ----------
    Wood AM, White IR, Royston P (2008). How should variable selection be performed with multiply
    imputed data? Statistics in Medicine 27, 3227-3246.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sksurv.datasets import load_flchain
    >>> from sksurv.linear_model import CoxnetSurvivalAnalysis
    >>> from skmi import MultipleImputer, NelsonAalenCovariateImputer
    >>> from skmi.analysis import Stacked
    >>> X, y = load_flchain()
    >>> X, y = X[["age", "kappa", "creatinine"]][::8], y[::8]
    >>> lasso = make_pipeline(StandardScaler(), CoxnetSurvivalAnalysis(l1_ratio=1, alphas=[0.1]))
    >>> imputer = NelsonAalenCovariateImputer(log_transform=["creatinine"])
    >>> mi = MultipleImputer(imputer, Stacked(lasso), n_imputations=5, random_state=0).fit(X, y)
    >>> X.columns[mi.estimators_[0].estimator_[-1].coef_[:, 0] != 0].tolist()
    ['age', 'kappa']
    """

    _holds = "estimator"
    _needs_all_tables = True

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        """Fit to one table. ``MultipleImputer`` fits to all of its tables instead.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            A complete table.
        y : array-like, optional
            The outcome, unless it is in ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            The patients' own weights, which are shared among their m rows.
        **params : dict
            Passed to the estimator's ``fit``. Those with a value for each row, such as
            ``groups``, are repeated for each table.

        Returns
        -------
        self
        """
        check_row_order(X, sample_weight, "sample_weight")
        return self._fit_each(Completed.read(X, y), sample_weight, **params)[0]

    def _fit_each(self, tables: Completed, sample_weight: Any = None, **params: Any) -> list[Self]:
        """Fit once, and return this one model for every table."""
        if isinstance(self.estimator, type) or not hasattr(self.estimator, "fit"):
            raise TypeError(f"Stacked needs an estimator instance; got {self.estimator!r}.")
        m, n = tables.m, len(tables.frame)
        check_memory(3 * m * tables.frame.size, f"{m:,} stacked tables", "Lower n_imputations.")
        patients = np.tile(np.arange(n), m)
        model = clone(self.estimator)
        if m > 1:
            model = with_patient_folds(model, np.arange(n), None, "Stacked")
        params = {name: take_rows(value, patients, n) for name, value in params.items()}
        name, last, tuned = _find_weights(model)
        if not has_fit_parameter(last, "sample_weight"):
            _without_weights(last, m, tuned, sample_weight is not None)
        elif m > 1 or sample_weight is not None:
            own = params.get(name, read_weights(sample_weight, n)[patients])
            params[name] = np.asarray(own) / m
        # The weights are ours, so the user cannot be expected to have requested them.
        with config_context(enable_metadata_routing=False), warnings.catch_warnings():
            # That warning is about standard errors, and none is reported.
            warnings.filterwarnings("ignore", "sample_weight is not whole numbers")
            model.fit(*_stack(tables, patients), **params)
        restore_folds(model, self.estimator)
        self.estimator_ = model
        Header.of(tables.frame, tables.container).describe(self)
        return [self] * m


def _stack(tables: Completed, patients: Any) -> tuple[Any, Any]:
    every = range(tables.m)
    X = tables.container.wrap(pd.concat(map(tables.pandas_table, every), ignore_index=True))
    if not tables.y_patches:
        return X, take_rows(tables.y, patients, len(tables.frame))
    outcomes = [outcome_frame(tables.outcome(k)) for k in every]
    return X, outcome_like(tables.y, pd.concat(outcomes, ignore_index=True))


def _find_weights(model: Any) -> tuple[str, Any, bool]:
    """Return ``fit``'s name for the last step's weights, that step, and whether it is searched."""
    prefix, tuned = "", False
    while isinstance(model, Pipeline) or (hasattr(model, "cv") and hasattr(model, "refit")):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        elif hasattr(model, "estimator"):
            model, tuned = model.estimator, True
        else:
            break
    return f"{prefix}sample_weight", model, tuned


def _without_weights(model: Any, m: int, tuned: bool, weighted: bool) -> None:
    """Equal weights only set the likelihood's size against a penalty, so adjust that instead."""
    name = type(model).__name__
    if weighted:
        raise TypeError(f"{name} takes no sample_weight. Leave it out, or use another estimator.")
    known = type(model).__module__.startswith("sksurv.")
    if m == 1 or (known and name == "CoxnetSurvivalAnalysis"):
        return
    if known and name == "CoxPHSurvivalAnalysis" and not tuned:
        model.set_params(alpha=model.alpha * m)
        return
    warn(
        f"{name} takes no sample_weight, so Stacked counts each patient {m} times. A penalty or a "
        f"number of neighbours must be {m} times as large to do what it does on one table."
    )
