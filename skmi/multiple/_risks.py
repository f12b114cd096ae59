"""Risks from any model, and their pooling over imputations."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmi._typing import Floats
from skmi.analysis._curves import read_grid
from skmi.analysis._risk import inverse_link, risk_table
from skmi.multiple._curves import curves_on_grid
from skmi.multiple._model_columns import without_outcome
from skmi.multiple._pipelines import through_wrappers
from skmi.pooling._rules import rubins_rules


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
