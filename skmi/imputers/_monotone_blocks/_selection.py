"""Rank predictors by AIC, and keep those with which a model can be fitted."""

from collections.abc import Sequence

import numpy as np

from skmi._random import Streams
from skmi._typing import Bools, Ints
from skmi.imputers._chained._chain import Chain
from skmi.imputers._chained._layout import Layout
from skmi.imputers._chained._predictors import MIN_RESIDUAL_DF, room_for
from skmi.imputers._monotone_blocks._models import Response
from skmi.models._linalg import factorize, gram
from skmi.models._linear import partial_r_squared

# The preliminary imputation is the same for every random_state, so the predictors are too.
_PRELIMINARY_SEED = 0


class Selector:
    """Judges predictors on one table, filled with draws from each column's observed values."""

    def __init__(self, layout: Layout, always: Sequence[int]) -> None:
        chain = Chain(layout, Streams(_PRELIMINARY_SEED, range(1)))
        chain.start()
        self.layout = layout
        self.design = chain.design[0]
        self.widths = np.array([variable.width for variable in layout.variables], dtype=np.intp)
        self.terms = [range(slot.start, slot.stop) for slot in layout.slots]
        self.always = list(always)
        self._by_width = [
            (found, self.design[[self.terms[k] for k in found]])
            for width in np.unique(self.widths[self.widths > 0])
            for found in [np.flatnonzero(self.widths == width)]
        ]

    def rank(self, j: int, responses: Sequence[Response]) -> Ints:
        """Order the other variables by the AIC of j's model on each, beside those always in."""
        aic = np.zeros(len(self.widths))
        base = self.terms_for([k for k in self.always if k != j])
        for part in responses:
            n = int(part.rows.sum())
            given = self.design[base[: 1 + _room(n)]]
            for found, terms in self._by_width:
                share = partial_r_squared(terms, given, part.target, part.rows)
                # A logistic model's gain in likelihood is approximated by its score statistic.
                gain = n * share if part.logistic else -n * np.log1p(-share)
                aic[found] += 2 * terms.shape[1] - gain
        offered = self.widths > 0
        offered[[j, *self.always]] = False
        # Rounded, so that of two copies the earlier comes first.
        order = np.argsort(aic.round(7), kind="stable")
        return order[offered[order]]

    def terms_for(self, variables: Sequence[int]) -> Ints:
        """Return the design's rows for the intercept, the outcome and some variables."""
        leading = range(1 + len(self.layout.outcome))
        return np.array([*leading, *(row for k in variables for row in self.terms[k])])

    def fittable(self, terms: Ints, rows: Bools, clipped: bool) -> Ints:
        """Return the positions of the terms that ``rows`` can bear, and that repeat no other."""
        design = self.design[terms].compress(rows, axis=1)
        independent = np.flatnonzero(~factorize(gram(design[None])).aliased[0])
        n = design.shape[1]
        return independent[: 1 + (_room(n) if clipped else room_for(n, len(independent) - 1))]


def _room(n_rows: int) -> int:
    """The most slopes for a model of so many rows."""
    return max(0, min(n_rows // 2, n_rows - 1 - MIN_RESIDUAL_DF))
