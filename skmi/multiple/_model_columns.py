"""Which columns of ``X`` a fitted model reads its outcome from, and which it ignores."""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from skmi.analysis._hazard_regression import HazardRegression
from skmi.analysis._regression import Regression
from skmi.multiple._pipelines import last_model, layers
from skmi.tables._design import Design
from skmi.tables._frames import read_frame
from skmi.tables._survival import survival_columns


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
