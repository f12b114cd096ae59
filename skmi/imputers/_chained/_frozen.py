"""New rows' models with their fits made and their training rows gone, for export."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._random import Noise, Streams
from skmi._typing import Floats, Ints
from skmi.imputers._chained._chain import Chain, Step
from skmi.imputers._chained._clusters import ClusterStep
from skmi.imputers._chained._constraints import ConstrainedStep, Constraint
from skmi.imputers._chained._matching import Donors, MatchingModel
from skmi.imputers._chained._new_rows import EXPECTED_CHAINS, Filler, Fitted, NewRowModels, NewRows
from skmi.imputers._chained._regressions import Fit, pick_level
from skmi.imputers._chained._variables import Table, Variable
from skmi.models._linalg import predict
from skmi.tables._expressions import check_rule
from skmi.tables._frames import some
from skmi.tables._kinds import DISCRETE

_NODES = np.linspace(0.02, 0.98, 12)
_GROUPS = 12
# Each figure of a summary is a mean over at least this many donors, of at least so many nearby.
_LEAST_GROUP, _LEAST_WINDOW = 3, 36
# A loaded file may ask for this many cycles, and redraws of one cell.
_MOST_CYCLES, _MOST_REDRAWS = 1_000, 100_000


@dataclass(frozen=True)
class QuantileModel:
    """Stands in for mean matching: what the donors near each of a few predictions are like.

    ``table`` has a row for each of the ``nodes``: the shares of the ``levels``, or without any the
    means of equal groups of the donors' sorted values. Between nodes it is interpolated.
    """

    nodes: Floats
    table: Floats
    levels: Floats | None

    def draw(self, fits: Sequence[Fit], design: Floats, noise: Noise) -> Floats:
        scores = predict(design, fits[0].coef)
        found = np.stack([np.interp(scores, self.nodes, own) for own in self.table.T], axis=1)
        if self.levels is not None:
            return pick_level(self.levels, found, noise)
        group = (noise.uniform(scores.shape[1]) * self.table.shape[1]).astype(np.intp)
        return np.take_along_axis(found, group[:, None], axis=1)[:, 0]


def _summarise(donors: Sequence[Donors], variable: Variable) -> QuantileModel:
    nodes = np.array([np.quantile(own.scores, _NODES, method="nearest") for own in donors])
    tables = [[_near(own, node, variable) for node in at] for own, at in zip(donors, nodes)]
    levels = variable.support if variable.kind in DISCRETE else None
    return QuantileModel(nodes.mean(axis=0), np.mean(tables, axis=0), levels)


def _near(donors: Donors, node: float, variable: Variable) -> Floats:
    distance = np.abs(donors.scores - node)
    size = min(len(distance), max(_LEAST_WINDOW, len(distance) // len(_NODES)))
    near = distance <= np.partition(distance, size - 1)[size - 1]
    values, gap = donors.values[near], donors.scores[near] - node
    weights = np.ones(len(values)) if donors.chances is None else donors.chances[near]
    if variable.kind in DISCRETE:
        return (values == variable.support[:, None]) @ weights / weights.sum()
    ends = np.sort(values)[:_LEAST_GROUP].mean(), np.sort(values)[-_LEAST_GROUP:].mean()
    if variable.kind == "continuous" and np.ptp(gap):
        # Donors further off are moved along their trend, to where they would be at the node.
        values = values - np.polyfit(gap, values, 1)[0] * gap
    order = np.argsort(values)
    mass, total = (np.r_[0, own[order].cumsum()] for own in (weights, weights * values))
    at_edges = np.interp(np.linspace(0, mass[-1], _GROUPS + 1), mass, total)
    return (np.diff(at_edges) * _GROUPS / mass[-1]).clip(*ends)


@dataclass(frozen=True)
class FrozenStep:
    """A variable's model and its fits. A column that is constant within clusters has no model."""

    predictors: Ints
    model: Any
    fits: list[Fit]


@dataclass(frozen=True)
class FrozenModels(Filler):
    """One arm's models. Its ``table`` has one made-up row, of typical values."""

    table: Table
    seed: int
    max_iter: int
    constraints: Mapping[int, Constraint]
    steps: Mapping[int, FrozenStep]

    def chunks(self, m: int) -> list[range]:
        return [range(m)]

    def fitted(self, needed: list[int], imputations: range, draw: bool) -> Fitted:
        return {j: (self._step(j), self.steps[j].fits) for j in needed}

    def _step(self, j: int) -> Step:
        none = np.empty(0, dtype=np.intp)
        parts = j, none, none, self.steps[j].predictors, self.steps[j].model
        if j in self.constraints:
            return ConstrainedStep(*parts, constraint=self.constraints[j])
        return (ClusterStep if self.steps[j].model is None else Step)(*parts)


def freeze(rows: NewRows, m: int, draw: bool, clusters: bool) -> tuple[NewRows, list[str]]:
    """Also return a note on each thing that had to be summarised or left out."""
    book, arms = rows.book, list[Any](rows.models)
    _check_rules(rows)
    n = sum(arm.table.values.shape[1] for arm in arms)
    for variable in book.variables:
        if variable.kind in DISCRETE and len(variable.support) > max(n / 3, 10):
            raise ValueError(
                f"Column {variable.name!r} has {len(variable.support)} levels in {n} rows, which "
                "could identify patients. Drop it from X, and refit."
            )
    frozen = [_freeze_arm(arm, m, draw, clusters) for arm in arms]
    steps = [(j, step) for arm in frozen for j, step in arm.steps.items()]
    notes = []
    if matched := [book.variables[j].name for j, own in steps if type(own.model) is QuantileModel]:
        notes.append(
            f"The donors for {some(dict.fromkeys(matched), len(matched))} were replaced by a table "
            "of their quantiles. For a row that lacks one of these columns, predictions differ "
            "from the original's about as much as with another seed."
        )
    if book.cluster is not None and not clusters:
        notes.append(f"The values of {book.cluster!r} were left out, so every one counts as new.")
    variables = [_blurred(variable) if draw else variable for variable in book.variables]
    book = replace(book, variables=variables, sites=book.sites if clusters else [])
    return replace(rows, book=book, models=frozen), notes


def _freeze_arm(arm: NewRowModels, m: int, draw: bool, clusters: bool) -> FrozenModels:
    table, computed = arm.table, {passive.target for passive in arm.table.passive}
    own = range(len(table.variables) - len(table.subsets))
    needed = [j for j in own if j not in computed and table.observed(j).any()]
    for j in needed:
        if not isinstance(learner := arm.settings.models.get(j, ""), str):
            raise ValueError(
                f"Column {table.variables[j].name!r} is imputed by {type(learner).__name__}, which "
                "cannot leave without the data. Leave it out of models, and refit."
            )
    chunks = arm.chunks(m) if draw else [range(EXPECTED_CHAINS)]
    parts, steps = [arm.fitted(needed, part, draw) for part in chunks], {}
    for j in needed:
        step, each = parts[0][j][0], [part[j][1] for part in parts]
        model: Any = None if isinstance(step, ClusterStep) else step.model
        if isinstance(model, MatchingModel) and draw:
            donors = [one for fits in each for one in fits[0].donors]
            if len(donors[0].values) < 2 * _LEAST_GROUP:
                raise ValueError(
                    f"Column {table.variables[j].name!r} has too few donors to summarise. Impute "
                    "it with models='normal', or drop it."
                )
            model = _summarise(donors, table.variables[j])
        steps[j] = FrozenStep(step.predictors, model, [_joined(f, clusters) for f in zip(*each)])
    typical = [
        v.typical if table.observed(j).any() else np.nan for j, v in enumerate(table.variables)
    ]
    row = np.array(typical)[:, None]
    row[list(table.subsets.values())] = 1
    variables = [_blurred(variable) if draw else variable for variable in table.variables]
    table = Table(variables, row, table.subsets, table.passive)
    return FrozenModels(table, arm.seed, arm.max_iter, arm.constraints, steps)


def _joined(fits: Sequence[Fit], clusters: bool) -> Fit:
    coef, sigma, sites = (
        None if own[0] is None else np.concatenate(own)
        for own in zip(*((fit.coef, fit.sigma, fit.sites) for fit in fits))
    )
    return Fit(coef, sigma, sites=sites if clusters or sites is None else sites[..., -1:])


def _blurred(variable: Variable) -> Variable:
    """A number's least and greatest value are two patients' own, and draws do not need them."""
    if variable.kind in DISCRETE or len(variable.support) < 2:
        return variable
    unit = 10 ** np.floor(np.log10(np.ptp(variable.support)))
    low, high = variable.support / unit
    return replace(variable, support=np.array([np.floor(low), np.ceil(high)]) * unit)


def _check_rules(rows: NewRows) -> None:
    book = rows.book
    names = [variable.name for variable in book.variables]
    rules = [("defined_where", j, rule) for j, rule in book.conditions.items()]
    for arm in rows.models:
        rules += [("passive", own.target, own.rule) for own in (*book.passive, *arm.table.passive)]
        rules += [("constraints", j, own.rule) for j, own in arm.constraints.items()]
    for parameter, j, rule in rules:
        if callable(rule):
            raise ValueError(
                f"{parameter}[{names[j]!r}] is a Python function, which a file cannot hold. Write "
                "it as an expression, such as 'weight / height ** 2', and refit."
            )
        if isinstance(rule, str) and (parameter != "defined_where" or rule not in names):
            check_rule(rule, names, f"{parameter}[{names[j]!r}]")


def check_frozen(rows: NewRows, m: int, draw: bool) -> None:
    """Refuse rules that could run code, work without end, and fits that do not suit their steps."""
    _check_rules(rows)
    for arm in list[Any](rows.models):
        redraws = [own.max_redraws for own in arm.constraints.values()]
        if not 1 <= arm.max_iter <= _MOST_CYCLES or max(redraws, default=0) > _MOST_REDRAWS:
            raise ValueError(
                f"An exported model may have a max_iter of {_MOST_CYCLES:,}, and max_redraws of "
                f"{_MOST_REDRAWS:,}. Lower them."
            )
        table = replace(arm.table, clusters=np.zeros(1, dtype=np.intp))
        chain, row = Chain(table, Streams(0, range(m if draw else 1))), np.zeros(1, dtype=np.intp)
        for step, fits in arm.fitted(list(arm.steps), range(m), draw).values():
            if draw:
                found = step.draw(chain, fits, row, chain.streams)
            else:
                found = step.expect(chain, fits, row)
            if len(found) != len(chain.design) or step.predictors.max() >= len(table.terms):
                raise ValueError("its imputation models do not match its columns")
