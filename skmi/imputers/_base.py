"""What all imputers share: reading, seeding, chunking and writing back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmi._limits import check_memory, naming_singular
from skmi._parallel import Runner, chunks, one_blas_thread
from skmi._parameters import check_option
from skmi._random import Streams, read_seed
from skmi._stored import StoredEstimator
from skmi._typing import Floats, Seed
from skmi._warnings import warnings_once
from skmi.tables._completed import Completed, Patch
from skmi.tables._frames import Header


class Sampler(Protocol):
    """Draws on plain arrays. It is pickled and sent to workers, so it holds no frame."""

    @property
    def size(self) -> int:
        """The cells in its largest working array, per imputation; this sets the chunk size."""

    def draw(self, streams: Streams) -> tuple[Floats, Any]:
        """Return ``(len(streams), cells)`` values, and a report for ``_record``."""


@dataclass(frozen=True)
class Job:
    """A table, the patches to fill in it, and the sampler whose values follow their order."""

    tables: Completed
    patches: Sequence[Patch]
    sampler: Sampler

    def run(self, m: int, seed: int, runner: Runner) -> tuple[Completed, list[Any]]:
        total = sum(len(part.rows) for part in self.patches)
        check_memory(2 * m * total, f"{m:,} imputations of {total:,} cells", "Lower n_imputations.")
        parts = runner.map("impute", _draw, chunks(m, self.sampler.size), self.sampler, seed)
        values, reports = zip(*parts)
        return self.tables.filled(self.patches, np.concatenate(values)), list(reports)


def _draw(imputations: range, sampler: Sampler, seed: int) -> tuple[Floats, Any]:
    return sampler.draw(Streams(seed, imputations))


class BaseImputer(TransformerMixin, StoredEstimator):
    """The public methods validate once; a subclass writes ``_learn`` and ``_complete_new``."""

    random_state: Seed
    # What fill="auto" does outside MultipleImputer: draw (True), or give expected values.
    _draws_training_rows = True
    _draws_new_rows = True

    def _learn(self, tables: Completed, draw: bool) -> Job:
        """Check the parameters, learn from the training table, and say how to fill it."""
        raise NotImplementedError

    def _record(self, reports: list[Any]) -> None:
        """Set fitted attributes, and warn, from the sampler's report on each chunk."""

    def _check_fills(self, tables: Completed) -> None:
        """Warn if the completed training tables show that the method is beyond its range."""

    def _complete_new(self, tables: Completed, m: int, draw: bool) -> Completed:
        """Fill new rows from what was learned, with randomness derived from ``self._seed``."""
        raise NotImplementedError

    def _complete_for_prediction(self, tables: Completed, m: int, draw: bool) -> Completed:
        return self._complete_new(tables, m, draw)

    def _optional_columns(self) -> Sequence[Hashable]:
        """Training columns that new rows need not have."""
        return ()

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the training table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            The outcome, where the imputer uses one and it is not in ``X``.

        Returns
        -------
        self
        """
        self._fit_alone(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn from the training table, and return it completed once.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The incomplete table. It is not changed.
        y : array-like, optional
            The outcome, where the imputer uses one and it is not in ``X``.

        Returns
        -------
        DataFrame or ndarray
            In the container that ``X`` came in.
        """
        return self._fit_alone(X, y).table(0)

    def transform(self, X: Any) -> Any:
        """Complete new rows from what ``fit`` learned. The same rows give the same table.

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

    def _fit_alone(self, X: Any, y: Any, **params: Any) -> Completed:
        tables, seed = Completed.read(X, y), read_seed(self.random_state)
        return self._fit_tables(tables, 1, seed, Runner(), multiple=False, **params)

    def _fit_tables(
        self, tables: Completed, m: int, seed: int, runner: Runner, multiple: bool, **params: Any
    ) -> Completed:
        """Fit, and complete the training table m times; ``multiple`` is for ``fill="auto"``."""
        draw = self._is_draw(multiple or self._draws_training_rows)
        self._seed = seed
        self._header = Header.of(tables.frame, tables.container)
        with warnings_once(), one_blas_thread(), naming_singular(type(self).__name__):
            completed, reports = self._learn(tables, draw, **params).run(m, seed, runner)
            self._record(reports)
            self._check_fills(completed)
        self._names_out = tuple(completed.frame.columns)
        self._header.describe(self)
        return completed

    def _transform_tables(
        self, X: Any, m: int, multiple: bool, predicting: bool = False
    ) -> Completed:
        check_is_fitted(self)
        frame, container = self._header.read(X, type(self).__name__, self._optional_columns())
        draw = self._is_draw(multiple or self._draws_new_rows)
        complete = self._complete_for_prediction if predicting else self._complete_new
        with one_blas_thread(), naming_singular(type(self).__name__):
            return complete(Completed(frame, container), m, draw)

    def _output(self, tables: Completed) -> Any:
        """Return what ``transform`` gives. ``set_output`` expects every training column in it."""
        own = getattr(self, "_sklearn_output_config", {}).get("transform")
        if (own or get_config()["transform_output"]) == "default":
            return tables.table(0)
        return tables.container.wrap(tables.pandas_table(0).reindex(columns=self._names_out))

    def _is_draw(self, auto: bool) -> bool:
        fill = getattr(self, "fill", "draw")
        check_option("fill", fill, ("auto", "draw", "expected"))
        return auto if fill == "auto" else fill == "draw"

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of the output.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names for the training columns, if those had none.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        names = self._header.feature_names(input_features)
        return np.array([names[name] for name in self._names_out], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
