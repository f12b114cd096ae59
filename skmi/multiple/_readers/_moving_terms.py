"""Notice terms that keep their name from table to table, and not their meaning."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from skmi._typing import Floats
from skmi._warnings import warn
from skmi.exceptions import SkmiWarning
from skmi.models._linalg import standardized
from skmi.multiple._pipelines import through_pipeline
from skmi.tables._columns import describe
from skmi.tables._completed import Completed
from skmi.tables._frames import read_frame, some

_PROBE_ROWS = 200
# The functions of patsy and formulaic that learn a basis from the values they are given.
_LEARNED_BASIS = re.compile(r"\b(bs|cr|cc|cs|te|poly)\(")


def probe_rows(estimator: Any, tables: Completed) -> Any:
    """Return rows on which to compare the tables' Pipelines; None if nothing comes before."""
    if not isinstance(estimator, Pipeline):
        return None
    X, n = tables.table(0), len(tables.frame)
    return _safe_indexing(X, np.unique(np.linspace(0, n - 1, _PROBE_ROWS).astype(int)))


def probed_terms(estimator: Any, probe: Any) -> Floats | None:
    """Return what a fitted Pipeline's last step is given for the probe, standardised."""
    if probe is None:
        return None
    out = through_pipeline(estimator, probe)[1]
    frame = read_frame(out.toarray() if hasattr(out, "toarray") else out)[0]
    columns = [(describe(frame[name], categorical=True), frame[name]) for name in frame.columns]
    # Terms are pooled by name, so their order does not count.
    if all(isinstance(name, str) for name in frame.columns):
        columns.sort(key=lambda pair: str(pair[0].name))
    values = [column.encode(series) for column, series in columns if column.form != "text"]
    return standardized(np.nan_to_num(values))


def check_pipelines(estimator: Any, probed: Sequence[Floats | None]) -> None:
    """A scaler only changes a term's unit a little, which standardising takes out again."""
    first = probed[0]
    if first is None:
        return
    for k, terms in enumerate(probed):
        if terms is None or terms.shape != first.shape or not np.allclose(terms, first, atol=1e-4):
            warn(
                "The Pipeline's terms do not mean the same in every table (imputations 1 and "
                f"{k + 1} differ), so their pooled coefficients mean nothing. A step selects "
                "columns or learns a basis anew on each. Fit that step once and wrap it in "
                "sklearn.frozen.FrozenEstimator, or fix its knots or columns.",
                SkmiWarning,
            )
            return
    if selectors := [step for step in estimator.get_params().values() if _selects_by_y(step)]:
        warn(
            f"{type(selectors[0]).__name__} chooses columns by the outcome, anew on each table. "
            "The pooled intervals ignore that choice, so they are too narrow, and another seed may "
            "give other terms. Name the columns instead.",
            SkmiWarning,
        )


def _selects_by_y(step: Any) -> bool:
    from sklearn.feature_selection import SelectorMixin, VarianceThreshold

    return isinstance(step, SelectorMixin) and not isinstance(step, VarianceThreshold)


def check_formula(terms: Sequence[str], tables: Completed) -> None:
    """A spline's knots are quantiles of its column, which differ between tables if it is filled."""
    names = [re.compile(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])") for name in tables.patches]
    learned = [term for term in terms if _LEARNED_BASIS.search(term) and "knots=" not in term]
    if moving := [term for term in learned if any(name.search(term) for name in names)]:
        warn(
            f"The terms {some(moving, 2)} do not mean the same in every table, as the formula "
            "learns their basis anew on each. Give the spline its knots=, lower_bound= and "
            "upper_bound=.",
            SkmiWarning,
        )
