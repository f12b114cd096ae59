"""``NelsonAalenCovariateImputer``."""

from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.utils import Tags

from skmi._parameters import as_list, check_count, check_option
from skmi._typing import Seed
from skmi._warnings import warn
from skmi.exceptions import SkmiWarning
from skmi.imputers._base import Job
from skmi.imputers._chained._chain import ChainSampler
from skmi.imputers._chained._imputer import CovariateImputer, check_size, read_new, write_new
from skmi.imputers._chained._layout import Layout
from skmi.imputers._chained._new_rows import ExpectedSampler, NewRowModels
from skmi.imputers._chained._outcome import survival_terms
from skmi.imputers._chained._range import check_signs, check_strong_effects
from skmi.imputers._nelson_aalen._compatible import SubstantiveModel
from skmi.imputers._nelson_aalen._compatible_chain import (
    CompatibleSampler,
    tries_table,
)
from skmi.imputers._nelson_aalen._hazard import with_cox_updates
from skmi.imputers._nelson_aalen._planner import FullConditionals
from skmi.models._cox import PartialLikelihood
from skmi.models._risk_sets import RiskSets
from skmi.tables._completed import Cells, Completed
from skmi.tables._derived import DerivedTerms
from skmi.tables._frames import require_columns, some
from skmi.tables._kinds import check_by_column, read_covariates
from skmi.tables._survival import read_survival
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
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``. New rows need not have them.
    kinds : dict, optional
        "continuous", "binary", "ordinal" or "categorical", by column. Others are inferred.
    predictors : dict, optional
        For a column, the list of columns that predict it, in place of all the others. The
        outcome is always added.
    log_transform : list of column names, optional
        Skewed columns, to model as ``log(+-x - k)`` with the ``k`` that gives zero skewness.
    clip : bool, default=False
        Hold continuous fills to the observed range. That looks tidier, and biases estimates.
    max_iter : int, default=10
        Cycles through the incomplete columns.
    fill : {"auto", "draw", "expected"}, default="auto"
        Proper draws, or outcome-free conditional means and most likely levels. "auto" draws,
        except in ``transform`` outside ``MultipleImputer``.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws.

    Attributes
    ----------
    kinds_ : dict
        The kind of each modelled column.
    ignored_columns_ : list
        Free-text and id columns, which are carried through unfilled.
    dropped_predictors_ : dict
        For an incomplete column, the terms left out of its model: constant, collinear, or more
        than its observed rows can support.
    traces_ : pandas.DataFrame
        The mean and SD of each column's fills, by column, chain and cycle.
    rhat_ : pandas.Series
        Gelman and Rubin's statistic for each column's mean. It needs several chains, so read it
        from ``MultipleImputer.imputer_``.
    rejection_sampling_ : pandas.DataFrame
        With ``hazard="compatible"``, by continuous column: the ``draws`` made, their
        ``mean_tries``, and how many ``exhausted`` ``max_tries`` and were resampled instead.
    n_iter_ : int
        The cycles run. A single incomplete column needs one.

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
        time: Any = None,
        event: Any = None,
        kinds: Any = None,
        predictors: Any = None,
        log_transform: Any = None,
        clip: bool = False,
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
        self.time = time
        self.event = event
        self.kinds = kinds
        self.predictors = predictors
        self.log_transform = log_transform
        self.clip = clip
        self.max_iter = max_iter
        self.fill = fill
        self.random_state = random_state

    def _learn(self, tables: Completed, draw: bool) -> Job:
        self._check_parameters()
        layout = self._read_layout(tables, draw and self.hazard != "none")
        predictors = self._read_predictors(tables.frame, layout)
        planner = FullConditionals(predictors, self.interactions, self.max_iter, self.clip)
        self._models = NewRowModels(layout, planner, self._seed)
        self.dropped_predictors_, self._layouts = {}, []
        chain = self._chain(tables, layout, planner) if draw else None
        self.n_iter_ = self.max_iter if chain is None else chain.n_cycles
        cells = [Cells(layout.variables[j].column, rows) for j, rows in layout.missing.items()]
        return Job(tables, cells, chain or ExpectedSampler(self._models))

    def _check_parameters(self) -> None:
        check_option("hazard", self.hazard, _HAZARDS)
        check_option("interactions", self.interactions, (False, True))
        check_option("clip", self.clip, (False, True))
        check_count("max_iter", self.max_iter)
        check_count("max_tries", self.max_tries)
        if self.cox_updates is not None:
            check_count("cox_updates", self.cox_updates, minimum=0)
        if self.derived_terms is not None and self.hazard != "compatible":
            warn(
                f"derived_terms has no effect with hazard={self.hazard!r}, so the coefficients of "
                "those terms will be biased. Set hazard='compatible'.",
                SkmiWarning,
            )

    def _read_layout(self, tables: Completed, with_outcome: bool) -> Layout:
        frame = self._covariates(tables.frame, tables)
        require_columns(frame, as_list(self.strata), "strata")
        kinds = dict(check_by_column(frame, self.kinds, "kinds"))
        for name in as_list(self.strata):
            if frame[name].nunique() <= MAX_INFERRED_LEVELS:
                kinds.setdefault(name, "categorical")
        covariates = read_covariates(frame, list(frame.columns), kinds)
        covariates = self._checked_orders(covariates, kinds, tables, with_outcome)
        self.kinds_ = {c.name: kind for c, kind in zip(covariates.columns, covariates.kinds)}
        self.ignored_columns_ = covariates.carried
        self._check_kinds()
        layout = Layout.learn(covariates, as_list(self.log_transform))
        check_size(layout, self.max_iter * len(layout.missing), len(layout.terms))
        return layout

    def _check_kinds(self) -> None:
        if spiked := [name for name, kind in self.kinds_.items() if kind == "semicontinuous"]:
            raise ValueError(
                f"kinds makes {some(spiked)} semicontinuous. Use MonotoneBlockImputer for those."
            )
        if wrong := [n for n in as_list(self.log_transform) if self.kinds_.get(n) != "continuous"]:
            raise ValueError(
                f"log_transform names {some(wrong)}, which are not continuous covariates. "
                "Leave them out, or declare them continuous in kinds."
            )

    def _read_predictors(self, frame: pd.DataFrame, layout: Layout) -> dict[int, list[int]]:
        position = {variable.name: j for j, variable in enumerate(layout.variables)}
        chosen = {}
        for target, listed in check_by_column(frame, self.predictors, "predictors").items():
            names = [name for name in as_list(listed) if name not in self._optional_columns()]
            if unknown := [name for name in [target, *names] if name not in position]:
                raise ValueError(
                    f"predictors names {some(unknown)}. Choose from the covariates "
                    f"{some(position, 20)}."
                )
            chosen[position[target]] = sorted({position[name] for name in names})
        return chosen

    def _chain(self, tables: Completed, layout: Layout, planner: FullConditionals) -> ChainSampler:
        if self.hazard == "none":
            return self._planned(layout, planner)
        outcome = read_survival(tables.frame, tables.y, self.time, self.event)
        strata = tables.strata(as_list(self.strata))
        sets = RiskSets(outcome.time[None], outcome.event[None], strata)
        if self.hazard != "compatible":
            layout = replace(layout, outcome=survival_terms(outcome, sets, self.hazard))
        plain = self._planned(layout, planner)
        # With nothing but constants to fill, there is no Cox model to consult.
        if self.hazard not in ("cox", "compatible") or not layout.terms_of(list(layout.missing)):
            return plain
        if self.hazard == "cox":
            return with_cox_updates(plain, sets, self.cox_updates, self.max_iter)
        model = SubstantiveModel(
            PartialLikelihood(sets), outcome.event, self._derived(tables, layout)
        )
        return CompatibleSampler.plan(plain, model, self.max_iter, self.max_tries)

    def _derived(self, tables: Completed, layout: Layout) -> DerivedTerms | None:
        if self.derived_terms is None:
            return None
        # Any completion shows what the terms are; this one is the same for every seed.
        values = pd.DataFrame(layout.values.T).ffill().bfill().to_numpy().T
        columns = [variable.column for variable in layout.variables]
        return DerivedTerms.learn(self.derived_terms, columns, tables.container, values)

    def _planned(self, layout: Layout, planner: FullConditionals) -> ChainSampler:
        """Plan the chain, and note the predictors that the plan leaves out."""
        sampler, self._layouts = planner.sampler(layout), [layout]
        for step in sampler.steps:
            self._note_dropped(layout.variables[step.target].name, planner.left_out(layout, step))
        return sampler

    def _check_fills(self, tables: Completed) -> None:
        layout = self._models.layout
        check_signs(layout.variables, tables)
        if self.hazard not in ("none", "compatible") and self._is_draw(True):
            sets = RiskSets(
                *tables.survival(self.time, self.event), tables.strata(as_list(self.strata))
            )
            check_strong_effects(layout.variables, layout.values, tables, sets)

    def _record(self, reports: list[Any]) -> None:
        self.rejection_sampling_ = tries_table(self._models.layout, reports)
        self._record_chains([reports])

    def _complete_new(self, tables: Completed, m: int, draw: bool) -> Completed:
        variables = self._models.layout.variables
        values, gaps = read_new(tables.frame, variables, self.kinds or ())
        done = write_new(tables, variables, values, gaps, self._models.complete(values, m, draw), m)
        check_signs(variables, done)
        return done

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        uses_outcome = self.hazard != "none" and self.fill != "expected"
        tags.target_tags.required = uses_outcome and self.time is None
        return tags
