"""Cross-validation on rows that repeat patients, as in a bootstrap sample or stacked tables."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from skmi._typing import Ints


class PatientFolds:
    """Split the distinct patients as ``cv`` would, and let every copy follow its patient.

    ``patients`` gives each row's position in the table for which ``cv`` was written. If there are
    several times as many rows as that, they are tables one below another.
    """

    def __init__(self, cv: Any, patients: Ints, classifier: bool) -> None:
        self.cv = cv
        self.patients = patients
        self.classifier = classifier

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        tables, rest = divmod(np.shape(X)[0], len(self.patients))
        if rest:
            raise ValueError(
                f"A search got {np.shape(X)[0]} rows where {len(self.patients)} were expected, so "
                "a patient's copies cannot be kept together. Do not add or drop rows before it."
            )
        patients = np.tile(self.patients, tables)
        for train, test in self._of_patients(X, y, groups):
            yield np.flatnonzero(np.isin(patients, train)), np.flatnonzero(np.isin(patients, test))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return len(self._of_patients(X, y, groups))

    def _of_patients(self, X: Any, y: Any, groups: Any) -> list[tuple[Ints, Ints]]:
        distinct, first = np.unique(self.patients, return_index=True)
        y, groups = (None if a is None else _safe_indexing(a, first) for a in (y, groups))
        cv = check_cv(self.cv, y, classifier=self.classifier)
        listed = np.iterable(self.cv) and not hasattr(self.cv, "split")
        if listed or isinstance(cv, PredefinedSplit):  # These name the patients themselves.
            return list(cv.split())
        splits = cv.split(np.empty((len(first), 1)), y, groups)
        return [(distinct[train], distinct[test]) for train, test in splits]

    def get_metadata_routing(self) -> Any:
        return (
            get_routing_for_object(self.cv) if hasattr(self.cv, "split") else MetadataRequest(self)
        )

    def __repr__(self) -> str:
        return f"PatientFolds({self.cv!r})"


def with_patient_folds(estimator: Any, patients: Ints, seed: int | None, owner: str) -> Any:
    """Clone, and keep a patient's copies together in every ``cv`` within. ``seed`` any shuffle."""
    model = clone(estimator)
    params = model.get_params()
    paths = [
        name.removesuffix("cv")
        for name, cv in params.items()
        if name.split("__")[-1] == "cv" and not isinstance(cv, str)
    ]
    searches = {path: params[path.removesuffix("__")] if path else model for path in paths}
    for path, search in searches.items():
        if inner := [
            s for other, s in searches.items() if other != path and other.startswith(path)
        ]:
            raise ValueError(
                f"{owner} cannot keep the copies of a patient together in the folds of "
                f"{type(inner[0]).__name__}, which is inside those of {type(search).__name__}. "
                "Tune everything in one search."
            )
        cv = deepcopy(search.cv)
        if getattr(cv, "random_state", 0) is None and getattr(cv, "shuffle", True):
            cv.random_state = None if seed is None else seed % 2**31
        search.set_params(cv=PatientFolds(cv, patients, is_classifier(search)))
    return model


def restore_folds(fitted: Any, estimator: Any) -> None:
    """Give a fitted model the ``cv`` that it was given, so that it pickles as plain objects."""
    wrapped = [name for name, cv in fitted.get_params().items() if isinstance(cv, PatientFolds)]
    given = estimator.get_params()
    fitted.set_params(**{name: given[name] for name in wrapped})
