"""Steps for rows that come in clusters, such as patients in hospitals.

Each regression gets a random intercept, and the clusters' means of its predictors. Together they
make one number per cluster, which joins the design as a further term. So every model draws, and
meets its constraints, as it does without clusters. The last entry is for a cluster never seen.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from skmi._random import Noise, Streams
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._chain import Chain, Step
from skmi.imputers._chained._matching import ClassifierModel
from skmi.imputers._chained._regressions import (
    ColumnRegression,
    Fit,
    LeastSquares,
    Logit,
    Observations,
    OrdinalModel,
    prior_precision,
)
from skmi.models._linalg import predict, standardized
from skmi.models._random_intercept import InterceptDraw, Runs, logistic_draws, normal_draws

# Gibbs sweeps for a first fit, and for one that goes on from the last cycle's.
_FIRST_SWEEPS, _LATER_SWEEPS = 10, 2
# Estimates are posterior means over this many more, with a fixed seed.
_AVERAGED_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class Clusters:
    """A table's rows, sorted by cluster."""

    codes: Ints

    @cached_property
    def order(self) -> Ints:
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def runs(self) -> Runs:
        return Runs.of(self.codes)

    def means(self, chain: Chain, terms: Ints, streams: Streams | None) -> Floats:
        """Return ``(m, terms, clusters + 1)``. One without rows is like any other, or average."""
        found = self.runs.means(chain.terms(terms, self.order))
        other = found.mean(axis=2)
        if streams is not None:
            picks = (streams.uniform(1)[:, 0] * found.shape[2]).astype(np.intp)
            other = found[np.arange(len(found)), :, picks]
        means = other[..., None].repeat(self.runs.clusters[-1] + 2, axis=2)
        means[..., self.runs.clusters] = found
        return means


@dataclass(frozen=True, eq=False)
class TwoLevel:
    """How a step is fitted. It takes the means of the ``averaged`` rows of the design.

    ``constant`` marks those of its predictors that do not vary within a cluster.
    """

    clusters: Clusters
    averaged: Ints
    constant: Bools

    def fit(self, step: Step, chain: Chain, streams: Streams | None) -> list[Fit]:
        regressions = step.model.regressions
        rows = step.fit_rows[np.argsort(self.clusters.codes[step.fit_rows], kind="stable")]
        target, codes = chain.table.values[step.target, rows], self.clusters.codes[rows]
        sample = Observations(chain.terms(step.predictors, rows), target[None], clusters=codes)
        means = self.clusters.means(chain, self.averaged, streams)
        draws, sites = [], []
        for i, response in enumerate(r for own in regressions for r in _responses(own, target)):
            draw, own = self._draw(sample, *response, means, streams, chain.memory.get((step, i)))
            if streams is not None:
                chain.memory[step, i] = draw
            draws.append(draw)
            sites.append(own)
        effects = np.stack(sites, axis=1)
        if isinstance(regressions[0], LeastSquares | Logit | OrdinalModel):
            one_hot = np.eye(len(draws))[:, None].repeat(len(effects), axis=1)
            fits = list(map(_as_fit, regressions, draws, one_hot, [step] * len(draws)))
        else:  # Matching and learners take the clusters' effects as predictors.
            design = np.concatenate([sample.design, effects[..., codes]], axis=1)
            fits = [regressions[0].fit(replace(sample, design=design), streams, None)]
        return [replace(fits[0], sites=effects), *fits[1:]]

    def _draw(
        self,
        sample: Observations,
        used: Bools,
        response: Any,
        means: Floats,
        streams: Streams | None,
        start: InterceptDraw | None,
    ) -> tuple[InterceptDraw, Floats]:
        """Return one regression's parameters, and the effect of each cluster."""
        design = sample.design if used.all() else sample.design.compress(used, axis=2)
        (m, p, _), runs = design.shape, Runs.of(sample.clusters[used])
        source = streams or Streams(0, range(m))
        prior = prior_precision(p + means.shape[1])
        given = design, means[..., runs.clusters], response[used], runs, prior, source, start
        is_number = response.dtype.kind == "f"
        sweeps = normal_draws(*given) if is_number else logistic_draws(*given, self.constant)
        draw = next(islice(sweeps, (_LATER_SWEEPS if start else _FIRST_SWEEPS) - 1, None))
        effects = np.zeros((m, means.shape[2]))
        if streams is None:
            more = list(islice(sweeps, _AVERAGED_SWEEPS))
            parts = ([getattr(one, field.name) for one in more] for field in fields(draw))
            draw = InterceptDraw(*(np.mean(part, axis=0) for part in parts))
        else:
            effects = draw.tau[:, None] * streams.normal(means.shape[2])
        effects[:, runs.clusters] = draw.effects
        return draw, effects + predict(means, draw.coef[:, p:])


def _responses(regression: ColumnRegression, target: Floats) -> list[tuple[Bools, Any]]:
    """Return the rows of each two-level model that a regression needs, and their responses.

    Whole numbers are levels, for a logistic model; floats are for a normal one.
    """
    every = np.ones(len(target), dtype=bool)
    if isinstance(regression, LeastSquares):
        return [(target != regression.spike, regression.scale.apply(target))]
    if isinstance(regression, Logit):
        return [(target >= regression.floor, 1 * (target == regression.level))]
    if isinstance(regression, OrdinalModel):
        return [(every, np.searchsorted(regression.support, target))]
    if isinstance(regression, ClassifierModel):
        return [(every, standardized(1.0 * (target == v))) for v in regression.support[1:]]
    matching: Any = getattr(regression, "error", regression)
    return [(every, matching.scale.apply(target))]


def _as_fit(regression: ColumnRegression, draw: InterceptDraw, one_hot: Floats, step: Step) -> Fit:
    """Give a regression's own row of cluster effects a coefficient of 1, and the others 0."""
    coef = np.c_[draw.coef[:, : len(step.predictors)], one_hot]
    if isinstance(regression, OrdinalModel):
        return Fit(np.c_[coef[:, 1:], draw.cuts - coef[:, :1]])
    return Fit(coef, draw.sigma if isinstance(regression, LeastSquares) else None)


@dataclass(frozen=True, eq=False)
class OncePerCluster:
    """Fits a column that is constant within clusters, to one row each and the clusters' means."""

    clusters: Clusters

    def fit(self, step: Step, chain: Chain, streams: Streams | None) -> list[Fit]:
        """The fit holds each cluster's value: its own if it has one, else drawn or expected."""
        table, means = chain.table, self.clusters.means(chain, step.predictors, streams)
        having, values = (
            self.clusters.codes[step.fit_rows],
            table.values[step.target, step.fit_rows],
        )
        fits = [
            own.fit(Observations(means[:, own.terms][..., having], values[None]), streams, None)
            for own in step.model.regressions
        ]
        if streams is None:
            found = step.model.expect(fits, means)
        else:
            found = step.model.draw(fits, means, streams)
        support = table.variables[step.target].support
        found[..., having] = values if found.ndim == 2 else values == support[:, None]
        return [Fit(None, sites=found)]


@dataclass(frozen=True, eq=False)
class ClusterStep(Step):
    """The step of such a column: each row takes its cluster's value."""

    def draw(self, chain: Chain, fits: list[Fit], rows: Ints, noise: Noise) -> Floats:
        return chain.by_row(fits[0].sites, rows)

    def expect_each(self, chain: Chain, fits: list[Fit], rows: Ints) -> Floats:
        return chain.by_row(fits[0].sites, rows)
