"""Apply m built-in regressions to m completions of new rows, without building m frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._parallel import chunks
from skmi._typing import Floats
from skmi.analysis._cox import Cox
from skmi.analysis._fine_gray import FineGray
from skmi.analysis._regression import Linear, Logistic, Poisson, Regression
from skmi.analysis._selection import BackwardSelection
from skmi.models._glm import mean_of
from skmi.models._linalg import predict
from skmi.tables._completed import Completed

BUILT_IN = (Cox, FineGray, Linear, Logistic, Poisson)


def selected_models(estimators: Sequence[Any]) -> list[Any]:
    """Put each selection's final regression in its place."""
    return [e.analysis_ if type(e) is BackwardSelection else e for e in estimators]


@dataclass(frozen=True)
class Batch:
    """Models that share a design, and the new rows' completion for each."""

    models: Sequence[Any]
    tables: Completed

    @classmethod
    def of(cls, estimators: Sequence[Any], tables: Completed) -> "Batch | None":
        """Return None for other models, which must each be given a frame."""
        models = selected_models(estimators)
        first = models[0]
        if type(first) not in BUILT_IN or any(model.terms_ != first.terms_ for model in models):
            return None
        if first._header.by_position and first._header.names != tuple(tables.frame.columns):
            return None
        return cls(models, tables)

    def each(self, method: str) -> Iterator[Floats]:
        """Yield what each model's ``predict``, ``decision_function`` or ``predict_proba`` gives."""
        first = self.models[0]
        for part, terms, offset in self._encoded():
            eta: Any = predict(terms, np.array([self.models[k].coef_ for k in part])) + offset
            if isinstance(first, Logistic):
                eta *= -1 if first.classes_[0] == first.event_class_ else 1
                if method == "predict_proba":
                    eta = mean_of(first._family, eta[..., None] * [-1, 1])
            elif isinstance(first, Regression):
                eta = mean_of(first._family, eta)
            yield from eta

    def risks_on_link(self, horizon: Any) -> Iterator[tuple[Floats, Floats]]:
        """Yield what each model's ``_risk_on_link`` gives."""
        for part, terms, offset in self._encoded():
            for i, k in enumerate(part):
                model, own = self.models[k], terms[i % len(terms)]
                if isinstance(model, Logistic):
                    variance = (model.covariance_ @ own * own).sum(axis=0)
                    yield model.coef_ @ own + offset[i % len(offset)], variance
                else:
                    strata = model._strata.codes_in(self.tables, k)
                    baseline = model._baseline_at(horizon, strata)
                    yield baseline.on_link(model.coef_, model.covariance_, own, strata)

    def _encoded(self) -> Iterator[tuple[range, Floats, Floats]]:
        """Yield a few imputations at a time, with their terms and offsets."""
        first = self.models[0]
        for part in chunks(len(self.models), len(first.terms_) * len(self.tables.frame)):
            tables = self.tables.select(part)
            terms = first._design.encode_tables(tables)[:, first._kept]
            if isinstance(first, Regression):
                offset = first._offset_design.encode_tables(tables).sum(axis=1)
                yield part, first._with_intercept(terms), offset
            else:
                yield part, terms, np.zeros((1, 1))
