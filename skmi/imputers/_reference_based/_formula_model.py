"""The imputation model of rbmi: a formula for the mean, and a covariance for all arms or each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmi._stored import stored
from skmi._typing import Bools, Floats
from skmi.imputers._reference_based._estimation import (
    check_variances,
    draw_parameters,
    fit_parameters,
    reml_summary,
    whitening,
)
from skmi.imputers._reference_based._trial import Trial
from skmi.models._mean_model import Aliasing, MeanModel
from skmi.tables._attendance import check_structure
from skmi.tables._frames import some

_WHO = "the model of formula"


@stored("formula parameters")
@dataclass(frozen=True)
class FormulaParameters:
    """``whitener @ (visits - design @ coef)`` is standard normal.

    ``whitener`` is ``(m, arms, visits, visits)`` and ``coef`` ``(m, terms)``.
    """

    whitener: Floats
    coef: Floats
    aliasing: Aliasing

    def select(self, imputations: range) -> "FormulaParameters":
        at = np.array(imputations) % len(self.coef)
        return replace(self, whitener=self.whitener[at], coef=self.coef[at])


class FormulaModel:
    """``needed`` marks the ``(arms, subjects, visits)`` means that the fills depend on."""

    chains = ()

    def __init__(self, trial: Trial, common: bool, structure: str, needed: Bools) -> None:
        self.trial, self.common, self.structure, self.needed = trial, common, structure, needed
        arms, values = trial.arms.codes[trial.order], trial.fitted_values[trial.order]
        self.design, self.observed = trial.designs[arms, trial.order][None], ~np.isnan(values)
        self.group = arms * (not common)
        self.mean = MeanModel.of(self.design, self.observed)
        check_cells(trial, self.mean.aliasing, needed)
        self._check_sizes(np.ones((1, len(arms))))
        self.measures, self.start = self.mean.centred(values[None], self.group, structure)
        check_variances(self.measures, trial.coding.visits, _WHO)
        self.fit = fit_parameters(self.measures, _WHO)

    def _check_sizes(self, weights: Floats) -> None:
        visits, structure = self.trial.coding.visits, self.structure
        for code, value in enumerate([] if self.common else self.trial.arms.values):
            own, remedy = self.group == code, ", or use covariance='common'"
            who = f"arm {value!r}"
            check_structure(self.observed[own], visits, who, structure, 1, remedy, weights[:, own])
        check_structure(self.observed, visits, "all arms", structure, self.mean.rank, "", weights)

    @property
    def size(self) -> int:
        return self.measures.size

    def summary(self, arm: int) -> dict[str, Any]:
        return reml_summary(self.fit, self.mean.log_volume)

    def at_mode(self) -> FormulaParameters:
        return self._parameters(self.fit.coef, self.fit.covariance)

    def draw(self, seed: int, m: int, burn: tuple[int, int]) -> FormulaParameters:
        rng = np.random.default_rng(seed)
        return self._parameters(*draw_parameters(self.measures, self.fit, rng, m, _WHO))

    def estimate(self, weights: Floats) -> FormulaParameters:
        """Fit by REML, under each row of ``(m, subjects)`` frequency weights."""
        if weights.shape[0] == 1 and (weights == 1).all():
            return self.at_mode()
        trial, ordered = self.trial, weights[:, self.trial.order]
        self._check_sizes(ordered)
        fit = fit_parameters(self.measures, _WHO, ordered)
        for k in np.flatnonzero(fit.lacking):
            aliasing = MeanModel.of(self.design, self.observed & (ordered[k, :, None] > 0)).aliasing
            check_cells(trial, aliasing, self.needed & (weights[k, :, None] > 0))
        return self._parameters(fit.coef, fit.covariance)

    def _parameters(self, coef: Floats, covariance: Floats) -> FormulaParameters:
        of_arm = np.arange(len(self.trial.arms.values)) * (not self.common)
        coef = (coef + self.start) @ self.mean.basis.T
        return FormulaParameters(whitening(covariance)[:, of_arm], coef, self.mean.aliasing)


def check_cells(trial: Trial, aliasing: Aliasing, needed: Bools) -> None:
    """Refuse to fill from a mean that no outcome in the fit determines."""
    if not len(aliasing.aliased):
        return
    undetermined = aliasing.undetermined(trial.designs[needed])
    if not (lost := undetermined.any(axis=1)).any():
        return
    assert trial.grid is not None
    formula, cells, subjects = trial.grid.formula, set[str](), []
    for (arm, i, t), terms in zip(np.argwhere(needed)[lost], undetermined[lost]):
        names = [name for j in aliasing.aliased[terms] for name in formula.uses(j)]
        if len(cells) < 3:
            cells.add(trial.grid.describe(i, t, trial.arms.values[arm], [*dict.fromkeys(names)]))
        subjects.append(i)
    raise ValueError(
        f"No outcome is observed in the cell ({'), ('.join(sorted(cells))}) of formula, so "
        f"subjects {some(trial.layout.subject_names(np.unique(subjects)))} cannot be imputed. "
        "Outcomes after an event count only if its strategy is MAR. Use a formula that shares more "
        "across visits or arms, or another strategy for those subjects."
    )
