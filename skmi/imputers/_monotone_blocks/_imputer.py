"""``MonotoneBlockImputer``."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import as_list, check_count, check_option
from skmi._random import derive_seed
from skmi._typing import Floats, Ints, Seed
from skmi.imputers._base import Job, Sampler
from skmi.imputers._chained._imputer import CovariateImputer, check_size, read_new
from skmi.imputers._chained._layout import Layout
from skmi.imputers._chained._new_rows import ExpectedSampler
from skmi.imputers._chained._outcome import outcome_terms
from skmi.imputers._chained._range import check_signs, check_strong_effects
from skmi.imputers._monotone_blocks import _summary
from skmi.imputers._monotone_blocks._arms import ArmsSampler, Placement
from skmi.imputers._monotone_blocks._constraints import read_constraints
from skmi.imputers._monotone_blocks._models import Models, Spike, read_models
from skmi.imputers._monotone_blocks._new_rows import ArmModels
from skmi.imputers._monotone_blocks._planner import BlockPlanner, Plan
from skmi.imputers._monotone_blocks._schema import Schema, arm_values, with_outcome
from skmi.models._risk_sets import RiskSets
from skmi.tables._completed import Cells, Completed
from skmi.tables._conditions import check_named_levels
from skmi.tables._frames import get_column, require_columns, rows_of, some
from skmi.tables._kinds import check_by_column, infer_mixed_kind, read_covariates
from skmi.tables._survival import is_survival


class MonotoneBlockImputer(CovariateImputer):
    """Impute a wide table of mixed kinds by ordered monotone blocks (Li, Baccini and others).

    The missing cells are split into blocks that are each monotone, as dropout is. Within a block,
    a column is regressed on those before it and on the columns outside the block; the blocks are
    visited in cycles. Predictors are chosen by AIC, so there may be more columns than rows.

    ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``. A numeric, class or survival
    ``y`` informs the training rows only; ``transform`` has outcome-free models.

    Parameters
    ----------
    by : column name, optional
        A complete column, such as the arm. Each of its levels is imputed separately.
    kinds : dict, optional
        "binary", "categorical", "ordinal", "continuous" or "semicontinuous", by column. Others
        are inferred from the observed values.
    always_include : column name or list of them, optional
        Predictors of every model, beside the outcome and the ``max_predictors`` selected ones.
    max_predictors : int or None, default=20
        How many columns are selected for each model; None for all that can be fitted.
    defined_where : dict, optional
        For a column that only some rows have, which rows: ``{"sex": "f"}`` or ``("sex", "f")``,
        the name of a flag column, an expression such as ``"age >= 18"``, or a function of the
        table that gives a boolean per row. Elsewhere the column is left as it is.
    constraints : dict, optional
        By column, what each fill must satisfy: inclusive bounds ``(low, high)``, each a value, a
        column's name or None; an expression such as ``"week8 <= week4 + 2"``; or a function of a
        pandas frame of completed rows that gives a boolean per row.
    max_redraws : int, default=1000
        How many values are tried in each turn for a cell that fails its constraint.
    partition : {"monotone", "variable"}, default="monotone"
        "variable" makes each column a block of its own, which is chained equations.
    models : "pmm", estimator or dict of them by column, optional
        Predictive mean matching, or a scikit-learn regressor or classifier, in place of a
        column's usual model. Without a dict, "pmm" or a regressor serves the continuous,
        semicontinuous and ordinal columns; a classifier, the binary, categorical and ordinal.
    n_donors : int, default=5
        How many of the nearest rows a matched value is drawn from.
    clip : bool, default=True
        Hold continuous and semicontinuous fills to the observed range, as the paper does. That
        biases estimates where the missing values lie beyond it.
    n_candidates : int or None, default=16
        The draws among which importance resampling picks a logistic model's coefficients (the
        paper suggests 1,000). None takes a single draw from the normal approximation.
    time, event : column names, optional
        Where a survival outcome is in ``X`` rather than in ``y``. New rows need not have them.
    max_iter : int, default=10
        Cycles through the blocks.
    fill : {"auto", "draw", "expected"}, default="auto"
        Proper draws, or outcome-free conditional means and most likely levels. "auto" draws,
        except in ``transform`` outside ``MultipleImputer``.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws.

    Attributes
    ----------
    blocks_ : pandas.DataFrame
        By arm (without ``by``, one row labelled "all"): ``n_subjects``, ``n_missing``,
        ``n_blocks``, and the share of missing cells in the first block and in the first three,
        ``percent_first`` and ``percent_first_three``.
    cell_blocks_ : pandas.DataFrame
        Shaped like ``X``: each filled cell's block within its arm, from 1, and 0 elsewhere.
    steps_ : pandas.DataFrame
        The regressions of one cycle, in order: ``arm``, ``block``, ``column``, ``n_missing``
        and the list of ``predictors``.
    predictors_ : dict
        For an incomplete column, the predictors that it has in any arm or block.
    kinds_ : dict
        The kind of each modelled column.
    ignored_columns_ : list
        Free-text and id columns, which are carried through unfilled.
    dropped_predictors_ : dict
        For an incomplete column, the terms left out of one of its models: constant, collinear,
        or more than its observed rows can support.
    traces_ : pandas.DataFrame
        The mean and SD of each column's fills, by column, chain and cycle.
    rhat_ : pandas.Series
        Gelman and Rubin's statistic for each column's mean. It needs several chains, so read it
        from ``MultipleImputer.imputer_``.
    n_iter_ : int
        The cycles run. A monotone table needs one.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skmi import MonotoneBlockImputer
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.normal(size=(100, 3)).cumsum(axis=1), columns=["w0", "w4", "w8"])
    >>> X.loc[80:, "w8"] = X.loc[90:, "w4"] = np.nan
    >>> imputer = MonotoneBlockImputer(random_state=0)
    >>> int(imputer.fit_transform(X).isna().sum().sum())
    0
    >>> imputer.predictors_, imputer.n_iter_
    ({'w4': ['w0'], 'w8': ['w4', 'w0']}, 1)
    """

    def __init__(
        self,
        *,
        by: Any = None,
        kinds: Any = None,
        always_include: Any = None,
        max_predictors: int | None = 20,
        defined_where: Any = None,
        constraints: Any = None,
        max_redraws: int = 1000,
        partition: str = "monotone",
        models: Any = None,
        n_donors: int = 5,
        clip: bool = True,
        n_candidates: int | None = 16,
        time: Any = None,
        event: Any = None,
        max_iter: int = 10,
        fill: str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.by = by
        self.kinds = kinds
        self.always_include = always_include
        self.max_predictors = max_predictors
        self.defined_where = defined_where
        self.constraints = constraints
        self.max_redraws = max_redraws
        self.partition = partition
        self.models = models
        self.n_donors = n_donors
        self.clip = clip
        self.n_candidates = n_candidates
        self.time = time
        self.event = event
        self.max_iter = max_iter
        self.fill = fill
        self.random_state = random_state

    def _learn(self, tables: Completed, draw: bool) -> Job:
        self._check_parameters()
        frame = self._covariates(tables.frame, tables)
        values = self._read_schema(frame, tables, draw)
        planner, rows = self._planner(frame, values), self._schema.arm_rows(frame)
        layouts = [self._read_layout(frame, values, k, own) for k, own in enumerate(rows)]
        self._arm_models = [
            ArmModels(layout, planner, derive_seed(self._seed, 3, k))
            for k, layout in enumerate(layouts)
        ]
        codes = self._schema.arm_codes(frame)
        outcome = outcome_terms(tables, self.time, self.event, codes) if draw else {}
        self.dropped_predictors_ = {}
        arms = [self._plan(k, own, outcome) for k, own in enumerate(rows)]
        self._describe(arms, tables.frame)
        placement = Placement.of([(a.rows, a.layout.values) for a in arms], np.isnan(values))
        variables = self._schema.variables
        cells = [Cells(variables[j].column, own) for j, own in placement.by_variable().items()]
        return Job(tables, cells, ArmsSampler(self._samplers(planner, arms, draw), placement))

    def _check_parameters(self) -> None:
        check_option("partition", self.partition, ("monotone", "variable"))
        check_option("clip", self.clip, (False, True))
        for name in ("max_iter", "max_redraws", "n_donors"):
            check_count(name, getattr(self, name))
        if self.max_predictors is not None:
            check_count("max_predictors", self.max_predictors, minimum=0)
        if self.n_candidates is not None:
            check_count("n_candidates", self.n_candidates)
            check_memory(1e3 * self.n_candidates, "Importance resampling", "Lower n_candidates.")

    def _read_schema(self, frame: pd.DataFrame, tables: Completed, draw: bool) -> Floats:
        """Learn the columns, and return their encoded values."""
        kinds = dict(check_by_column(frame, self.kinds, "kinds"))
        if self.by is not None:
            get_column(frame, self.by, "by")
            kinds[self.by] = "categorical"
        covariates = read_covariates(frame, list(frame.columns), kinds, infer_mixed_kind)
        named = [*kinds, *(self.models if isinstance(self.models, Mapping) else ())]
        covariates = self._checked_orders(covariates, named, tables, draw)
        self.ignored_columns_ = covariates.carried
        defined = check_by_column(frame, self.defined_where, "defined_where")
        for name, condition in defined.items():
            check_named_levels(condition, frame, f"defined_where[{name!r}]")
        conditions = dict(zip(self._find(frame, defined, "defined_where"), defined.values()))
        self._schema = Schema.learn(frame, covariates, conditions, self.by, kinds)
        self.kinds_ = {variable.name: variable.kind for variable in self._schema.variables}
        return self._schema.with_subsets(frame, covariates.values, np.isnan(covariates.values))

    def _find(self, frame: pd.DataFrame, names: Iterable[Hashable], parameter: str) -> list[int]:
        """Return the positions of some columns among the modelled ones."""
        require_columns(frame, names, parameter)
        if ignored := [name for name in names if name in self.ignored_columns_]:
            raise ValueError(
                f"{parameter} names {some(ignored)}, which look like free text or ids. Leave them "
                "out, or use .astype('category') if they hold categories."
            )
        modelled = [name for name in frame.columns if name not in self.ignored_columns_]
        return [modelled.index(name) for name in names]

    def _planner(self, frame: pd.DataFrame, values: Floats) -> BlockPlanner:
        variables = self._schema.variables
        listed = [n for n in as_list(self.always_include) if n not in self._optional_columns()]
        always = [*self._find(frame, listed, "always_include"), *self._schema.subsets.values()]
        constraints = check_by_column(frame, self.constraints, "constraints")
        self._find(frame, constraints, "constraints")
        self._find(frame, self.models if isinstance(self.models, Mapping) else (), "models")
        spikes = {
            j: Spike.learn(values[j, ~np.isnan(values[j])])
            for j, variable in enumerate(variables)
            if variable.kind == "semicontinuous"
        }
        chosen = read_models(self.models, variables)
        return BlockPlanner(
            Models(variables, spikes, chosen, self.clip, self.n_candidates, self.n_donors),
            list(dict.fromkeys(always)),
            self.max_predictors,
            read_constraints(constraints, variables, self.max_redraws),
            self.partition == "monotone",
            self.max_iter,
        )

    def _read_layout(self, frame: pd.DataFrame, values: Floats, k: int, rows: Ints) -> Layout:
        layout = self._schema.layout(values.take(rows, axis=1))
        self._schema.refuse_unobserved(frame, k, layout, np.isnan(layout.values), rows)
        widths = sorted((variable.width for variable in layout.variables), reverse=True)
        n_terms = 1 + sum(widths[: self.max_predictors])
        check_size(layout, self.max_iter * len(layout.missing), n_terms)
        return layout

    def _plan(self, k: int, rows: Ints, outcome: Mapping[str, Floats]) -> _summary.Arm:
        planner = self._arm_models[k].planner
        layout = with_outcome(self._arm_models[k].layout, outcome, rows)
        blocks, plan = planner.blocks(layout), Plan(planner, layout)
        steps = plan.steps(blocks)
        constants = [v.name for v in self._schema.variables if not v.width and v.name != self.by]
        for j in layout.missing:
            name = layout.variables[j].name
            unused = [str(other) for other in constants if other != name]
            self._note_dropped(name, [*plan.dropped.get(j, []), *unused])
        label = "all" if self.by is None else self._schema.arms[k]
        return _summary.Arm(label, rows, layout, blocks, steps)

    def _describe(self, arms: Sequence[_summary.Arm], frame: pd.DataFrame) -> None:
        self.blocks_ = _summary.block_table(arms, self.by)
        self.cell_blocks_ = _summary.cell_blocks(arms, frame)
        self._arm_rows = [arm.rows for arm in arms]
        self.steps_ = _summary.step_table(arms)
        self.predictors_ = _summary.predictors_by_column(self.steps_)

    def _samplers(
        self, planner: BlockPlanner, arms: Sequence[_summary.Arm], draw: bool
    ) -> list[Sampler]:
        self._layouts = [arm.layout for arm in arms]
        self.n_iter_ = planner.n_cycles([arm.blocks for arm in arms]) if draw else self.max_iter
        if not draw:
            return [ExpectedSampler(models) for models in self._arm_models]
        return [planner.chain(arm.layout, arm.steps, self.n_iter_, strict=True) for arm in arms]

    def _check_fills(self, tables: Completed) -> None:
        variables = self._schema.variables
        check_signs(variables, tables)
        if (self.time is not None or is_survival(tables.y)) and self._is_draw(True):
            values = np.array([v.column.encode(tables.frame[v.name]) for v in variables])
            sets = RiskSets(*tables.survival(self.time, self.event))
            check_strong_effects(variables, values, tables, sets)

    def _record(self, reports: list[Any]) -> None:
        chains, unfilled = zip(*reports)
        self._refuse_unmet(self.cell_blocks_, [cell for cells in unfilled for cell in cells])
        self._record_chains(zip(*chains))

    def _refuse_unmet(self, frame: pd.DataFrame, cells: Sequence[tuple[int, int]]) -> None:
        if cells:
            name = self._schema.variables[cells[0][0]].name
            rows = sorted({row for j, row in cells if j == cells[0][0]})
            raise ValueError(
                f"No value that meets constraints[{name!r}] was found for "
                f"{rows_of(frame[name], rows)} in {self.max_redraws:,} redraws. Check that it can "
                "be met there, and constrain any imputed column that it depends on. Otherwise "
                "raise max_redraws, or set clip=False to allow values beyond the observed range."
            )

    def _complete_new(self, tables: Completed, m: int, draw: bool) -> Completed:
        frame, variables = self._covariates(tables.frame), self._schema.variables
        arm_rows = self._schema.arm_rows(frame)
        values, gaps = read_new(frame, variables, self.kinds or ())
        values = self._schema.with_subsets(frame, values, gaps)
        arms = []
        fills: list[Floats] = [np.empty((m, 0))]
        for k, (rows, models) in enumerate(zip(arm_rows, self._arm_models)):
            if len(rows):
                own = arm_values(models.layout, values.take(rows, axis=1))
                needed = np.isnan(own[: len(gaps)]) & gaps[:, rows]
                self._schema.refuse_unobserved(frame, k, models.layout, needed, rows)
                arms.append((rows, own))
                fills += models.complete(own, m, draw).values()
        placement = Placement.of(arms, gaps)
        filled = placement.gather(fills)
        self._refuse_unmet(frame, placement.unfilled(filled))
        cells = [
            Cells(variables[j].column.for_new(frame[variables[j].name]), rows)
            for j, rows in placement.by_variable().items()
        ]
        return tables.filled(cells, filled)
