"""Arrays, pandas and Polars frames in; the same container out."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import _safe_indexing, check_array

from skmi._stored import stored
from skmi._warnings import warn
from skmi.tables import _polars

# What pandas.read_sas gives for each zero of a SAS transport file: 16 ** -65.
_TRANSPORT_ZERO = 2.0**-260
_UNNAMED = re.compile(r"(Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+)?")


@stored("container")
@dataclass(frozen=True)
class Container:
    """What a table came in. ``types`` is an array's dtype, or a Polars frame's types by column."""

    kind: str = "pandas"
    types: Any = None

    def wrap(self, frame: pd.DataFrame) -> Any:
        if self.kind == "polars":
            return _polars.from_pandas(frame, self.types)
        return np.array(frame.to_numpy(), order="C") if self.kind == "array" else frame

    def term(self, name: Hashable) -> str:
        """Name a column as a model term."""
        return f"x{name}" if self.kind == "array" and isinstance(name, int) else str(name)


def read_frame(X: Any) -> tuple[pd.DataFrame, Container]:
    """View any table as a pandas frame, which must not be written to."""
    if isinstance(X, pd.DataFrame):
        frame, container = X, Container()
    elif _polars.is_frame(X):
        frame, types = _polars.to_pandas(X)
        container = Container("polars", types)
    else:
        array = _read_array(X)
        frame, container = pd.DataFrame(array, dtype=array.dtype), Container("array", array.dtype)
    _check_frame(frame)
    return with_true_zeros(frame), container


def with_true_zeros(frame: pd.DataFrame) -> pd.DataFrame:
    doubles = np.flatnonzero([dtype in ("float64", "Float64") for dtype in frame.dtypes])
    floats = frame if len(doubles) == frame.shape[1] else frame.take(doubles, axis=1)
    found = floats.to_numpy(dtype=float, na_value=np.nan) == _TRANSPORT_ZERO
    if not found.any():
        return frame
    frame = frame.copy()
    for i in np.flatnonzero(found.any(axis=0)):
        frame.isetitem(doubles[i], frame.iloc[:, doubles[i]].mask(found[:, i], 0.0))
    return frame


def is_unnamed(name: Hashable) -> bool:
    """Say whether this is what pandas or Polars calls a column that had no heading."""
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name.strip()))


def is_padding(frame: pd.DataFrame, name: Hashable) -> bool:
    """Say whether a column is only the trace of a separator at the end of each line."""
    return is_unnamed(name) and bool(frame[name].isna().all())


def check_row_order(X: Any, other: Any, name: str) -> None:
    """Rows are paired by position, so complain if their labels show another pairing."""
    if not all(isinstance(each, pd.DataFrame | pd.Series) for each in (X, other)):
        return
    ours, theirs = X.index, other.index
    if len(ours) != len(theirs) or ours.equals(theirs) or ours.nlevels != theirs.nlevels:
        return
    # Row numbers may be no more than a default, given after the rows were put in order.
    numbered = any(index.equals(pd.RangeIndex(len(index))) for index in (ours, theirs))
    shared = ours.isin(theirs)
    moved = shared & (ours.to_numpy(dtype=object) != theirs.to_numpy(dtype=object))
    if not moved.any() or (numbered and not shared.all()):
        return
    problem = f"The indexes of X and {name} are in different orders (labels {some(ours[moved], 3)})"
    remedy = f"Align them with {name}.loc[X.index], or reset both indexes if the order is right."
    if shared.all() and not numbered:
        raise ValueError(f"{problem}, so rows would get each other's values. {remedy}")
    warn(f"{problem}, and rows are paired by position. {remedy}")


def _read_array(X: Any) -> np.ndarray:
    if type(X) is dict:  # Some sparse matrices are subclasses of it.
        raise TypeError("X is a dict. For one patient, pass pandas.DataFrame([patient]).")
    if sparse.issparse(X):
        raise TypeError(
            "X is sparse, where an absent cell means zero rather than missing. "
            "Pass X.toarray(), with NaN for missing values."
        )
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # Otherwise NumPy turns NaN into the text "nan".
    array = check_array(X, dtype=None, ensure_all_finite=False)
    return array.astype(object) if array.dtype.kind in "US" else array


def _check_frame(frame: pd.DataFrame) -> None:
    if 0 in frame.shape:
        raise ValueError(f"X is empty (shape {frame.shape}). Pass at least one row and one column.")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"Column names are repeated: {some(repeated)}. Rename or drop the copies.")
    if names := [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.SparseDtype)]:
        raise TypeError(f"Columns {some(names)} are sparse. Convert them with .sparse.to_dense().")


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable], parameter: str) -> None:
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(
            f"{parameter} names {some(absent)}, which X does not have. "
            f"Choose from its columns: {some(frame.columns, 20)}."
        )


def get_column(frame: pd.DataFrame, name: Any, parameter: str) -> pd.Series:
    if not isinstance(name, Hashable) or name is None:
        raise ValueError(f"{parameter} must name one column of X; got {name!r}.")
    require_columns(frame, [name], parameter)
    return frame[name]


@stored("header")
@dataclass(frozen=True)
class Header:
    """The training table's columns, against which new tables are matched."""

    names: tuple[Hashable, ...]
    by_position: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, container: Container) -> "Header":
        return cls(tuple(frame.columns), container.kind == "array")

    def describe(self, estimator: Any) -> None:
        """Set the attributes by which scikit-learn knows an estimator's input."""
        estimator.n_features_in_ = len(self.names)
        vars(estimator).pop("feature_names_in_", None)
        if self._is_named:
            estimator.feature_names_in_ = np.array(self.names, dtype=object)

    @property
    def _is_named(self) -> bool:
        return all(isinstance(name, str) for name in self.names)

    def feature_names(self, given: Any = None) -> dict[Hashable, str]:
        """Map each column to the text that scikit-learn calls it by."""
        if given is None:
            return {n: f"x{n}" if self.by_position else str(n) for n in self.names}
        if len(given) != len(self.names):
            raise ValueError(f"input_features should have length equal to {len(self.names)}.")
        if self._is_named and tuple(given) != self.names:
            raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
        return dict(zip(self.names, given))

    def read(
        self, X: Any, owner: str, optional: Sequence[Hashable] = ()
    ) -> tuple[pd.DataFrame, Container]:
        """Read new rows, with their columns in training order."""
        frame, container = read_frame(X)
        if self.by_position or container.kind == "array":
            return self._by_position(frame, owner, optional), container
        if tuple(frame.columns.tolist()) == self.names:
            return frame, container
        absent = [n for n in self.names if n not in frame.columns and n not in optional]
        if absent := [name for name in absent if not is_unnamed(name)]:
            raise ValueError(f"X lacks columns that {owner} saw in fit: {some(absent)}. Add them.")
        extra = frame.columns.difference(self.names, sort=False).tolist()
        if extra := [name for name in extra if not is_padding(frame, name)]:
            raise ValueError(
                f"X has columns that {owner} did not see in fit: {some(extra)}. Drop them."
            )
        names = [name for name in self.names if name in frame.columns]
        return (frame if names == list(frame.columns) else frame[names]), container

    def _by_position(
        self, frame: pd.DataFrame, owner: str, optional: Sequence[Hashable]
    ) -> pd.DataFrame:
        for names in (self.names, [name for name in self.names if name not in optional]):
            if len(names) == frame.shape[1]:
                return frame.set_axis(list(names), axis=1)
        raise ValueError(
            f"X has {frame.shape[1]} features, but {owner} is expecting {len(self.names)} "
            "features as input."
        )


def some(values: Iterable[Any], most: int = 5) -> str:
    """Quote the first few values, for a message."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + rest


def rows_of(series: pd.Series, offending: Any) -> str:
    """Name the first few offending rows by their index labels, for a message."""
    labels = series.index[np.asarray(offending)]
    return f"row{'s' if len(labels) > 1 else ''} {some(labels)}"


def take_rows(value: Any, rows: Any, n: int) -> Any:
    """Select rows, with repeats, of something that has ``n``; leave anything else as it is."""
    if isinstance(value, pd.DataFrame | pd.Series) and len(value) == n:
        return value.take(rows).reset_index(drop=True)
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    return _safe_indexing(value, rows) if shape[:1] == (n,) else value
