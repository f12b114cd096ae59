"""Put visits in time order, or refuse to guess."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmi._warnings import warn
from skmi.tables._frames import some
from skmi.tables._labels import Groups, label, read_groups

# One number between fixed words. A hyphen straight after a letter is a dash, as in "V-2".
_NUMBER = r"((?:(?<![^\W\d])-)?\d+(?:\.\d+)?)"
_NUMBERED = re.compile(rf"(\D*?){_NUMBER}(\D*)")
_DAYS = {"day": 1, "week": 7, "month": 30.4375, "year": 365.25}


def read_visits(series: pd.Series) -> Groups:
    """Read a visit column, with its values in numeric or declared categorical order."""
    visits = read_groups(series, "visit")
    is_text = any(isinstance(value, str | bytes) for value in visits.values)
    if isinstance(series.dtype, pd.CategoricalDtype) and (
        not is_text or _is_declared(series.dtype)
    ):
        remedy = "Declare their order with pandas.Categorical(values, [...], ordered=True)."
        _check_order(visits.values, f"The categories of column {series.name!r}", remedy)
        return visits
    if len(visits.values) == 1 or not is_text:
        return visits
    numbers = _visit_numbers(visits.values)
    if numbers is None:
        raise ValueError(
            f"The order of the visits in column {series.name!r} is not certain: "
            f"{some(visits.values, 20)}. Use numbers, or declare the order with "
            "pandas.Categorical(values, categories=[...], ordered=True)."
        )
    order = np.argsort(numbers)
    return Groups(series.name, np.argsort(order)[visits.codes], [visits.values[i] for i in order])


def check_wide_order(frame: pd.DataFrame, names: Sequence[Hashable]) -> None:
    # An array's columns are named by position, which says nothing of time.
    if not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        _check_order(names, "The columns in outcome", "List them from the first visit to the last.")


def _check_order(values: Sequence[Any], these: str, remedy: str) -> None:
    """Warn if the numbers in two labels say that the later visit is the earlier."""
    latest: dict[Any, tuple[list[float], Any]] = {}
    for value in values:
        words, numbers = _words_and_numbers(label(value))
        if words in latest and numbers < latest[words][0]:
            warn(
                f"{these} put {latest[words][1]!r} before {value!r}, as sorting text does, and "
                f"that is taken for the order of the visits. {remedy}"
            )
            return
        latest[words] = numbers, value


def _words_and_numbers(text: str) -> tuple[Any, list[float]]:
    """Split a label, so that those with the same words can be compared by their numbers."""
    parts = re.split(_NUMBER, text.casefold())
    words = tuple(part.strip(" _").rstrip("s") for part in parts[::2])
    numbers = [float(part) for part in parts[1::2]]
    if len(numbers) == 1 and (unit := "".join(words)) in _DAYS:
        return "time", [numbers[0] * _DAYS[unit]]
    if "".join(words) in ("baseline", "base"):
        return "time", [0.0]
    # Beside "1.2", the label "1.10" may be a tenth extra visit, so it is compared with no other.
    return text if re.search(r"\.\d+0\b", text) else words, numbers


def _is_declared(dtype: pd.CategoricalDtype) -> bool:
    """``.astype("category")`` sorts alphabetically, which declares nothing."""
    labels = [label(value) for value in dtype.categories]
    inferred = pd.Categorical(dtype.categories).categories
    return bool(dtype.ordered) or not (
        labels == sorted(labels) or inferred.equals(dtype.categories)
    )


def _visit_numbers(values: list[Any]) -> list[float] | None:
    """Return the number in each label, if the labels differ in that number alone."""
    found = [_NUMBERED.fullmatch(label(value).strip()) for value in values]
    matches = [match for match in found if match]
    words = {(m[1].strip().casefold(), m[3].strip().casefold().rstrip("s")) for m in matches}
    numbers = [float(match[2]) for match in matches]
    certain = len(words) == 1 and len(set(numbers)) == len(values)
    return numbers if certain and not _counts_after_point([m[2] for m in matches]) else None


def _counts_after_point(numbers: list[str]) -> bool:
    """Beside "1.2", the label "1.10" is more likely a tenth extra visit than a decimal."""
    fractions = [number.partition(".")[2] for number in numbers if "." in number]
    padded = any(len(digits) > 1 and digits.endswith("0") for digits in fractions)
    return padded and len(set(map(len, fractions))) > 1
