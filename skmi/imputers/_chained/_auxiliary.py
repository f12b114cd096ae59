"""How columns outside the analysis inform a compatible draw, without changing the analysis.

For a covariate x, the analysis's other covariates z, its outcome y and auxiliary columns v,

    p(x | z, y, v) = p(x | z, y) * p(x | z, y, v) / p(x | z, y).

The first factor is drawn from exactly, as p(x | z) p(y | x, z). The ratio is what v adds, and is
taken from two ordinary regressions of x. It is one where v says nothing new. Were v simply put in
the covariate model, a v that reflects y would make the outcome count twice.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._random import Streams
from skmi._typing import Floats
from skmi.imputers._chained._chain import Chain, Step
from skmi.imputers._chained._regressions import Fit, Observations, TwoPartModel, effective


def covariate_model(step: Step, given: Collection[int], outcome: Collection[int]) -> Step:
    """Sort a step's predictors into the ``given`` terms, the ``outcome``'s and auxiliary ones."""
    group = np.where(np.isin(step.predictors, [0, *given]), 0, 2)
    group[np.isin(step.predictors, list(outcome)) & (group > 0)] = 1
    order, ends = np.argsort(group, kind="stable"), np.bincount(group, minlength=3).cumsum()
    has_auxiliary, model = ends[2] > ends[1], step.model
    order = order if has_auxiliary else order[: ends[0]]
    if isinstance(model, TwoPartModel):
        model = replace(model, amount_terms=np.flatnonzero(np.isin(order, model.amount_terms)))
    fitter = WithAuxiliary(ends[0], ends[1]) if has_auxiliary else None
    return replace(step, predictors=step.predictors[order], model=model, fitter=fitter)


@dataclass(frozen=True)
class WithAuxiliary:
    """Fits three nested regressions, and gives their product and ratio as one fit."""

    n_given: int
    n_with_outcome: int

    def fit(self, step: Step, chain: Chain, streams: Streams) -> list[Fit]:
        design = chain.terms(step.predictors, step.fit_rows)
        target, weights = chain.current(step.target, step.fit_rows), chain.table.weights
        weights = None if weights is None else effective(weights[None, step.fit_rows])
        fits = []
        for own in step.model.regressions:
            used, common = np.arange(len(step.predictors))[own.terms], _CommonNumbers(streams)
            sizes = len(used), *np.searchsorted(used, [self.n_with_outcome, self.n_given])
            nested = []
            for i, (size, source) in enumerate(zip(sizes, (common, common, streams))):
                sample = Observations(design[:, used[:size]], target, weights)
                nested.append(own.fit(sample, source, chain.memory.get((own, i))))
                chain.memory[own, i] = nested[-1].mode
            fits.append(_combined(nested, sizes))
        return fits


def _combined(fits: list[Fit], sizes: Any) -> Fit:
    """Multiply the first and the last density, and divide by the second."""
    m = len(fits[0].coef)
    # A multinomial model has a run of coefficients for each level.
    full, reduced, base = (
        np.pad(fit.coef.reshape(m, -1, size), ((0, 0), (0, 0), (0, sizes[0] - size))).reshape(m, -1)
        for fit, size in zip(fits, sizes)
    )
    if fits[0].sigma is None:
        return Fit(base + full - reduced)
    a, b, c = (np.maximum(fit.sigma, 1e-6)[:, None] ** -2 for fit in fits)
    a = np.maximum(a, b)
    return Fit((a * full - b * reduced + c * base) / (a - b + c), (a - b + c)[:, 0] ** -0.5)


class _CommonNumbers(Streams):
    """Gives a second, smaller regression the first one's random numbers, so their errors cancel."""

    def __init__(self, streams: Streams) -> None:
        super().__init__(0, streams.imputations)
        self._streams = streams
        self._drawn: dict[str, Floats] = {}

    def _once(self, name: str, draw: Any) -> Floats:
        if name not in self._drawn:
            self._drawn[name] = draw()
        return self._drawn[name]

    def uniform(self, *shape: int) -> Floats:
        return self._once("uniform", lambda: self._streams.uniform(*shape))

    def normal(self, *shape: int) -> Floats:
        return self._once("normal", lambda: self._streams.normal(*shape))[:, : shape[0]]

    def chisquare(self, df: Any) -> Floats:
        return self._once("chisquare", lambda: self._streams.chisquare(df) / df) * df
