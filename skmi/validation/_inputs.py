"""Read a validation cohort as its model does: the outcome, and the rows to predict from."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import check_number
from skmi._typing import Bools, Floats
from skmi.analysis._base import Analysis
from skmi.analysis._fine_gray import FineGray
from skmi.analysis._regression import Logistic
from skmi.multiple._export._public import ExportedModel
from skmi.multiple._model_columns import outcome_columns, unused_columns, with_empty
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.multiple._pipelines import last_model, layers
from skmi.multiple._risks import predict_link
from skmi.tables._completed import Completed
from skmi.tables._frames import is_unnamed, read_frame, rows_of, some
from skmi.tables._response import only_outcome, read_classes
from skmi.tables._survival import read_survival, survival_columns
from skmi.validation._measures import Endpoint

_GIVE_RISKS = ("predict_risk", "predict_survival_function", "predict_proba")


def check_model(model: Any, owner: str) -> None:
    if isinstance(model, type) or not (hasattr(model, "fit") or hasattr(model, "predict_risk")):
        raise TypeError(f"{owner} needs a model, such as a MultipleImputer; got {model!r}.")
    last = last_model(model)
    if isinstance(last, MultipleImputer):
        raise ValueError(f"The MultipleImputer has no estimator, so {owner} has nothing to check.")
    if not any(hasattr(last, name) for name in _GIVE_RISKS):
        raise TypeError(
            f"{type(last).__name__} gives no risks, so {owner} cannot judge it. Use a survival "
            "model with predict_survival_function, or a binary classifier with predict_proba."
        )


def is_binary(model: Any) -> bool:
    return hasattr(last_model(model), "classes_")


def outcome_reader(model: Any) -> Any:
    """Return the estimator whose parameters say where the outcome is, and how it is coded."""
    last = last_model(model)
    if isinstance(last, ExportedModel) and last._predictor.family == "hazard":
        return last._survival_analysis()
    return last


def outcome_names(model: Any) -> set[Hashable]:
    """Name the columns of ``X`` that hold the outcome, if any do."""
    last = outcome_reader(model)
    exported = last._predictor.outcome if isinstance(last, ExportedModel) else ()
    named = [last._predictor.roles.get("outcome")] if isinstance(last, ExportedModel) else []
    return {*outcome_columns(last), *survival_columns(last), *exported, *named} - {None}


def read_endpoint(model: Any, X: Any, y: Any, horizon: Any, owner: str) -> Endpoint:
    """Read the outcome that a fitted model predicts. Without a horizon, follow-up is not cut."""
    last, rows = outcome_reader(model), Completed.read(X, y)
    if is_binary(model):
        if horizon is not None:
            raise ValueError(
                f"{type(last).__name__} predicts a binary outcome, which has no horizon. Leave "
                "horizon out."
            )
        event = last._observed(X, y) == 1 if isinstance(last, Logistic) else _events(last, rows)
        if event.all() or not event.any():
            raise ValueError(f"Every row has the same outcome, and {owner} needs some of each.")
        return Endpoint.binary(event)
    if horizon is not None:
        if isinstance(horizon, pd.Timedelta | np.timedelta64) or hasattr(horizon, "total_seconds"):
            horizon = pd.Timedelta(horizon) / pd.Timedelta(days=1)
        check_number("horizon", horizon, low=0)
    entry = getattr(last, "entry", None)
    if entry is not None and entry not in rows.frame.columns:
        rows = replace(rows, frame=rows.frame.assign(**{entry: 0.0}))
    found = read_survival(rows.frame, y, last if isinstance(last, Analysis) else None)
    if found.entry is not None and (late := found.entry > 0).any():
        raise ValueError(
            f"{owner} does not support delayed entry, and column {entry!r} (entry) is above zero "
            f"({rows_of(rows.frame[entry], late)}): the risk from time zero to the horizon is not "
            "seen in patients who came later. Measure time from entry, with entry as a predictor."
        )
    event = found.follow_up.for_cause(found.cause_of_interest).event[0]
    competing = found.event & ~event
    if competing.any() and isinstance(last, Analysis) and not isinstance(last, FineGray):
        raise ValueError(
            f"These rows have competing risks, and one minus the survival of a cause-specific "
            f"{type(last).__name__} is not a risk. Use FineGray, which gives the absolute risk."
        )
    endpoint = Endpoint(
        event, found.time, competing, np.inf if horizon is None else float(horizon), "cloglog"
    )
    if not endpoint.case.any():
        raise ValueError(
            f"No event happens by horizon={horizon!r}; the first is at "
            f"{found.time[event].min():g}. Give a later horizon, in the unit of the times."
        )
    return endpoint


def _events(classifier: Any, rows: Completed) -> Bools:
    classes = np.asarray(classifier.classes_).tolist()
    if isinstance(classifier, ExportedModel):  # Its risk is of the event, wherever that sorts.
        own = classifier._predictor
        classes, column = list(own.classes), own.roles.get("outcome")
        if column is not None and column in rows.frame.columns:
            rows = replace(rows, y=rows.frame[column])
    if rows.y is None:
        raise ValueError(f"{type(classifier).__name__} does not find its outcome in X. Pass y.")
    if len(classes) != 2:
        raise ValueError(
            f"{type(classifier).__name__} has the classes {some(classes)}, and only a binary "
            "outcome has one risk. Fit it to one class against the others."
        )
    holder, name = only_outcome(rows, "Validation")
    return read_classes(holder, name, "y", classes)[0][0] == 1


def beyond_follow_up(endpoint: Endpoint) -> str:
    """Describe the problem if nobody was followed to the horizon, and some were left at risk."""
    last = endpoint.time == endpoint.time.max()
    if endpoint.horizon <= endpoint.time.max() or (endpoint.event | endpoint.competing)[last].all():
        return ""
    return (
        f"horizon={endpoint.horizon:g} is later than the longest follow-up, "
        f"{endpoint.time.max():g}, so the risk by then is not observed."
    )


def with_all_predictors(model: Any, X: Any) -> tuple[Any, list[Hashable]]:
    """Add the columns that a cohort lacks, empty; also name the predictors that have no value."""
    frame, container = read_frame(X)
    optional = outcome_names(model)
    for layer in layers(model):
        for step in _steps(layer):
            optional.update(getattr(step, "_optional_columns", list)())
    spare = unused_columns(model)
    if container.kind != "array":
        known = getattr(model, "feature_names_in_", ())
        absent = [n for n in known if n not in {*frame.columns, *optional} and not is_unnamed(n)]
        if absent and (unknown := [n for n in frame.columns if n not in {*known, *optional}]):
            raise ValueError(
                f"X lacks the columns {some(absent)}, and has {some(unknown)}, which the model "
                "did not see in fit. Rename them, or drop them."
            )
        if absent:
            X = frame = with_empty(frame, absent, known)
    empty = frame.columns[frame.isna().all()]
    return X, [n for n in empty if n not in optional and n not in spare and not is_unnamed(n)]


def _steps(layer: Any) -> list[Any]:
    if isinstance(layer, MultipleImputer):
        return [step for _, step in layer._imputation.steps]
    if isinstance(layer, ExportedModel):
        return [layer]
    return [step for _, step in getattr(layer, "steps", ())]


def predictions(model: Any, X: Any, endpoint: Endpoint) -> Floats:
    """Return each row's predicted risk on the endpoint's link, made without the row's outcome."""
    horizon = None if endpoint.link == "logit" else endpoint.horizon
    if horizon == np.inf:  # Under proportional hazards, any time gives the same ranks and slope.
        horizon = float(np.median(endpoint.time[endpoint.event]))
    eta = predict_link(model, X, horizon)
    if np.isnan(eta).any():
        raise ValueError("The model predicts NaN for some rows. Check it on them first.")
    return np.where(eta < -700, -np.inf, eta)  # That low, the risk is exactly zero.
