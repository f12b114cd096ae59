"""Tell categories from free text, identifiers and numbers held as text."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skmi._typing import Ints
from skmi._warnings import warn
from skmi.tables._frames import rows_of, some
from skmi.tables._labels import label, lookalikes

MAX_INFERRED_LEVELS = 50
# With more distinct values than this, numbers or dates are measurements rather than labels.
MANY_LEVELS = 11

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# Also with decimal commas, thousands separators, a typographic minus or a per cent sign.
_WRITTEN_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*%?", re.IGNORECASE)

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d(:\d\d)?)?")


def date_pattern(values: list[Any]) -> str:
    """Return how text spells ISO 8601 dates, for ``strftime``; "" if it is not all dates."""
    matches = []
    for value in values:
        if not isinstance(value, str) or not (match := _ISO_DATE.fullmatch(value.strip())):
            return ""
        matches.append(match)
    if not matches or read_iso_dates(pd.Series(values)).isna().any():
        return ""
    longest = max(matches, key=lambda match: len(match[0]))
    return "%Y-%m-%d" + (f"{longest[1]}%H:%M" if longest[1] else "") + (":%S" if longest[2] else "")


def read_iso_dates(series: pd.Series) -> pd.Series:
    return pd.to_datetime(series.astype("string").str.strip(), format="ISO8601", errors="coerce")


def is_category(series: pd.Series, codes: Ints, values: list[Any]) -> bool:
    """Say whether a text column holds categories; refuse it if it holds numbers."""
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    texts = [label(value).strip() for value in values]
    distinct = len(values) == counts.sum() >= 5
    if not _are_codes(texts, distinct and bool(np.all(codes >= 0))):
        _refuse_numbers(series, codes, texts, counts)
    if distinct or len(values) > min(MAX_INFERRED_LEVELS, max(10, counts.sum() / 2)):
        return False
    if alike := lookalikes(values):
        warn(
            f"Column {series.name!r} has levels that differ only in case or spaces, or read "
            f"alike: {some(alike)}. They are kept apart. Spell them one way, or use "
            ".astype('category') if they differ."
        )
    return True


def _are_codes(texts: list[str], one_per_row: bool) -> bool:
    """Digits that are surely labels: two values, zero-padded, or ids of one width."""
    if not all(text.isdigit() for text in texts):
        return False
    padded = any(len(text) > 1 and text.startswith("0") for text in texts)
    return len(texts) <= 2 or padded or (one_per_row and min(map(len, texts)) >= 4)


def _refuse_numbers(series: pd.Series, codes: Ints, texts: list[str], counts: Ints) -> None:
    numeric = np.array([bool(_WRITTEN_NUMBER.fullmatch(text)) for text in texts], dtype=bool)
    # By level too: a mostly missing column may be mostly "." and still hold numbers.
    if 2 * counts[numeric].sum() < counts.sum() and 2 * numeric.sum() <= len(texts):
        return
    odd = [i for i, text in enumerate(texts) if not _PLAIN_NUMBER.fullmatch(text)]
    shown = odd or list(range(len(texts)))
    raise ValueError(
        f"Column {series.name!r} holds numbers as text: {some(texts[i] for i in shown)} "
        f"({rows_of(series, np.isin(codes, shown))}). Correct such cells and convert the column "
        "with pandas.to_numeric (errors='coerce' makes codes such as '.a' missing), or read the "
        "file with decimal=',' or na_values=. If these are categories, say so with "
        ".astype('category')."
    )


def refuse_stata_missing(series: pd.Series) -> None:
    if (coded := series.map(lambda cell: type(cell).__name__ == "StataMissingValue")).any():
        raise ValueError(
            f"Column {series.name!r} holds Stata's missing values as objects "
            f"({rows_of(series, coded)}). Read the file without convert_missing=True."
        )
