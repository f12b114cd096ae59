"""Refuse a trial that has too few outcomes at some visit for the model of its covariance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skmi._limits import check_memory
from skmi._typing import Bools, Floats
from skmi.tables._frames import some


def check_attendance(
    observed: Bools, weights: Floats, visits: Sequence[Any], who: str, needed: Any, remedy: str
) -> None:
    """Require, under each row of weights, ``needed`` distinct subjects at each visit."""
    counts = ((weights > 0) @ observed.astype(float)).min(axis=0)
    needed = np.broadcast_to(needed, counts.shape)
    if (short := counts < needed).any():
        t = short.argmax()
        raise ValueError(
            f"Too few observations in {who} at visit {some([visits[t]])}: {counts[t]:.0f}, where "
            f"the model needs at least {needed[t]:.0f}. {remedy}"
        )


def check_pairs(observed: Bools, visits: Sequence[Any], who: str, remedy: str) -> None:
    if len(apart := np.argwhere(observed.T.astype(float) @ observed == 0)):
        raise ValueError(
            f"No subject in {who} has an outcome at both visits {some(visits[t] for t in apart[0])}"
            f", so their correlation cannot be estimated. {remedy}"
        )


def check_structure(
    observed: Bools,
    visits: Sequence[Any],
    who: str,
    structure: str,
    rank: Any,
    otherwise: str = "",
    weights: Floats | None = None,
) -> None:
    """Require what a covariance needs, where the mean has ``rank`` coefficients at each visit."""
    remedy = f"Leave out that visit or some covariates, or choose a simpler structure{otherwise}."
    weights = np.ones((1, len(observed))) if weights is None else weights
    if structure == "unstructured":
        check_attendance(observed, weights, visits, who, rank + np.arange(len(visits)) + 1, remedy)
        check_pairs(observed, visits, who, remedy)
        return
    if structure.endswith("_heterogeneous"):
        check_attendance(observed, weights, visits, who, rank + 1, remedy)
    elif (count := ((weights > 0) @ observed.any(axis=1).astype(float)).min()) <= np.max(rank):
        raise ValueError(
            f"Too few subjects in {who} have an outcome: {count:.0f}, where the model needs at "
            f"least {np.max(rank) + 1}. Use fewer terms."
        )
    pairs = observed.T.astype(float) @ observed
    unseen = [lag for lag in range(1, len(visits)) if not np.trace(pairs, lag)]
    if unseen and (structure.startswith("toeplitz") or len(unseen) == len(visits) - 1):
        raise ValueError(
            f"No subject in {who} has two outcomes that are {unseen[0]} visits apart, so their "
            f"correlation cannot be estimated. {remedy}"
        )


def check_size(structure: str, parameters: int, visits: int) -> None:
    """Refuse a covariance whose derivatives could not be held."""
    check_memory(
        4 * parameters**2 * (4 if structure == "unstructured" else visits**2),
        f"{'An' if structure[0] in 'au' else 'A'} {structure} covariance of {visits:,} visits",
        "Use scheduled visits rather than exact times.",
    )
