"""Terms that a user's function or transformer derives from the covariates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmi._typing import Floats
from skmi.tables._columns import Column, decode_rows, read_numbers, rough_completion
from skmi.tables._frames import Container, read_frame


@dataclass(frozen=True)
class DerivedTerms:
    """An effect of all the columns: ``function`` gets them as the kind of table the user gave."""

    function: Any
    columns: tuple[Column, ...]
    container: Container
    names: Sequence[Hashable]

    @classmethod
    def learn(
        cls, source: Any, columns: Sequence[Column], container: Container, values: Floats
    ) -> "DerivedTerms":
        """Fit a transformer to ``(columns, rows)`` values, and see what it adds."""
        if not hasattr(source, "transform") and not callable(source):
            raise TypeError(f"derived_terms must be a function or a transformer; got {source!r}.")
        table = decode_rows(columns, rough_completion(values))
        function = source
        if hasattr(source, "transform"):
            function = clone(source).fit(container.wrap(table)).transform
        out = _call(function, container, table)
        added = [name for name in out.columns if not _is_passed_through(out[name], table)]
        for name in added:
            if np.isnan(read_numbers(out[name])).any():
                raise ValueError(
                    f"derived_terms gives missing values in {name!r} for observed covariates. "
                    "Return finite numbers for every row."
                )
        return cls(function, tuple(columns), container, added)

    name = "derived_terms"
    factors = frozenset([name])

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(map(str, self.names))

    def encode(self, *values: Floats) -> Floats:
        """A term may be NaN, for a wild candidate."""
        cells = np.broadcast_arrays(*values)
        rows = [column.snap(own.ravel()) for column, own in zip(self.columns, cells)]
        with np.errstate(all="ignore"):
            out = _call(self.function, self.container, decode_rows(self.columns, rows))
        terms = out[self.names].to_numpy(dtype=float, na_value=np.nan).T
        return terms.reshape(-1, *cells[0].shape).swapaxes(0, 1)


def _call(function: Any, container: Container, table: pd.DataFrame) -> pd.DataFrame:
    out = function(container.wrap(table.copy()))
    if np.ndim(out) == 1:
        out = np.asarray(out)[:, None]
    frame = read_frame(out.toarray() if hasattr(out, "toarray") else out)[0]
    if len(frame) != len(table):
        raise ValueError(
            f"derived_terms turned {len(table)} rows into {len(frame)}. Return one row for each."
        )
    return frame


def _is_passed_through(series: pd.Series, table: pd.DataFrame) -> bool:
    return series.name in table and np.array_equal(series, table[series.name])
