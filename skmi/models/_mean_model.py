"""Any design of repeated measures, in the form that REML fits quickly.

A design has a row for each subject and visit, but few of its ``visits * p`` columns by subject
differ: arm by visit repeats one indicator. So it is held as a few *terms* by subject, times
*loadings* by visit, and the likelihood needs only the terms' cross products in each pattern.
"""

from dataclasses import dataclass

import numpy as np

from skmi._stored import stored
from skmi._typing import Bools, Floats, Ints
from skmi.models._reml import RepeatedMeasures

# As in R's lm, a column is aliased when this little of its length is its own.
_ALIASED = 1e-7
_ROUNDING = 1e-12


@stored("aliasing")
@dataclass(frozen=True)
class Aliasing:
    """The ``aliased`` coefficients, each with a direction in ``null`` that no outcome informs.

    The directions have length 1 once each column of the design is divided by its ``scale``.
    """

    aliased: Ints
    null: Floats
    scale: Floats

    def undetermined(self, rows: Floats) -> Bools:
        """Say which aliased coefficients each of some ``(..., p)`` combinations depends on."""
        rows = rows / self.scale
        length = np.linalg.norm(rows, axis=-1, keepdims=True)
        return np.abs(rows @ self.null) > 10 * _ALIASED * length


@dataclass(frozen=True)
class MeanModel:
    """``design[:, i, t] @ basis`` is ``terms[:, :, i] @ loadings[t]``: orthonormal where observed.

    ``log_volume`` is what that change of basis takes from the restricted deviance, and ``rank``
    the design's at each visit.
    """

    terms: Floats
    loadings: Floats
    basis: Floats
    aliasing: Aliasing
    log_volume: float
    rank: Ints

    @classmethod
    def of(cls, design: Floats, observed: Bools) -> "MeanModel":
        """Take ``(m, n, visits, p)`` designs, and the ``(n, visits)`` cells with an outcome."""
        m, n, visits, p = design.shape
        scale = np.sqrt((design**2).mean(axis=(0, 1, 2)))
        if not scale.any():
            raise ValueError("Every term of formula is zero on every row. Add an intercept.")
        scale = np.where(scale > 0, scale, 1)
        terms, loadings = _factored((design / scale).reshape(m * n, -1))
        loadings = loadings.reshape(-1, visits, p).swapaxes(0, 1)
        # These few rows have the cross products of all the observed ones.
        seen = np.tile(observed, (m, 1))
        roots = [np.linalg.qr(terms[rows], mode="r") @ own for rows, own in zip(seen.T, loadings)]
        stacked = np.vstack([*roots, np.zeros((p, p))]) / np.sqrt(m)
        least = _ALIASED * np.sqrt(n)
        kept, root = _independent(stacked, least)
        basis, aliased = np.zeros((p, len(kept))), np.setdiff1d(np.arange(p), kept)
        basis[kept] = np.linalg.inv(root)
        null = np.eye(p)[:, aliased] - basis @ (stacked @ basis).T @ stacked[:, aliased]
        return cls(
            terms.reshape(m, n, -1).mT,
            loadings @ basis,
            basis / scale[:, None],
            Aliasing(aliased, null / np.linalg.norm(null, axis=0), scale),
            2 * np.log(np.abs(np.diag(root)) * scale[kept]).sum(),
            np.array([(np.linalg.svd(own, compute_uv=False) > least).sum() for own in roots]),
        )

    def centred(
        self, values: Floats, group: Ints, structure: str
    ) -> tuple[RepeatedMeasures, Floats]:
        """Take least squares' fit out of ``(m, n, visits)`` values; also return its coefficients.

        Otherwise a large mean would drown the residuals' cross products in rounding.
        """
        values, first = values.mT, np.nan_to_num(values[0].T)
        start = np.einsum("tq,tqp->p", first @ self.terms[0].T, self.loadings)
        residual = values - self.loadings @ start @ self.terms
        # What is left of an outcome that the design explains is rounding, which REML would fit.
        exact = ~(np.abs(residual) > 1e3 * _ROUNDING * np.abs(first).max()).any(axis=(0, 2))
        residual[:, exact] *= 0
        return RepeatedMeasures(self.terms, residual, group, structure, self.loadings), start


def _factored(table: Floats) -> tuple[Floats, Floats]:
    """Return as few orthogonal columns as span a table, and the loadings that give it back."""
    seen: dict[bytes, int] = {}
    columns = np.ascontiguousarray(table.T)
    which = np.array([seen.setdefault(column.tobytes(), len(seen)) for column in columns])
    distinct = columns[np.unique(which, return_index=True)[1]].T
    left, values, right = np.linalg.svd(distinct, full_matrices=False)
    kept, size = values > _ROUNDING * values[0], np.sqrt(len(table))
    return left[:, kept] * size, (values[kept, None] * right[kept])[:, which] / size


def _independent(table: Floats, least: float) -> tuple[Ints, Floats]:
    """Return the columns that do not repeat earlier ones, and the root of their cross products."""
    kept = np.flatnonzero(np.linalg.norm(table, axis=0) > least)
    while True:
        root = np.asarray(np.linalg.qr(table[:, kept], mode="r"))
        if not (short := np.abs(np.diag(root)) <= least).any():
            return kept, root
        kept = np.delete(kept, short.argmax())
