"""``ReferenceBasedImputer``."""

from copy import copy
from dataclasses import replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from skmi._parallel import Runner, chunks
from skmi._parameters import as_list, check_count, check_number, check_option
from skmi._typing import Floats, Seed
from skmi.imputers._base import BaseImputer, Job
from skmi.imputers._reference_based import _diagnostics
from skmi.imputers._reference_based._assumptions import J2R, maintained_shares
from skmi.imputers._reference_based._completion import Completion, TrialSampler
from skmi.imputers._reference_based._formula_model import (
    FormulaModel,
    FormulaParameters,
    check_cells,
)
from skmi.imputers._reference_based._model import TrialModel
from skmi.imputers._reference_based._sensitivity import ConditionalMeans
from skmi.imputers._reference_based._trial import Trial
from skmi.models._covariance import STRUCTURES, count_parameters
from skmi.tables._attendance import check_size
from skmi.tables._completed import Completed, Modelled
from skmi.tables._trial import visit_times


class ReferenceBasedImputer(BaseImputer):
    """Impute a trial's repeated outcome under a stated assumption about those who deviate.

    This is the algorithm of Carpenter, Roger and Kenward (2013): fit a multivariate normal model
    under missing at random, build each deviating subject's distribution from its own and a
    reference arm, and draw the missing visits given the observed ones. In long data, the rows of
    missed visits are added after the existing ones.

    Parameters
    ----------
    outcome : column name or list of them
        The outcome of long data, or the visit columns of wide data in order.
    arm : column name
        The randomised arm.
    subject, visit : column names, optional
        What identifies a row of long data. For wide data leave ``visit`` unset.
    covariates : list of column names, optional
        Baseline covariates, numeric or categorical. One that varies within a subject gives a
        warning, and its first value is used.
    method : str, default="mar"
        What is assumed from the deviation on, in any letter case:

        - "mar": missing at random, in the subject's own arm.
        - "j2r" (or "jr"): jump to reference.
        - "cir" (or "ciir"): copy increments in reference.
        - "cr": copy reference.
        - "lmcf": last mean carried forward. It needs no reference, and applies in every arm.
        - "causal": part of the effect is maintained; see ``effect_maintained``.

        Under a method with a reference, that arm's own subjects are imputed under "mar".
    reference : value of ``arm``, optional
        The reference arm. It is never guessed.
    method_column, reference_column : column names, optional
        Each subject's own method and reference, in place of ``method`` and ``reference``. They
        may be missing for subjects who do not need them.
    deviation_column : column name, optional
        The first visit under the deviation (for wide data, that visit's column name). Where it is
        missing, the deviation follows the last observed visit. Values observed from that visit on
        are kept and conditioned on, but unless the method is "mar" the model is not fitted to them.
    interim : str, default="mar"
        The method for gaps before the deviation, or "same" for the subject's own method and
        reference, which is the default of Stata's mimix.
    interim_reference : value of ``arm``, optional
        The reference arm of ``interim``.
    covariance : {"separate", "common"}, default="separate"
        "separate" is mimix's model: in each arm, covariates and visits are jointly normal.
        "common" is rbmi's: one covariance, with arm and covariates as regressors at each visit.
    formula : str, optional
        The model of the mean, as in rbmi: ``"base * week + treat * week + off * treat"``. The arm
        and the visit ("visit", for wide data) are factors in it. Other columns may change over
        visits, and are then needed on every row. A subject's means in the reference arm are those
        of its own rows with the arm changed. ``covariance`` then concerns the covariance alone.
    structure : str, default="unstructured"
        The covariance's structure, as for ``MMRM``. With another, or with a ``formula``, the
        covariance is drawn by a parametric bootstrap of its REML estimate.
    delta : float, dict by arm, or column name, optional
        Added to the imputed values, after they are drawn. A column holds one value per subject,
        or one per visit.
    accumulate_delta : bool, default=False
        Add the sum of ``delta`` over the visits from the deviation on: once at the first, twice
        at the second.
    shift_interim : bool, default=True
        Whether gaps before the deviation get ``delta`` (once) too.
    effect_maintained : float, default=1.0
        For "causal" (White, Joseph and Best, 2020), the fraction of the difference from the
        reference arm at the last visit before the deviation that is kept. 0 is "j2r", and 1
        without decay is "cir".
    effect_decay : float, default=0.0
        For "causal", the fraction of the maintained effect that is lost per unit of time, if the
        visits are numbers; otherwise, per visit.
    ridge : float, default=0
        A prior, worth this many subjects, that visits are uncorrelated. It steadies small arms,
        and cannot be combined with ``formula`` or ``structure``.
    missing_covariates : {"error", "drop"}, default="error"
        "drop" removes the rows of subjects with a missing covariate, with a warning.
    burn_in, burn_between : int, optional
        Iterations of a chain before its first draw, and between draws. By default they follow
        from EM's rate of convergence. Without interim gaps the draws are exact and need no chain.
    fill : {"auto", "draw", "expected"}, default="auto"
        Proper draws (also for "auto"), or conditional means at the REML estimates.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws.

    Attributes
    ----------
    arm_summary_ : pandas.DataFrame
        By arm: ``n_subjects``, ``n_complete``, ``n_incomplete``, ``n_patterns``, and EM's
        ``n_iter``, ``log_posterior`` and ``converged`` (those of the one model, if common).
        With ``formula`` or ``structure``, they are REML's.
    means_ : pandas.DataFrame
        The MAR means by arm and visit: the posterior mode, or with ``fill="expected"`` the REML
        estimates. They hold at each arm's mean covariates, or if common at the trial's; with
        a formula, they are averaged over all subjects.
    covariances_ : ndarray of shape (n_arms, n_visits, n_visits)
        Likewise, the outcome's covariance given the covariates.
    burn_in_, burn_between_ : int
        The iterations used; 0 if no chain was needed.
    dropped_subjects_ : list
        Those dropped for a missing covariate.
    dropped_terms_ : dict
        By arm, the covariate terms that are constant or repeat others at some visit.

    See Also
    --------
    jackknife : Frequentist standard errors from conditional means.
    tipping_point : Finds the delta at which a conclusion changes.

    References
    ----------
    Carpenter JR, Roger JH, Kenward MG (2013). Analysis of longitudinal trials with protocol
    deviation: a framework for relevant, accessible assumptions, and inference via multiple
    imputation. Journal of Biopharmaceutical Statistics 23, 1352-1371.

    White IR, Joseph R, Best N (2020). A causal modelling framework for reference-based imputation
    and tipping point analysis in clinical trials with quantitative outcome. Journal of
    Biopharmaceutical Statistics 30, 334-350.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmi import ReferenceBasedImputer
    >>> noise = np.random.default_rng(0).normal(size=(200, 2))
    >>> trial = pd.DataFrame(noise + [[0, 0], [5, 9]] * 100, columns=["week4", "week8"])
    >>> trial["arm"] = ["placebo", "drug"] * 100
    >>> trial.loc[1, "week8"] = np.nan
    >>> imputer = ReferenceBasedImputer(outcome=["week4", "week8"], arm="arm", fill="expected")
    >>> round(imputer.fit_transform(trial).loc[1, "week8"])
    9
    >>> imputer = imputer.set_params(method="j2r", reference="placebo")
    >>> round(imputer.fit_transform(trial).loc[1, "week8"])
    0
    """

    # Left out in silence, the events would change the estimand. So routing sends them unasked.
    __metadata_request__fit = {"intercurrent": True}  # noqa: RUF012
    __metadata_request__transform = {"intercurrent": True}  # noqa: RUF012

    # Set only on the copy that completes new subjects with events of their own.
    _new_events: Any = None

    def __init__(
        self,
        *,
        outcome: Any = None,
        arm: Any = None,
        subject: Any = None,
        visit: Any = None,
        covariates: Any = None,
        method: str = "mar",
        reference: Any = None,
        method_column: Any = None,
        reference_column: Any = None,
        deviation_column: Any = None,
        interim: str = "mar",
        interim_reference: Any = None,
        covariance: str = "separate",
        formula: str | None = None,
        structure: str = "unstructured",
        delta: Any = None,
        accumulate_delta: bool = False,
        shift_interim: bool = True,
        effect_maintained: float = 1.0,
        effect_decay: float = 0.0,
        ridge: float = 0,
        missing_covariates: str = "error",
        burn_in: int | None = None,
        burn_between: int | None = None,
        fill: str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.outcome = outcome
        self.arm = arm
        self.subject = subject
        self.visit = visit
        self.covariates = covariates
        self.method = method
        self.reference = reference
        self.method_column = method_column
        self.reference_column = reference_column
        self.deviation_column = deviation_column
        self.interim = interim
        self.interim_reference = interim_reference
        self.covariance = covariance
        self.formula = formula
        self.structure = structure
        self.delta = delta
        self.accumulate_delta = accumulate_delta
        self.shift_interim = shift_interim
        self.effect_maintained = effect_maintained
        self.effect_decay = effect_decay
        self.ridge = ridge
        self.missing_covariates = missing_covariates
        self.burn_in = burn_in
        self.burn_between = burn_between
        self.fill = fill
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, intercurrent: Any = None) -> Self:
        """Learn from the training table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            Not used.
        intercurrent : DataFrame, optional
            A row for each subject with an intercurrent event: the ``subject`` column, the first
            affected visit in the ``visit`` column (for wide data, an outcome column's name in
            "visit"), and a method in "strategy". Subjects who are not listed, or whose strategy
            is blank, are under MAR. Without that column, those listed follow ``method``.

        Returns
        -------
        self
        """
        self._fit_alone(X, y, intercurrent=intercurrent)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, intercurrent: Any = None) -> Any:
        """Learn from the training table, and return it completed once.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            Not used.
        intercurrent : DataFrame, optional
            As for ``fit``.

        Returns
        -------
        DataFrame or ndarray
            In the container that ``X`` came in.
        """
        return self._fit_alone(X, y, intercurrent=intercurrent).table(0)

    def transform(self, X: Any, *, intercurrent: Any = None) -> Any:
        """Complete new subjects from what ``fit`` learned. The same rows give the same table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            A frame's columns are matched by name, and come back in their training order.
        intercurrent : DataFrame, optional
            These subjects' events. By default, the table that ``fit`` was given still holds.

        Returns
        -------
        DataFrame or ndarray
            In the container that ``X`` came in.
        """
        return self._output(self._transform_tables(X, 1, multiple=False, intercurrent=intercurrent))

    def _transform_tables(
        self, X: Any, m: int, multiple: bool, predicting: bool = False, intercurrent: Any = None
    ) -> Completed:
        if intercurrent is None:
            return super()._transform_tables(X, m, multiple, predicting)
        twin = copy(self)
        twin._new_events = intercurrent
        return twin._transform_tables(X, m, multiple, predicting)

    def _fit_tables(
        self, tables: Completed, m: int, seed: int, runner: Runner, multiple: bool, **params: Any
    ) -> Completed:
        # A chain serves many imputations, so the parameters are drawn before the work is split.
        return super()._fit_tables(tables, m, seed, runner, multiple, n_draws=m, **params)

    def _learn(
        self, tables: Completed, draw: bool, n_draws: int = 1, intercurrent: Any = None
    ) -> Job:
        trial, model, completion = self._prepare(tables, intercurrent)
        self._coding, self._draws = trial.coding, draw
        self._known = trial.digests[trial.order]
        self.burn_in_, self.burn_between_ = self._burn(model) if draw else (0, 0)
        if draw:
            _diagnostics.warn_if_slow(model, self.burn_between_)
            self._parameters = model.draw(self._seed, n_draws, (self.burn_in_, self.burn_between_))
        else:
            self._parameters = model.estimate(np.ones((1, len(trial.values))))
        fitted = model.at_mode() if draw else self._parameters
        self.means_, self.covariances_ = _diagnostics.estimates(fitted, trial)
        self.arm_summary_ = _diagnostics.arm_summary(trial, model)
        self.dropped_subjects_ = trial.dropped
        self.dropped_terms_ = _diagnostics.dropped_terms(model, trial.coding)
        tables = replace(trial.tables, modelled=self._modelled(trial))
        return Job(tables, trial.cells[0], self._sampler(trial, completion))

    def _modelled(self, trial: Trial) -> Modelled:
        """Without a formula, the covariates' effects differ by arm only if the covariances do."""
        if (formula := trial.coding.formula) is not None:
            names = ([column.name for column in e.columns] for e in formula.design.effects)
            return Modelled(terms=tuple(pair for own in names for pair in combinations(own, 2)))
        by_arm = as_list(self.covariates) if self.covariance == "separate" else []
        return Modelled(terms=tuple((self.arm, name) for name in by_arm))

    def _check_fills(self, tables: Completed) -> None:
        _diagnostics.warn_if_negative(tables)

    def _prepare(
        self, tables: Completed, intercurrent: Any
    ) -> tuple[Trial, TrialModel | FormulaModel, Completion]:
        self._check_parameters()
        if "strategy" in list(getattr(tables.y, "columns", ())):
            raise TypeError(
                "y looks like a table of intercurrent events. Pass it as intercurrent=."
            )
        trial = Trial.read(self, tables, intercurrent=intercurrent)
        completion = self._completion(trial)
        _diagnostics.warn_if_idle(self, trial)
        common, visits = self.covariance == "common", len(trial.coding.visits)
        if self.formula is not None or self.structure != "unstructured":
            groups = 1 if common else len(trial.arms.values)
            check_size(self.structure, groups * count_parameters(self.structure, visits), visits)
        if self.formula is None:
            return trial, TrialModel(trial, common, self.ridge, self.structure), completion
        return trial, FormulaModel(trial, common, self.structure, completion.needed), completion

    def _check_parameters(self) -> None:
        check_option("covariance", self.covariance, ("separate", "common"))
        check_option("missing_covariates", self.missing_covariates, ("error", "drop"))
        check_option("accumulate_delta", self.accumulate_delta, (False, True))
        check_option("shift_interim", self.shift_interim, (False, True))
        check_number("effect_maintained", self.effect_maintained)
        check_number("effect_decay", self.effect_decay, 0, 1)
        check_number("ridge", self.ridge, low=0)
        check_option("structure", self.structure, STRUCTURES)
        if self.ridge and (self.formula is not None or self.structure != "unstructured"):
            raise ValueError(
                "ridge cannot be combined with formula or structure. Set it to 0; a structure "
                "with few parameters, such as 'ar1', steadies a small trial too."
            )
        if self.burn_in is not None:
            check_count("burn_in", self.burn_in, minimum=0)
        if self.burn_between is not None:
            check_count("burn_between", self.burn_between)

    def _burn(self, model: TrialModel | FormulaModel) -> tuple[int, int]:
        if not (spacing := max((part.spacing for part in model.chains), default=0)):
            return 0, 0
        burn_in = max(10, 3 * spacing) if self.burn_in is None else self.burn_in
        return burn_in, self.burn_between or spacing

    def _completion(self, trial: Trial) -> Completion:
        formula, deviations = trial.coding.formula, trial.deviations
        referring = max(deviations.after.method.max(), deviations.interim.method.max()) >= J2R
        if referring and formula is not None and self.arm not in formula.names:
            raise ValueError(
                f"formula does not use the arm, {self.arm!r}, so the reference arm's means would "
                "be each subject's own. Add the arm to it."
            )
        times = visit_times(trial.layout.visits)
        causal = maintained_shares(self.effect_maintained, self.effect_decay, times)
        return Completion(trial, trial.shifts(self, self.delta), causal)

    def _sampler(self, trial: Trial, completion: Completion) -> TrialSampler:
        keys = self._noise_keys(trial) if self._draws else None
        return TrialSampler(completion, self._parameters, keys, self._seed)

    def _noise_keys(self, trial: Trial) -> Floats:
        """Key a training subject by its rank, so that it gets the same draws in ``transform``."""
        rank = pd.Index(self._known).get_indexer(trial.digests)
        subject, visit = trial.cells[1]
        return np.array([np.where(rank < 0, -1.0 - (trial.digests >> 12), rank)[subject], visit])

    def _complete_new(self, tables: Completed, m: int, draw: bool) -> Completed:
        trial = Trial.read(self, tables, self._coding, self._new_events)
        completion = self._completion(trial)
        if isinstance(self._parameters, FormulaParameters):
            check_cells(trial, self._parameters.aliasing, completion.needed)
        sampler = self._sampler(trial, completion)
        values = [sampler.values(part) for part in chunks(m, sampler.size)]
        return trial.tables.filled(trial.cells[0], np.concatenate(values))

    def _conditional_means(self, tables: Completed, intercurrent: Any = None) -> ConditionalMeans:
        """Prepare to refit to resampled subjects; the imputer itself stays unfitted."""
        trial, model, completion = self._prepare(tables, intercurrent)
        _diagnostics.dropped_terms(model, trial.coding)
        return ConditionalMeans(trial, model, completion)
