"""``NelsonAalenCovariateImputer``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.utils import Tags

from skmi._parameters import as_list, check_count, check_option
from skmi._typing import Floats, Ints, Seed
from skmi._warnings import warn
from skmi.exceptions import SkmiWarning
from skmi.imputers._chained._chain import ChainSampler
from skmi.imputers._chained._compatible import Compatible
from skmi.imputers._chained._imputer import CovariateImputer
from skmi.imputers._chained._outcome import (
    CoxUpdate,
    arm_likelihood,
    by_cause,
    entry_terms,
    hazard_name,
    survival_terms,
    with_interactions,
)
from skmi.imputers._chained._plan import Plan, Settings
from skmi.imputers._chained._substantive import CoxOutcome
from skmi.imputers._chained._variables import Table
from skmi.tables._completed import Completed
from skmi.tables._derived import DerivedTerms
from skmi.tables._frames import require_columns
from skmi.tables._text import MAX_INFERRED_LEVELS

_HAZARDS = ("nelson_aalen", "cox", "time", "time_squared", "log_time", "none", "compatible")


class NelsonAalenCovariateImputer(CovariateImputer):
    """Impute the missing covariates of a Cox model, by the method of White and Royston (2009).

    Chained equations regress each incomplete column on the other covariates, the event indicator
    and the cumulative hazard at the subject's time.

    ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``. The outcome informs the
    training rows only; ``transform`` has outcome-free models, so a prediction cannot see it.

    Parameters
    ----------
    hazard : str, default="nelson_aalen"
        How time enters, with the paper's name for each:

        - "nelson_aalen" (NA): the Nelson-Aalen cumulative hazard.
        - "cox" (COX*, or COX with ``cox_updates=None``): a Cox model's baseline hazard.
        - "time" (T), "time_squared" (T2) or "log_time" (LOGT).
        - "none" (NO-T): no outcome at all. This biases coefficients toward zero.
        - "compatible": draw from the Cox model itself (Bartlett and others, 2015). The others
          approximate that, with a bias toward zero when effects are strong.
    interactions : bool, default=False
        Add the product of the hazard with each other covariate (NA-INT). "none" and
        "compatible" have no hazard term to multiply.
    cox_updates : int or None, default=2
        With ``hazard="cox"``, after how many cycles the baseline is re-estimated; None for all.
    derived_terms : callable or transformer, optional
        With ``hazard="compatible"``, the Cox model's further terms, such as squares and
        interactions. It gets a complete table of the covariates and returns one or more numeric
        columns, each row from that row alone. Columns that it passes through are ignored.
    max_tries : int, default=1000
        With ``hazard="compatible"``, the most candidates tried for one continuous fill.
    strata : column name or list of them, optional
        Complete columns within whose levels the hazard is estimated, for a stratified analysis.
    <shared parameters>

    Attributes
    ----------
    <shared attributes>
    rejection_sampling_ : pandas.DataFrame
        With ``hazard="compatible"``, by continuous column: the ``draws`` made, their
        ``mean_tries``, and how many ``exhausted`` ``max_tries`` and were resampled instead.

    See Also
    --------
    ChainedImputer : The same engine, with mean matching and for any outcome.
    skmi.analysis.Cox : The analysis that these imputations are made for.

    References
    ----------
    White IR, Royston P (2009). Imputing missing covariate values for the Cox model. Statistics in
    Medicine 28, 1982-1998.

    Bartlett JW, Seaman SR, White IR, Carpenter JR (2015). Multiple imputation of covariates by
    fully conditional specification: accommodating the substantive model. Statistical Methods in
    Medical Research 24, 462-487.

    Examples
    --------
    >>> from sksurv.datasets import load_flchain
    >>> from skmi import NelsonAalenCovariateImputer
    >>> X, y = load_flchain()
    >>> X = X[["age", "sex", "kappa", "creatinine"]]
    >>> int(X["creatinine"].isna().sum())
    1350
    >>> imputer = NelsonAalenCovariateImputer(log_transform=["creatinine"], random_state=0)
    >>> int(imputer.fit_transform(X, y)["creatinine"].isna().sum())
    0
    """

    def __init__(
        self,
        *,
        hazard: str = "nelson_aalen",
        interactions: bool = False,
        cox_updates: int | None = 2,
        derived_terms: Any = None,
        max_tries: int = 1000,
        strata: Any = None,
        kinds: Any = None,
        models: Any = None,
        n_donors: int = 5,
        predictors: Any = None,
        max_predictors: int | None = None,
        always_include: Any = None,
        log_transform: Any = None,
        clip: bool = False,
        constraints: Any = None,
        defined_where: Any = None,
        by: Any = None,
        passive: Any = None,
        cluster: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        censored: Any = None,
        max_iter: int = 10,
        fill: str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.hazard = hazard
        self.interactions = interactions
        self.cox_updates = cox_updates
        self.derived_terms = derived_terms
        self.max_tries = max_tries
        self.strata = strata
        self.kinds = kinds
        self.models = models
        self.n_donors = n_donors
        self.predictors = predictors
        self.max_predictors = max_predictors
        self.always_include = always_include
        self.log_transform = log_transform
        self.clip = clip
        self.constraints = constraints
        self.defined_where = defined_where
        self.by = by
        self.passive = passive
        self.cluster = cluster
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.max_iter = max_iter
        self.fill = fill
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("hazard", self.hazard, _HAZARDS)
        check_option("interactions", self.interactions, (False, True))
        check_count("max_tries", self.max_tries)
        if self.cox_updates is not None:
            check_count("cox_updates", self.cox_updates, minimum=0)
        if self.cluster is not None and self.hazard == "compatible":
            raise ValueError(
                "cluster cannot be combined with hazard='compatible', whose Cox model has no "
                "random intercept. Use another hazard, or name the column in strata instead."
            )
        if self.derived_terms is not None and self.hazard != "compatible":
            warn(
                f"derived_terms has no effect with hazard={self.hazard!r}, so the coefficients of "
                "those terms will be biased. Set hazard='compatible'.",
                SkmiWarning,
            )

    def _declared_kinds(self, frame: pd.DataFrame) -> dict[Hashable, str]:
        require_columns(frame, as_list(self.strata), "strata")
        few = [n for n in as_list(self.strata) if frame[n].nunique() <= MAX_INFERRED_LEVELS]
        return dict.fromkeys(few, "categorical") | super()._declared_kinds(frame)

    def _strata(self, tables: Completed) -> Ints | None:
        return tables.strata([*as_list(self.by), *as_list(self.strata)])

    def _outcome_terms(self, tables: Completed, weights: Floats | None) -> dict[str, Floats]:
        if self.hazard == "none":
            return {}
        return survival_terms(tables.survival(self), self._strata(tables), self.hazard, weights)

    def _compatible(self, tables: Completed) -> Compatible | None:
        if self.hazard != "compatible" or self.fill == "expected":
            return None
        follow_up, strata = tables.survival(self), self._strata(tables)
        causes = [CoxOutcome(None, own, strata) for own in by_cause(follow_up).values()]
        return Compatible(causes, entry_terms(follow_up), self.max_tries)

    def _approximates(self, tables: Completed) -> bool:
        return self.hazard not in ("none", "compatible")

    def _plan(self, table: Table, settings: Settings, tables: Completed) -> Plan:
        if self.hazard == "compatible" and self.derived_terms is not None:
            columns = [variable.column for variable in self._codebook.variables]
            values = table.values[: len(columns)]
            derived = DerivedTerms.learn(self.derived_terms, columns, tables.container, values)
            table = replace(table, further=[derived])
        elif self.interactions and self.hazard != "compatible":
            table = with_interactions(table)
        return Plan(table, settings)

    def _chains(
        self, plans: Sequence[Plan], arms: Sequence[Ints], tables: Completed
    ) -> Sequence[ChainSampler]:
        if self.hazard != "cox":
            return super()._chains(plans, arms, tables)
        follow_up, strata = tables.survival(self), self._strata(tables)
        # An update after the last cycle would change no draw.
        limit = self.max_iter if self.cox_updates is None else self.cox_updates
        n_updates = min(limit, self.max_iter - 1)
        n_cycles = max(n_updates + 1, *(plan.n_cycles for plan in plans))
        samplers = []
        for plan, rows in zip(plans, arms):
            table, actions = plan.table, plan.cycle()
            for cause, own in by_cause(follow_up).items():
                # With nothing but constants to fill, there is no Cox model to consult.
                if table.terms_of(table.drawn) and own.event[:, rows].any():
                    likelihood = arm_likelihood(own, strata, rows, table)
                    actions.append(CoxUpdate(likelihood, n_updates, hazard_name(cause)))
            actions += plan.repairs(n_cycles, strict=True)
            samplers.append(ChainSampler(table, actions, n_cycles))
        return samplers

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        uses_outcome = self.hazard != "none" and self.fill != "expected"
        tags.target_tags.required = uses_outcome and self.time is None
        return tags
