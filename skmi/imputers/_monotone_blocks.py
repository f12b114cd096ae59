"""``MonotoneBlockImputer``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory
from skmi._parameters import check_count, check_option
from skmi._typing import Floats, Ints, Seed
from skmi.imputers._chained._blocks import n_cells
from skmi.imputers._chained._imputer import CovariateImputer
from skmi.imputers._chained._plan import Plan, Settings
from skmi.tables._kinds import infer_mixed_kind


class MonotoneBlockImputer(CovariateImputer):
    """Impute a wide table of mixed kinds by ordered monotone blocks (Li, Baccini and others).

    The missing cells are split into blocks that are each monotone, as dropout is. Within a block,
    a column is regressed on those before it and on the columns outside the block; the blocks are
    visited in cycles. Predictors are chosen by AIC, so there may be more columns than rows.

    ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``. A numeric, class or survival
    ``y`` informs the training rows only; ``transform`` has outcome-free models.

    Parameters
    ----------
    partition : {"monotone", "variable"}, default="monotone"
        "variable" makes each column a block of its own, which is chained equations. So does
        ``cluster``.
    n_candidates : int or None, default=16
        The draws among which importance resampling picks a logistic model's coefficients (the
        paper suggests 1,000). None takes a single draw from the normal approximation.
    max_redraws : int, default=1000
        How many values are tried in each turn for a cell that fails its constraint.
    <shared parameters>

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
    <shared attributes>

    See Also
    --------
    ChainedImputer : The same engine, one column at a time and with mice's defaults.
    skmi.plot.monotone_blocks : Draws the blocks.

    References
    ----------
    Li F, Baccini M, Mealli F, Zell ER, Frangakis CE, Rubin DB (2014). Multiple imputation by
    ordered monotone blocks with application to the Anthrax Vaccine Research Program. Journal of
    Computational and Graphical Statistics 23, 877-892.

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

    _infer_kind = staticmethod(infer_mixed_kind)

    def __init__(
        self,
        *,
        partition: str = "monotone",
        n_candidates: int | None = 16,
        max_redraws: int = 1000,
        kinds: Any = None,
        models: Any = None,
        n_donors: int = 5,
        predictors: Any = None,
        max_predictors: int | None = 20,
        always_include: Any = None,
        log_transform: Any = None,
        clip: bool = True,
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
        self.partition = partition
        self.n_candidates = n_candidates
        self.max_redraws = max_redraws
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
        check_option("partition", self.partition, ("monotone", "variable"))
        check_count("max_redraws", self.max_redraws)
        if self.n_candidates is not None:
            check_count("n_candidates", self.n_candidates)
            check_memory(1e3 * self.n_candidates, "Importance resampling", "Lower n_candidates.")

    def _settings(self, frame: pd.DataFrame, values: Floats, max_redraws: int = 1000) -> Settings:
        return replace(
            super()._settings(frame, values, self.max_redraws),
            selecting=True,
            thinning=not self.clip,
            monotone=self.partition == "monotone" and self.cluster is None,
            rounding=True,
            augment=True,
            n_candidates=self.n_candidates,
        )

    def _describe(self, plans: Sequence[Plan], arms: Sequence[Ints], frame: pd.DataFrame) -> None:
        super()._describe(plans, arms, frame)
        labels = ["all"] if self.by is None else self._codebook.arms
        self.blocks_ = _block_table(plans, pd.Index(labels, name=self.by, tupleize_cols=False))
        self.cell_blocks_, self._arm_rows = _cell_blocks(plans, arms, frame), list(arms)
        self.steps_ = _step_table(plans, labels)


def _block_table(plans: Sequence[Plan], index: pd.Index) -> pd.DataFrame:
    records = []
    for plan in plans:
        sizes = [n_cells(block) for block in plan.blocks]
        shares = [100 * sum(sizes[:k]) / sum(sizes) if sizes else 100.0 for k in (1, 3)]
        records.append([plan.table.values.shape[1], sum(sizes), len(sizes), *shares])
    columns = ["n_subjects", "n_missing", "n_blocks", "percent_first", "percent_first_three"]
    return pd.DataFrame(records, index, columns)


def _cell_blocks(plans: Sequence[Plan], arms: Sequence[Ints], frame: pd.DataFrame) -> pd.DataFrame:
    # A signed type, which is safe to subtract from.
    numbers = np.zeros(frame.shape, np.min_scalar_type(-1 - max(len(p.blocks) for p in plans)))
    position = {name: i for i, name in enumerate(frame.columns)}
    for plan, arm in zip(plans, arms):
        for number, block in enumerate(plan.blocks, 1):
            for j, rows in block.items():
                numbers[arm[rows], position[plan.table.variables[j].name]] = number
    return pd.DataFrame(numbers, frame.index, frame.columns)


def _step_table(plans: Sequence[Plan], labels: Sequence[Hashable]) -> pd.DataFrame:
    records = [
        [arm, block, plan.table.variables[s.target].name, len(s.rows), plan.predictor_names(s)]
        for arm, plan in zip(labels, plans)
        for block, steps in enumerate(plan.steps, 1)
        for s in steps
    ]
    return pd.DataFrame(records, columns=["arm", "block", "column", "n_missing", "predictors"])
