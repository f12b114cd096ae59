"""Warnings that come once, and that point at the user's line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from skmi.exceptions import DataWarning, SkmiWarning

# The packages that stand between a user's call and the place where skmi warns.
_BETWEEN = ("skmi", "sklearn", "sksurv", "joblib", "contextlib")


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the nearest caller outside skmi, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[Any]]:
    """Collect distinct warnings, in a form that can be pickled and given to ``reissue``."""
    caught: list[Any] = []
    seen = set()

    def record(message: Any, category: type, filename: str, lineno: int, *_: Any) -> None:
        # Other libraries put each fit's own numbers in the text, so those go by source line.
        key = (category, str(message) if issubclass(category, SkmiWarning) else (filename, lineno))
        if key not in seen:
            seen.add(key)
            caught.append((str(message), category, filename, lineno))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = record  # type: ignore[assignment]
        yield caught


def reissue(caught: list[Any]) -> None:
    for message, category, *place in caught:
        if issubclass(category, SkmiWarning):
            warn(message, category)
        else:
            warnings.warn_explicit(message, category, *place)


@contextmanager
def warnings_once() -> Iterator[None]:
    """Raise each warning of the block once, at its end, however many imputations raised it."""
    with recording() as caught:
        yield
    reissue(caught)
