"""A logistic model on so many rows that its curvature hardly changes from one cycle to the next."""

import numpy as np

from skmi._random import Streams
from skmi._typing import Floats
from skmi.imputers._chained._chain import Chain, Step
from skmi.imputers._chained._regressions import Fit, prior_precision
from skmi.models._linalg import predict, project
from skmi.models._logistic import fit_logistic

# With this many rows of the rarer level for each term, the posterior is normal for all purposes:
# pseudo-observations and importance resampling would change nothing.
ROWS_PER_TERM = 40
_MOST_STEPS = 3


class ReusedCurvature:
    """Takes Newton steps from the last cycle's mode, with the information of an earlier fit.

    That needs the score alone, and no copy of the design. If the steps stay long, it refits.
    """

    def __init__(self, n_rarer: int, n_terms: int) -> None:
        # Fresh fills move the mode by up to a standard error in each term, and a step mends that.
        self.tolerance = 0.1 * np.sqrt(n_rarer) + n_terms

    def fit(self, step: Step, chain: Chain, streams: Streams | None) -> list[Fit]:
        level = chain.table.variables[step.target].support[0]
        prior = prior_precision(len(step.predictors))
        if streams is None or step not in chain.memory:
            mode, root = self._refit(step, chain, level, None, self.tolerance if streams else 1e-9)
        else:
            (mode, root), far = chain.memory[step], np.ones(len(chain.design), dtype=bool)
            for _ in range(_MOST_STEPS):
                move = project(root, _score(step, chain, level, mode) - prior * mode)
                mode = mode + far[:, None] * predict(root, move)
                if not (far := far & (np.vecdot(move, move) > self.tolerance)).any():
                    break
            else:
                found = self._refit(step, chain, level, chain.memory[step][0], self.tolerance)
                mode[far], root[far] = found[0][far], found[1][far]
        if streams is None:
            return [Fit(mode)]
        chain.memory[step] = mode, root
        return [Fit(mode + predict(root, streams.normal(mode.shape[1])))]

    def _refit(
        self, step: Step, chain: Chain, level: float, start: Floats | None, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Return the mode, and R such that R'R is the inverse of the information."""
        design = chain.terms(step.predictors, step.fit_rows)
        hit = chain.current(step.target, step.fit_rows) == level
        top = fit_logistic(
            design, 1.0 * hit, prior_precision(design.shape[1]), None, start, tolerance
        )
        return top.coef, np.linalg.inv(top.information.lower)


def _score(step: Step, chain: Chain, level: float, coef: Floats) -> Floats:
    padded = np.zeros(chain.design.shape[:2])
    padded[:, step.predictors] = -coef
    odds = np.exp(np.minimum(predict(chain.design, padded), 500))
    hit = chain.values.get(step.target, chain.table.values[step.target]) == level
    residual = hit - 1 / (1 + odds)
    residual[:, step.left_out(chain)] = 0
    return project(chain.design, residual)[:, step.predictors]
