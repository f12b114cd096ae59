"""What the covariate imputers share: the outcome informs training rows, and never new ones."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skmi._limits import check_memory, check_work
from skmi._parameters import as_list, check_count, check_option
from skmi._random import Streams, derive_seed
from skmi._typing import Floats, Ints
from skmi.imputers._base import BaseImputer, Job, Sampler
from skmi.imputers._chained import _diagnostics
from skmi.imputers._chained._chain import ChainSampler
from skmi.imputers._chained._compatible import Compatible
from skmi.imputers._chained._constraints import read_constraints
from skmi.imputers._chained._new_rows import NewRowModels, NewRows, place
from skmi.imputers._chained._outcome import by_cause, plain_terms, survival_terms, with_outcome
from skmi.imputers._chained._plan import Plan, Settings, Spike, check_tables, read_models
from skmi.imputers._chained._variables import Codebook, Table
from skmi.tables._columns import read_weights
from skmi.tables._completed import Completed, Modelled, Patch
from skmi.tables._conditions import check_named_levels
from skmi.tables._derived import DerivedTerms
from skmi.tables._design import MainEffect
from skmi.tables._frames import check_row_order, get_column, require_columns, some
from skmi.tables._kinds import check_by_column, infer_kind
from skmi.tables._survival import is_survival, survival_columns

_SHARED_PARAMETERS = """\
kinds : dict, optional
        "continuous", "binary", "ordinal", "categorical" or "semicontinuous", by column. Others
        are inferred from the observed values.
    models : "pmm", "normal", estimator or dict of them by column, optional
        Predictive mean matching, normal linear regression, or a scikit-learn regressor or
        classifier, in place of a column's usual model. Without a dict, a classifier serves the
        binary, categorical and ordinal columns; any other, the continuous, semicontinuous and
        ordinal ones.
    n_donors : int, default=5
        How many of the nearest rows a matched value is drawn from.
    predictors : dict, optional
        For a column, the list of columns that predict it, in place of all the others or of a
        selection. The outcome and ``always_include`` are added.
    max_predictors : int or None
        How many columns are selected for each model, by AIC; None for all that can be fitted.
    always_include : column name or list of them, optional
        Predictors of every model, beside the outcome and the selected ones.
    log_transform : list of column names, optional
        Skewed columns, to model as ``log(+-x - k)`` with the ``k`` that gives zero skewness.
    clip : bool
        Hold continuous and semicontinuous fills to the observed range. That biases estimates
        where the missing values lie beyond it.
    constraints : dict, optional
        By column, what each fill must satisfy: inclusive bounds ``(low, high)``, each a value, a
        column's name or None; an expression such as ``"week8 <= week4 + 2"``; or a function of a
        pandas frame of completed rows that gives a boolean per row.
    defined_where : dict, optional
        For a column that only some rows have, which rows: ``{"sex": "f"}`` or ``("sex", "f")``,
        the name of a flag column, an expression such as ``"age >= 18"``, or a function of the
        table that gives a boolean per row. Elsewhere the column is left as it is.
    by : column name, optional
        A complete column, such as the arm. Each of its levels is imputed separately.
    passive : dict, optional
        For a column that follows from others, how: ``{"bmi": "weight / height ** 2"}``, or a
        function of a pandas frame. Its gaps are computed after each draw of its parts. It
        predicts other columns, never its own parts, and its observed cells stay.
    cluster : column name, optional
        A complete column, such as the hospital, that gives every model a random intercept. A new
        row whose cluster is new, missing or not given gets the population's.
    time, event : column names, optional
        Where a survival outcome is in ``X`` rather than in ``y``. New rows need not have them.
    entry : column name, optional
        When each row's follow-up starts. Like the outcome, it informs training rows only.
    censored : value or list of values, optional
        The event column's values that mean censored. Every other value is a cause, and each cause
        has its own indicator and hazard.
    max_iter : int, default=10
        Cycles through the incomplete columns.
    fill : {"auto", "draw", "expected"}, default="auto"
        Proper draws, or outcome-free conditional means and most likely levels. "auto" draws,
        except in ``transform`` outside ``MultipleImputer``.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws."""
_SHARED_ATTRIBUTES = """\
kinds_ : dict
        The kind of each modelled column.
    ignored_columns_ : list
        Free-text and id columns, which are carried through unfilled.
    cluster_level_ : list
        The columns that are constant within each ``cluster``, and are filled once for each.
    predictors_ : dict
        For an incomplete column, the predictors that it has in any of its models.
    dropped_predictors_ : dict
        For an incomplete column, the terms left out of one of its models: constant, collinear,
        or more than its observed rows can support.
    traces_ : pandas.DataFrame
        The mean and SD of each column's fills, by column, chain and cycle.
    rhat_ : pandas.Series
        Gelman and Rubin's statistic for each column's mean. It needs several chains, so read it
        from ``MultipleImputer.imputer_``.
    n_iter_ : int
        The cycles run. One is enough where no draw depends on another."""


class CovariateImputer(BaseImputer):
    """The engine. A subclass sets its defaults, and overrides the stages where it differs."""

    kinds: Any
    models: Any
    n_donors: int
    predictors: Any
    max_predictors: int | None
    always_include: Any
    log_transform: Any
    clip: bool
    constraints: Any
    by: Any
    cluster: Any
    max_iter: int
    cluster_level_: Sequence[Hashable] = ()
    _draws_new_rows = False
    # Weights reach the imputation models only if the user asks for that.
    __metadata_request__fit: ClassVar = {"sample_weight": False}
    _infer_kind: ClassVar[Any] = staticmethod(infer_kind)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        shared = {
            "<shared parameters>": _SHARED_PARAMETERS,
            "<shared attributes>": _SHARED_ATTRIBUTES,
        }
        for mark, text in shared.items() if cls.__doc__ else ():
            # Python 3.13 takes the indentation off a docstring.
            indented = "\n    Parameters" in str(cls.__doc__)
            cls.__doc__ = str(cls.__doc__).replace(
                mark, text if indented else text.replace("\n    ", "\n")
            )

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from the training table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            The outcome, unless it is in ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling or inverse-probability weights for every model. Only their ratios count.

        Returns
        -------
        self
        """
        self._fit_alone(X, y, sample_weight=sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Learn from the training table, and return it completed once, using the outcome.

        ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``: only this method lets the
        outcome into the fills, as the model fitted next needs.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            The outcome, unless it is in ``X``.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling or inverse-probability weights for every model. Only their ratios count.

        Returns
        -------
        DataFrame or ndarray
            In the container that ``X`` came in.
        """
        return self._fit_alone(X, y, sample_weight=sample_weight).table(0)

    def transform(self, X: Any) -> Any:
        """Complete new rows without their outcome, each one regardless of the others.

        ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``: this method has its own
        outcome-free models, and gives expected values unless ``fill="draw"``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            A frame's columns are matched by name, and come back in their training order.

        Returns
        -------
        DataFrame or ndarray
            In the container that ``X`` came in.
        """
        return self._output(self._transform_tables(X, 1, multiple=False))

    def _learn(self, tables: Completed, draw: bool, sample_weight: Any = None) -> Job:
        self._check_parameters()
        if not is_survival(tables.y):
            require_columns(tables.frame, survival_columns(self), "time, event or entry")
        weights, compatible = self._weights(tables, sample_weight), self._compatible(tables)
        frame = self._covariates(tables.frame)
        kinds = self._declared_kinds(frame)
        outcome: Mapping[str, Floats] = {}
        if draw:
            outcome = compatible.terms if compatible else self._outcome_terms(tables, weights)
        book, values = Codebook.learn(frame, self, kinds, self._infer_kind, outcome)
        positive = compatible.positive if compatible else ()
        book = book.logged(positive, values) if self.log_transform is None else book
        if self.cluster is not None:
            book = book.with_clusters(tables.frame[self.cluster], values)
        self._codebook, arms, clusters = book, book.rows_by_arm(frame), book.clusters(tables.frame)
        settings = self._settings(frame, values)
        # Without the outcome there is no likelihood to keep such columns positive, but donors do.
        matched = {
            j: "pmm"
            for j, v in enumerate(book.variables)
            if v.name in positive and v.kind == "continuous"
        }
        for_new = replace(settings, models={**settings.models, **matched})
        self._models, plans = [], []
        for k, rows in enumerate(arms):
            own: Any = (part if part is None else part[rows] for part in (weights, clusters))
            table = book.table(values.take(rows, axis=1), *own)
            book.refuse_unobserved(frame, k, table, table.gaps, rows)
            self._check_size(table)
            self._models.append(NewRowModels(table, for_new, derive_seed(self._seed, 3, k)))
            table = with_outcome(table, outcome, rows)
            table = compatible.extend(table) if compatible and draw else table
            plans.append(self._plan(table, replace(settings, withheld=()), tables))
        check_tables([models.table for models in self._models], book, settings)
        samplers: Sequence[Any] = self._models
        if draw and compatible:
            samplers = [compatible.sampler(*own, settings.withheld) for own in zip(plans, arms)]
        elif draw:
            samplers = self._chains(plans, arms, tables)
        self.n_iter_ = samplers[0].n_cycles if draw else self.max_iter
        self._describe(plans, arms, tables.frame)
        rows_of_variable, order = place(
            [models.table.gaps for models in self._models], arms, np.isnan(values)
        )
        patches = [Patch(book.variables[j].column, rows) for j, rows in rows_of_variable.items()]
        modelled = self._modelled(plans[0], compatible if draw else None)
        return Job(replace(tables, modelled=modelled), patches, ArmsSampler(samplers, order))

    def _check_parameters(self) -> None:
        check_option("clip", self.clip, (False, True))
        check_count("max_iter", self.max_iter)
        check_count("n_donors", self.n_donors)
        if self.max_predictors is not None:
            check_count("max_predictors", self.max_predictors, minimum=0)

    def _weights(self, tables: Completed, sample_weight: Any) -> Floats | None:
        """Read weights, and check the clusters, which cannot have any."""
        if self.cluster is not None:
            get_column(tables.frame, self.cluster, "cluster")
            if self.cluster == self.by or sample_weight is not None:
                raise ValueError(
                    f"cluster={self.cluster!r} cannot be combined with sample_weight, nor be the "
                    "column in by. Leave one out; weights can be a predictor, as a column of X."
                )
        if sample_weight is None:
            return None
        check_row_order(tables.frame, sample_weight, "sample_weight")
        weights = read_weights(sample_weight, len(tables.frame))
        return weights / weights.mean() if np.ptp(weights) else None

    def _compatible(self, tables: Completed) -> Compatible | None:
        """Return the analyses whose likelihood the draws come from, if they do."""
        return None

    def _hidden_columns(self) -> Sequence[Hashable]:
        """The columns that are no variable."""
        return [*survival_columns(self), *([] if self.cluster is None else [self.cluster])]

    def _withheld_columns(self) -> Sequence[Hashable]:
        """The variables that are filled, but predict no other."""
        return ()

    def _optional_columns(self) -> Sequence[Hashable]:
        return [*self._hidden_columns(), *self._withheld_columns()]

    def _covariates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Hide an outcome in ``X``, so that nothing can pass it to a new row's fills."""
        hidden = [name for name in self._hidden_columns() if name in frame]
        return frame.drop(columns=hidden) if hidden else frame

    def _modelled(self, plan: Plan, compatible: Compatible | None) -> Modelled | None:
        """Say what the models allow for. A learner may find any product, and a function any."""
        table, learners = plan.table, plan.settings.models
        if any(isinstance(effect, DerivedTerms) for effect in table.further):
            return None
        additive = [
            variable.name
            for j, variable in enumerate(self._codebook.variables)
            if isinstance(learners.get(j, ""), str)
        ]
        effects = table.further if compatible else ()
        terms = [[c.name for c in e.columns] for e in effects if not isinstance(e, MainEffect)]
        return Modelled(tuple(additive), tuple(map(tuple, terms)), tuple(as_list(self.by)))

    def _declared_kinds(self, frame: pd.DataFrame) -> dict[Hashable, str]:
        kinds = self.kinds
        if isinstance(kinds, Mapping):  # The clusters are labels, whatever is said of them.
            kinds = {name: kind for name, kind in kinds.items() if name != self.cluster}
        kinds = dict(check_by_column(frame, kinds, "kinds"))
        if self.by is not None:
            kinds[get_column(frame, self.by, "by").name] = "categorical"
        return kinds

    def _outcome_terms(self, tables: Completed, weights: Floats | None) -> dict[str, Floats]:
        """Read a survival, class or numeric outcome; with none, there are no terms."""
        if self._has_survival(tables):
            follow_up, strata = tables.survival(self), self._strata(tables)
            return survival_terms(follow_up, strata, "nelson_aalen", weights)
        return {} if tables.y is None else plain_terms(tables.y)

    def _has_survival(self, tables: Completed) -> bool:
        named = survival_columns(self) or getattr(self, "censored", None) is not None
        return bool(named) or is_survival(tables.y)

    def _strata(self, tables: Completed) -> Ints | None:
        """The groups within which the hazard is estimated."""
        return tables.strata(as_list(self.by), "by")

    def _settings(self, frame: pd.DataFrame, values: Floats, max_redraws: int = 1000) -> Settings:
        book = self._codebook

        def find(names: Any, parameter: str) -> list[int]:
            # The outcome is in every model already, so naming it does no harm.
            listed = [name for name in as_list(names) if name not in self._optional_columns()]
            return book.find(frame, listed, parameter)

        predictors = book.by_variable(frame, self.predictors, "predictors")
        constraints = book.by_variable(frame, self.constraints, "constraints")
        models = book.by_variable(
            frame, self.models if isinstance(self.models, Mapping) else None, "models"
        )
        computed = {passive.target for passive in book.passive}
        for parameter, named in {
            "predictors": predictors,
            "constraints": constraints,
            "models": models,
        }.items():
            if both := [book.variables[j].name for j in named if j in computed]:
                raise ValueError(
                    f"Columns {some(both)} are passive, so they are never drawn, and {parameter} "
                    "cannot apply to them. Apply it to their parts."
                )
        for j, rule in constraints.items():
            if isinstance(rule, str):
                check_named_levels(rule, frame, f"constraints[{book.variables[j].name!r}]")
        spiked = [j for j, v in enumerate(book.variables) if v.kind == "semicontinuous"]
        selecting = self.max_predictors is not None
        return Settings(
            overall=book.variables,
            spikes={j: Spike.learn(values[j, ~np.isnan(values[j])]) for j in spiked},
            max_iter=self.max_iter,
            clip=self.clip,
            models=read_models(self.models, book.variables),
            n_donors=self.n_donors,
            predictors={j: sorted(set(find(own, "predictors"))) for j, own in predictors.items()},
            always=list(
                dict.fromkeys(
                    [*find(self.always_include, "always_include"), *book.subsets.values()]
                )
            ),
            max_predictors=self.max_predictors,
            constraints=read_constraints(constraints, book.variables, max_redraws),
            selecting=selecting,
            thinning=not (selecting and self.clip),
            withheld=book.find(frame, self._withheld_columns(), "compatible_with"),
        )

    def _check_size(self, table: Table) -> None:
        widths = sorted((variable.width for variable in table.variables), reverse=True)
        work = table.values.shape[1] * (1 + sum(widths[: self.max_predictors])) ** 2 + 1e6
        what = f"Chained equations on {len(table.terms):,} terms"
        remedy = "Drop columns, or lower max_iter."
        check_memory(4 * table.size, what, remedy)
        check_work(self.max_iter * len(table.missing) * work, what, remedy)

    def _plan(self, table: Table, settings: Settings, tables: Completed) -> Plan:
        return Plan(table, settings)

    def _chains(
        self, plans: Sequence[Plan], arms: Sequence[Ints], tables: Completed
    ) -> Sequence[ChainSampler]:
        """Return each arm's sampler. All run equally many cycles, so that their traces join."""
        n = max(plan.n_cycles for plan in plans)
        return [ChainSampler(p.table, [*p.cycle(), *p.repairs(n, strict=True)], n) for p in plans]

    def _describe(self, plans: Sequence[Plan], arms: Sequence[Ints], frame: pd.DataFrame) -> None:
        variables = self._codebook.variables
        self.kinds_ = {variable.name: variable.kind for variable in variables}
        self.cluster_level_ = [variables[j].name for j in self._codebook.cluster_level]
        modelled = {*self.kinds_, *self._optional_columns()}
        self.ignored_columns_ = [name for name in frame.columns if name not in modelled]
        self.predictors_: dict[Hashable, list[Hashable]] = {}
        self.dropped_predictors_: dict[Hashable, list[str]] = {}
        constants = [v.name for v in variables if not v.width and v.name != self.by]
        for plan in plans:
            for step in (step for steps in plan.steps for step in steps):
                _extend(self.predictors_, variables[step.target].name, plan.predictor_names(step))
            for j in plan.table.drawn:
                unused = [str(name) for name in constants if name != variables[j].name]
                if dropped := [*plan.dropped.get(j, []), *unused]:
                    _extend(self.dropped_predictors_, variables[j].name, dropped)

    def _record(self, reports: list[Any]) -> None:
        self.rejection_sampling_ = _diagnostics.tries_table([r for c in reports for r in c if r])
        by_arm = [list(filter(None, chunks)) for chunks in zip(*reports)]
        for report in (report for chunks in by_arm for report in chunks):
            for name, terms in report.aliased.items():
                if terms:
                    _extend(self.dropped_predictors_, name, terms)
        self.traces_, self.rhat_ = _diagnostics.convergence(self._codebook.variables, by_arm)

    def _check_fills(self, tables: Completed) -> None:
        self._new_rows().check_values(tables)
        self._check_signs(tables)
        if self._is_draw(True) and self._approximates(tables):
            variables, strata = self._codebook.variables, self._strata(tables)
            for follow_up in by_cause(tables.survival(self)).values():
                _diagnostics.check_strong_effects(variables, tables, follow_up, strata)

    def _approximates(self, tables: Completed) -> bool:
        """Say whether a survival outcome enters by White and Royston's approximation."""
        return self._has_survival(tables)

    def _check_signs(self, tables: Completed) -> None:
        book = self._codebook
        computed = [passive.target for passive in book.passive]
        drawn = [variable for j, variable in enumerate(book.variables) if j not in computed]
        _diagnostics.check_signs(drawn, tables)

    def _complete_new(self, tables: Completed, m: int, draw: bool) -> Completed:
        done = self._complete_for_prediction(tables, m, draw)
        self._check_signs(done)
        return done

    def _complete_for_prediction(self, tables: Completed, m: int, draw: bool) -> Completed:
        return self._new_rows().complete(tables, m, draw)

    def _new_rows(self) -> NewRows:
        coded, withheld = list(self.kinds or ()), list(self._withheld_columns())
        return NewRows(self._codebook, self._models, coded, list(self._hidden_columns()), withheld)


def _extend(lists: dict[Hashable, Any], name: Hashable, more: Iterable[Hashable]) -> None:
    lists[name] = list(dict.fromkeys([*lists.get(name, []), *more]))


@dataclass(frozen=True)
class ArmsSampler:
    """Runs each arm's sampler in turn, and reports their reports."""

    samplers: Sequence[Sampler]
    order: Ints

    @property
    def size(self) -> int:
        return max(sampler.size for sampler in self.samplers)

    def draw(self, streams: Streams) -> tuple[Floats, Sequence[Any]]:
        fills, reports = zip(*(sampler.draw(streams) for sampler in self.samplers))
        return np.concatenate(fills, axis=1).take(self.order, axis=1), reports
