"""The fills of a walk: fixed, or with each grade drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from skmi._random import RowNoise, Streams
from skmi._typing import Floats, Ints
from skmi.imputers._carry_forward._carry import CarriedVisit
from skmi.imputers._carry_forward._scales import between


@dataclass(frozen=True)
class FixedFills:
    fills: Floats

    @property
    def size(self) -> int:
        return len(self.fills)

    def draw(self, streams: Streams) -> tuple[Floats, None]:
        return np.tile(self.fills, (len(streams), 1)), None


@dataclass(frozen=True)
class DrawnGrades:
    """One Beta(a, b) grade for each run of missed visits; ``run`` says which each cell is in."""

    a: Floats
    b: Floats
    run: Ints
    low: Floats
    high: Floats

    @classmethod
    def of(
        cls, steps: Sequence[CarriedVisit], scales: Sequence[Any], groups: Ints
    ) -> "DrawnGrades":
        parts, latest, count = [], np.zeros(len(groups), dtype=np.intp), 0
        for t, (step, scale) in enumerate(zip(steps, scales)):
            new, own = step.subjects[step.fresh], groups[step.subjects]
            latest[new] = count + np.arange(len(new))
            count += len(new)
            k = step.positions[step.fresh]
            # A subject who was never seen could have any rank, which makes the grade uniform.
            a, b = (k, scale.sizes[groups[new]] + 1 - k) if t else np.ones((2, len(new)))
            extent = scale.extent
            parts.append((a, b, latest[step.subjects], extent.low[own], extent.high[own]))
        return cls(*map(np.concatenate, zip(*parts)))

    @property
    def size(self) -> int:
        return len(self.run)

    def draw(self, streams: Streams) -> tuple[Floats, None]:
        return self._fills(
            np.array([generator.beta(self.a, self.b) for generator in streams])
        ), None

    def draw_new(self, steps: Sequence[CarriedVisit], noise: RowNoise) -> Floats:
        starting = [step.subjects[step.fresh] for step in steps]
        uniform = [noise.at(new, t).uniform(len(new)) for t, new in enumerate(starting)]
        return self._fills(betaincinv(self.a, self.b, np.hstack(uniform)))

    def _fills(self, grades: Floats) -> Floats:
        return between(self.low, self.high, grades[:, self.run])
