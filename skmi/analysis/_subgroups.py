"""The arm's effect within subgroups."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._parameters import as_list
from skmi._warnings import recording, warn
from skmi.analysis._arms import (
    VisitAnalysis,
    in_subgroup,
    read_cells,
    read_subgroups,
    report_rows,
    trial_context,
)
from skmi.analysis._base import Analysis, Fits
from skmi.analysis._cox import Cox
from skmi.pooling._tests import HypothesisTest
from skmi.tables._completed import Completed
from skmi.tables._design import Design, Effect, Interaction, MainEffect
from skmi.tables._frames import get_column, some
from skmi.tables._labels import Groups
from skmi.tables._survival import survival_columns

# How the names of columns of arms usually begin.
ARM_NAME = re.compile(r"(C\()?(arm|treat|trt|therapy|group)", re.IGNORECASE)


class Subgroups(Analysis):
    """Estimate the arm's effect in each subgroup, and test whether the effects differ.

    One model is fitted to all subjects, with the subgroup and its product with the arm added. The
    subgroups share the covariates' coefficients and, in ``ANCOVA``, the residual variance.

    The terms are, in order:

    - the effect in each subgroup, ``arm[drug] | sex[f]``;
    - the interactions, ``arm[drug]:sex[m]``: that subgroup's effect minus the first subgroup's,
      on the scale of the analysis. ``wald_test("arm:sex")`` tests them together;
    - the covariates;
    - for ``ANCOVA`` and ``Responder``, each arm's mean in each subgroup, ``mean[drug] | sex[f]``,
      adjusted to that subgroup's covariates.

    An imputation model without the product pulls the subgroups' effects together, so that raises
    a warning.

    Parameters
    ----------
    analysis : ANCOVA, Responder or Cox
        The analysis of all subjects. It is not changed.
    by : column name
        A baseline column with a few values. It may be among the covariates or strata, or not.
    arm : column name, optional
        For ``Cox``, the covariate whose effect is wanted. By default, the one whose name starts
        with arm, treat, trt, therapy or group; else the first that ``covariates`` or ``formula``
        names.

    Attributes
    ----------
    terms_ : list of str
        The names of the estimates.
    coef_ : ndarray of shape (n_terms,)
        The estimates. Ratios are on the log scale.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their covariance.
    df_complete_ : float or ndarray
        The model's degrees of freedom.
    dropped_terms_ : list of str
        Covariates left out because they are constant or repeat earlier terms.

    See Also
    --------
    skmi.report : Lays out the subgroups with their test of interaction.
    skmi.plot.forest : Draws them.

    References
    ----------
    Wang R, Lagakos SW, Ware JH, Hunter DJ, Drazen JM (2007). Statistics in medicine: reporting of
    subgroup analyses in clinical trials. New England Journal of Medicine 357, 2189-2194.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi.analysis import ANCOVA, Subgroups
    >>> trial = pd.DataFrame({"arm": list("aabbaabb"), "sex": list("ffffmmmm")})
    >>> trial["score"] = [1, 2, 2, 3, 1, 2, 5, 6]
    >>> subgroups = Subgroups(ANCOVA("score", "arm"), by="sex").fit(trial)
    >>> subgroups.summary()["estimate"].head(3).round(2).to_dict()
    {'arm[b] | sex[f]': 1.0, 'arm[b] | sex[m]': 4.0, 'arm[b]:sex[m]': 3.0}
    """

    def __init__(self, analysis: Any, by: Any, *, arm: Any = None) -> None:
        self.analysis = analysis
        self.by = by
        self.arm = arm

    @property
    def visit(self) -> Any:
        """The analysis's visit column, if the data is long."""
        return getattr(self.analysis, "visit", None)

    @property
    def _needs_draws(self) -> bool:
        return getattr(self.analysis, "_needs_draws", False)

    def wald_test(self, terms: Any) -> HypothesisTest:
        """Test several terms of this one fit, as ``PooledResult.wald_test`` does.

        Parameters
        ----------
        terms : str or list of str
            ``"arm:sex"`` gives the test of interaction.

        Returns
        -------
        HypothesisTest
        """
        return self._result().wald_test(terms)

    def _check_poolable(self) -> None:
        self._check_analysis()
        self.analysis._check_poolable()

    def _check_analysis(self) -> None:
        if not isinstance(self.analysis, VisitAnalysis | Cox):
            raise TypeError(f"analysis must be an ANCOVA, Responder or Cox; got {self.analysis!r}.")

    def _fit_tables(self, tables: Completed) -> Fits:
        self._check_analysis()
        get_column(tables.frame, self.by, "by")
        if isinstance(self.analysis, Cox):
            model = _CoxBySubgroup.learn(self.analysis, tables, self.by, self.arm)
            fits, arm = model.fit(tables), model.arms.name
            outcome, others = (
                survival_columns(self.analysis),
                [c.name for c in model.design.columns],
            )
        else:
            arm = self.analysis.arm
            if self.arm not in (None, arm):
                raise ValueError(f"arm={self.arm!r} is not the analysis's, {arm!r}. Leave it out.")
            _check_by(self.by, [arm, self.visit, *as_list(self.analysis.outcome)])
            fits, outcome = (
                self.analysis._fit_tables(tables, self.by),
                as_list(self.analysis.outcome),
            )
            others = [arm, *as_list(self.analysis.covariates)]
        self._warn_of_dilution(tables, arm, outcome, [*others, self.by])
        return Fits(
            fits.estimates, lambda k: {"dropped_terms_": fits.attributes(0)["dropped_terms_"]}
        )

    def _warn_of_dilution(
        self, tables: Completed, arm: Hashable, outcome: list[Hashable], others: list[Hashable]
    ) -> None:
        """Name the remedy for each imputer that filled analysed columns without the product."""
        by, is_cox, remedies = self.by, isinstance(self.analysis, Cox), []
        unaware = [own for own in tables.all_modelled if not own.has({arm, by})]
        chained = [name for own in tables.all_modelled for name in own.additive]
        filled = [name for name in dict.fromkeys([*outcome, *others]) if name in tables.patches]
        drawn = [name for name in filled if name in outcome and name not in chained]
        # An imputer of outcomes lists no column as additive.
        if (drawn or (is_cox and tables.y_patches)) and any(not own.additive for own in unaware):
            remedies.append(
                f"Give RiskScoreKMImputer arm={arm!r} and {by!r} as a covariate, or give "
                "GammaImputer both columns as strata."
                if is_cox
                else f"Add {by!r} to ReferenceBasedImputer's covariates, with covariance="
                f"'separate'; or put the product of {arm!r}, {by!r} and the visit in its formula."
            )
        if any(name in own.additive for own in unaware for name in filled):
            remedies.append(
                f"Impute each arm apart, with by={arm!r} in the covariate imputer and {by!r} among "
                "its predictors, or use ChainedImputer(compatible_with=...) with the product."
            )
        if remedies:
            warn(
                f"The imputation model had no interaction of {arm!r} and {by!r}, so the subgroups' "
                "effects are pulled together and the test of interaction loses power. "
                + " ".join(remedies)
            )

    def _context(self, tables: Completed) -> dict[str, Any] | None:
        if not isinstance(self.analysis, Cox):
            return trial_context(self.analysis, tables, self.by)
        with recording():  # The fit has given these warnings.
            return _CoxBySubgroup.learn(self.analysis, tables, self.by, self.arm).context(tables)


def _check_by(by: Hashable, taken: list[Hashable]) -> None:
    if by in taken:
        raise ValueError(
            f"by={by!r} is the arm, the visit or the outcome. Name a baseline characteristic."
        )


@dataclass(frozen=True)
class _CoxBySubgroup:
    """A Cox model with the arm's product with the subgroup; ``design`` starts with those two."""

    cox: Cox
    design: Design
    arms: Groups
    by: Hashable
    levels: list[str]

    @classmethod
    def learn(cls, cox: Cox, tables: Completed, by: Hashable, name: Hashable) -> "_CoxBySubgroup":
        design = cox._learn_design(tables)
        arm = _arm_effect(cox, design, by, name)
        arms = tables.groups(arm.columns[0].name, "arm")
        _check_by(by, [arms.name, *survival_columns(cox)])
        if len(arms.values) != len(arm.terms) + 1:
            raise ValueError(
                f"Column {arms.name!r} is taken for the arm, and has the values "
                f"{some(arms.values)}. Name the arm with arm=; if this is it, make it a category "
                "of two values or more."
            )
        subgroups, levels = read_subgroups(tables, by)
        read_cells(arms, subgroups, "subjects")
        column = Design.learn(tables, [by], parameter="by").columns[0]
        values = tables.encode(column)
        encoded = np.array([values[subgroups.codes == g][0] for g in range(1, len(levels))])
        subgroup = MainEffect(column, tuple(levels[1:]), encoded)
        # Strata have their own baseline hazards, which leave a main effect nothing to estimate.
        main = [] if by in as_list(cox.strata) else [subgroup]
        others = [e for e in design.effects if e is not arm and _names(e) != {by}]
        return cls(cox, Design((arm, Interaction(arm, subgroup), *main, *others)), arms, by, levels)

    def fit(self, tables: Completed) -> Fits:
        fits = self.cox._fit_tables(tables, design=self.design)
        terms, (arm, products) = list(fits.estimates.terms), self.design.effects[:2]
        if lost := [term for term in (*arm.terms, *products.terms) if term not in terms]:
            raise ValueError(
                f"The terms {some(lost)} cannot be estimated, as when arms are never at risk "
                "together in a subgroup. Merge subgroups or strata."
            )
        unit = dict(zip(terms, np.eye(len(terms))))
        weights = {
            in_subgroup(term, level): unit[term] + unit.get(f"{term}:{level}", 0)
            for level in self.levels
            for term in arm.terms
        }
        weights |= {term: row for term, row in unit.items() if term not in arm.terms}
        combined = fits.estimates.combine(np.array(list(weights.values())), list(weights))
        return Fits(combined, fits.attributes)

    def context(self, tables: Completed) -> dict[str, Any]:
        imputed = np.zeros(len(tables.frame), dtype=bool)
        in_X = [tables.patches[n] for n in survival_columns(self.cox) if n in tables.patches]
        for patch in [*in_X, *tables.y_patches.values()]:
            imputed[patch.rows] = True
        effects = [None, *self.design.effects[0].terms]
        rows = list(report_rows(tables, self.arms, self.by, imputed, effects))
        return {"measure": "hazard_ratio", "rows": rows, "proportions": []}


def _names(effect: Effect) -> set[Hashable]:
    return {column.name for column in effect.columns}


def _arm_effect(cox: Cox, design: Design, by: Hashable, name: Hashable) -> Effect:
    columns = [column.name for column in design.columns]
    if name is None:
        others = [column for column in columns if column != by] or columns
        likely = [column for column in others if ARM_NAME.match(str(column))]
        in_order = cox.covariates is not None or getattr(cox, "formula", None) is not None
        if len(likely or others) > 1 and not in_order:
            raise ValueError(
                f"It is not clear which of {some(others)} is the arm. Name it in arm=."
            )
        name = (likely or others)[0]
    found = [effect for effect in design.effects if name in _names(effect)]
    if not found:
        raise ValueError(f"arm={name!r} is not a covariate. Choose from {some(columns, 20)}.")
    if len(found) > 1 or _names(found[0]) != {name}:
        raise ValueError(
            f"The arm {name!r} is in the terms {some(effect.name for effect in found)}, so it has "
            "no single effect in a subgroup. Leave its products out; Subgroups adds its own."
        )
    return found[0]
