"""Split the missing cells into monotone blocks (Li, Baccini and others, 2014)."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from skmi._typing import Bools, Ints
from skmi.imputers._chained._chain import Step

# The rows of each variable, in the order of imputation: each holds the rows of the one before.
Block = dict[int, Ints]


def partition(missing: Bools, monotone: bool = True) -> list[Block]:
    """Partition ``(variables, rows)`` cells, and put the blocks in their order of imputation."""
    if not monotone:
        return [{j: np.flatnonzero(gaps)} for j, gaps in enumerate(missing) if gaps.any()]
    left, counts, blocks = missing.copy(), missing.sum(axis=1), []
    while counts.any():
        blocks.append(_largest_block(left, counts))
        for j, rows in blocks[-1].items():
            left[j, rows] = False
            counts[j] -= len(rows)
    return sorted(blocks, key=n_cells, reverse=True)


def n_cells(block: Block) -> int:
    return sum(map(len, block.values()))


def _largest_block(missing: Bools, counts: Ints) -> Block:
    """Keep adding the variable with the most gaps in the rows that all those chosen lack."""
    # Ties go to the later column, so that the earlier is imputed first.
    variables = np.flatnonzero(counts)[::-1]
    rows, overlap, chosen = np.arange(missing.shape[1]), counts[variables], []
    while len(variables):
        rows = rows[missing[variables[overlap.argmax()], rows]]
        overlap = missing[np.ix_(variables, rows)].sum(axis=1)
        chosen += [(j, rows) for j in variables[overlap == len(rows)].tolist()]
        partly = (overlap > 0) & (overlap < len(rows))
        variables, overlap = variables[partly], overlap[partly]
    return dict(reversed(chosen))


def share_rounds(blocks: Sequence[Sequence[Step]], negligible: float) -> list[list[Step]]:
    """Let a block join those before it while they redraw a negligible part of every column."""
    rounds: list[list[Step]] = [[]]
    redrawn: Counter[int] = Counter()
    for steps in blocks:
        if max(redrawn.values(), default=0) > negligible:
            rounds.append([])
            redrawn.clear()
        rounds[-1] += steps
        redrawn.update({step.target: len(step.rows) for step in steps})
    return rounds
