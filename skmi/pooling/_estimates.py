"""Complete-data estimates on their way to being pooled, aligned by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._stored import stored
from skmi._typing import Floats
from skmi.pooling._rules import ratio
from skmi.pooling._survival_scale import CurvePoints
from skmi.tables._frames import some


@stored("estimates")
@dataclass(frozen=True)
class Estimates:
    """``coef`` is ``(m, p)`` and ``covariance`` ``(m, p, p)``; ``df`` broadcasts to ``(m, p)``.

    Covariances that were not given are NaN. With ``points``, these are survival probabilities.
    A linear model has ``explained``, ``(m, 3)``: R squared, its adjusted form and the row count.
    """

    terms: Sequence[str]
    coef: Floats
    covariance: Floats
    df: Any = np.inf
    points: CurvePoints | None = None
    explained: Floats | None = None

    @property
    def variances(self) -> Floats:
        return self.covariance.diagonal(axis1=1, axis2=2)

    @property
    def df_by_term(self) -> Floats:
        return np.broadcast_to(np.asarray(self.df, dtype=float), self.coef.shape)

    @property
    def z(self) -> Floats:
        return ratio(self.coef, np.sqrt(self.variances))

    def repeat(self, m: int) -> "Estimates":
        arrays = (self.coef, self.covariance, self.df_by_term)
        coef, covariance, df = (np.repeat(array, m, axis=0) for array in arrays)
        explained = None if self.explained is None else np.repeat(self.explained, m, axis=0)
        return Estimates(self.terms, coef, covariance, df, self.points, explained)

    def take(self, terms: Sequence[str]) -> "Estimates":
        at = pd.Index(self.terms).get_indexer(list(terms))
        covariance = self.covariance[:, at[:, None], at]
        points = None if self.points is None else self.points.take(at)
        df = self.df_by_term[:, at]
        return Estimates(terms, self.coef[:, at], covariance, df, points, self.explained)

    def combine(self, weights: Floats, names: Sequence[str]) -> "Estimates":
        """Return linear combinations; ``weights`` is ``(combinations, p)``."""
        used = weights != 0
        unknown = used @ np.isnan(self.covariance) @ used.T
        covariance = np.where(unknown, np.nan, weights @ np.nan_to_num(self.covariance) @ weights.T)
        df = np.where(used, self.df_by_term[:, None], np.inf).min(axis=2)
        return Estimates(names, self.coef @ weights.T, covariance, df)


def read_estimates(coef: Any, variance: Any, terms: Any = None, df: Any = np.inf) -> Estimates:
    """Read one analysis: a number, vector or Series, with its variances or covariance."""
    coef = pd.Series(coef) if isinstance(coef, dict) else coef
    variance = pd.Series(variance) if isinstance(variance, dict) else variance
    if isinstance(coef, pd.Series):
        variance = _in_order(variance, coef.index)
        terms = coef.index if terms is None else terms
    coef, variance = np.atleast_1d(np.asarray(coef, float), np.asarray(variance, float))
    p = len(coef)
    if coef.ndim != 1 or variance.shape not in [(p,), (p, p)]:
        raise ValueError(
            f"Estimates of shape {coef.shape} do not go with variances of shape {variance.shape}. "
            "Give each imputation p estimates, and p variances or a p-by-p covariance."
        )
    if variance.ndim == 1:
        variance = np.where(np.eye(p, dtype=bool), variance, np.nan)
    names = [f"x{j}" for j in range(p)] if terms is None else [str(term) for term in terms]
    if len(names) != p:
        raise ValueError(f"There are {p} estimates and {len(names)} terms. Name each one.")
    return Estimates(names, coef[None], variance[None], df)


def _in_order(variance: Any, names: pd.Index) -> Any:
    if not isinstance(variance, pd.Series | pd.DataFrame):
        return variance
    for axis, labels in enumerate(variance.axes):
        if not labels.equals(names) and not isinstance(labels, pd.RangeIndex):
            _check_terms(list(labels), list(names), "The variances", "the estimates")
            variance = variance.reindex(names, axis=axis)
    return variance


def concatenate(parts: Sequence[Estimates]) -> Estimates:
    """Stack analyses, with their terms in the order of the first's."""
    terms, aligned, done = list(parts[0].terms), [], 0
    _check_terms(terms, terms, "", "")
    for part in parts:
        if list(part.terms) != terms:
            _check_terms(part.terms, terms, f"The terms of imputation {done + 1}", "the first's")
            part = part.take(terms)
        aligned.append(part)
        done += len(part.coef)
    fields = [(part.coef, part.covariance, part.df_by_term) for part in aligned]
    coef, covariance, df = (np.concatenate(arrays) for arrays in zip(*fields))
    shares = [part.explained for part in parts if part.explained is not None]
    explained = np.concatenate(shares) if len(shares) == len(parts) else None
    whole = Estimates(terms, coef, covariance, df, parts[0].points, explained)
    _check_values(whole)
    return whole


def _check_terms(terms: Sequence[Any], expected: Sequence[Any], these: str, those: str) -> None:
    index = pd.Index(terms)
    if index.has_duplicates:
        raise ValueError(
            f"Terms are repeated: {some(index[index.duplicated()].unique())}. Rename them."
        )
    if differing := sorted(set(terms) ^ set(expected), key=str):
        raise ValueError(
            f"{these} differ from {those} in {some(differing)}. Fit the same terms to every "
            "imputation: fix the levels of categories, and do not select variables in each."
        )


def _check_values(estimates: Estimates) -> None:
    if not len(estimates.terms):
        raise ValueError("The analysis has no terms to pool. Give it at least one.")
    variances = estimates.variances
    bad = ~(np.isfinite(estimates.coef) & np.isfinite(variances) & (variances >= 0))
    if bad.any():
        imputations = np.flatnonzero(bad.any(axis=1)) + 1
        raise ValueError(
            f"Terms {some(np.array(estimates.terms)[bad.any(axis=0)])} have a missing or infinite "
            f"estimate, or an invalid variance, in imputations {some(imputations)}. "
            "Simplify the analysis until it fits every imputation; dropping some would bias it."
        )
