"""Which model, on which predictors, fills each column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skmi.imputers._chained._chain import ChainSampler, Step
from skmi.imputers._chained._layout import Layout, Variable
from skmi.imputers._chained._predictors import later_twins, room_for
from skmi.imputers._conditionals._base import Conditional
from skmi.imputers._conditionals._constant import Constant
from skmi.imputers._conditionals._logistic import Logistic
from skmi.imputers._conditionals._normal import Normal
from skmi.imputers._conditionals._ordinal import Ordinal
from skmi.imputers._nelson_aalen._hazard import HAZARD_ROW
from skmi.models._linalg import standardized


@dataclass(frozen=True)
class FullConditionals:
    """Each variable on all the others, or on those that ``predictors`` lists for it."""

    predictors: Mapping[int, Sequence[int]]
    interactions: bool
    max_iter: int
    clip: bool

    def sampler(self, layout: Layout) -> ChainSampler:
        steps = [self.step(layout, j) for j in layout.missing]
        # One incomplete variable has no other draws to depend on.
        return ChainSampler(layout, steps, self.max_iter if len(steps) > 1 else 1)

    def step(self, layout: Layout, j: int) -> Step:
        gaps = np.isnan(layout.values[j])
        fit_rows = np.flatnonzero(~gaps)
        offered = self.candidates(layout, j)
        others = sorted(set(offered) - set(later_twins(layout, j, offered)))
        outcome, terms = list(range(1, 1 + len(layout.outcome))), layout.terms_of(others)
        products = [(HAZARD_ROW, term) for term in terms] if self.interactions and outcome else []
        room = room_for(len(fit_rows), len(outcome + terms))
        if len(outcome + terms) > room:
            terms = _by_relevance(layout, j, terms)
        predictors = [0, *(outcome + terms)[:room]]
        products = products if len(predictors) + len(products) <= len(fit_rows) // 2 + 1 else []
        model = _model(layout.variables[j], self.clip)
        return Step(j, np.flatnonzero(gaps), fit_rows, np.array(predictors), model, products)

    def candidates(self, layout: Layout, j: int) -> list[int]:
        return [k for k in self.predictors.get(j, range(len(layout.variables))) if k != j]

    def left_out(self, layout: Layout, step: Step) -> list[str]:
        """Name the predictors that a step was offered and does not have."""
        offered = self.candidates(layout, step.target)
        rows = [*range(1 + len(layout.outcome)), *layout.terms_of(offered)]
        names = [layout.terms[row] for row in rows if row not in step.predictors]
        names += [str(layout.variables[k].name) for k in offered if not layout.variables[k].width]
        if self.interactions and layout.outcome and offered and not step.products:
            names.append("<interactions>")
        return names


def _model(variable: Variable, clip: bool) -> Conditional:
    if len(variable.support) == 1:
        return Constant(variable.support[0])
    if variable.kind == "continuous":
        return Normal(variable.scale, (variable.support[0], variable.support[1]) if clip else None)
    if variable.kind == "ordinal" and len(variable.support) > 2:
        return Ordinal(variable.support)
    return Logistic(variable.support)


def _by_relevance(layout: Layout, j: int, terms: list[int]) -> list[int]:
    """Order terms by their correlation with the target, for a table too small to use them all."""
    observed = ~np.isnan(layout.values[j])
    design = layout.design(1)[0][terms][:, observed]
    strength = np.abs(standardized(design) @ standardized(layout.values[j, observed]))
    return [terms[i] for i in np.argsort(-strength, kind="stable")]
