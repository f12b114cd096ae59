"""Whether a Cox model's hazard ratios change with time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmi._parameters import check_option
from skmi._typing import Floats, Ints
from skmi._warnings import warn, warnings_once
from skmi.analysis._cox import Cox
from skmi.analysis._hazard_regression import TrainingRows
from skmi.analysis._selection import BackwardSelection
from skmi.models._cox import EventSums, PartialLikelihood
from skmi.models._kaplan_meier import survival_before
from skmi.models._risk_sets import RiskSets
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._pipelines import through_pipeline
from skmi.pooling._tests import chi2
from skmi.tables._completed import Completed
from skmi.tables._frames import check_row_order, read_frame, some


def proportional_hazards(
    model: Any, X: Any = None, y: Any = None, *, sample_weight: Any = None, transform: str = "km"
) -> pd.DataFrame:
    """Test whether each hazard ratio of a Cox model changes with time, as R's ``cox.zph`` does.

    This is the score test for adding a term times a function of time. A factor or a spline is
    tested whole. Over imputations, the statistics are combined by the D2 rule.

    Parameters
    ----------
    model : fitted Cox, or a fitted MultipleImputer of it
        The ``Cox`` may be in a ``Pipeline``, a search or a ``BackwardSelection``.
    X, y : optional
        The rows that a single ``Cox`` was fitted to. A ``MultipleImputer`` has its own.
    sample_weight : array-like of shape (n_samples,), optional
        Their weights, if the single ``Cox`` had any.
    transform : {"km", "rank", "identity", "log"}, default="km"
        The function of time; by default, one minus the Kaplan-Meier estimate.

    Returns
    -------
    pandas.DataFrame
        A row for each term and one for ``GLOBAL``, with ``statistic``, ``df`` and ``p_value``.
        For one table the statistic is chi-squared. Over imputations it is F, and there is a
        further column, ``df_denominator``.

    See Also
    --------
    skmi.plot.scaled_residuals : Shows how each coefficient changes.
    skmi.analysis.RestrictedMean : Compares groups without the assumption.

    Notes
    -----
    The test is model-based, as R's is: it takes weights for counts, and ignores clusters.
    Imputations made under proportional hazards pull a much-imputed term toward passing.

    References
    ----------
    Grambsch PM, Therneau TM (1994). Proportional hazards tests and diagnostics based on weighted
    residuals. Biometrika 81, 515-526.

    Examples
    --------
    >>> from sksurv.datasets import load_veterans_lung_cancer
    >>> from skmi import validation
    >>> from skmi.analysis import Cox
    >>> X, y = load_veterans_lung_cancer()
    >>> cox = Cox(["Celltype", "Karnofsky_score"]).fit(X, y)
    >>> validation.proportional_hazards(cox, X, y).round(3)
                     statistic  df  p_value
    term
    Celltype            14.066   3    0.003
    Karnofsky_score     14.416   1    0.000
    GLOBAL              23.650   4    0.000
    """
    with warnings_once():
        tables = [fit.tests() for fit in event_fits(model, X, y, sample_weight, transform)]
    result = pd.concat(tables).groupby(level=0, sort=False).min()
    if len(tables) == 1:
        result["p_value"] = special.chdtrc(result["df"], result["statistic"])
    else:
        result[["p_value", "df_denominator"]] = np.nan
        for term, df in result["df"][result["df"] > 0].items():
            test = chi2([table.loc[term, "statistic"] for table in tables], int(df))
            pooled = test.statistic, test.p_value, test.df[1]
            result.loc[term, ["statistic", "p_value", "df_denominator"]] = pooled
    if (untested := result["df"] == 0).any():
        result.loc[untested, ["statistic", "p_value"]] = np.nan
        warn(
            f"Terms {some(result.index[untested])} vary among those at risk at one event time "
            "only, so no change with time can be tested. Their p-values are missing."
        )
    return result.rename_axis("term")


@dataclass(frozen=True)
class EventFit:
    """One table's Cox model at each of its events; ``scale`` is the function of their times."""

    cox: Cox
    likelihood: PartialLikelihood
    terms: Floats
    sums: EventSums
    scale: Floats

    @property
    def times(self) -> Floats:
        return self.likelihood.sets.time[0, self.sums.rows[0]]

    @property
    def weights(self) -> Floats:
        return self.likelihood.events[0, self.sums.rows[0]]

    @property
    def effects(self) -> dict[str, Ints]:
        """Each effect's positions among the coefficients."""
        names = [effect.name for effect in self.cox._design.effects for _ in effect.terms]
        kept = np.array(names)[self.cox._kept]
        return {name: np.flatnonzero(kept == name) for name in dict.fromkeys(kept.tolist())}

    def _residuals(self) -> Floats:
        """Schoenfeld's residuals, ``(terms, events)``."""
        return self.terms[0][:, self.sums.rows[0]] - self.likelihood.tie_means(self.sums)[0]

    def _information(self, factor: Any) -> Floats:
        return self.likelihood.information(self.terms, self.sums, factor)[0]

    def inverse(self) -> Floats:
        ridge = self.cox._penalties(self.cox._design)[self.cox._kept]
        return np.linalg.inv(self._information(1.0) + np.diag(ridge))

    def scaled_residuals(self) -> Floats:
        """Each event's estimate of the coefficients at its own time."""
        return self.cox.coef_[:, None] + self.weights.sum() * self.inverse() @ self._residuals()

    def tests(self) -> pd.DataFrame:
        g = self.scale - self.scale.mean()
        score = self._residuals() @ (self.weights * g)
        cross, second = self._information(g[None]), self._information(g[None] ** 2)
        # The score's variance, less what fitting the constant coefficients has used up.
        variance = second - cross @ self.inverse() @ cross
        size = np.sqrt(np.where(np.diag(second) > 0, np.diag(second), np.inf))
        score, variance = score / size, variance / np.outer(size, size)
        tested = [*self.effects.items(), ("GLOBAL", np.arange(len(score)))]
        rows = [_chi_squared(score[at], variance[np.ix_(at, at)]) for _, at in tested]
        return pd.DataFrame(rows, [name for name, _ in tested], ["statistic", "df"])


def _chi_squared(score: Floats, variance: Floats) -> tuple[float, int]:
    values, vectors = np.linalg.eigh(variance)
    varies = values > 1e-11
    return float(((score @ vectors)[varies] ** 2 / values[varies]).sum()), int(varies.sum())


def event_fits(
    model: Any, X: Any, y: Any, sample_weight: Any, transform: str
) -> Iterator[EventFit]:
    """Yield the fit of each table in turn."""
    check_option("transform", transform, ("km", "rank", "identity", "log"))
    check_row_order(X, sample_weight, "sample_weight")
    for cox, rows in _cox_models(model, X, y, sample_weight):
        likelihood, terms = cox._restore(rows)
        if not cox._was_fitted_to(likelihood, terms):
            raise ValueError(
                "These are not the rows that Cox was fitted to, and its residuals hold for no "
                "others. Pass the training X and y, with their sample_weight if they had one."
            )
        if cox._is_robust() and not np.isin(likelihood.weights, (0, 1)).all():
            warn(
                "The check of proportional hazards takes sample_weight for counts of rows, though "
                "this Cox is robust. With sampling weights its p-values and bands do not hold: "
                "judge by the curves of plot.scaled_residuals."
            )
        terms = terms - terms.mean(axis=2, keepdims=True)
        sums = likelihood.at_events(terms, cox.coef_[None])
        scale = _time_scale(likelihood.sets, sums.rows[0], transform)
        yield EventFit(cox, likelihood, terms, sums, scale)


def _cox_models(model: Any, X: Any, y: Any, weights: Any) -> Iterator[tuple[Cox, TrainingRows]]:
    """Find each ``Cox`` in a model, and its table. ``X`` may already be one completed table."""
    if hasattr(model, "best_estimator_"):
        yield from _cox_models(model.best_estimator_, X, y, weights)
    elif isinstance(model, Pipeline):
        if isinstance(X, Completed):
            X, y = X.table(0), X.outcome(0)
        last, X = (model[-1], None) if X is None else through_pipeline(model, X)
        yield from _cox_models(last, X, y, weights)
    elif isinstance(model, BackwardSelection):
        yield from _cox_models(model._fitted, X, y, weights)
    elif isinstance(model, MultipleImputer) and model.estimator is not None:
        check_is_fitted(model)
        tables = model.draws_._tables
        if X is not None and not _same_rows(read_frame(X)[0], tables.frame):
            raise ValueError(
                "A MultipleImputer is checked on its own completed tables, and X is another "
                "table. Leave out X and y."
            )
        for k, each in enumerate(model.estimators_):
            yield from _cox_models(each, tables.select(range(k, k + 1)), None, model._sample_weight)
    elif isinstance(model, Cox):
        check_is_fitted(model)
        if X is None:
            raise ValueError("Cox does not keep its rows. Pass the X and y that it was fitted to.")
        yield model, TrainingRows(X if isinstance(X, Completed) else Completed.read(X, y), weights)
    else:
        raise TypeError(
            "Proportional hazards can be checked for a fitted skmi.analysis.Cox, alone or as the "
            f"estimator of a MultipleImputer; got {type(model).__name__}."
        )


def _same_rows(given: pd.DataFrame, own: pd.DataFrame) -> bool:
    complete = [name for name in own.columns if name in given and given[name].notna().all()]
    return len(given) == len(own) and (
        not complete or any(given[n].equals(own[n]) for n in complete)
    )


def _time_scale(sets: RiskSets, rows: Ints, transform: str) -> Floats:
    time = sets.time[0]
    if transform == "km":
        pooled = RiskSets(sets.time, sets.event, None, sets.entry)
        scale = 1 - pooled.unsort(survival_before(pooled))[0, rows]
        if scale.max() > 1 - 1e-15:
            warn(
                "The Kaplan-Meier curve falls to zero before later rows enter, so it cannot tell "
                "their times apart. Set transform='rank'."
            )
        return scale
    if transform == "rank":
        return stats.rankdata(time)[rows]
    if transform == "identity":
        return time[rows]
    if not time[rows].all():
        raise ValueError("Some events are at time zero, which has no log. Set transform='rank'.")
    return np.log(time[rows])
