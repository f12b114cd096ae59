"""The scale on which a numeric column is modelled: standardised, perhaps after a logarithm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from skmi._stored import stored
from skmi._typing import Floats


@stored("scale")
@dataclass(frozen=True)
class Scale:
    """Standardises ``x``, or with a ``sign`` of 1 or -1, ``log(sign * x - shift)``."""

    centre: Any = 0.0
    spread: Any = 1.0
    sign: int = 0
    shift: float = 0.0
    # The least that the logarithm is taken of: a new row may lie beyond the training shift.
    floor: float = 0.0

    def fitted_to(self, observed: Floats) -> "Scale":
        values = replace(self, centre=0.0, spread=1.0).apply(observed)
        return replace(self, centre=float(values.mean()), spread=float(values.std()) or 1.0)

    def apply(self, values: Floats) -> Floats:
        if self.sign:
            values = np.log(np.maximum(self.sign * values - self.shift, self.floor))
        return (values - self.centre) / self.spread

    def restore(self, standard: Floats) -> Floats:
        values = standard * self.spread + self.centre
        return self.sign * (np.exp(values) + self.shift) if self.sign else values

    def mean(self, location: Floats, sigma: Floats) -> Floats:
        """Return the mean of a column that is normal on this scale."""
        return self.restore(location + sigma**2 * self.spread / 2 if self.sign else location)


def zero_skew_log(observed: Floats) -> Scale:
    """Choose the sign and shift that give the logarithm zero skewness, as Stata's lnskew0 does.

    Values that are symmetric already stay as they are. Where ties at the extreme keep the
    skewness from reaching zero, the shift that comes closest is used.
    """
    sign = 1 if _skewness(observed) > 0 else -1
    least = (sign * observed).min()
    excess = sign * observed - least
    span = excess.max()

    def skewness(log_gap: float) -> float:
        return _skewness(np.log1p(excess / (span * np.exp(log_gap))))

    near, far = -14.0, 9.0
    if span == 0 or skewness(far) <= 0:
        return Scale().fitted_to(observed)
    gap = span * np.exp(near if skewness(near) >= 0 else optimize.brentq(skewness, near, far))
    return Scale(sign=sign, shift=least - gap, floor=gap / 1e3).fitted_to(observed)


def _skewness(values: Floats) -> float:
    deviation = (values - values.mean()) / (values.std() or 1.0)
    return float(np.mean(deviation**3))
