"""The Cox proportional hazards analysis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skmi._parameters import as_list, check_option
from skmi._typing import Floats, Ints
from skmi._warnings import warn
from skmi.analysis._base import warn_penalized
from skmi.analysis._curves import BaselineHazard, read_grid, step_functions
from skmi.analysis._hazard_regression import HazardRegression
from skmi.models._cox import PartialLikelihood
from skmi.models._risk_sets import FollowUp, RiskSets
from skmi.tables._design import Design


class Cox(HazardRegression):
    """Cox proportional hazards regression, with standard errors and predictions.

    Parameters
    ----------
    covariates : list of column names, optional
        By default, every column but the outcome, ``entry``, ``strata`` and ``cluster``. A
        categorical column gives a term for each level after its first, such as ``sex[m]``.
    strata : column name or list of them, optional
        Each stratum has its own baseline hazard.
    ties : {"efron", "breslow"}, default="efron"
        How tied event times are handled.
    alpha : float or dict, default=0
        A ridge penalty: half of ``alpha`` times each squared coefficient, on the columns' own
        scale, as in scikit-survival. A dict gives it by column.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``.
    formula : str, optional
        In place of ``covariates``, a right-hand side such as ``"cr(age, df=4) + sex * stage"``.
    entry : column name, optional
        A column of ``X``: each row is at risk for ``entry < t <= time``. It serves for delayed
        entry, and as the start of start-stop rows.
    censored : value or list of values, optional
        The values of the event column that mean censored; each other value is a cause. By
        default, the column must be boolean or 0/1.
    cause : value or list of values, optional
        Where there are several, the one whose cause-specific hazard is modelled. A list makes one
        event of those causes.
    cluster : column name, optional
        Rows that may be correlated, such as one subject's or one centre's. It implies ``robust``.
    robust : bool, default=False
        Give the sandwich covariance, which sampling and inverse-probability weights need.

    Attributes
    ----------
    terms_ : list of str
        The names of the coefficients.
    coef_ : ndarray of shape (n_terms,)
        Log hazard ratios.
    covariance_ : ndarray of shape (n_terms, n_terms)
        The inverse of the information, penalty included; or the sandwich, with no small-sample
        factor.
    df_complete_ : float
        Events minus terms, at most clusters minus one, and at least 1.
    log_likelihood_ : float
        The log partial likelihood, without the penalty.
    dropped_terms_ : list of str
        Terms left out because they are constant or repeat earlier ones.
    unique_times_ : ndarray
        The times at which curves are predicted.

    See Also
    --------
    skmi.NelsonAalenCovariateImputer : Fills this model's covariates.
    KaplanMeier : Estimates survival without a model.
    FineGray : Gives absolute risks where causes compete.
    skmi.validation.proportional_hazards : Tests this model's assumption.

    References
    ----------
    Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
    187-220.

    Lin DY, Wei LJ (1989). The robust inference for the Cox proportional hazards model. Journal of
    the American Statistical Association 84, 1074-1078.

    Therneau TM, Grambsch PM (2000). Modeling Survival Data: Extending the Cox Model. Springer.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> from skmi.analysis import Cox
    >>> X, y = load_whas500()
    >>> cox = Cox(covariates=["age", "chf"]).fit(X, y)
    >>> cox.summary(exponentiate=True)[["estimate", "ci_low", "ci_high"]].round(2)
            estimate  ci_low  ci_high
    term
    age         1.06    1.05     1.07
    chf[1]      2.37    1.79     3.14
    """

    _baseline: BaselineHazard
    _remedy = "set alpha above 0"

    def __init__(
        self,
        covariates: Any = None,
        strata: Any = None,
        ties: str = "efron",
        alpha: Any = 0,
        time: Any = None,
        event: Any = None,
        *,
        formula: str | None = None,
        entry: Any = None,
        censored: Any = None,
        cause: Any = None,
        cluster: Any = None,
        robust: bool = False,
    ) -> None:
        self.covariates = covariates
        self.strata = strata
        self.ties = ties
        self.alpha = alpha
        self.time = time
        self.event = event
        self.formula = formula
        self.entry = entry
        self.censored = censored
        self.cause = cause
        self.cluster = cluster
        self.robust = robust

    def _check_poolable(self) -> None:
        if np.any(list(self.alpha.values()) if isinstance(self.alpha, Mapping) else self.alpha):
            warn_penalized("Cox", "Set alpha=0")

    def _strata_columns(self) -> list[Any]:
        return as_list(self.strata)

    def _penalties(self, design: Design) -> Floats:
        return design.penalties(self.alpha)

    def _is_robust(self) -> bool:
        check_option("robust", self.robust, (False, True))
        return bool(self.robust) or self.cluster is not None

    def _likelihood(
        self, follow_up: FollowUp, strata: Ints | None, weights: Floats
    ) -> PartialLikelihood:
        check_option("ties", self.ties, ("efron", "breslow"))
        if not self._is_robust() and np.any(np.abs(weights - weights.round()) > 1e-9 * weights):
            warn(
                "sample_weight is not whole numbers, yet Cox counts each row that many times, so "
                "its standard errors are wrong for sampling or inverse-probability weights. Set "
                "robust=True."
            )
        sets = follow_up.for_cause(self.cause).risk_sets(strata)
        return PartialLikelihood(sets, sets.sort(weights[None]), self.ties)

    def _curve_attributes(self, sets: RiskSets, score: Floats, weights: Floats) -> dict[str, Any]:
        return {"_baseline": BaselineHazard.fit(sets, score, weights)}

    def _check_gives_risks(self) -> None:
        check_is_fitted(self)
        if self._competing:
            raise ValueError(
                f"Cox(cause={self.cause!r}) models a cause-specific hazard while other causes "
                "compete, so it gives neither a risk nor a survival probability. Use FineGray for "
                "the absolute risk, or list every cause in cause= for the risk of any event."
            )

    @property
    def unique_times_(self) -> Floats:
        return self._baseline.times

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Predict cumulative hazards, since time zero, from Breslow's baseline.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        return_array : bool, default=False
            Return an array of values, not functions.
        times : number or array-like, optional
            The times at which the curves are wanted; by default, ``unique_times_``.

        Returns
        -------
        ndarray
            One ``sksurv.functions.StepFunction`` per row, or ``(n_samples, n_times)`` values.
        """
        grid, hazard = self._hazard(X, times)
        return hazard if return_array else step_functions(grid, hazard)

    def _hazard(self, X: Any, times: Any) -> tuple[Floats, Floats]:
        score = self.predict(X)
        grid = read_grid(times, self.unique_times_, len(score))
        strata = self._strata.codes(self._read(X, *self._strata.levels))
        self._warn_of_gaps(grid, strata)
        return grid, self._baseline.predict(score, self._strata.keys[strata], grid)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Predict survival curves from Breslow's baseline; refused where causes compete.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Complete rows.
        return_array : bool, default=False
            Return an array of values, not functions.
        times : number or array-like, optional
            The times at which the curves are wanted; by default, ``unique_times_``.

        Returns
        -------
        ndarray
            One ``sksurv.functions.StepFunction`` per row, or ``(n_samples, n_times)`` values.
        """
        self._check_gives_risks()
        grid, hazard = self._hazard(X, times)
        survival = np.exp(np.negative(hazard, out=hazard), out=hazard)
        return survival if return_array else step_functions(grid, survival)
