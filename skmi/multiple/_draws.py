"""The store of completed tables."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd

from skmi._parallel import Runner
from skmi._stored import Stored
from skmi.multiple._compare import compare_models
from skmi.multiple._describe import describe_tables
from skmi.multiple._fitting import analyse, with_context
from skmi.pooling._result import PooledResult
from skmi.pooling._rubin import pool_estimates
from skmi.pooling._tests import HypothesisTest
from skmi.tables import _long_format
from skmi.tables._completed import Completed


class _OnDemand(Sequence[Any]):
    def __init__(self, build: Callable[[int], Any], length: int) -> None:
        self._build = build
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self._build(i) for i in range(self._length)[k]]
        if not -self._length <= operator.index(k) < self._length:
            raise IndexError(f"There are {self._length} imputations, numbered from 0; got {k}.")
        return self._build(k % self._length)


class Draws(Stored, Sequence[Any]):
    """m completed tables, each built on demand from the original and the filled cells.

    Get one from ``MultipleImputer.draws_``, ``MultipleImputer.draw`` or ``Draws.from_long``.
    ``draws[k]`` is table k, in the container that the input came in.

    Attributes
    ----------
    outcomes : sequence
        ``outcomes[k]`` is the ``y`` of table k, completed where event times were imputed.

    See Also
    --------
    MultipleImputer : Makes the draws.

    References
    ----------
    Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmi import Draws
    >>> long = pd.DataFrame(
    ...     {".imp": [0, 0, 1, 1, 2, 2], ".id": [1, 2] * 3, "bmi": [22, None, 22, 25, 22, 27]}
    ... )
    >>> draws = Draws.from_long(long)
    >>> [table["bmi"].tolist() for table in draws]
    [[22.0, 25.0], [22.0, 27.0]]
    """

    def __init__(self, tables: Completed) -> None:
        self._tables = tables

    def __len__(self) -> int:
        return self._tables.m

    def __getitem__(self, k: Any) -> Any:
        return _OnDemand(self._tables.table, len(self))[k]

    @property
    def outcomes(self) -> Sequence[Any]:
        return _OnDemand(self._tables.outcome, len(self))

    def pool(
        self, analysis: Any, *, df_complete: float | None = None, n_jobs: int | None = None
    ) -> PooledResult:
        """Fit an analysis to each table, and combine the fits by Rubin's rules.

        Parameters
        ----------
        analysis : estimator or callable
            As for ``MultipleImputer.pool``.
        df_complete : float, optional
            The complete-data degrees of freedom, in place of the analysis's own.
        n_jobs : int, optional
            How many workers joblib uses.

        Returns
        -------
        PooledResult
        """
        result = pool_estimates(analyse(analysis, self._tables, Runner(n_jobs)), df_complete)
        return with_context(result, analysis, self._tables)

    def compare(
        self,
        full: Any,
        reduced: Any,
        method: str = "D1",
        *,
        use: str | None = None,
        df_complete: float | None = None,
        n_jobs: int | None = None,
    ) -> HypothesisTest:
        """Test whether a model fits better than a simpler one within it.

        Parameters
        ----------
        full, reduced : estimators or callables
            As for ``pool``. For ``Linear``, ``Logistic``, ``Poisson``, ``Cox`` and ``FineGray``,
            the reduced terms may be any combinations of the full ones, as a line is of a spline.
            For others, they must be among the full ones by name.
        method : {"D1", "D2", "D3"}, default="D1"
            The Wald test of the pooled estimates; the combination of each table's own test; or
            the likelihood ratio test of Meng and Rubin (1992).
        use : {"wald", "likelihood"}, optional
            The statistics that D2 combines; by default, Wald's.
        df_complete : float, optional
            For D1, the complete-data degrees of freedom, in place of the full model's own.
        n_jobs : int, optional
            How many workers joblib uses.

        Returns
        -------
        HypothesisTest
            An F test.

        References
        ----------
        Meng XL, Rubin DB (1992). Performing likelihood ratio tests with multiply-imputed data sets.
        Biometrika 79, 103-111.
        """
        return compare_models(full, reduced, self._tables, method, use, df_complete, Runner(n_jobs))

    def describe(self, by: Any = None) -> pd.DataFrame:
        """Tabulate each column of ``X`` and ``y``, as observed and as completed.

        Parameters
        ----------
        by : column name or list of them, optional
            Each group gets its own columns. Where ``by`` was imputed, the observed figures are of
            the rows known to be in the group, and ``n`` is the mean over the tables.

        Returns
        -------
        pandas.DataFrame
            A row for each number, and for each level of a category, such as ``sex[f]``. The
            columns are ``n`` (rows), ``missing`` (before imputation), the mean or share as
            ``observed`` and as ``pooled``, ``observed_sd``, ``pooled_sd`` (the root of the tables'
            mean variance) and the pooled figure's ``std_error``, for independent rows. Dates and
            free text have counts only.
        """
        return describe_tables(self._tables, by)

    def to_long(self) -> pd.DataFrame:
        """Stack the original and the completed tables: the form in which to store imputations.

        Returns
        -------
        pandas.DataFrame
            ``.imp`` numbers the tables, with 0 for the original, and ``.id`` labels the rows, as
            R's ``mice::as.mids`` reads. The columns of ``y`` follow those of ``X``, and
            ``.outcome`` lists them. An index that is named, repeated or has several levels is
            kept in ``.index`` columns.
        """
        return _long_format.to_long(self._tables)

    @classmethod
    def from_long(
        cls,
        table: Any,
        *,
        imputation: Hashable = ".imp",
        row: Hashable = ".id",
        outcome: Any = None,
    ) -> "Draws":
        """Read stacked tables, written by ``to_long`` or by another tool.

        Parameters
        ----------
        table : DataFrame
            In any row order. The original, numbered 0, may be absent.
        imputation : column name, default=".imp"
            The column that numbers the tables; Stata's is ``_mi_m``.
        row : column name, default=".id"
            The column that identifies a row across tables; Stata's is ``_mi_id``.
        outcome : column name or list of them, optional
            The columns that make up ``y``. By default, those that ``to_long`` noted; with an
            empty list, all stay in the tables.

        Returns
        -------
        Draws
        """
        return cls(_long_format.from_long(table, imputation, row, outcome))

    def __repr__(self) -> str:
        rows, columns = self._tables.frame.shape
        cells = sum(len(patch.rows) for patch in self._tables.all_patches)
        return f"<Draws: {len(self)} tables of {rows} x {columns}, {cells} filled cells>"
