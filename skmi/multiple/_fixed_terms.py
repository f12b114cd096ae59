"""Keep a formula's knots and centres the same in every resample.

A coefficient belongs to its basis. Samples that each placed their own knots would estimate
different quantities under one name.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from skmi.analysis._base import Analysis, Fits
from skmi.analysis._hazard_regression import HazardRegression
from skmi.analysis._regression import Regression
from skmi.tables._completed import Completed
from skmi.tables._design import Design, Interaction
from skmi.tables._expressions import Expression, expressions_in


class FixedTerms(Analysis):
    """A regression that takes its expressions' ``states`` from the whole table, by name."""

    def __init__(self, analysis: Any, states: Mapping[str, Any]) -> None:
        self.analysis = analysis
        self.states = states

    def _fit_tables(self, tables: Completed) -> Fits:
        effects = self.analysis._learn_design(tables).effects
        design = Design(tuple(_with_states(effect, self.states) for effect in effects))
        return self.analysis._fit_tables(tables, design=design)


def with_fixed_terms(analysis: Any, tables: Completed) -> Any:
    if not isinstance(analysis, Regression | HazardRegression) or analysis.formula is None:
        return analysis
    found = expressions_in(analysis._learn_design(tables).effects)
    states = {own.name: own.states for own in found if own.states}
    return FixedTerms(analysis, states) if states else analysis


def _with_states(effect: Any, states: Mapping[str, Any]) -> Any:
    if isinstance(effect, Interaction):
        return Interaction(_with_states(effect.left, states), _with_states(effect.right, states))
    if isinstance(effect, Expression) and effect.name in states:
        return replace(effect, states=states[effect.name])
    return effect
