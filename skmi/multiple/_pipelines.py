"""Look inside a ``Pipeline``, a search or another wrapper, however deeply they are nested."""

from collections.abc import Iterator
from typing import Any

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing

from skmi.analysis._wrapper import Wrapper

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


def with_step_names(imputer: Any, metadata: dict[str, Any]) -> dict[str, Any]:
    """Rename routed metadata as ``step__name``, for each step of a Pipeline that requested it."""
    if not isinstance(imputer, Pipeline) or not metadata:
        return metadata
    routed, named = process_routing(imputer, "fit", **metadata), dict[str, Any]()
    for name, step in imputer.steps:
        methods = routed.get(name, {})
        own = with_step_names(step, {**methods.get("fit", {}), **methods.get("fit_transform", {})})
        named |= {f"{name}__{key}": value for key, value in own.items()}
    return named


def final_step(estimator: Any) -> Any:
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def through_pipeline(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return a fitted model's last step, and ``X`` as that step sees it."""
    if not isinstance(estimator, Pipeline):
        return estimator, X
    return through_pipeline(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)


def wrapped(model: Any) -> Any:
    """Return the model to which this one leaves its predictions, or None."""
    if isinstance(model, Pipeline):
        return model[-1]
    if isinstance(model, Wrapper):
        return model._inner
    is_search = hasattr(model, "cv") and hasattr(model, "refit") and hasattr(model, "estimator")
    if is_search or type(model).__module__ in ("sksurv.metrics", "sklearn.frozen._frozen"):
        own = vars(model)
        return own.get("best_estimator_", own.get("estimator_", model.estimator))
    return None


def through_wrappers(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the model inside all pipelines, searches and wrappers, and ``X`` as it sees it."""
    model, X = through_pipeline(model, X)
    return (model, X) if (inner := wrapped(model)) is None else through_wrappers(inner, X)


def layers(model: Any) -> Iterator[Any]:
    """Yield a model and each one inside it, going on through a ``MultipleImputer``'s first."""
    while model is not None:
        yield model
        if hasattr(type(model), "_complete_new") and hasattr(model, "estimator"):
            model = next(iter(getattr(model, "estimators_", ())), model.estimator)
        else:
            model = wrapped(model)


def last_model(model: Any) -> Any:
    *_, last = layers(model)
    return last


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
