"""The chain of compatible draws, and its account of the rejection sampler's tries."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skmi._random import Streams
from skmi._typing import Floats, Ints
from skmi._warnings import warn
from skmi.exceptions import ConvergenceWarning
from skmi.imputers._chained._chain import ChainReport, ChainSampler, Step
from skmi.imputers._chained._layout import Layout
from skmi.imputers._conditionals._logistic import Logistic
from skmi.imputers._conditionals._ordinal import Ordinal
from skmi.imputers._nelson_aalen._compatible import CompatibleStep, SubstantiveModel
from skmi.tables._frames import some

# Up to this share of draws, running out of tries only slows a few cells' mixing.
_TOLERATED_SHARE = 0.05


@dataclass(frozen=True)
class CompatibleReport(ChainReport):
    """Adds, by continuous variable, its draws, their tries and how many ran out."""

    tries: dict[int, Ints]


class CompatibleSampler(ChainSampler):
    @classmethod
    def plan(
        cls, plain: ChainSampler, substantive: SubstantiveModel, max_iter: int, max_tries: int
    ) -> "CompatibleSampler":
        steps = [_on_all_rows(plain.layout, step) for step in plain.steps]
        actions = [CompatibleStep(step, substantive, max_tries) for step in steps]
        return cls(plain.layout, [substantive, *actions], max_iter)

    def draw(self, streams: Streams) -> tuple[Floats, CompatibleReport]:
        chain, traces = self.run(streams)
        steps = [a for a in self.actions if isinstance(a, CompatibleStep) and a in chain.memory]
        tries = {action.step.target: chain.memory[action] for action in steps}
        return chain.all_filled(), CompatibleReport(traces, chain.aliased, tries)


def _on_all_rows(layout: Layout, step: Step) -> Step:
    """Without the outcome among its predictors, a model of the observed rows alone is biased."""
    # The proportional-odds fitter needs the same target in every chain.
    model = Logistic(step.model.support) if isinstance(step.model, Ordinal) else step.model
    return replace(step, fit_rows=np.arange(layout.values.shape[1]), model=model)


def tries_table(layout: Layout, reports: Sequence[ChainReport | None]) -> pd.DataFrame:
    """Tabulate the rejection sampler's work, and warn where it often ran out of tries."""
    counts: dict[Hashable, Ints] = {}
    for report in reports:
        for j, tally in report.tries.items() if isinstance(report, CompatibleReport) else ():
            name = layout.variables[j].name
            counts[name] = counts.get(name, 0) + tally
    index = pd.Index(list(counts), dtype=object, tupleize_cols=False, name="column")
    draws, tries, exhausted = np.reshape(list(counts.values()), (-1, 3)).T
    table = pd.DataFrame(
        {"draws": draws, "mean_tries": tries / draws, "exhausted": exhausted}, index
    )
    if (often := exhausted > _TOLERATED_SHARE * draws).any():
        warn(
            f"Rejection sampling often ran out of tries for columns {some(index[often])}, so "
            "their chains mix slowly; see rejection_sampling_. Raise max_tries or max_iter.",
            ConvergenceWarning,
        )
    return table
