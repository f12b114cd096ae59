"""The outcome as complete terms of the training rows' models."""

from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import MAX_LEVELS
from skmi._typing import Floats, Ints
from skmi.imputers._chained._layout import Variable
from skmi.models._linalg import standardized
from skmi.models._nelson_aalen import nelson_aalen
from skmi.models._risk_sets import RiskSets
from skmi.tables._columns import describe
from skmi.tables._completed import Completed
from skmi.tables._kinds import infer_kind
from skmi.tables._labels import refuse_missing
from skmi.tables._survival import (
    Survival,
    check_plain_outcome,
    is_survival,
    outcome_frame,
    read_survival,
)


def outcome_terms(tables: Completed, time: Any, event: Any, strata: Ints) -> dict[str, Floats]:
    """Read a survival, class or numeric outcome; with none, there are no terms."""
    if time is not None or event is not None or is_survival(tables.y):
        outcome = read_survival(tables.frame, tables.y, time, event)
        sets = RiskSets(outcome.time[None], outcome.event[None], strata[None])
        return survival_terms(outcome, sets, "nelson_aalen")
    if tables.y is None:
        return {}
    check_plain_outcome(tables.y)
    columns = outcome_frame(tables.y).items()
    return {name: term for _, series in columns for name, term in _plain_terms(series).items()}


def survival_terms(outcome: Survival, sets: RiskSets, hazard: str) -> dict[str, Floats]:
    """Return the event indicator, then the function of time that ``hazard`` names."""
    time = outcome.time
    if hazard in ("nelson_aalen", "cox"):
        name, values = "cumulative hazard", nelson_aalen(sets)[0]
    elif hazard == "log_time":
        # A time of zero means "before the first time that could be recorded".
        shortest = time[time > 0].min(initial=np.inf) if time.any() else 1.0
        name, values = "log time", np.log(np.maximum(time, shortest / 2))
    else:
        name, values = hazard.replace("_", " "), time**2 if hazard == "time_squared" else time
    return {
        "<event>": 2 * (outcome.event - outcome.event.mean()),
        f"<{name}>": standardized(values),
    }


def _plain_terms(series: pd.Series) -> dict[str, Floats]:
    column = describe(series, categorical=True)
    if column.form == "text" or len(column.levels) > MAX_LEVELS:
        raise ValueError(
            f"y ({series.name!r}) is neither numbers nor at most {MAX_LEVELS} classes. Convert it "
            "with pandas.to_numeric, merge some classes, or leave it out."
        )
    values = column.encode(series)
    refuse_missing(series, np.isnan(values), "y")
    kind = infer_kind(column, values)
    # A few recurring numbers may be class labels, whose order means nothing.
    variable = Variable.learn(column, "categorical" if kind == "ordinal" else kind, values)
    return {
        f"<{name}>": row for name, row in zip(variable.terms, variable.features(values[None])[0])
    }
