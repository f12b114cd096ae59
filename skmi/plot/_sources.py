"""Find what a plot needs in what the user passed."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmi.analysis._base import Analysis
from skmi.multiple._draws import Draws
from skmi.multiple._multiple_imputer import MultipleImputer
from skmi.pooling._result import PooledResult
from skmi.tables._completed import Completed


def fitted_step(source: Any, attribute: str, expected: str) -> Any:
    if isinstance(source, MultipleImputer):
        check_is_fitted(source)
        source = source.imputer_
    steps = source.named_steps.values() if isinstance(source, Pipeline) else [source]
    for step in steps:
        if hasattr(step, attribute):
            return step
    raise TypeError(f"This plot needs a fitted {expected}; got {source!r}.")


def completed(source: Any) -> Completed:
    if isinstance(source, MultipleImputer):
        check_is_fitted(source)
        source = source.draws_
    if not isinstance(source, Draws):
        raise TypeError(f"Pass a fitted MultipleImputer or Draws; got a {type(source).__name__}.")
    return source._tables


def result_of(source: Any) -> PooledResult:
    if isinstance(source, MultipleImputer):
        return source.pool()
    if isinstance(source, Analysis):
        return source._result()
    if not isinstance(source, PooledResult):
        raise TypeError(
            "Pass a PooledResult, a fitted analysis, or a fitted MultipleImputer with an "
            f"estimator; got a {type(source).__name__}."
        )
    return source


def context_of(source: Any) -> dict[str, Any]:
    """Return the facts that came with a result, such as its counts; there may be none."""
    name = "_context" if isinstance(source, PooledResult) else "_fit_context"
    return getattr(source, name, None) or {}
