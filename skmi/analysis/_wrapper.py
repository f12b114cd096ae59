"""What ``BackwardSelection`` and ``Stacked`` share: they predict as the model inside them does."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, ClassVar

from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skmi._stored import StoredEstimator


def _inner_has(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(self._inner, method)


class Wrapper(StoredEstimator):
    """The model is the parameter named ``_holds``; fitted, it is that name with an underscore."""

    _holds: ClassVar[str]

    @property
    def _inner(self) -> Any:
        return getattr(self, f"{self._holds}_", getattr(self, self._holds))

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self._inner

    @property
    def classes_(self) -> Any:
        return self._inner.classes_

    @property
    def unique_times_(self) -> Any:
        return self._inner.unique_times_

    @property
    def _predict_risk_score(self) -> bool:
        # scikit-survival's scorers ask this of a model, as some predict times instead.
        return getattr(self._inner, "_predict_risk_score", True)

    @available_if(_inner_has("predict"))
    def predict(self, X: Any, **options: Any) -> Any:
        """Call the fitted model's ``predict``."""
        return self._fitted.predict(X, **options)

    @available_if(_inner_has("predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        """Call the fitted model's ``predict_proba``."""
        return self._fitted.predict_proba(X)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Any) -> Any:
        """Call the fitted model's ``decision_function``."""
        return self._fitted.decision_function(X)

    @available_if(_inner_has("predict_survival_function"))
    def predict_survival_function(self, X: Any, *args: Any, **options: Any) -> Any:
        """Call the fitted model's ``predict_survival_function``."""
        return self._fitted.predict_survival_function(X, *args, **options)

    @available_if(_inner_has("predict_cumulative_hazard_function"))
    def predict_cumulative_hazard_function(self, X: Any, *args: Any, **options: Any) -> Any:
        """Call the fitted model's ``predict_cumulative_hazard_function``."""
        return self._fitted.predict_cumulative_hazard_function(X, *args, **options)

    @available_if(_inner_has("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Call the fitted model's ``score``."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self._fitted.score(X, y, **weights)

    def __sklearn_is_fitted__(self) -> bool:
        return f"{self._holds}_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        model = getattr(self, self._holds)
        if isinstance(model, type) or not hasattr(model, "__sklearn_tags__"):
            return super().__sklearn_tags__()
        return deepcopy(get_tags(model))
