"""What both covariate imputers share: the outcome informs training rows, never new ones."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmi._limits import check_memory, check_work
from skmi._typing import Bools, Floats
from skmi.imputers._base import BaseImputer
from skmi.imputers._chained._chain import ChainReport
from skmi.imputers._chained._convergence import check_convergence, pool_traces, trace_table
from skmi.imputers._chained._layout import Layout, Variable
from skmi.imputers._chained._outcome import outcome_terms
from skmi.imputers._chained._range import without_false_orders
from skmi.tables._completed import Cells, Completed
from skmi.tables._frames import require_columns
from skmi.tables._kinds import Covariates
from skmi.tables._labels import recode
from skmi.tables._survival import is_survival


class CovariateImputer(BaseImputer):
    time: Any
    event: Any
    dropped_predictors_: dict[Hashable, list[str]]
    # While fitting: each group of rows that is imputed apart, with its outcome.
    _layouts: list[Layout]
    _draws_new_rows = False

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn from the training table, and return it completed once, using the outcome.

        ``fit(X, y).transform(X)`` differs from ``fit_transform(X, y)``: only this method lets the
        outcome into the fills, as the model fitted next needs.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            The outcome, unless it is in ``X``.

        Returns
        -------
        DataFrame or ndarray
            In the container that ``X`` came in.
        """
        return self._fit_alone(X, y).table(0)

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

    def _optional_columns(self) -> Sequence[Hashable]:
        return [name for name in (self.time, self.event) if name is not None]

    def _covariates(self, frame: pd.DataFrame, training: Completed | None = None) -> pd.DataFrame:
        """Hide an outcome in ``X``, so that nothing can pass it to a new row's fills."""
        if training is not None and not is_survival(training.y):
            require_columns(frame, self._optional_columns(), "time or event")
        outcome = [name for name in self._optional_columns() if name in frame]
        return frame.drop(columns=outcome) if outcome else frame

    def _checked_orders(
        self, covariates: Covariates, declared: Any, tables: Completed, with_outcome: bool
    ) -> Covariates:
        if "ordinal" not in covariates.kinds:
            return covariates
        strata = np.zeros(len(tables.frame), dtype=np.intp)
        outcome = outcome_terms(tables, self.time, self.event, strata) if with_outcome else {}
        return without_false_orders(covariates, declared, outcome)

    def _note_dropped(self, name: Hashable, terms: Sequence[str]) -> None:
        if terms:
            known = self.dropped_predictors_.get(name, [])
            self.dropped_predictors_[name] = list(dict.fromkeys([*known, *terms]))

    def _record_chains(self, by_layout: Iterable[Sequence[ChainReport | None]]) -> None:
        """Set ``traces_`` and ``rhat_``, and add collinear terms to ``dropped_predictors_``.

        Each of ``_layouts`` has a report on each chunk. The fitted imputer does not keep them.
        """
        groups = [(each, list(filter(None, own))) for each, own in zip(self._layouts, by_layout)]
        self._layouts = []
        for layout, reports in groups:
            for j, rows in (pair for report in reports for pair in report.aliased.items()):
                terms = [layout.terms[row] for row in sorted(rows)]
                self._note_dropped(layout.variables[j].name, terms)
        traces, grain = {}, []
        for j in sorted({j for layout, reports in groups if reports for j in layout.missing}):
            name = groups[0][0].variables[j].name
            traces[name], n_cells = _column_trace(j, groups)
            span = np.ptp(np.concatenate([layout.variables[j].support for layout, _ in groups]))
            grain.append(span / 4 / n_cells)
        self.traces_ = trace_table(traces)
        self.rhat_ = check_convergence(traces, grain)


def _column_trace(
    j: int, groups: Sequence[tuple[Layout, Sequence[ChainReport]]]
) -> tuple[Floats, int]:
    having = [(layout, reports) for layout, reports in groups if j in layout.missing]
    traces = [np.concatenate([report.traces[j] for report in reports]) for _, reports in having]
    counts = [len(layout.missing[j]) for layout, _ in having]
    return pool_traces(traces, counts), sum(counts)


def check_size(layout: Layout, n_fits: int, n_terms: int) -> None:
    """Refuse a chain of ``n_fits`` regressions on ``n_terms`` that could not be run."""
    what = f"Chained equations on {len(layout.terms):,} terms"
    remedy = "Drop columns, or lower max_iter."
    check_memory(4 * layout.size, what, remedy)
    check_work(n_fits * (layout.values.shape[1] * n_terms**2 + 1e6), what, remedy)


def read_new(
    frame: pd.DataFrame, variables: Sequence[Variable], declared: Collection[Hashable]
) -> tuple[Floats, Bools]:
    """Encode new rows, ``(variables, rows)``, and say which cells are missing.

    A level that no training row had keeps its cell, but is NaN here: nothing was learned about
    it. It is refused in a column of codes that ``kinds`` ``declared`` categorical.
    """
    values = np.empty((len(variables), len(frame)))
    gaps = np.empty(values.shape, dtype=bool)
    for j, variable in enumerate(variables):
        series = frame[variable.name]
        values[j] = variable.column.encode(series)
        gaps[j] = np.isnan(values[j])
        if variable.kind == "categorical" or variable.column.levels:
            unseen = ~gaps[j] & ~np.isin(values[j], variable.support)
            if unseen.any() and variable.name in declared and not variable.column.levels:
                recode(series, variable.support.tolist())
            values[j, unseen] = np.nan
    return values, gaps


def write_new(
    tables: Completed,
    variables: Sequence[Variable],
    values: Floats,
    gaps: Bools,
    fills: Mapping[int, Floats],
    m: int,
) -> Completed:
    """Fill the ``gaps`` of new rows; ``fills`` has ``(m, ...)`` for each NaN in ``values``."""
    cells = []
    kept: list[Floats] = [np.empty((m, 0))]
    for j, fill in fills.items():
        column = variables[j].column.for_new(tables.frame[variables[j].name])
        cells.append(Cells(column, np.flatnonzero(gaps[j])))
        kept.append(fill[:, gaps[j, np.isnan(values[j])]])
    return tables.filled(cells, np.concatenate(kept, axis=1))
