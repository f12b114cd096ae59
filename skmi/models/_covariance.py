"""Structures for the covariance between visits, with their first and second derivatives.

Parameters are on the last axis. Lags count visits, not days.
"""

import numpy as np

from skmi._typing import Floats

STRUCTURES = (
    "unstructured",
    "ar1",
    "ar1_heterogeneous",
    "compound_symmetry",
    "compound_symmetry_heterogeneous",
    "toeplitz",
    "toeplitz_heterogeneous",
)


def has_one_variance(structure: str) -> bool:
    return structure != "unstructured" and not structure.endswith("_heterogeneous")


def count_parameters(structure: str, visits: int) -> int:
    """Count them without building anything, so that a size can be refused first."""
    if structure == "unstructured":
        return visits * (visits + 1) // 2
    variances = 1 if has_one_variance(structure) else visits
    return variances + (visits - 1 if structure.startswith("toeplitz") else 1)


def summed_products(left: Floats, right: Floats) -> Floats:
    """Sum ``left[m, p, ...] * right[m, p, a, b]`` over p, giving ``(m, ..., a, b)``."""
    flat = left.reshape(*left.shape[:2], -1).mT @ right.reshape(*right.shape[:2], -1)
    return flat.reshape(len(flat), *left.shape[2:], *right.shape[2:])


class Unstructured:
    """A parameter for each cell of the lower triangle."""

    is_linear = True

    def __init__(self, visits: int) -> None:
        self.visits, self.pairs = visits, np.tril_indices(visits)
        # How many cells of the covariance each parameter fills.
        self.cells = 2.0 - np.equal(*self.pairs)
        self.start = 2 - self.cells

    def matrix(self, theta: Floats) -> Floats:
        out, (s, t) = np.empty((*theta.shape[:-1], self.visits, self.visits)), self.pairs
        out[..., s, t] = out[..., t, s] = theta
        return out

    def slopes(self, theta: Floats) -> Floats:
        """Return the matrix's derivatives, ``(..., parameters, visits, visits)``."""
        slopes = self.matrix(np.eye(len(self.start)))
        return np.broadcast_to(slopes, (*theta.shape[:-1], *slopes.shape))

    def chain(self, theta: Floats, by_cell: Floats) -> Floats:
        """Turn symmetric derivatives by the matrix's cells into those by the parameters."""
        return by_cell[..., *self.pairs] * self.cells

    def information(self, theta: Floats, A: Floats, B: Floats) -> Floats:
        """Return ``tr(D_i A D_j B) / 2`` for the slopes D, summed over axis 1 of A and B."""
        s, t = self.pairs
        sums = summed_products(A, B)
        sums = sums + sums.transpose(0, 3, 4, 1, 2)
        block = sums[:, s[:, None], s, t[:, None], t] + sums[:, s[:, None], t, t[:, None], s]
        return block * np.outer(self.cells, self.cells) / 8


class Patterned:
    """``sqrt(v_s v_t) R_st``: one variance or one for each visit, and then the correlations."""

    def __init__(self, structure: str, visits: int) -> None:
        family = structure.removesuffix("_heterogeneous")
        self.lag = np.abs(np.arange(visits)[:, None] - np.arange(visits))
        self.is_ar1 = family == "ar1"
        # SAS gives these two variances and covariances as parameters, in which they are linear.
        self.is_linear = structure in ("compound_symmetry", "toeplitz")
        # Which variance each visit has, and which cells each correlation enters.
        self.owner = np.ones((1, visits)) if has_one_variance(structure) else np.eye(visits)
        by_lag = self.lag == np.arange(1, visits)[:, None, None]
        self.cells = (by_lag if family == "toeplitz" else self.lag[None] > 0).astype(float)
        self.start = np.r_[np.ones(len(self.owner)), np.zeros(len(self.cells))]

    def _deviations(self, theta: Floats) -> Floats:
        root = np.sqrt(theta[..., : len(self.owner)] @ self.owner)
        return root[..., :, None] * root[..., None, :]

    def _log_slopes(self, theta: Floats) -> Floats:
        """The derivatives of ``log(sqrt(v_s v_t))`` by each variance."""
        shares = (self.owner[:, :, None] + self.owner[:, None, :]) / 2
        return shares / theta[..., : len(self.owner), None, None]

    def _correlation(self, theta: Floats) -> Floats:
        rho = theta[..., len(self.owner) :, None, None]
        if self.is_ar1:
            return rho[..., 0, :, :] ** self.lag
        return (self.lag == 0) + (rho * self.cells).sum(axis=-3)

    def _correlation_slopes(self, theta: Floats) -> Floats:
        if self.is_ar1:
            return self.lag * theta[..., -1:, None, None] ** np.maximum(self.lag - 1, 0)
        return self.cells

    def matrix(self, theta: Floats) -> Floats:
        return self._deviations(theta) * self._correlation(theta)

    def slopes(self, theta: Floats) -> Floats:
        by_variance = self._correlation(theta)[..., None, :, :] * self._log_slopes(theta)
        deviations = self._deviations(theta)[..., None, :, :]
        parts = deviations * by_variance, deviations * self._correlation_slopes(theta)
        return np.concatenate(parts, axis=-3)

    def curvature(self, theta: Floats) -> Floats:
        """Return the second derivatives, ``(..., parameters, parameters, visits, visits)``."""
        slopes, k, size = self.slopes(theta), len(self.owner), len(self.start)
        out = np.zeros((*theta.shape[:-1], size, size, *self.lag.shape))
        out[..., :k, :, :, :] = (
            self._log_slopes(theta)[..., None, :, :] * slopes[..., None, :, :, :]
        )
        out[..., k:, :k, :, :] = out[..., :k, k:, :, :].swapaxes(-3, -4)
        own = np.arange(k)
        out[..., own, own, :, :] -= slopes[..., :k, :, :] / theta[..., :k, None, None]
        if self.is_ar1:
            powers = theta[..., -1, None, None] ** np.maximum(self.lag - 2, 0)
            out[..., k, k, :, :] = self._deviations(theta) * self.lag * (self.lag - 1) * powers
        return out

    def chain(self, theta: Floats, by_cell: Floats) -> Floats:
        return (self.slopes(theta) * by_cell[..., None, :, :]).sum(axis=(-1, -2))

    def information(self, theta: Floats, A: Floats, B: Floats) -> Floats:
        D, shape = self.slopes(theta)[:, :, None], (len(A), len(self.start), -1)
        return (D @ A[:, None]).reshape(shape) @ (B[:, None] @ D).reshape(shape).mT / 2


def make_structure(structure: str, visits: int) -> Unstructured | Patterned:
    return Unstructured(visits) if structure == "unstructured" else Patterned(structure, visits)
