"""``export``, ``load`` and ``ExportedModel``."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list, check_level, check_option
from skmi._typing import Floats
from skmi._warnings import warnings_once
from skmi.analysis._cox import Cox
from skmi.analysis._fine_gray import FineGray
from skmi.analysis._regression import Logistic, Regression
from skmi.analysis._selection import BackwardSelection
from skmi.imputers._chained._frozen import freeze
from skmi.imputers._chained._imputer import CovariateImputer
from skmi.models._glm import mean_of
from skmi.multiple._batched import BUILT_IN, selected_models
from skmi.multiple._export._json import from_text, read_file, to_text
from skmi.multiple._export._model import SURVIVAL_ROLES, Predictor
from skmi.multiple._model_columns import outcome_columns, unused_columns
from skmi.multiple._risks import pool_risks
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import some
from skmi.tables._response import named_column, sorted_classes


def export(model: Any, path: Any, times: Any, clusters: bool) -> None:
    check_option("clusters", clusters, (False, True))
    imputer, fits = _exportable(model)
    first, m = fits[0], len(fits)
    survival, draws = not isinstance(first, Regression), imputer._is_draw(True)
    outcome = [name for name in outcome_columns(first) if name in model._header.names]
    if survival and (seen := [name for name in outcome if name in imputer.kinds_]):
        raise ValueError(
            f"The imputer took {some(seen)} for covariates, so the file would describe the "
            "patients' times. Name them in the imputer's time=, event= and entry=, and refit."
        )
    with warnings_once():
        baselines = _baselines(fits, times, survival)
        frozen, notes = freeze(imputer._new_rows(), m, draws, clusters)
    offset = Design() if survival else first._offset_design
    used = {column.name for column in (*first._design.columns, *offset.columns)}
    strata = first._strata.levels if survival else {}
    named = {*strata, *(c.name for c in first._design.columns if c.form == "levels")}
    if imputer.cluster in named and not clusters:
        raise ValueError(
            f"{type(first).__name__} has a term or a stratum for each value of "
            f"{imputer.cluster!r}, so the file would name the clusters, and no other could use it. "
            "Leave that column out of the model with formula=, or pass clusters=True."
        )
    needed = {*used, *strata, *imputer.kinds_}
    if type(model.estimators_[0]) is BackwardSelection:
        needed -= {*unused_columns(model.estimators_[0])} - {imputer.by}
    needed -= {*outcome}
    predictor = Predictor(
        header=model._header,
        optional=[name for name in model._header.names if name not in needed],
        outcome=[name for name in outcome if name not in imputer._optional_columns()],
        imputer=frozen,
        draws=draws,
        family="hazard" if survival else first._family,
        terms=first.terms_,
        design=first._design,
        kept=first._kept,
        intercept=not survival and first._has_intercept(),
        offset=offset,
        coef=np.array([fit.coef_ for fit in fits]),
        covariance=np.array([fit.covariance_ for fit in fits]),
        df=np.inf if survival else first.df_complete_,
        classes=list(first._levels) if isinstance(first, Logistic) else [],
        strata=first._strata if survival else None,
        baselines=baselines,
        roles=_roles(first, model.draws_._tables),
        absolute_risk=isinstance(first, FineGray),
    )
    predictor.check()
    Path(path).write_bytes(to_text(predictor, notes))


def _roles(fit: Any, tables: Completed) -> dict[str, Any]:
    """Say where the outcome is and how it is coded. A left side is kept only if it is a column."""
    roles: dict[str, Any]
    if isinstance(fit, Regression):
        roles = {"outcome": named_column(tables, fit._sides()[0])}
    else:
        roles = {role: getattr(fit, role) for role in SURVIVAL_ROLES}
        roles["censored"] = None if fit.censored is None else as_list(fit.censored)
    return {role: value for role, value in roles.items() if value is not None}


def _exportable(model: Any) -> tuple[Any, list[Any]]:
    steps = [step for _, step in model._imputation.steps]
    if len(steps) > 1 or not isinstance(steps[0], CovariateImputer):
        raise TypeError(
            "export takes one ChainedImputer, NelsonAalenCovariateImputer or MonotoneBlockImputer, "
            f"and the imputer is {some(type(step).__name__ for step in steps)}. Use one of those "
            "alone, or pickle the model, which keeps its patients' data."
        )
    fits = selected_models(model.estimators_)
    if not fits or type(fits[0]) not in BUILT_IN:
        raise TypeError(
            "export takes Cox, FineGray, Linear, Logistic or Poisson, or a BackwardSelection of "
            f"one, and the estimator is {type(fits[0]).__name__ if fits else None}. Use one of "
            "those, or pickle the model, which keeps its patients' data."
        )
    if any(fit.terms_ != fits[0].terms_ for fit in fits):
        raise ValueError("The imputations' models have different terms. Merge rare levels.")
    return steps[0], fits


def _baselines(fits: list[Any], times: Any, survival: bool) -> list[Any]:
    name = type(fits[0]).__name__
    if not survival and times is not None:
        raise ValueError(f"{name} has no time scale. Leave times out.")
    if survival and not as_list(times) and not fits[0]._competing:
        raise ValueError(
            f"export needs times for {name}: the horizons at which risks will be wanted, as in "
            "times=[365, 1826]. The whole baseline would show the patients' event times."
        )
    return [fit._baseline_at(times) for fit in fits] if as_list(times) else []


class ExportedModel:
    """A model that ``MultipleImputer.export`` wrote. Get one from ``skmi.load``.

    It fills a new row's gaps and predicts as the original does, and holds no patient's row.

    Attributes
    ----------
    feature_names_in_ : ndarray
        The columns that a new row must have, though their values may be missing.
    times_ : ndarray
        The horizons at which a survival model gives risks.
    classes_ : ndarray
        A logistic model's classes, sorted: the order of ``predict_proba``'s columns.
    coefficients_ : pandas.Series
        The mean of the m models' coefficients, by term.
    notes_ : list of str
        What was summarised or left out, so that predictions may differ from the original's.

    See Also
    --------
    MultipleImputer.export : Writes the file.

    References
    ----------
    Hoogland J, van Barreveld M, Debray TPA, and others (2020). Handling missing predictor values
    when validating and applying a prediction model to new patients. Statistics in Medicine 39,
    3591-3607.

    Examples
    --------
    >>> import tempfile
    >>> from sksurv.datasets import load_flchain
    >>> import skmi
    >>> X, y = load_flchain()
    >>> X = X[["age", "sex", "creatinine"]]
    >>> imputer = skmi.NelsonAalenCovariateImputer(log_transform=["creatinine"])
    >>> model = skmi.MultipleImputer(imputer, skmi.analysis.Cox(), random_state=0).fit(X, y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.export(f"{folder}/model.json", times=[1826])
    ...     loaded = skmi.load(f"{folder}/model.json")
    >>> patient = X.head(1).assign(age=70.0, creatinine=float("nan"))
    >>> loaded.predict_risk(patient, horizon=1826)["risk"].round(1).item()
    0.1
    """

    def __init__(self, text: bytes, source: str = "the model") -> None:
        self._text = text
        self._predictor, self.notes_ = from_text(text, source)
        own = self._predictor
        names = [name for name in own.header.names if name not in own.optional]
        self.feature_names_in_ = np.array(names, dtype=object)
        self.times_ = own.times.copy()
        self.coefficients_ = pd.Series(own.coef.mean(axis=0), pd.Index(own.terms, name="term"))
        if own.classes:
            self.classes_ = sorted_classes(own.classes)

    def _optional_columns(self) -> Sequence[Hashable]:
        return self._predictor.optional

    def _each_link(self, X: Any, horizon: Any) -> Iterator[Floats]:
        """Yield each imputation's risks of the event, on the scale of the link."""
        own = self._predictor
        at = own.place_of(horizon)
        return (eta for eta, _ in own.on_link(own.complete(X), at))

    def _survival_analysis(self) -> Cox | FineGray:
        """Return an unfitted analysis that reads an outcome as the exported one did."""
        own = self._predictor
        return (FineGray if own.absolute_risk else Cox)(**own.roles)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._text,)

    def __repr__(self) -> str:
        m, p = self._predictor.coef.shape
        return f"<ExportedModel: {p} terms, {m} imputations>"

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean, the likelier class or the log hazard ratio, as the original does.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        if (family := self._predictor.family) == "binomial":
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        scores = self._predictor.scores(X)
        return (scores if family == "hazard" else mean_of(family, scores)).mean(axis=0)

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each of a logistic model's ``classes_``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        if not (own := self._predictor).classes:
            raise TypeError("predict_proba takes a Logistic model. Use predict or predict_risk.")
        signs = [-1, 1] if self.classes_[0] == own.classes[0] else [1, -1]
        return mean_of(own.family, own.scores(X)[..., None] * signs).mean(axis=0)

    def predict_risk(self, X: Any, horizon: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict each row's risk with its interval, as ``MultipleImputer.predict_risk`` does.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows, complete or not.
        horizon : number, optional
            For a survival model, one of ``times_``.
        level : float, default=0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            ``risk``, ``ci_low`` and ``ci_high`` of each row.
        """
        check_level(level)
        own = self._predictor
        at, tables = own.place_of(horizon), own.complete(X)
        etas, variances = map(np.array, zip(*own.on_link(tables, at)))
        link = "cloglog" if own.baselines else "logit"
        return pool_risks(link, etas, variances, own.df, level, tables.frame.index)


def load(path: Any) -> ExportedModel:
    """Open a file that ``MultipleImputer.export`` wrote. No code in it is run.

    Parameters
    ----------
    path : str or path
        The JSON file. One that is damaged, or from a newer skmi, is refused.

    Returns
    -------
    ExportedModel
    """
    return ExportedModel(read_file(path), repr(str(path)))
