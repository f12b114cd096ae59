"""Look inside a ``Pipeline``, however deeply it is nested."""

from typing import Any

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

Steps = list[tuple[str, Any]]


def flatten(imputer: Any, prefix: str = "") -> Steps:
    if isinstance(imputer, Pipeline):
        active = [(name, step) for name, step in imputer.steps if step not in (None, "passthrough")]
        return [pair for name, step in active for pair in flatten(step, f"{prefix}{name}__")]
    if isinstance(imputer, type) or not hasattr(imputer, "transform"):
        raise TypeError(
            "imputer must be a transformer instance, such as NelsonAalenCovariateImputer(), or a "
            f"Pipeline of them; got {imputer!r}."
        )
    return [(prefix, imputer)]


def final_step(estimator: Any) -> Any:
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def through_pipeline(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return a fitted model's last step, and ``X`` as that step sees it."""
    if not isinstance(estimator, Pipeline):
        return estimator, X
    return through_pipeline(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)


def final_weights(estimator: Any, params: dict[str, Any]) -> Any:
    """Pick out of ``fit``'s parameters the weights that reach the last step, if any do."""
    if not isinstance(estimator, Pipeline):
        return params.get("sample_weight")
    if get_config()["enable_metadata_routing"]:
        requested = get_routing_for_object(final_step(estimator)).consumes("fit", list(params))
        return next((params[name] for name in requested), None)
    prefix = f"{estimator.steps[-1][0]}__"
    own = {name.removeprefix(prefix): v for name, v in params.items() if name.startswith(prefix)}
    return final_weights(estimator[-1], own)
