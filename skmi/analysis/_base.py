"""What all analyses share: one method fits m tables, and ``fit`` is the case m = 1."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmi._limits import naming_singular
from skmi._stored import StoredEstimator
from skmi._typing import Bools, Floats, Ints
from skmi._warnings import warn, warnings_once
from skmi.exceptions import PenalizedFitWarning
from skmi.pooling._estimates import Estimates
from skmi.pooling._result import PooledResult
from skmi.tables._completed import Completed
from skmi.tables._frames import Header, get_column, some
from skmi.tables._labels import read_subject_ids


@dataclass(frozen=True)
class Fits:
    """Estimates for some tables, and on request table k's other fitted attributes.

    There is one row of estimates for each table, or a single row if they all give the same.
    """

    estimates: Estimates
    attributes: Callable[[int], dict[str, Any]] = lambda k: {}


class Analysis(StoredEstimator):
    """A subclass writes ``_fit_tables``."""

    terms_: list[str]
    coef_: np.ndarray
    covariance_: np.ndarray
    df_complete_: Any
    # Whether one table's fit depends on the others, so that they cannot be split into chunks.
    _needs_all_tables = False
    _fit_context: dict[str, Any] | None = None

    def _fit_tables(self, tables: Completed) -> Fits:
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to one table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The table.
        y : structured array or two-column frame, optional
            A survival outcome, where the analysis takes one and it is not in ``X``.

        Returns
        -------
        self
        """
        return self._fit_alone(X, y)

    def _fit_alone(self, X: Any, y: Any, **params: Any) -> Self:
        with warnings_once():
            tables = Completed.read(X, y)
            self._adopt(self._fits(tables, **params), 0, tables)
            self._fit_context = self._context(tables)
            return self

    def _context(self, tables: Completed) -> dict[str, Any] | None:
        """Return plain facts, such as counts, for a report or a plot to show with the estimates."""
        return None

    def _fits(self, tables: Completed, **params: Any) -> Fits:
        with naming_singular(type(self).__name__):
            return self._fit_tables(tables, **params)

    def summary(
        self,
        level: float = 0.95,
        exponentiate: bool = False,
        *,
        alternative: str = "two-sided",
        null: Any = 0,
    ) -> pd.DataFrame:
        """Tabulate this one fit, as ``PooledResult.summary`` does.

        Parameters
        ----------
        level : float, default=0.95
            The intervals' confidence level.
        exponentiate : bool, default=False
            Give the estimates and intervals as ratios.
        alternative : {"two-sided", "less", "greater"}, default="two-sided"
            Where the true value lies, against ``null``, if the hypothesis is false.
        null : float or dict, default=0
            The value that is tested, on the scale of ``coef_``. A dict gives it by term.

        Returns
        -------
        pandas.DataFrame
        """
        table = self._result().summary(level, exponentiate, alternative=alternative, null=null)
        return table.drop(columns=["riv", "fmi", "mc_error"])

    def _check_poolable(self) -> None:
        """Warn if the settings make pooled intervals misleading."""

    def _result(self) -> PooledResult:
        check_is_fitted(self)
        result = PooledResult(self._estimates(), type(self).__name__)
        result._context = self._fit_context
        return result

    def _estimates(self) -> Estimates:
        return Estimates(self.terms_, self.coef_[None], self.covariance_[None], self.df_complete_)

    def _estimate_each(self, tables: Completed) -> Estimates:
        """Return a row of estimates for every table."""
        self._check_poolable()
        estimates = self._fits(tables).estimates
        return estimates if len(estimates.coef) == tables.m else estimates.repeat(tables.m)

    def _fit_each(self, tables: Completed, **params: Any) -> list[Self]:
        """Return a fitted copy for every table."""
        fits = self._fits(tables, **params)
        rows = len(fits.estimates.coef)
        return [copy(self)._adopt(fits, k % rows, tables) for k in range(tables.m)]

    def _adopt(self, fits: Fits, k: int, tables: Completed) -> Self:
        estimates = fits.estimates
        df = estimates.df_by_term[k]
        self.terms_ = list(estimates.terms)
        self.coef_, self.covariance_ = estimates.coef[k], estimates.covariance[k]
        self.df_complete_ = float(df[0]) if len(set(df)) == 1 else df.copy()
        self._header = Header.of(tables.frame, tables.container)
        self._header.describe(self)
        self.__dict__.update(fits.attributes(k))
        return self


class SurvivalAnalysis(Analysis):
    """An analysis whose outcome is in ``y``, unless ``time`` and ``event`` name columns."""

    time: Any
    event: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.time is None
        tags.input_tags.string = True
        return tags


def kept_terms(
    terms: Sequence[str],
    estimable: Bools,
    owner: str,
    remedy: str = "Leave them out of covariates.",
) -> list[str]:
    """Return the terms that all tables estimate, and warn of those that none does."""
    names, kept = np.array(terms), estimable.all(axis=0)
    if (sometimes := ~kept & estimable.any(axis=0)).any():
        raise ValueError(
            f"Terms {some(names[sometimes])} are constant or collinear in some imputations only, "
            f"so they cannot be pooled. {remedy}"
        )
    if not kept.all():
        warn(
            f"{owner} dropped the terms {some(names[~kept], 20)}, which are constant or repeat "
            "earlier ones. They are listed in dropped_terms_."
        )
    return names[kept].tolist()


def warn_penalized(owner: str, remedy: str) -> None:
    warn(
        f"{owner} is penalised: its coefficients are shrunk toward zero, so the pooled intervals "
        f"and p-values are not calibrated. {remedy} for inference.",
        PenalizedFitWarning,
    )


def read_clusters(
    tables: Completed, name: Any, weights: Floats, n_terms: int, instead: str
) -> tuple[Ints, int]:
    """Number the clusters of a robust variance, and count those that have any weight."""
    codes = read_subject_ids(get_column(tables.frame, name, "cluster"), "cluster").codes
    count = len(np.unique(codes[weights > 0]))
    if count < 2:
        raise ValueError(
            f"Column {name!r} (cluster) has one value, and 1 cluster gives no variance. Leave "
            "cluster out."
        )
    if count <= n_terms:
        warn(
            f"Column {name!r} (cluster) has {count} clusters for {n_terms} terms, so the robust "
            "covariance is singular and its standard errors are too small. Make so few groups "
            f"{instead} instead."
        )
    return codes, count
