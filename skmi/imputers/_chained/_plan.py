"""The plan of a cycle: which cells are drawn, by which model, on which predictors."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier, is_regressor

from skmi._stored import stored
from skmi._typing import Floats, Ints
from skmi.imputers._chained._blocks import Block, partition, share_rounds
from skmi.imputers._chained._chain import Action, Round, Step
from skmi.imputers._chained._clusters import Clusters, ClusterStep, OncePerCluster, TwoLevel
from skmi.imputers._chained._constraints import ConstrainedStep, Constraint, Repair
from skmi.imputers._chained._large import ROWS_PER_TERM, ReusedCurvature
from skmi.imputers._chained._matching import ClassifierModel, MatchingModel, RegressorModel
from skmi.imputers._chained._predictors import Response, Selector, later_twins, room
from skmi.imputers._chained._regressions import (
    Conditional,
    ConstantModel,
    LogisticModel,
    MultinomialModel,
    NormalModel,
    OrdinalModel,
    RoundedModel,
    TwoPartModel,
)
from skmi.imputers._chained._variables import Codebook, Table, Variable
from skmi.models._scale import Scale
from skmi.tables._frames import some
from skmi.tables._kinds import DISCRETE, find_spike

_ORDERED = ("continuous", "semicontinuous", "ordinal")
_NO_YES = np.array([0.0, 1.0])
# Scattered gaps make scores of tiny blocks. A model hardly changes when this share of a column
# is one cycle old, so such blocks are fitted together.
_NEGLIGIBLE_SHARE = 0.02
# Unclipped, a log-normal draw may be this many times beyond the observed distances from the
# spike. It is the predictor of other log-normal draws, so with no limit a chain can overflow.
_LOG_NORMAL_REACH = 100.0
_N_QUANTILES = 20
# A multinomial model with more coefficients is too slow, so its levels are fitted one by one.
_MOST_AT_ONCE = 300


@stored("spike")
@dataclass(frozen=True)
class Spike:
    """A semicontinuous column's frequent extreme, and quantiles of its other values in all arms."""

    value: float
    others: Floats

    @classmethod
    def learn(cls, observed: Floats) -> "Spike":
        value = find_spike(observed)
        others = np.sort(observed[observed != value])
        places = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES * len(others)
        return cls(value, others[places.astype(np.intp)] if len(others) else others)

    def scale(self, off_spike: Floats) -> Scale:
        sign = 1 if off_spike[0] > self.value else -1
        floor = np.abs(off_spike - self.value).min() / _LOG_NORMAL_REACH
        return Scale(sign=sign, shift=sign * self.value, floor=floor).fitted_to(off_spike)


@stored("settings")
@dataclass(frozen=True)
class Settings:
    """An imputer's choices, by variable where they differ. Most mean what its parameters do."""

    # The variables and spikes over all arms, for a column that is constant in one.
    overall: Sequence[Variable]
    spikes: Mapping[int, Spike]
    max_iter: int
    clip: bool
    models: Mapping[int, Any] = field(default_factory=dict)
    n_donors: int = 5
    predictors: Mapping[int, Sequence[int]] = field(default_factory=dict)
    always: Sequence[int] = ()
    max_predictors: int | None = None
    constraints: Mapping[int, Constraint] = field(default_factory=dict)
    # Whether predictors are ranked by AIC, and whether a crowded model keeps only a few.
    selecting: bool = False
    thinning: bool = True
    # mice's choices for levels: pseudo-rows in place of a prior, and a multinomial model.
    pseudo_rows: bool = False
    # The choices of Li, Baccini and others: monotone blocks, ordinal columns as rounded normal
    # ones, and logistic models with pseudo-observations and importance resampling.
    monotone: bool = False
    rounding: bool = False
    augment: bool = False
    n_candidates: int | None = None
    # An analysis's outcome that is among the variables. In new rows it predicts none of them.
    withheld: Sequence[int] = ()


class Plan:
    """The steps for one table. ``dropped`` collects the terms that could not be fitted."""

    def __init__(self, table: Table, settings: Settings) -> None:
        self.table = table
        self.settings = settings
        self.dropped: dict[int, list[str]] = {}
        self._selector = Selector(table, settings.always)
        self._crowded: set[int] = set()
        self._ranked: dict[int, list[int]] = {}
        self._models: dict[tuple[int, ...], tuple[Ints, Conditional]] = {}

    @cached_property
    def blocks(self) -> list[Block]:
        gaps = self.table.gaps.copy()
        gaps[[passive.target for passive in self.table.passive]] = False
        return partition(gaps, self.settings.monotone)

    @cached_property
    def steps(self) -> list[list[Step]]:
        """Each block's steps. None has a predictor that its block has yet to fill."""
        found: list[list[Step]] = []
        for block in self.blocks:
            later = set(block)
            found.append([])
            for j, rows in block.items():
                later.remove(j)
                found[-1].append(self.step(j, rows, later))
        return found

    @property
    def n_cycles(self) -> int:
        """A single block depends on no other draws, so one pass is exact."""
        return self.settings.max_iter if len(self.blocks) > 1 else 1

    def cycle(self) -> list[Action]:
        negligible = _NEGLIGIBLE_SHARE * self.table.values.shape[1] * self.settings.monotone
        return [Round(steps, self.table) for steps in share_rounds(self.steps, negligible)]

    def repairs(self, n_cycles: int, strict: bool) -> list[Action]:
        """Return what must follow the last cycle, if there are constraints."""
        steps = [s for steps in self.steps for s in steps if isinstance(s, ConstrainedStep)]
        return [Repair(steps, n_cycles - 1, strict)] if steps else []

    def step(self, j: int, rows: Ints, later: Collection[int] = ()) -> Step:
        """Model j without the ``later`` variables, on all its cells but the ``rows`` to fill."""
        outside = self.table.defined(j)
        outside[rows] = False
        # Half the memory, which counts when a long table has many blocks.
        fit_rows = np.flatnonzero(outside).astype(np.int32)
        chosen = self._choose(j, later) if self.table.variables[j].width else []
        if (key := (j, *chosen)) not in self._models:
            terms = self._terms(j, chosen)
            self._models[key] = terms, self._model(j, terms)
        terms, model = self._models[key]
        if j in self.table.cluster_level:
            units = np.flatnonzero(self.table.units(j))
            return ClusterStep(j, rows, units, terms, model, OncePerCluster(self._clusters))
        fitter = self._two_level(j, terms) if self._is_two_level(j) and model.regressions else None
        fitter = fitter or self._reused_curvature(j, terms, model)
        if constraint := self.settings.constraints.get(j):
            return ConstrainedStep(j, rows, fit_rows, terms, model, fitter, constraint=constraint)
        return Step(j, rows, fit_rows, terms, model, fitter)

    def _reused_curvature(self, j: int, terms: Ints, model: Conditional) -> Any:
        table = self.table
        binary = isinstance(model, LogisticModel) and len(model.support) == 2
        if not (table.reusing and binary and table.weights is None):
            return None
        n_rarer = int(table.variables[j].shares.min() * table.observed(j).sum())
        large = n_rarer >= ROWS_PER_TERM * len(terms) and 2 * len(terms) >= len(table.terms)
        return ReusedCurvature(n_rarer, len(terms)) if large else None

    @cached_property
    def _clusters(self) -> Clusters:
        return Clusters(self.table.clusters)

    def _two_level(self, j: int, terms: Ints) -> TwoLevel:
        """Take the means of as many terms as the clusters that observe j can bear."""
        table = self.table
        constant = np.isin(terms, [0, *table.terms_of(table.cluster_level)])
        n_clusters = len(np.unique(self._clusters.codes[table.observed(j)]))
        size = max(0, room(n_clusters, 0, selecting=True, thinning=False) - constant[1:].sum())
        offered = terms[~constant]
        if len(offered) > size:
            offered = np.array(self._selector.by_correlation(j, offered.tolist()), dtype=np.intp)
            self.dropped.setdefault(j, []).extend(
                f"<cluster mean of {table.terms[row]}>" for row in offered[size:]
            )
        return TwoLevel(self._clusters, offered[:size], constant)

    def predictor_names(self, step: Step) -> list[Hashable]:
        return list(dict.fromkeys(self._owners[row] for row in step.predictors[1:].tolist()))

    @cached_property
    def _owners(self) -> list[Hashable]:
        """Name each row of the design by its column, or by itself if it is made of several."""
        own = [v.name for v in self.table.variables for _ in range(v.width)]
        return [None, *own, *self.table.terms[1 + len(own) :]]

    def _choose(self, j: int, later: Collection[int]) -> list[int]:
        """Return the variables that j's model is offered."""
        table, settings = self.table, self.settings
        # A passive column would hand its parts their last draws back, and the chain would stick.
        barred = table.with_dependents([j, *later, *settings.withheld])
        if not settings.selecting:
            offered = {*settings.always, *settings.predictors.get(j, table.covariates)}
            return sorted(offered - barred - {table.subsets.get(j)})
        always = [k for k in settings.always if k not in barred]
        if j in settings.predictors:
            return always + [k for k in settings.predictors[j] if k not in {*barred, *always}]
        if j not in self._ranked:
            self._ranked[j] = self._selector.by_aic(j, self._responses(j))
        best = (k for k in self._ranked[j] if k not in barred)
        return [*always, *islice(best, settings.max_predictors)]

    def _terms(self, j: int, chosen: list[int]) -> Ints:
        """Return the rows of the design that j's observed values can bear."""
        table, settings, selector = self.table, self.settings, self._selector
        if not table.variables[j].width:
            return np.zeros(1, dtype=np.intp)
        # Twins that share a block are drawn one after the other already.
        twins = [] if settings.monotone else later_twins(table, j, chosen)
        kept = [k for k in chosen if k not in twins]
        offered, terms = selector.terms_for(chosen), selector.terms_for(kept)
        observed = table.units(j)
        n = int(observed.sum())
        if settings.selecting:
            terms = terms[selector.fittable(terms, observed, settings.thinning)]
        elif len(terms) > (size := 1 + room(n, len(terms) - 1, False, settings.thinning)):
            first = selector.terms_for([k for k in kept if k in settings.always]).tolist()
            rest = selector.by_correlation(
                j, [term for term in terms.tolist() if term not in first]
            )
            terms = np.array([*first, *rest][:size])
            self._crowded.add(j)
        if len(terms) < len(offered):
            names = [table.terms[row] for row in offered if row not in terms]
            self.dropped.setdefault(j, []).extend(names)
        return self._with_products(j, terms, n) if table.further and table.outcome else terms

    def _with_products(self, j: int, terms: Ints, n_rows: int) -> Ints:
        """Add the products of the outcome with the predictors, if there is room for them all."""
        table, used = self.table, set(terms.tolist())
        effects = range(len(table.variables), len(table.sources))
        inside = [e for e in effects if used.issuperset(table.terms_of(table.sources[e]))]
        inside = [e for e in inside if table.sources[e][0] in table.outcome]
        products = table.terms_of(inside)
        wanted = len(terms) - 1 + len(products)
        if j not in self._crowded and wanted <= room(n_rows, wanted, True, thinning=True):
            return np.array([*terms, *products])
        self.dropped.setdefault(j, []).extend(["<interactions>"] if products else [])
        return terms

    def _model(self, j: int, terms: Ints) -> Conditional:
        variable, settings = self.table.variables[j], self.settings
        choice, support = settings.models.get(j), variable.support
        normal = NormalModel(variable.scale, (support[0], support[-1]) if settings.clip else None)
        if not variable.width:
            return self._constant(j)
        if choice is not None and choice != "normal":
            discrete = variable.kind in DISCRETE
            matching = MatchingModel(variable.scale, support, discrete, settings.n_donors)
            if choice == "pmm":
                return matching
            if is_classifier(choice):
                return ClassifierModel(choice, support)
            return RegressorModel(choice, normal if variable.kind == "continuous" else matching)
        if variable.kind == "semicontinuous" and choice is None:
            return self._two_part(j, terms)
        if variable.kind not in DISCRETE:
            return normal
        if choice == "normal" or (variable.kind == "ordinal" and settings.rounding):
            return RoundedModel(support, NormalModel(variable.scale))
        if variable.kind == "ordinal" and len(support) > 2:
            return OrdinalModel(support, settings.pseudo_rows)
        at_once = len(terms) < (len(support) - 1) * len(terms) <= _MOST_AT_ONCE
        if settings.pseudo_rows and at_once and not self._is_two_level(j):
            return MultinomialModel(support)
        return LogisticModel(support, settings.n_candidates, settings.augment, settings.pseudo_rows)

    def _is_two_level(self, j: int) -> bool:
        return self.table.clusters is not None and j not in self.table.cluster_level

    def _constant(self, j: int) -> Conditional:
        """One value in this arm. Other arms may show that the column can take others."""
        value, overall = self.table.variables[j].support[0], self.settings.overall[j]
        others, spike = overall.support[overall.support != value], self.settings.spikes.get(j)
        if spike is not None and value == spike.value:
            others = spike.others
        elif overall.kind not in ("binary", "categorical"):
            return ConstantModel(value)
        return ConstantModel(value, others, 1 / (2 * self.table.observed(j).sum()))

    def _two_part(self, j: int, terms: Ints) -> Conditional:
        settings, observed = self.settings, self.table.units(j)
        spike = settings.spikes[j]
        off = observed & (self.table.values[j] != spike.value)
        off_spike: Conditional = LogisticModel(_NO_YES, settings.n_candidates, settings.augment)
        if off.sum() == observed.sum():
            off_spike = ConstantModel(1.0, _NO_YES[:1], 1 / (2 * off.sum()))
        amounts = self.table.values[j, off]
        ends = np.array([amounts.min(), amounts.max()])
        if not settings.clip:
            reach = (ends[:, None] - spike.value) * [1 / _LOG_NORMAL_REACH, _LOG_NORMAL_REACH]
            ends = spike.value + reach
        amount = NormalModel(spike.scale(amounts), (ends.min(), ends.max()))
        used = self._selector.fittable(terms, off)
        if self._is_two_level(j):  # Its priors bear any terms, and each part adds one.
            used = np.arange(len(terms) + len(off_spike.regressions) + 1)
        return TwoPartModel(spike.value, off_spike, amount, used)

    def _responses(self, j: int) -> list[Response]:
        """What the regressions of j's model explain, for ranking their predictors."""
        variable, values, rows = (
            self.table.variables[j],
            self.table.values[j],
            self.table.observed(j),
        )
        if variable.kind in ("binary", "categorical"):
            return [
                (1.0 * (values == v), rows & (values >= v), True) for v in variable.support[:-1]
            ]
        if j not in self.settings.spikes or j in self.settings.models:
            return [(variable.scale.apply(values), rows, False)]
        spike = self.settings.spikes[j]
        off = rows & (values != spike.value)
        return [(1.0 * off, rows, True), (spike.scale(values[off]).apply(values), off, False)]


def check_tables(tables: Sequence[Table], book: Codebook, settings: Settings) -> None:
    """Refuse what the arms' weights or clusters leave no sound model for."""
    for table in tables:
        for j in table.drawn if table.weights is not None else ():
            if np.count_nonzero(table.weights[table.observed(j)]) < 2:
                raise ValueError(
                    f"Column {table.variables[j].name!r} is observed in fewer than two rows whose "
                    "sample_weight is positive. Drop the column, or give more rows a weight."
                )
    if book.cluster is None:
        return
    present = [np.unique(table.clusters) for table in tables]
    if min(map(len, present)) < 2:
        raise ValueError(
            f"Column {book.cluster!r} (cluster) has one value{' in an arm' * (len(tables) > 1)}, "
            "and a random intercept needs two or more. Leave cluster out."
        )
    shared = sum(map(len, present)) > len(book.sites)
    for j in book.cluster_level:
        if j in settings.constraints or (shared and any(j in table.missing for table in tables)):
            raise ValueError(
                f"Column {book.variables[j].name!r} is constant within {book.cluster!r}, so it is "
                "filled once per cluster. That cannot be combined with constraints on it, nor with "
                "by where a cluster has several arms. Fill it in first, or leave those out."
            )


def read_models(models: Any, variables: Sequence[Variable]) -> dict[int, Any]:
    """Read the ``models`` parameter. One model for all goes to the kinds that it suits."""
    if models is None:
        return {}
    if not isinstance(models, Mapping):
        kinds: tuple[str, ...] = (
            DISCRETE if _suited_kinds(models, "models") == DISCRETE else _ORDERED
        )
        return {j: _copy(models) for j, v in enumerate(variables) if v.kind in kinds}
    chosen = {}
    for j, variable in enumerate(variables):
        if (choice := models.get(variable.name)) is not None:
            kinds = _suited_kinds(choice, f"models[{variable.name!r}]")
            if variable.kind not in kinds:
                raise ValueError(
                    f"Column {variable.name!r} is {variable.kind}, and its model {choice!r} suits "
                    f"only {some(kinds)}. Choose another model, or set its kind in kinds."
                )
            chosen[j] = _copy(choice)
    return chosen


def _copy(choice: Any) -> Any:
    return choice if isinstance(choice, str) else clone(choice)


def _suited_kinds(choice: Any, parameter: str) -> tuple[str, ...]:
    is_estimator = hasattr(choice, "__sklearn_tags__") and not isinstance(choice, type)
    if is_estimator and is_classifier(choice):
        return DISCRETE
    if (
        is_regressor(choice)
        if is_estimator
        else isinstance(choice, str) and choice in ("pmm", "normal")
    ):
        return (*_ORDERED, "binary")
    raise ValueError(
        f"{parameter} must be 'pmm', 'normal', or an instance of a scikit-learn regressor or "
        f"classifier; got {choice!r}."
    )
