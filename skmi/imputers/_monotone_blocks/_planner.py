"""The steps of one arm's chain: which cells, by which model, on which predictors."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from skmi._typing import Ints
from skmi.imputers._chained._chain import Action, ChainSampler, Step
from skmi.imputers._chained._layout import Layout
from skmi.imputers._chained._predictors import later_twins
from skmi.imputers._chained._round import Round
from skmi.imputers._conditionals._base import Conditional
from skmi.imputers._monotone_blocks._constraints import Constraint
from skmi.imputers._monotone_blocks._enforcement import ConstrainedStep, Repair
from skmi.imputers._monotone_blocks._models import Models
from skmi.imputers._monotone_blocks._partition import Block, partition
from skmi.imputers._monotone_blocks._selection import Selector

# Scattered gaps make scores of tiny blocks. A model hardly changes when this share of a column
# is one cycle old, so such blocks are fitted together.
_NEGLIGIBLE_SHARE = 0.02


@dataclass(frozen=True)
class BlockPlanner:
    models: Models
    always: Sequence[int]
    max_predictors: int | None
    constraints: Mapping[int, Constraint]
    monotone: bool
    max_iter: int

    def blocks(self, layout: Layout) -> list[Block]:
        return partition(np.isnan(layout.values), self.monotone)

    def sampler(self, layout: Layout) -> ChainSampler:
        blocks = self.blocks(layout)
        steps = Plan(self, layout).steps(blocks)
        return self.chain(layout, steps, self.n_cycles([blocks]), strict=False)

    def step(self, layout: Layout, j: int) -> Step:
        return self.full_conditionals(layout).full_step(j)

    def full_conditionals(self, layout: Layout) -> "Plan":
        return Plan(replace(self, monotone=False), layout)

    def n_cycles(self, partitions: Sequence[Sequence[Block]]) -> int:
        """A single block depends on no other draws, so one pass is exact."""
        return self.max_iter if max(map(len, partitions)) > 1 else 1

    def chain(
        self, layout: Layout, steps: Sequence[Sequence[Step]], n_cycles: int, strict: bool
    ) -> ChainSampler:
        """``steps`` has those of each block."""
        negligible = _NEGLIGIBLE_SHARE * layout.values.shape[1] if self.monotone else 0
        actions: list[Action] = [Round(own, layout) for own in _rounds(steps, negligible)]
        if constrained := [
            step for own in steps for step in own if isinstance(step, ConstrainedStep)
        ]:
            actions.append(Repair(constrained, n_cycles - 1, strict))
        return ChainSampler(layout, actions, n_cycles)


def _rounds(blocks: Sequence[Sequence[Step]], negligible: float) -> list[list[Step]]:
    """Let a block join those before it while they redraw a negligible part of every column."""
    rounds: list[list[Step]] = [[]]
    redrawn: Counter[int] = Counter()
    for steps in blocks:
        if max(redrawn.values(), default=0) > negligible:
            rounds.append([])
            redrawn.clear()
        rounds[-1] += steps
        redrawn.update({step.target: len(step.rows) for step in steps})
    return rounds


class Plan:
    """Makes steps for one layout. ``dropped`` collects the terms that could not be fitted."""

    def __init__(self, planner: BlockPlanner, layout: Layout) -> None:
        self.planner = planner
        self.layout = layout
        self.selector = Selector(layout, planner.always)
        self.dropped: dict[int, list[str]] = {}
        self._ranked: dict[int, list[int]] = {}
        self._models: dict[tuple[int, ...], tuple[Ints, Conditional]] = {}

    def steps(self, blocks: Sequence[Block]) -> list[list[Step]]:
        return [list(self._block_steps(block)) for block in blocks]

    def _block_steps(self, block: Block) -> Iterator[Step]:
        later = set(block)
        for j, rows in block.items():
            later.remove(j)
            yield self.step(j, rows, later)

    def full_step(self, j: int) -> Step:
        return self.step(j, np.flatnonzero(np.isnan(self.layout.values[j])))

    def step(self, j: int, rows: Ints, later: Collection[int] = ()) -> Step:
        """Model j without the ``later`` variables of its block, on all its cells outside it."""
        outside = self.layout.defined(j)
        outside[rows] = False
        predictors, model = self._model(j, later)
        # Half the memory, which counts when a long table has many blocks.
        fit_rows = np.flatnonzero(outside).astype(np.int32)
        if j in self.planner.constraints:
            constraint = self.planner.constraints[j]
            return ConstrainedStep(j, rows, fit_rows, predictors, model, constraint=constraint)
        return Step(j, rows, fit_rows, predictors, model)

    def _model(self, j: int, later: Collection[int]) -> tuple[Ints, Conditional]:
        if not self.layout.variables[j].width:
            return np.zeros(1, dtype=np.intp), self.planner.models.constant(self.layout, j)
        chosen = self._choose(j, later)
        if (key := (j, *chosen)) not in self._models:
            terms = self._fittable_terms(j, chosen)
            model = self.planner.models.model(
                self.layout, j, lambda rows: self.selector.fittable(terms, rows, True)
            )
            self._models[key] = terms, model
        return self._models[key]

    def _choose(self, j: int, later: Collection[int]) -> list[int]:
        if j not in self._ranked:
            responses = self.planner.models.responses(self.layout, j)
            self._ranked[j] = self.selector.rank(j, responses).tolist()
        best = islice((k for k in self._ranked[j] if k not in later), self.planner.max_predictors)
        return [*(k for k in self.planner.always if k != j and k not in later), *best]

    def _fittable_terms(self, j: int, chosen: list[int]) -> Ints:
        offered = self.selector.terms_for(chosen)
        # Twins that share a block are drawn one after the other already.
        twins = [] if self.planner.monotone else later_twins(self.layout, j, chosen)
        terms = self.selector.terms_for([k for k in chosen if k not in twins]) if twins else offered
        terms = terms[
            self.selector.fittable(terms, self.layout.observed(j), self.planner.models.clip)
        ]
        if len(terms) < len(offered):
            names = [self.layout.terms[row] for row in offered if row not in terms]
            self.dropped.setdefault(j, []).extend(names)
        return terms
