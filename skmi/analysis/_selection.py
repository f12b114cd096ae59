"""Backward selection of one model for all the completed tables."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils.metaestimators import available_if

from skmi._parameters import as_list, check_number
from skmi._warnings import warn
from skmi.analysis._base import Analysis, Fits
from skmi.analysis._wrapper import Wrapper
from skmi.pooling._estimates import Estimates
from skmi.pooling._tests import d1, f_test, solve_covariance
from skmi.tables._completed import Completed
from skmi.tables._design import Design, Effect
from skmi.tables._frames import check_row_order, some


class BackwardSelection(MetaEstimatorMixin, Wrapper, Analysis):
    """Drop the weakest term of a regression, again and again, by tests pooled over imputations.

    Each step fits the model to every table, tests each term by the pooled Wald test (D1), and
    drops the one with the largest p-value if that exceeds ``threshold``. A factor or a spline is
    tested and dropped whole, and a main effect stays while a product that holds it does. All the
    tables end with the same model, which predicts as ``analysis`` does.

    Parameters
    ----------
    analysis : Cox, FineGray, Linear, Logistic or Poisson
        The model with every candidate.
    threshold : float, default=0.157
        The largest p-value that a term may have. For a term with one coefficient, the default
        selects as Akaike's criterion does.
    keep : str or list of str, default=()
        Terms that are never dropped, as the formula writes them. A column's name stands for
        every term that is made of that column alone, such as its spline.

    Attributes
    ----------
    selected_ : list of str
        The terms that stayed. Under ``MultipleImputer``, read it from ``estimators_[0]``.
    steps_ : pandas.DataFrame
        The ``term`` that each step dropped, and its ``p_value``.
    analysis_ : estimator
        The selected model, fitted to this table.
    terms_ : list of str
        The names of its coefficients.
    coef_, covariance_ : ndarray
        Its estimates and their covariance.

    See Also
    --------
    Stacked : Selects by a lasso.
    skmi.validation.optimism : Repeats the selection in bootstrap samples.

    Notes
    -----
    Intervals and p-values treat the selected model as if it had been chosen beforehand, so they
    are too narrow and too small. A model without an intercept keeps its last term, with a warning.

    References
    ----------
    Wood AM, White IR, Royston P (2008). How should variable selection be performed with multiply
    imputed data? Statistics in Medicine 27, 3227-3246.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import BackwardSelection, Cox
    >>> X, y = load_whas500()
    >>> cox = Cox(["age", "chf", "cvd", "hr", "miord"])
    >>> BackwardSelection(cox).fit(X, y).selected_
    ['age', 'chf', 'hr']
    """

    _holds = "analysis"
    _needs_all_tables = True

    def __init__(self, analysis: Any, *, threshold: float = 0.157, keep: Any = ()) -> None:
        self.analysis = analysis
        self.threshold = threshold
        self.keep = keep

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Select on one complete table. ``MultipleImputer`` selects on all of its tables instead.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The table.
        y : array-like, optional
            The outcome, unless it is in ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            Passed to the analysis.

        Returns
        -------
        self
        """
        check_row_order(X, sample_weight, "sample_weight")
        return self._fit_alone(X, y, sample_weight=sample_weight)

    @available_if(lambda self: hasattr(self._inner, "predict_risk"))
    def predict_risk(self, X: Any, horizon: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Call the selected model's ``predict_risk``, whose interval ignores the selection."""
        return self._fitted.predict_risk(X, horizon, level)

    def _check_poolable(self) -> None:
        self._check_parameters()
        self._inner._check_poolable()

    def _estimates(self) -> Estimates:
        return self._fitted._estimates()

    def _check_parameters(self) -> None:
        check_number("threshold", self.threshold, 0, 1)
        if not isinstance(self.analysis, Analysis) or not hasattr(self.analysis, "_learn_design"):
            raise TypeError(
                "BackwardSelection needs an instance of Cox, FineGray, Linear, Logistic or "
                f"Poisson from skmi.analysis; got {self.analysis!r}. For a lasso, use Stacked."
            )

    def _fit_tables(self, tables: Completed, sample_weight: Any = None) -> Fits:
        self._check_parameters()
        analysis = clone(self.analysis)
        effects = list(analysis._learn_design(tables).effects)
        forced = _forced(effects, as_list(self.keep))
        may_be_empty = hasattr(analysis, "_has_intercept") and analysis._has_intercept()
        steps: list[tuple[str, float]] = []
        while True:
            design = Design(tuple(effects))
            fits = analysis._fit_tables(tables, sample_weight, design)
            p_values = {
                effect.name: _p_value(fits.estimates, effect.terms, tables.m)
                for effect in effects
                if effect.name not in forced and not any(_holds(e, effect) for e in effects)
            }
            weakest = max(p_values, key=p_values.__getitem__, default="")
            if not p_values or p_values[weakest] <= self.threshold:
                break
            if len(effects) == 1 and not may_be_empty:
                warn(
                    f"No term has a p-value below {self.threshold}. BackwardSelection keeps the "
                    f"last, {weakest!r}, as {type(analysis).__name__} needs one."
                )
                break
            steps.append((weakest, p_values[weakest]))
            effects = [effect for effect in effects if effect.name != weakest]
            if isinstance(getattr(analysis, "alpha", None), Mapping):
                left = {column.name for effect in effects for column in effect.columns}
                analysis.alpha = {name: a for name, a in analysis.alpha.items() if name in left}
        table = pd.DataFrame(steps, columns=["term", "p_value"]).astype({"p_value": float})

        def attributes(k: int) -> dict[str, Any]:
            return {
                "selected_": [effect.name for effect in effects],
                "steps_": table,
                "analysis_": copy(analysis)._adopt(fits, k, tables),
            }

        return Fits(fits.estimates, attributes)


def _columns(effect: Effect) -> set[Any]:
    return {column.name for column in effect.columns}


def _holds(product: Effect, effect: Effect) -> bool:
    """Say whether a product needs an effect: ``age:sex`` needs ``sex``, and a spline of age."""
    is_product = len(product.factors) > 1
    return effect.factors < product.factors or (is_product and _columns(effect) < _columns(product))


def _forced(effects: Sequence[Effect], keep: Sequence[Any]) -> set[str]:
    def spelled(factors: Any) -> set[str]:
        return {"".join(str(factor).split()) for factor in factors}

    forced: set[str] = set()
    for name in keep:
        found = {
            effect.name
            for effect in effects
            if name == effect.name
            or _columns(effect) == {name}
            or spelled(effect.factors) == spelled(str(name).split(":"))
        }
        if not found:
            raise ValueError(
                f"keep names {name!r}, which is not in the model. Choose from its terms: "
                f"{some([effect.name for effect in effects], 20)}."
            )
        forced |= found
    return forced


def _p_value(estimates: Estimates, terms: Sequence[str], m: int) -> float:
    """Test some coefficients together, as ``PooledResult.wald_test`` does."""
    at = np.flatnonzero([term in terms for term in estimates.terms])
    if not len(at):  # They are constant or repeat others, so they add nothing.
        return 1.0
    coef, df = estimates.coef[:, at], estimates.df_by_term[:, at].min()
    within = estimates.covariance[:, at[:, None], at].mean(axis=0)
    if m > 1:
        return d1(np.broadcast_to(coef, (m, len(at))), within, df).p_value
    return f_test(coef[0] @ solve_covariance(within, coef[0]) / len(at), len(at), df).p_value
