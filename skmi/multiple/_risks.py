"""Risks from any model, and their pooling over imputations."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.pipeline import Pipeline

from skmi._typing import Floats
from skmi.analysis._curves import read_grid
from skmi.analysis._hazard_regression import HazardRegression
from skmi.analysis._regression import Regression
from skmi.analysis._risk import inverse_link, risk_table
from skmi.multiple._curves import curves_on_grid
from skmi.multiple._pipelines import last_model, layers, through_wrappers
from skmi.pooling._rules import barnard_rubin_df, ratio
from skmi.tables._design import Design
from skmi.tables._frames import read_frame
from skmi.tables._survival import survival_columns


def rubins_rules(
    estimates: Floats, variances: Floats, df_complete: Any = np.inf
) -> tuple[Any, Any, Any]:
    """Pool each of many separate quantities over the first axis: its mean, variance and df."""
    m, mean, within = len(estimates), estimates.mean(axis=0), variances.mean(axis=0)
    if m == 1:
        return mean, within, df_complete
    between = (1 + 1 / m) * (estimates - estimates[0]).var(axis=0, ddof=1)
    df = barnard_rubin_df(ratio(between, within + between), m, df_complete)
    # Where all the imputations agree, the result is that of the one fit.
    return mean, within + between, np.where(between > 0, df, df_complete)


def pool_risks(
    link: str, etas: Floats, variances: Floats, df_complete: Any, level: float, index: Any
) -> pd.DataFrame:
    """Return the mean of ``(m, rows)`` risks, with Rubin's interval on the scale of the link.

    The risk at the mean link would not be calibrated for a row with gaps, as the link is curved.
    """
    table = risk_table(link, *rubins_rules(etas, variances, df_complete), level, index)
    risk = inverse_link(link, etas).mean(axis=0)
    low, high = np.minimum(table["ci_low"].array, risk), np.maximum(table["ci_high"].array, risk)
    return pd.DataFrame({"risk": risk, "ci_low": low, "ci_high": high}, index, dtype=float)


def predict_link(model: Any, X: Any, horizon: float | None) -> Floats:
    """Return the logit of each row's risk or, by a horizon, log(-log(1 - risk))."""
    if not hasattr(type(model), "_each_link"):
        X = without_outcome(model, X)
    return link_of(model, X, horizon)


def link_of(model: Any, X: Any, horizon: float | None) -> Floats:
    model, X = through_wrappers(model, X)
    if hasattr(type(model), "_each_link"):
        return _link_of_mean(np.array(list(model._each_link(X, horizon))), horizon is None)
    if hasattr(model, "_risk_on_link"):
        return model._risk_on_link(X, horizon)[0]
    with np.errstate(divide="ignore"):
        if horizon is None:
            without, risk = np.log(np.asarray(model.predict_proba(X), dtype=float)).T
            return risk - without
        if hasattr(model, "predict_risk"):
            return np.log(-np.log1p(-np.asarray(model.predict_risk(X, horizon)["risk"])))
        if not hasattr(model, "unique_times_"):
            model.predict_survival_function(X[:1])  # Coxnet says that it needs a baseline.
            raise TypeError(
                f"{type(model).__name__} has no unique_times_, so its curves cannot be read as "
                "scikit-survival's are. Use a model of skmi or of scikit-survival."
            )
        grid = read_grid(horizon, model.unique_times_, np.shape(X)[0])
        survival = curves_on_grid(model, X, "predict_survival_function", grid, 1.0)[:, 0]
        return np.log(-np.log(survival.clip(0, 1)))


def _link_of_mean(etas: Floats, binary: bool) -> Floats:
    """Average ``(m, rows)`` risks through their logarithms, so that none rounds to 0 or 1."""

    def log_mean(logs: Floats) -> Floats:
        return np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))

    if binary:
        return log_mean(special.log_expit(etas)) - log_mean(special.log_expit(-etas))
    with np.errstate(all="ignore"):
        hazard = np.exp(etas)
        risk = -np.expm1(-hazard).mean(axis=0)
        return np.log(-np.where(risk < 0.5, np.log1p(-risk), log_mean(-hazard)))


def outcome_columns(model: Any) -> list[Hashable]:
    """Name the columns of ``X`` that a built-in analysis reads its outcome from."""
    if isinstance(model, Regression):
        return model._outcome_columns()
    if isinstance(model, HazardRegression):
        used = [c.name for c in getattr(model, "_design", Design()).columns]
        return [name for name in survival_columns(model) if name not in used]
    return []


def unused_columns(model: Any) -> list[Hashable]:
    """Name the columns that a built-in regression ignores, unless they pass through a pipeline."""
    *outer, last = layers(model)
    if not isinstance(last, Regression | HazardRegression) or _has_steps(outer):
        return []
    if isinstance(last, Regression):
        needed = [column.name for column in last._offset_design.columns]
    else:
        needed = list(last._strata.levels)
    needed += [column.name for column in last._design.columns]
    return [name for name in last._header.names if name not in needed]


def _has_steps(models: Iterable[Any]) -> bool:
    return any(isinstance(model, Pipeline) for model in models)


def without_outcome(model: Any, X: Any) -> Any:
    """Empty the outcome's columns, where an imputer ahead of the analysis could learn from them."""
    names = outcome_columns(last_model(model))
    if not names or not _has_steps(layers(model)):
        return X
    frame, container = read_frame(X)
    known = list(getattr(model, "feature_names_in_", frame.columns))
    frame = with_empty(frame, [name for name in names if name in known], known)
    return container.wrap(frame) if container.kind == "array" else frame


def with_empty(frame: pd.DataFrame, names: Any, order: Any) -> pd.DataFrame:
    """Add some columns without values, or empty them, and put all in the training ``order``."""
    kept = frame.drop(columns=[name for name in names if name in frame])
    columns = [name for name in dict.fromkeys([*order, *frame]) if name in kept or name in names]
    return kept.reindex(columns=columns)
