"""``MultipleImputer``."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin
from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from skmi._limits import MAX_IMPUTATIONS
from skmi._parallel import Runner
from skmi._parameters import check_count
from skmi._random import derive_seed
from skmi._stored import StoredEstimator
from skmi._typing import Seed
from skmi._warnings import warn, warnings_once
from skmi.exceptions import IdenticalDrawsWarning
from skmi.imputers._base import BaseImputer
from skmi.multiple._cache import Cache
from skmi.multiple._draws import Draws
from skmi.multiple._export._public import export
from skmi.multiple._fitting import analyse, fit_estimators, read_estimators, with_context
from skmi.multiple._imputation import FittedImputation, Params, choose_seed, given_seed
from skmi.multiple._pipelines import final_weights, with_step_names
from skmi.multiple._prediction import PredictionMixin
from skmi.multiple._progress import Reporter
from skmi.pooling._result import PooledResult
from skmi.pooling._rubin import pool_estimates
from skmi.pooling._tests import HypothesisTest
from skmi.tables._completed import Completed
from skmi.tables._frames import Header, check_row_order

# A test fold is worth keeping in ``memory``; a few new patients are not.
_CACHED_ROWS = 10


class MultipleImputer(PredictionMixin, CallbackSupportMixin, MetaEstimatorMixin, StoredEstimator):
    """Impute m times, fit a model to each table, and pool the fits or their predictions.

    Parameters
    ----------
    imputer : transformer
        An skmi imputer; any seeded transformer, such as
        ``IterativeImputer(sample_posterior=True)``; or a ``Pipeline`` of them, through which a
        completed ``y`` is carried.
    estimator : estimator, optional
        Fitted to each completed table. Without one, pass analyses to ``pool``.
    n_imputations : int, default=20
        The number of completed tables, m. See ``PooledResult.imputations_needed``.
    n_jobs : int, optional
        How many workers joblib uses. The result does not depend on it.
    random_state : None, int, RandomState or Generator, optional
        Seeds every imputation, and each ``random_state`` in the estimator that is None. If this
        is None, the imputer's own ``random_state`` is used.
    verbose : int, default=0
        1 prints each tenth of the work; 2 prints every task.
    memory : str, path or joblib.Memory, optional
        A folder in which imputations are kept, so that a search over the estimator draws them once
        for each fold. It needs a fixed ``random_state``. The folder holds the patients' data.

    Attributes
    ----------
    draws_ : Draws
        The m completed training tables.
    estimators_ : list of estimators
        The m fitted models; empty without an ``estimator``.
    imputer_ : transformer
        The fitted imputer, with its diagnostics. Steps that are fitted anew to each imputation
        (all but a leading skmi imputer) are those of the first.
    classes_ : ndarray
        A classifier's classes.
    unique_times_ : ndarray
        The grid of a survival model's predicted curves.

    See Also
    --------
    Draws : The completed tables.
    PooledResult : What ``pool`` returns.

    References
    ----------
    Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> from sksurv.datasets import load_flchain
    >>> from skmi import MultipleImputer, NelsonAalenCovariateImputer
    >>> from skmi.analysis import Cox
    >>> X, y = load_flchain()
    >>> X = X[["age", "sex", "creatinine"]]
    >>> imputer = NelsonAalenCovariateImputer(log_transform=["creatinine"])
    >>> mi = MultipleImputer(imputer, Cox(), random_state=0).fit(X, y)
    >>> mi.pool().summary(exponentiate=True)["estimate"].round(1)
    term
    age           1.1
    sex[M]        1.4
    creatinine    1.3
    Name: estimate, dtype: float64
    """

    _cache: Cache | None = None
    _weight_names: tuple[str, ...] = ()

    def __init__(
        self,
        imputer: Any,
        estimator: Any = None,
        *,
        n_imputations: int = 20,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        memory: Any = None,
    ) -> None:
        self.imputer = imputer
        self.estimator = estimator
        self.n_imputations = n_imputations
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.memory = memory

    @with_callbacks
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Draw the imputations, and fit the estimator to each.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            The outcome, unless it is in ``X``.
        **params : dict
            ``imputer__name`` and ``estimator__name`` go to the ``fit`` of each, and
            ``sample_weight`` to the estimator's. With metadata routing enabled, others go where
            they are requested.

        Returns
        -------
        self
        """
        check_count("n_imputations", self.n_imputations, 1, MAX_IMPUTATIONS)
        for_imputer, for_estimator = self._route(params)
        given = [name for name, value in params.items() if value is not None]
        self._weight_names = tuple(name for name in given if name.endswith("sample_weight"))
        source = Completed.read(X, y)
        check_row_order(X, final_weights(self.estimator, for_estimator), "sample_weight")
        # Draws are built on demand, so they must not follow later changes to the caller's table.
        source = replace(source, frame=source.frame.copy(), y=deepcopy(y))
        context = self._init_callback_context(max_subtasks=None)
        context.call_on_fit_task_begin(estimator=self, X=X, y=y)
        with warnings_once():
            self._fit(
                source,
                Runner(self.n_jobs, Reporter(self, self.verbose, context)),
                for_imputer,
                for_estimator,
            )
        context.call_on_fit_task_end(estimator=self, X=X, y=y, reconstruction_attributes={})
        return self

    def _fit(
        self, source: Completed, runner: Runner, for_imputer: Params, for_estimator: Params
    ) -> None:
        seed = choose_seed(self.random_state, self.imputer)
        impute = partial(
            FittedImputation.fit,
            self.imputer,
            source,
            self.n_imputations,
            seed,
            runner,
            for_imputer,
        )
        self._cache, self._hides_outcome = self._open_cache(source, seed, for_imputer), True
        self._imputation, tables = self._cache.get(impute) if self._cache else impute()
        _warn_if_identical(tables)
        self.draws_ = Draws(tables)
        self.estimators_ = []
        if self.estimator is not None:
            # Two keys: those of one are the imputations' own streams.
            seed = derive_seed(seed, MAX_IMPUTATIONS, 0)
            self.estimators_ = fit_estimators(self.estimator, tables, seed, runner, for_estimator)
        self._sample_weight = deepcopy(final_weights(self.estimator, for_estimator))
        self._header = Header.of(source.frame, source.container)
        self._header.describe(self)

    def set_callbacks(self, *callbacks: Any) -> Self:
        """Report the progress of ``fit`` to scikit-learn's callbacks.

        Parameters
        ----------
        *callbacks : callbacks
            Such as ``sklearn.callback.ProgressBar()``.

        Returns
        -------
        self
        """
        self._has_callbacks = bool(callbacks)
        return super().set_callbacks(*callbacks)

    def _open_cache(self, source: Completed, seed: int, params: Params) -> Cache | None:
        if self.memory is None:
            return None
        if given_seed(self.random_state, self.imputer) is None:
            warn("memory is not used, as each fit draws afresh. Set random_state to an integer.")
            return None
        data = source.frame, source.container, source.y
        return Cache.open(self.memory, self.imputer, data, self.n_imputations, seed, params)

    def __getstate__(self) -> dict[str, Any]:
        # A stored model must not write its new patients to that folder.
        return {key: value for key, value in super().__getstate__().items() if key != "_cache"}

    def _route(self, params: Params) -> tuple[Params, Params]:
        routed: dict[str, Params] = {"imputer": {}, "estimator": {}}
        rest = {}
        for key, value in params.items():
            owner, _, name = key.partition("__")
            if name and owner in routed:
                routed[owner][name] = value
            else:
                rest[key] = value
        if get_config()["enable_metadata_routing"]:
            requested = process_routing(self, "fit", **rest)
            for owner in routed.keys() & requested.keys() if rest else ():
                own = requested[owner]["fit"]
                routed[owner] |= with_step_names(self.imputer, own) if owner == "imputer" else own
        elif unknown := sorted(rest.keys() - {"sample_weight"}):
            raise TypeError(
                f"fit got {unknown}. Say where each goes, as imputer__{unknown[0]} or "
                f"estimator__{unknown[0]}, or enable scikit-learn's metadata routing."
            )
        else:
            routed["estimator"] |= rest
        if routed["estimator"] and self.estimator is None:
            raise ValueError(f"fit got {list(routed['estimator'])} for an estimator. Set one.")
        return routed["imputer"], routed["estimator"]

    @property
    def imputer_(self) -> Any:
        steps = self._imputation.steps
        if not isinstance(self.imputer, Pipeline):
            return steps[0][1]
        return Pipeline(
            [(name.removesuffix("__").replace("__", "-"), step) for name, step in steps]
        )

    def draw(self, X: Any) -> Draws:
        """Complete new rows m times, from what ``fit`` learned.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            New rows. Calling this twice gives the same draws.

        Returns
        -------
        Draws
        """
        tables = self._complete_new(X, predicting=False)
        return Draws(replace(tables, frame=tables.frame.copy()))

    def _complete_new(self, X: Any, predicting: bool) -> Completed:
        check_is_fitted(self)
        ours = [step for _, step in self._imputation.steps if isinstance(step, BaseImputer)]
        optional = [name for step in ours for name in step._optional_columns()]
        tables = Completed(*self._header.read(X, "MultipleImputer", optional))
        complete = partial(self._imputation.transform, tables, predicting)
        if self._cache is None or len(tables.frame) < _CACHED_ROWS:
            return complete()
        return self._cache.get(complete, tables.frame, tables.container, predicting)

    def pool(self, analysis: Any = None, *, df_complete: float | None = None) -> PooledResult:
        """Combine m fits by Rubin's rules.

        Parameters
        ----------
        analysis : estimator or callable, optional
            Fitted to each table, without ``fit``'s weights; by default, ``estimators_`` are
            pooled. It may be

            - one of ``skmi.analysis``;
            - scikit-learn's ``LinearRegression``, ``Ridge`` or ``LogisticRegression``, or
              scikit-survival's ``CoxPHSurvivalAnalysis``, alone or ending a ``Pipeline``;
            - a function ``(X, y)`` that returns a statsmodels or lifelines fit, or
              ``(estimates, variances or covariance)``.
        df_complete : float, optional
            The degrees of freedom had nothing been missing, in place of the analysis's own.
            ``np.inf`` gives Rubin's 1987 degrees of freedom.

        Returns
        -------
        PooledResult
        """
        check_is_fitted(self)
        tables = self.draws_._tables
        if analysis is not None:
            estimates = analyse(analysis, tables, Runner(self.n_jobs, Reporter(self, self.verbose)))
        elif not self.estimators_:
            raise ValueError("There is no estimator to pool. Pass an analysis: pool(Cox()), say.")
        else:
            analysis = self.estimators_[0]
            with warnings_once():
                estimates = read_estimators(self.estimators_, tables, self._sample_weight)
        return with_context(pool_estimates(estimates, df_complete), analysis, tables)

    def compare(
        self,
        full: Any,
        reduced: Any,
        method: str = "D1",
        *,
        use: str | None = None,
        df_complete: float | None = None,
    ) -> HypothesisTest:
        """Test whether a model fits better than a simpler one within it, as ``Draws.compare``.

        Parameters
        ----------
        full, reduced : estimators or callables
            As for ``pool``.
        method : {"D1", "D2", "D3"}, default="D1"
            The pooled Wald test, the combination of each table's test, or the likelihood ratio.
        use : {"wald", "likelihood"}, optional
            The statistics that D2 combines; by default, Wald's.
        df_complete : float, optional
            For D1, the complete-data degrees of freedom, in place of the full model's own.

        Returns
        -------
        HypothesisTest
        """
        check_is_fitted(self)
        if self._sample_weight is not None:
            warn(
                "compare fits both models without the sample_weight that fit was given. For a "
                "weighted test of the estimator's terms, use pool().wald_test(terms)."
            )
        options: Any = {"use": use, "df_complete": df_complete, "n_jobs": self.n_jobs}
        return self.draws_.compare(full, reduced, method, **options)

    def describe(self, by: Any = None) -> pd.DataFrame:
        """Tabulate each column as observed and as completed, as ``Draws.describe``.

        Parameters
        ----------
        by : column name or list of them, optional
            Each group gets its own columns.

        Returns
        -------
        pandas.DataFrame
        """
        check_is_fitted(self)
        return self.draws_.describe(by)

    def export(self, path: Any, times: Any = None, *, clusters: bool = False) -> None:
        """Write the model as JSON without its patients' rows, for ``skmi.load`` to open.

        It takes a covariate imputer with ``Cox``, ``FineGray``, ``Linear``, ``Logistic`` or
        ``Poisson``, or a ``BackwardSelection`` of one. The loaded model gives the same predictions,
        except that mean matching's donors are replaced by a table of their quantiles. Learners and
        Python functions are refused.

        Parameters
        ----------
        path : str or path
            The file to write.
        times : number or list of them, optional
            For a survival model, the horizons at which risks will be wanted.
        clusters : bool, default=False
            Include the names and effects of the imputer's clusters. Otherwise all count as new.
        """
        check_is_fitted(self)
        export(self, path, times, clusters)

    def get_metadata_routing(self) -> MetadataRouter:
        """Route ``fit``'s metadata to the imputer and the estimator.

        Returns
        -------
        MetadataRouter
        """
        to_fit = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=self).add_self_request(self)
        router.add(imputer=self.imputer, method_mapping=to_fit)
        return (
            router
            if self.estimator is None
            else router.add(estimator=self.estimator, method_mapping=to_fit)
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = deepcopy(get_tags(self.estimator))
            tags.input_tags.string = inner.input_tags.string
            tags.estimator_type, tags.target_tags = inner.estimator_type, inner.target_tags
            tags.classifier_tags, tags.regressor_tags = inner.classifier_tags, inner.regressor_tags
            if tags.classifier_tags is not None:
                tags.classifier_tags.multi_label = tags.target_tags.multi_output = False
        tags.input_tags.allow_nan = True
        return tags


def _warn_if_identical(tables: Completed) -> None:
    patches = tables.all_patches
    same = all(np.array_equal(p.values[1:], p.values[:-1], equal_nan=True) for p in patches)
    if tables.m > 1 and patches and same:
        warn(
            f"All {tables.m} imputations are identical, so pooled intervals ignore the uncertainty "
            "of the filled values. Use a method that draws, and not fill='expected'; for "
            "IterativeImputer, set sample_posterior=True.",
            IdenticalDrawsWarning,
        )
