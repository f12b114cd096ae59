"""``RiskScoreKMImputer``."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmi._limits import check_work
from skmi._parallel import one_blas_thread
from skmi._parameters import as_list, check_count, check_number
from skmi._typing import Ints, Seed
from skmi.imputers._event_times._imputer import EventTimeImputer
from skmi.imputers._event_times._sampler import Subjects
from skmi.imputers._risk_score._method import LandmarkMethod, PanelSubjects, RiskScoreMethod
from skmi.imputers._risk_score._scores import WorkingModel
from skmi.imputers._risk_score._terms import ScoreTerms
from skmi.tables._completed import Completed
from skmi.tables._follow_up import read_dropouts
from skmi.tables._frames import read_frame, some
from skmi.tables._grouping import Grouping
from skmi.tables._survival import Survival
from skmi.tables._time_varying import Panel, read_panel, read_subjects


class RiskScoreKMImputer(EventTimeImputer):
    """Impute censored event times from similar subjects, by the method of Hsu and Taylor (2009).

    In each arm of a bootstrap sample, one Cox model for the event and one for censoring give every
    subject two standardised scores. A censored subject's outcome is drawn from the Kaplan-Meier
    curve of the nearest neighbours who were followed for longer. This corrects for censoring that
    depends on the covariates, as long as one of the two models ranks subjects rightly.

    With the outcome in ``y``, use this in ``MultipleImputer``: it hands each completed ``y`` to
    its estimator, and the ``cutoff``, ``to_impute``, ``censoring_type`` and ``subject`` columns
    are dropped from ``X``.

    Parameters
    ----------
    arm : column name, optional
        Each arm is imputed from its own subjects. Leave it out for a single cohort.
    event_covariates, censoring_covariates : list of column names, optional
        Complete columns of ``X`` or of the panel, for each model. Each defaults to every column
        but the arm, the outcome and the bookkeeping columns.
    n_neighbors : int, default=5
        How many of the sample make a neighbourhood; all who tie with the farthest are added.
    censoring_weight : float, default=0.2
        The censoring score's share of the squared distance, from 0 to 1.
    min_subjects : int, default=20
        With time-varying covariates, the fewest to whom the models are fitted. Later censoring
        times use the models of the last time at which that many were at risk.
    alpha : float or dict, default=0
        A ridge penalty in both models: half of ``alpha`` times each squared coefficient of the
        standardised terms. A dict gives it by column.
    cutoff : column name, float or timedelta, optional
        The time at which follow-up would have ended. A draw at or after it is censored there.
        None or infinity means no cut-off.
    to_impute : column name, optional
        Flags the censored subjects to impute; by default, all.
    censoring_type : column name, optional
        0 for an event, 1 for dropout, 2 for administrative censoring. Only 1 is an event of the
        censoring model; by default, all censoring is.
    subject : column name, optional
        The id that links ``X``, which has a row per subject, to the panel.
    bootstrap_strata : column name or list of them, optional
        Rows are resampled within these; by default, within arms. An empty list means no strata.
    time, event : column names, optional
        Where the outcome is in ``X`` rather than in ``y``. New rows without them pass unchanged.
    entry : column name, optional
        A column of ``X``: each row is at risk for ``entry < t <= time``. Neighbours are those at
        risk when the subject was censored. It cannot be combined with ``time_varying``.
    censored : value or list of values, optional
        The values of the event column that mean censored; by default, the column must be boolean
        or 0/1. Each other value is a cause, which is drawn with the time and is never imputed away.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws.

    Attributes
    ----------
    n_imputed_ : int
        How many training subjects had an outcome drawn.
    dropped_terms_ : list of str
        Terms that were constant or collinear in the sample of some working model, and left out
        of it.

    See Also
    --------
    GammaImputer : Assumes a change in hazard at censoring.
    skmi.analysis.LogRank : Gives the paper's two tests.

    References
    ----------
    Hsu CH, Taylor JMG (2009). Nonparametric comparison of two survival functions with dependent
    censoring via nonparametric multiple imputation. Statistics in Medicine 28, 462-475.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> from skmi import MultipleImputer, RiskScoreKMImputer
    >>> from skmi.analysis import LogRank
    >>> X, y = load_gbsg2()
    >>> mi = MultipleImputer(RiskScoreKMImputer(arm="horTh"), random_state=0).fit(X, y)
    >>> bool(mi.draws_.outcomes[0]["cens"].sum() > y["cens"].sum())
    True
    >>> mi.pool(LogRank("horTh")).terms
    ['horTh[yes]']
    """

    _needs_events = False
    __metadata_request__fit: ClassVar = {"time_varying": True}
    __metadata_request__transform: ClassVar = {"time_varying": True}

    def __init__(
        self,
        *,
        arm: Any = None,
        event_covariates: Any = None,
        censoring_covariates: Any = None,
        n_neighbors: int = 5,
        censoring_weight: float = 0.2,
        min_subjects: int = 20,
        alpha: Any = 0,
        cutoff: Any = None,
        to_impute: Any = None,
        censoring_type: Any = None,
        subject: Any = None,
        bootstrap_strata: Any = None,
        time: Any = None,
        event: Any = None,
        entry: Any = None,
        censored: Any = None,
        random_state: Seed = None,
    ) -> None:
        self.arm = arm
        self.event_covariates = event_covariates
        self.censoring_covariates = censoring_covariates
        self.n_neighbors = n_neighbors
        self.censoring_weight = censoring_weight
        self.min_subjects = min_subjects
        self.alpha = alpha
        self.cutoff = cutoff
        self.to_impute = to_impute
        self.censoring_type = censoring_type
        self.subject = subject
        self.bootstrap_strata = bootstrap_strata
        self.time = time
        self.event = event
        self.entry = entry
        self.censored = censored
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, time_varying: Any = None) -> Self:
        """Learn from the training table, whose subjects are the donors.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            One row per subject. It is not changed.
        y : structured array or two-column frame, optional
            The outcome, unless it is in ``X``.
        time_varying : DataFrame, optional
            A panel with the ``subject`` column, ``start``, ``stop`` and covariates that hold on
            ``(start, stop]``. Each subject's intervals must run from 0 to the observed time, with
            no gap or overlap. Subjects who are not in ``X`` are ignored. In ``MultipleImputer``,
            pass it as ``imputer__time_varying``.

        Returns
        -------
        self
        """
        self._fit_alone(X, y, time_varying=time_varying)
        return self

    def fit_transform(self, X: Any, y: Any = None, time_varying: Any = None) -> Any:
        """Learn from the training table, and return it with its outcome completed once.

        Parameters
        ----------
        X, y, time_varying
            As for ``fit``. An outcome in ``y`` cannot be returned, so that warns: use
            ``MultipleImputer``.

        Returns
        -------
        DataFrame or ndarray
        """
        return self._only_table(self._fit_alone(X, y, time_varying=time_varying))

    def transform(self, X: Any, time_varying: Any = None) -> Any:
        """Complete the ``time`` and ``event`` columns of new rows from the training subjects.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            Rows without those columns, as for prediction, have nothing to impute.
        time_varying : DataFrame, optional
            Their panel; by default, the one given to ``fit``.

        Returns
        -------
        DataFrame or ndarray
        """
        check_is_fitted(self)
        tables = Completed(*self._header.read(X, type(self).__name__, self._optional_columns()))
        with one_blas_thread():
            return self._output(self._complete_new(tables, 1, True, time_varying=time_varying))

    def _learn_method(
        self, tables: Completed, outcome: Survival, time_varying: Any = None
    ) -> RiskScoreMethod:
        check_count("n_neighbors", self.n_neighbors)
        check_count("min_subjects", self.min_subjects)
        check_number("censoring_weight", self.censoring_weight, 0, 1)
        # The whole panel is kept: in cross-validation it also holds the rows for transform.
        self._panel = None if time_varying is None else read_frame(time_varying)[0].copy()
        self._grouping, group = Grouping.learn(tables.frame, as_list(self.arm), "arm")
        panel = self._read_panel(tables.frame, outcome, self._panel)
        self._covariates = self._learn_covariates(tables, panel)
        self._term_names = self._covariates.design.terms
        donors = self._encode(tables.frame, outcome, group, panel)
        models = self._working_models(tables.frame, outcome)
        if panel is None:
            return RiskScoreMethod(donors, models, self.n_neighbors)
        _check_refits(donors, len(self._term_names))
        return LandmarkMethod(donors, models, self.n_neighbors, self.min_subjects)

    def _learn_covariates(self, tables: Completed, panel: Panel | None) -> ScoreTerms:
        named = {
            "event_covariates": self.event_covariates,
            "censoring_covariates": self.censoring_covariates,
        }
        varying = None if panel is None else Completed(panel.frame)
        return ScoreTerms.learn(self._learn_design, tables, varying, named, as_list(self.arm))

    def _working_models(self, frame: pd.DataFrame, outcome: Survival) -> tuple[WorkingModel, ...]:
        alpha = self._covariates.design.penalties(self.alpha)
        event, censoring = (self._covariates.terms_of(model) for model in range(2))
        dropouts = read_dropouts(frame, self.censoring_type, outcome.event)
        return (
            WorkingModel(event, alpha[event], outcome.event, 1 - self.censoring_weight),
            WorkingModel(censoring, alpha[censoring], dropouts, self.censoring_weight),
        )

    def _read_subjects(
        self, frame: pd.DataFrame, outcome: Survival, time_varying: Any = None
    ) -> Subjects:
        if time_varying is not None and self._panel is None:
            raise ValueError("fit had no time_varying panel. Refit with one, or leave it out here.")
        panel = self._panel if time_varying is None else read_frame(time_varying)[0]
        group = self._grouping.codes(frame)
        return self._encode(frame, outcome, group, self._read_panel(frame, outcome, panel))

    def _read_panel(
        self, frame: pd.DataFrame, outcome: Survival, panel: pd.DataFrame | None
    ) -> Panel | None:
        if panel is not None and self.entry is not None:
            raise ValueError(
                "RiskScoreKMImputer cannot combine entry with time_varying. Use fixed covariates, "
                "or measure time from each subject's entry and make the entry a covariate."
            )
        if panel is not None:
            return read_panel(panel, frame, self.subject, outcome)
        if self.subject in frame.columns:
            read_subjects(frame, self.subject)  # Refuses a table with several rows per subject.
        return None

    def _encode(
        self, frame: pd.DataFrame, outcome: Survival, group: Ints, panel: Panel | None
    ) -> Subjects:
        terms = self._covariates.fixed.encode(frame)
        fixed = outcome.time.copy(), outcome.event, group, terms
        if panel is None:
            return Subjects(*fixed, entry=outcome.entry, cause=outcome.cause)
        varying = self._covariates.varying
        if absent := [column.name for column in varying.columns if column.name not in panel.frame]:
            raise ValueError(f"time_varying lacks {some(absent)}, which it had in fit. Add them.")
        return PanelSubjects(
            *fixed, varying.encode(panel.frame), panel.intervals, cause=outcome.cause
        )

    def _bookkeeping_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        own = [*as_list(self.censoring_type), *as_list(self.subject)]
        return [*super()._bookkeeping_columns(frame), *own]

    def _bootstrap_columns(self) -> list[Hashable]:
        return as_list(self.arm if self.bootstrap_strata is None else self.bootstrap_strata)


def _check_refits(donors: Subjects, n_terms: int) -> None:
    pairs = float(np.bincount(donors.group, ~donors.event) @ np.bincount(donors.group))
    check_work(
        50 * pairs * (n_terms + 2) ** 2,
        f"Refitting at every censoring time of {len(donors.time):,} subjects",
        "Use fixed covariates, or impute each centre apart.",
    )
