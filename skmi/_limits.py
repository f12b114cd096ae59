"""Refuse at once what could not fit in memory, would never finish, or has no solution."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

MAX_IMPUTATIONS = 1_000_000
MAX_LEVELS = 1_000
# Multiply-adds: days of one core.
MAX_OPERATIONS = 1e15


def check_memory(cells: float, what: str, remedy: str) -> None:
    """Refuse an array of ``cells`` doubles that is larger than this machine's memory."""
    needed, available = 8 * cells, _physical_memory()
    if needed > available:
        raise ValueError(
            f"{what} would need {needed / 2**30:,.0f} GB of memory, and this machine has "
            f"{available / 2**30:,.0f} GB. {remedy}"
        )


def check_work(operations: float, what: str, remedy: str) -> None:
    if operations > MAX_OPERATIONS:
        raise ValueError(
            f"{what} would take about {operations:.0e} operations, which is days of computing; "
            f"the limit is {MAX_OPERATIONS:.0e}. {remedy}"
        )


def _physical_memory() -> float:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 2.0**40


@contextmanager
def naming_singular(
    owner: str,
    remedy: str = "Leave out columns or visits that nearly repeat others, or that few rows have.",
) -> Iterator[None]:
    """Turn NumPy's bare "Singular matrix" into an error that says what to change."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"{owner} cannot be fitted: its covariance is singular. {remedy}"
        ) from error
