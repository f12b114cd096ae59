"""Fill each subject's missing visits from the distribution that its assumption implies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmi._random import RowNoise, Streams
from skmi._typing import Bools, Floats, Ints
from skmi.imputers._reference_based._assumptions import CR, LMCF, MAR, mean_weights
from skmi.imputers._reference_based._formula_model import FormulaParameters
from skmi.imputers._reference_based._model import Parameters
from skmi.imputers._reference_based._trial import Trial
from skmi.models._reml import distinct_rows


@dataclass(frozen=True)
class _Stage:
    """A joint distribution of a subject's visits, from which the ``unknown`` ones are filled.

    Visits before ``split`` follow the own arm's regressions on what precedes them. Later ones
    follow the reference arm's, about the means that ``weights`` construct.
    """

    arm: int
    method: int
    reference: int
    split: int
    weights: Floats
    unknown: Bools

    def joint(self, parameters: Parameters | FormulaParameters) -> tuple[Floats, Floats, Floats]:
        """Return ``mu``, ``beta`` and ``Sigma``: the visits are N(mu + beta x, Sigma) given x.

        Carpenter, Roger and Kenward (2013) give Sigma in blocks of the own arm's A and the
        reference arm's R. Those blocks say that earlier visits follow A's regressions, and later
        ones R's. So it is built from the rows of the two whiteners, which are those regressions.

        With a formula, x is the subject's means in its own arm, and then in the reference arm.
        """
        t, split = len(self.unknown), self.split
        before = parameters.whitener[:, self.arm, :split]
        after = parameters.whitener[:, self.reference, split:]
        whitener = np.concatenate([before, after], axis=1)
        root = np.linalg.inv(whitener[..., -t:])
        if isinstance(parameters, FormulaParameters):
            beta = root @ np.hstack(
                [before @ np.eye(t, 2 * t), after @ np.hstack(list(self.weights))]
            )
            return np.zeros((len(root), t, 1)), beta, root @ root.mT
        own, other = (parameters.mean[:, arm, :, None] for arm in (self.arm, self.reference))
        mean = (other if self.method == CR else own).copy()
        mean[:, -t:, 0] = own[:, -t:, 0] @ self.weights[0].T + other[:, -t:, 0] @ self.weights[1].T
        if self.method == LMCF and parameters.common:
            # A subject's mean includes its covariates' effects, so those are carried forward too.
            whitener[..., :-t] = whitener[..., -t:] @ self.weights[0] @ root @ whitener[..., :-t]
        mu = root @ np.hstack([whitener[:, :split] @ own, whitener[:, split:] @ mean])
        return mu, -root @ whitener[..., :-t], root @ root.mT

    @property
    def needed(self) -> Bools:
        """The visits whose means it uses, in the own arm and in the reference arm."""
        used = (self.weights != 0).any(axis=1)
        used[0, : self.split] = True
        return used

    @property
    def key(self) -> tuple[Any, ...]:
        """Stages with one key have one joint distribution, whichever visits they fill."""
        return self.arm, self.method, self.reference, self.split, self.weights.tobytes()


def conditional_normal(
    mu: Floats, Sigma: Floats, Y: Floats, missing: Bools
) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the missing visits, part 2, given the observed, part 1.

    ``mu`` and ``Y`` are ``(m, visits, subjects)``, and ``Sigma`` is ``(m, visits, visits)``.
    """
    one, two = np.flatnonzero(~missing), np.flatnonzero(missing)
    Sigma_11, Sigma_12 = Sigma[:, one[:, None], one], Sigma[:, one[:, None], two]
    slopes = np.linalg.solve(Sigma_11, Sigma_12).mT  # Sigma_21 Sigma_11^-1
    mean = mu[:, two] + slopes @ (Y[:, one] - mu[:, one])
    return mean, Sigma[:, two[:, None], two] - slopes @ Sigma_12


@dataclass(frozen=True)
class _Group:
    """Subjects alike in arm, method and pattern; ``cells`` is ``(missing visits, subjects)``."""

    subjects: Ints
    known: Floats
    missing: Bools
    cells: Ints
    stages: list[_Stage]

    def fill(self, joints: dict[Any, Any], noise: Floats | None, means: Floats | None) -> Floats:
        """``means`` are a formula's, as ``(m, arms, visits, subjects)``."""
        x, Y = np.split(self.known[None], [-len(self.missing)], axis=1)
        for stage in self.stages:
            if means is not None:
                x = np.hstack([means[:, stage.arm], means[:, stage.reference]])
            mu, beta, Sigma = joints[stage.key]
            values, covariance = conditional_normal(mu + beta @ x, Sigma, Y, stage.unknown)
            if noise is not None:
                # With a lower-triangular root, gaps do not use the noise of the visits after them.
                values += np.linalg.cholesky(covariance) @ noise[:, self.cells[-values.shape[1] :]]
            if len(self.stages) == 1:
                return values
            Y = np.broadcast_to(Y, (len(mu), *Y.shape[1:])).copy()
            Y[:, stage.unknown] = values
        return Y[:, self.missing]


class Completion:
    """The values of a trial's cells, given the model's parameters."""

    def __init__(self, trial: Trial, shifts: Floats, causal: Floats) -> None:
        self.shifts, self._designs = shifts, trial.designs
        cells = np.zeros(trial.values.shape, dtype=np.intp)
        cells[trial.cells[1]] = np.arange(len(shifts))
        known = np.c_[trial.covariates, trial.values]
        self._groups = []
        for key, rows in zip(
            *distinct_rows(np.c_[trial.arms.codes, trial.deviations.table, trial.missing])
        ):
            if (missing := key[6:] > 0).any():
                stages = _stages(key[:6].tolist(), missing, causal)
                group = _Group(rows, known[rows].T, missing, cells[rows].T[missing], stages)
                self._groups.append(group)
        self.size = max([1, *(max(g.known.size, len(g.known) ** 2) for g in self._groups)])

    @property
    def needed(self) -> Bools:
        """The ``(arms, subjects, visits)`` means of a formula that the fills depend on."""
        needed = np.zeros(self._designs.shape[:3], dtype=bool)
        for group in self._groups:
            for stage in group.stages:
                for arm, visits in zip((stage.arm, stage.reference), stage.needed):
                    needed[arm, group.subjects] |= visits
        return needed

    def values(
        self, parameters: Parameters | FormulaParameters, noise: Floats | None = None
    ) -> Floats:
        """Return ``(m, cells)`` draws or, without standard normal ``noise``, conditional means."""
        out = np.empty((len(parameters.whitener), len(self.shifts)))
        stages = {stage.key: stage for group in self._groups for stage in group.stages}
        joints = {key: stage.joint(parameters) for key, stage in stages.items()}
        for group in self._groups:
            means = None
            if isinstance(parameters, FormulaParameters):
                means = np.tensordot(parameters.coef, self._designs[:, group.subjects], (1, 3)).mT
            out[:, group.cells] = group.fill(joints, noise, means)
        return out + self.shifts


def _stages(key: list[int], missing: Bools, causal: Floats) -> list[_Stage]:
    arm, deviation, method, reference, interim, interim_reference = key
    post = np.arange(len(missing)) >= deviation
    weights = mean_weights(method, post, causal)
    if interim == MAR:
        return [_Stage(arm, method, reference, deviation, weights, missing)]
    with_gaps = mean_weights(interim, post | missing, causal)
    first = _Stage(arm, interim, interim_reference, 0, with_gaps, missing)
    if (interim, interim_reference) == (method, reference) or not (missing & post).any():
        return [first]
    # The gaps, once filled under their own assumption, count as observed.
    return [first, _Stage(arm, method, reference, deviation, weights, missing & post)]


@dataclass(frozen=True)
class TrialSampler:
    """``keys`` is ``(2, cells)``: what each cell's noise depends on. Without it, there is none."""

    completion: Completion
    parameters: Parameters | FormulaParameters
    keys: Floats | None
    seed: int

    @property
    def size(self) -> int:
        # A pass over the groups has a fixed cost, which outweighs the cache that small chunks save.
        return max(self.completion.size, len(self.completion.shifts) // 4)

    def draw(self, streams: Streams) -> tuple[Floats, None]:
        return self.values(range(streams.imputations[0], streams.imputations[-1] + 1)), None

    def values(self, imputations: range) -> Floats:
        noise = None
        if self.keys is not None:
            noise = RowNoise.from_rows(self.seed, imputations, self.keys).normal(self.keys.shape[1])
        return self.completion.values(self.parameters.select(imputations), noise)
