"""Which of the predictors on offer a column's model takes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from skmi._random import Streams
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._chained._chain import Chain, encode_table
from skmi.imputers._chained._variables import Table
from skmi.models._linalg import factorize, gram, standardized
from skmi.models._linear import partial_r_squared

# With fewer residual degrees of freedom, a normal model's draws have no finite variance.
_MIN_RESIDUAL_DF = 3
_TWIN_CORRELATION = 0.999
# The preliminary imputation is the same for every random_state, so the predictors are too.
_PRELIMINARY_SEED = 0

# What one regression of a column's model explains, on which rows, and whether it is logistic.
Response = tuple[Floats, Bools, bool]


def room(n_rows: int, n_offered: int, selecting: bool, thinning: bool) -> int:
    """Return how many slopes a model of so many rows may have.

    With under three rows a slope, each chain feeds on its own noise, and fills that are not clipped
    grow without bound. ``thinning`` then keeps far fewer, as choosing them by fit uses up rows too.
    """
    most = n_rows // 2 if selecting else n_rows
    if thinning and n_offered > max(n_rows // 3, min(n_rows // 2, 10)):
        most = max(n_rows // 5, min(n_rows // 2, 5))
    return max(0, min(most, n_rows - 1 - _MIN_RESIDUAL_DF))


class Selector:
    """Judges predictors on one table, filled with draws from each column's observed values."""

    def __init__(self, table: Table, always: Sequence[int]) -> None:
        self.table = table
        self.always = list(always)

    @cached_property
    def _design(self) -> Floats:
        chain = Chain(self.table, Streams(_PRELIMINARY_SEED, range(1)))
        chain.start()
        return chain.design[0]

    @cached_property
    def _at_means(self) -> Floats:
        return encode_table(self.table, 1)[0]

    @cached_property
    def _by_width(self) -> list[tuple[Ints, Floats]]:
        """The covariates that have equally many terms, with their ``(k, width, rows)`` designs."""
        widths = np.array([self.table.variables[j].width for j in self.table.covariates])
        groups = [np.flatnonzero(widths == width) for width in np.unique(widths[widths > 0])]
        return [
            (own, self._design[[self.table.terms_of([j]) for j in own.tolist()]]) for own in groups
        ]

    def by_aic(self, j: int, responses: Sequence[Response]) -> list[int]:
        """Order the other covariates by the AIC of j's model on each, beside those always in."""
        aic = np.full(len(self.table.variables), np.nan)
        base = self.terms_for([k for k in self.always if k != j])
        for found, _ in self._by_width:
            aic[found] = 0
        for target, rows, logistic in responses:
            n = int(rows.sum())
            given = self._design[base[: 1 + room(n, 0, selecting=True, thinning=False)]]
            for found, terms in self._by_width:
                share = partial_r_squared(terms, given, target, rows)
                # A logistic model's gain in likelihood is approximated by its score statistic.
                gain = n * share if logistic else -n * np.log1p(-share)
                aic[found] += 2 * terms.shape[1] - gain
        aic[[j, *self.always]] = np.nan
        # Rounded, so that of two copies the earlier comes first.
        order = np.argsort(aic.round(7), kind="stable")
        return order[~np.isnan(aic[order])].tolist()

    def by_correlation(self, j: int, terms: list[int]) -> list[int]:
        """Order terms by their correlation with j, for a table too small to use them all."""
        rows = self.table.observed(j)
        design, target = self._at_means[terms][:, rows], self.table.values[j, rows]
        strength = np.abs(standardized(design) @ standardized(target))
        return [terms[i] for i in np.argsort(-strength, kind="stable")]

    def terms_for(self, variables: Sequence[int]) -> Ints:
        """Return the rows of the design for the intercept, the outcome and some variables.

        Of two collinear terms the later is dropped, so the outcome always stays in a model.
        """
        return np.array([0, *self.table.terms_of([*self.table.outcome, *variables])])

    def fittable(self, terms: Ints, rows: Bools, thinning: bool = False) -> Ints:
        """Return the positions of the terms that ``rows`` can bear, and that repeat no other."""
        design = self._design[terms].compress(rows, axis=1)
        independent = np.flatnonzero(~factorize(gram(design[None])).aliased[0])
        return independent[: 1 + room(design.shape[1], len(independent) - 1, True, thinning)]


def later_twins(table: Table, j: int, candidates: Sequence[int]) -> list[int]:
    """Two copies of a column that are missing together would only hand their start back and forth.

    So the earlier one is drawn without the later, which then copies it.
    """
    later = [k for k in candidates if k > j and k in table.missing and j in table.missing]
    later = [k for k in later if 2 * table.gaps[k, table.missing[j]].sum() > len(table.missing[j])]
    if not later:
        return []
    both = ~np.isnan(table.values[later] + table.values[j])
    counts = both.sum(axis=1, keepdims=True)
    pair = np.where(both, np.broadcast_arrays(table.values[j], table.values[later]), 0.0)
    own, other = both * (pair - pair.sum(axis=2, keepdims=True) / np.maximum(counts, 1))
    product = np.sqrt(np.vecdot(own, own)) * np.sqrt(np.vecdot(other, other))
    alike = (np.abs(np.vecdot(own, other)) > _TWIN_CORRELATION * product) & (counts[:, 0] > 3)
    return [k for k, twin in zip(later, alike) if twin]
