"""The mean of an MMRM, by visit or by a formula, and the combinations of it that are reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._parameters import as_list
from skmi._typing import Bools, Floats, Ints
from skmi.analysis._arms import Comparison, arm_design, chosen_visits, reference_arm
from skmi.models._linalg import factorize, gram
from skmi.models._mean_model import MeanModel
from skmi.models._reml import RepeatedMeasures
from skmi.tables._attendance import check_attendance
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import some
from skmi.tables._labels import Groups
from skmi.tables._longitudinal import Longitudinal
from skmi.tables._trial import baseline_table
from skmi.tables._visit_formula import Grid, VisitFormula, stack_balanced


@dataclass(frozen=True)
class Sample:
    """The ``subjects`` who have an outcome, each one's covariance ``group``, and their values."""

    layout: Longitudinal
    subjects: Ints
    arms: Groups
    group: Ints
    values: Floats

    @property
    def observed(self) -> Bools:
        return ~np.isnan(self.values[0])


@dataclass(frozen=True)
class Model:
    """What REML fits. Each of ``terms`` is ``weights @ coefficients + offset``.

    ``rank`` counts the coefficients at each visit. Without ``estimable``, the fit says which are.
    """

    measures: RepeatedMeasures
    rank: Ints
    terms: list[str]
    weights: Floats
    offset: Floats
    estimable: Bools | None = None
    log_volume: float = 0.0
    # Whether the arms' differences and means are among the terms.
    compares: bool = True


def by_visit(mmrm: Any, tables: Completed, sample: Sample) -> Model:
    """Give each arm a mean, and each covariate a slope, at every visit."""
    layout, arms, names = sample.layout, sample.arms, as_list(mmrm.covariates)
    baseline = baseline_table(tables, layout, names).take(sample.subjects)
    design = Design.learn(baseline, names)
    comparison = Comparison.of(arms, tables.container.term(mmrm.arm), mmrm.reference, design.terms)
    visits = chosen_visits(layout.visits, mmrm.at)
    for code, value in enumerate(arms.values):
        members, who = (arms.codes == code)[None], f"arm {value!r}"
        remedy = "Leave out that visit."
        check_attendance(sample.observed, members, layout.visits.values, who, 1, remedy)
    covariates = design.stack(baseline)
    typical = stack_balanced(design, baseline) if mmrm.mean_weights == "equal" else covariates
    first = covariates[..., :1]  # Taking this off makes a constant exactly zero.
    terms = arm_design(arms, covariates - first - (typical - first).mean(axis=2, keepdims=True))
    level, unit = np.nanmean(sample.values, axis=(0, 1)), np.eye(len(layout.visits.values))
    return Model(
        RepeatedMeasures(terms, (sample.values - level).mT, sample.group, mmrm.structure),
        (~factorize(gram(terms[:1], sample.observed.T.astype(float))).aliased).sum(axis=1),
        [term + suffix for suffix in visits.values() for term in comparison.terms],
        np.kron(unit[list(visits)], comparison.weights)[None],
        np.concatenate([level[t] * comparison.is_mean for t in visits]),
    )


def learn_terms(mmrm: Any, tables: Completed, sample: Sample) -> VisitFormula:
    base = 0 if mmrm.reference is None else sample.arms.find(mmrm.reference, "reference")
    return VisitFormula.learn(mmrm, tables, sample.layout, sample.arms, sample.subjects, base)


def by_formula(mmrm: Any, tables: Completed, sample: Sample) -> Model:
    """Report a formula's coefficients and, if the arm is in it, the arms' differences and means."""
    formula, arms, observed = learn_terms(mmrm, tables, sample), sample.arms, sample.observed
    visits = chosen_visits(sample.layout.visits, mmrm.at)
    grid = formula.read(tables, sample.layout, sample.subjects, observed)
    designs = grid.by_arm(arms.values)
    mean = MeanModel.of(designs[:, arms.codes, np.arange(len(observed))], observed)
    unit = np.broadcast_to(np.eye(designs.shape[-1]), (len(designs), *[designs.shape[-1]] * 2))
    terms, weights = formula.terms, unit
    # As in R, an aliased coefficient is dropped, and the others are those of the model without it.
    estimable = np.broadcast_to(mean.basis.any(axis=1), unit.shape[:2])
    if compares := mmrm.arm in formula.names:
        if mmrm.mean_weights == "equal":
            designs = grid.by_arm(arms.values, balanced=True)
        comparison = Comparison.of(arms, tables.container.term(mmrm.arm), mmrm.reference, ())
        compared = [term + suffix for suffix in visits.values() for term in comparison.terms]
        rows = np.hstack([comparison.weights @ _averaged(designs, grid, t) for t in visits])
        known = ~mean.aliasing.undetermined(rows).any(axis=2)
        if (lost := ~known.all(axis=0) & np.tile(~comparison.is_mean, len(visits))).any():
            raise ValueError(
                f"MMRM cannot estimate {some(np.array(compared)[lost])}: no outcome informs the "
                f"terms {some(terms[j] for j in mean.aliasing.aliased)} of formula, or they repeat "
                "others. Leave them out, or choose another visit with at=."
            )
        listed = _coefficients(formula, dict(zip(compared, rows[0])))
        terms = [*compared, *listed.values()]
        weights = np.hstack([rows, unit[:, list(listed)]])
        estimable = np.hstack([known, estimable[:, list(listed)]])
    measures, start = mean.centred(sample.values, sample.group, mmrm.structure)
    weights = weights @ mean.basis
    offset = weights @ start
    return Model(measures, mean.rank, terms, weights, offset, estimable, mean.log_volume, compares)


def _averaged(designs: Floats, grid: Grid, visit: int) -> Floats:
    """Average ``(m, arms, subjects, visits, p)`` over the subjects known at a visit."""
    if not grid.known[:, visit].any():
        raise ValueError(
            "No subject has all the columns of formula at a visit in at. Leave it out."
        )
    return designs[:, :, grid.known[:, visit], visit].mean(axis=2)


def _coefficients(formula: VisitFormula, compared: dict[str, Floats]) -> dict[int, str]:
    """Name the coefficients, by position. Those of the arm must not pass for a difference."""
    listed, unit = {}, np.eye(len(formula.terms))
    for j, term in enumerate(formula.terms):
        if term not in compared or not np.allclose(compared[term], unit[j], rtol=0, atol=1e-12):
            listed[j] = f"coef[{term}]" if formula.arm in formula.uses(j) else term
    return listed


def report_context(mmrm: Any, tables: Completed, sample: Sample) -> dict[str, Any]:
    """Return what ``trial_context`` would, from a trial that has already been read."""
    layout, arms, rows = sample.layout, sample.arms, list[dict[str, Any]]()
    name, base = tables.container.term(mmrm.arm), reference_arm(arms, mmrm.reference)
    for t, suffix in chosen_visits(layout.visits, mmrm.at).items():
        outcome = layout.outcome[0 if layout.is_long else t]
        filled: Any = tables.patches[outcome].rows if outcome in tables.patches else []
        imputed, seen = np.isin(layout.rows[sample.subjects, t], filled), sample.observed[:, t]
        rows += [
            {
                "visit": layout.visits.labels[t]
                if layout.is_long
                else tables.container.term(outcome),
                "subgroup": "",
                "arm": arms.labels[a],
                "observed": int((seen & ~imputed)[arms.codes == a].sum()),
                "imputed": int((seen & imputed)[arms.codes == a].sum()),
                "mean": f"mean[{arms.labels[a]}]{suffix}",
                "effect": None if a == base else f"{name}[{arms.labels[a]}]{suffix}",
                "interaction": [],
            }
            for a in sorted(range(len(arms.values)), key=lambda a: a != base)
        ]
    return {"measure": "difference", "rows": rows, "proportions": []}
