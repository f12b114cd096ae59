"""Refill one trial many times over, under other weights."""

from dataclasses import dataclass

from skmi._typing import Floats, Ints
from skmi.imputers._reference_based._completion import Completion
from skmi.imputers._reference_based._formula_model import FormulaModel
from skmi.imputers._reference_based._model import TrialModel
from skmi.imputers._reference_based._trial import Trial
from skmi.tables._completed import Completed


@dataclass(frozen=True)
class ConditionalMeans:
    """Conditional mean imputation with the model refitted to resampled subjects."""

    trial: Trial
    model: TrialModel | FormulaModel
    completion: Completion

    @property
    def tables(self) -> Completed:
        return self.trial.tables

    @property
    def size(self) -> int:
        """The cells in the largest working array, per sample."""
        return max(self.trial.values.size, self.model.size)

    def refit(self, weights: Floats) -> Completed:
        """Complete all rows once for each row of ``(m, rows)`` frequency weights."""
        first: Ints = self.trial.layout.rows[:, 0]
        values = self.completion.values(self.model.estimate(weights[:, first]))
        return self.tables.filled(self.trial.cells[0], values)
