"""Columns that name things: arms, strata, subjects and flags."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmi._typing import Bools, Ints
from skmi._warnings import warn
from skmi.tables._frames import rows_of, some

_TRUTH = {"1": True, "true": True, "0": False, "false": False}
_YES_NO = {"y": True, "yes": True, "t": True, "n": False, "no": False, "f": False}
_TICKS = ("y", "yes", "t", "true", "x", "checked", "1")


def label(value: Any) -> str:
    """Spell a value as in a CSV file: SAS files give bytes, and both SAS and Stata give 2.0."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def factorize(series: pd.Series) -> tuple[Ints, list[Any]]:
    """Return codes, and the values that occur, in declared or sorted order.

    Missing cells get -1. So does blank text, which is how Stata and SAS store missing text.
    """
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, found = series.cat.codes.to_numpy(), series.cat.categories
        order = np.flatnonzero(np.bincount(codes + 1, minlength=len(found) + 1)[1:]).tolist()
    elif pd.api.types.is_numeric_dtype(series.dtype):
        codes, found = pd.factorize(series, sort=True)
        return codes, found.tolist()
    else:
        codes, found = pd.factorize(series.to_numpy(dtype=object, na_value=None))
        order = _sort_order(found.tolist())
    values = found.tolist()
    order = [i for i in order if not isinstance(values[i], str | bytes) or values[i].strip()]
    recode = np.full(len(values) + 1, -1)
    recode[order] = np.arange(len(order))
    return recode[codes], [values[i] for i in order]


def _sort_order(values: list[Any]) -> list[int]:
    try:
        return sorted(range(len(values)), key=values.__getitem__)
    except TypeError:
        return sorted(range(len(values)), key=lambda i: label(values[i]))


def lookalikes(values: Iterable[Any]) -> list[Any]:
    """Return those that differ from another only in case, spaces, Unicode form or a final dot."""
    spellings: dict[str, list[Any]] = {}
    for value in values:
        text = unicodedata.normalize("NFKC", label(value)).casefold()
        visible = "".join(c for c in text if c.isprintable() and not c.isspace())
        spellings.setdefault(visible.removesuffix("."), []).append(value)
    return [value for group in spellings.values() if len(group) > 1 for value in group]


def recode(series: pd.Series, known: Sequence[Any]) -> Ints:
    """Code a column by the values seen in training; missing cells get -1."""
    codes, values = factorize(series)
    by_value = {value: code for code, value in enumerate(known)}
    by_label = {label(value): code for code, value in enumerate(known)}
    found = [by_value.get(value, by_label.get(label(value), -2)) for value in values]
    codes = np.array([*found, -1])[codes]
    if (unseen := codes == -2).any():
        raise ValueError(
            f"Column {series.name!r} has levels not seen in fit: {some(series[unseen].unique())} "
            f"({rows_of(series, unseen)}). The known levels are {some(known, 20)}. Recode the new "
            "ones to a known level or to missing, or declare them in a Categorical before fit."
        )
    return codes


@dataclass(frozen=True)
class Groups:
    """A complete column of labels, as codes into ``values``."""

    name: Hashable
    codes: Ints
    values: list[Any]

    @property
    def labels(self) -> list[str]:
        return [label(value) for value in self.values]

    def find(self, value: Any, parameter: str) -> int:
        """Return the code of the value that a parameter names."""
        if label(value) not in self.labels:
            raise ValueError(
                f"{parameter}={value!r} is not a value of column {self.name!r}. "
                f"Choose one of {some(self.values, 20)}."
            )
        return self.labels.index(label(value))


def combine(columns: Sequence[Groups]) -> Ints:
    """Give each combination of one or more columns' values a key, the same in any table."""
    keys = columns[0].codes
    for groups in columns[1:]:
        keys = keys * len(groups.values) + groups.codes
    return keys


def read_ids(series: pd.Series, parameter: str, known: Sequence[Any] | None = None) -> Groups:
    """Read a complete column of labels; with ``known``, code it as in training."""
    codes, values = factorize(series) if known is None else (recode(series, known), list(known))
    refuse_missing(series, codes < 0, parameter)
    return Groups(series.name, codes, values)


def read_subject_ids(series: pd.Series, parameter: str = "subject") -> Groups:
    """Read ids, where two spellings of one would split a subject unnoticed."""
    ids = read_ids(series, parameter)
    if pd.api.types.is_numeric_dtype(series.dtype):
        return ids
    # Case and a final dot are left alone: they may well tell two ids apart.
    texts = pd.Index(["".join(text.split()).removesuffix(".0") for text in ids.labels])
    remedy = "Spell each one way, for example with .astype(str).str.strip()."
    if len(alike := np.flatnonzero(texts.duplicated(keep=False))):
        raise ValueError(
            f"Column {series.name!r} ({parameter}) has ids that differ only in spaces or type: "
            f"{some(ids.values[i] for i in alike[texts[alike].argsort()])}. {remedy}"
        )
    bare = pd.Index([re.sub(r"(?<!\d)(?<!\d\.)0+(?=\d)", "", text) for text in texts])
    if len(alike := np.flatnonzero(bare.duplicated(keep=False))):
        warn(
            f"Column {series.name!r} ({parameter}) has ids that differ only in leading zeros: "
            f"{some(ids.values[i] for i in alike[bare[alike].argsort()])}. They count as "
            "different subjects. If they are the same, spell each one way, as with .str.zfill."
        )
    return ids


def is_lone_yes(values: Sequence[Any]) -> bool:
    """Say whether a column's only value is a tick, as in CDISC's flags and in check boxes."""
    return len(values) == 1 and label(values[0]).strip().casefold() in _TICKS


def read_groups(series: pd.Series, parameter: str, known: Sequence[Any] | None = None) -> Groups:
    """Read arms or strata, where two spellings of one label would split a group unnoticed."""
    groups = read_ids(series, parameter, known)
    if alike := lookalikes(groups.values):
        rarest = min(alike, key=lambda value: (groups.codes == groups.values.index(value)).sum())
        raise ValueError(
            f"Column {series.name!r} ({parameter}) has labels that differ only in case or spaces, "
            f"or read alike: {some(alike)} "
            f"({rows_of(series, groups.codes == groups.values.index(rarest))}). Spell them one "
            "way, for example with .str.normalize('NFKC').str.strip(' .').str.lower()."
        )
    return groups


def read_flags(series: pd.Series, parameter: str, yes_no: bool = True, remedy: str = "") -> Bools:
    """Read a complete column of TRUE/FALSE, 0/1 or, if allowed, Y/N."""
    codes, values = factorize(series)
    if yes_no and (codes < 0).any() and is_lone_yes(values):
        raise ValueError(
            f"Column {series.name!r} ({parameter}) holds only {some(values)} and missing values. "
            f"If a blank means no, recode it as data[{series.name!r}] == {values[0]!r}."
        )
    refuse_missing(series, codes < 0, parameter)
    groups = Groups(series.name, codes, values)
    meanings = {**_TRUTH, **_YES_NO} if yes_no else _TRUTH
    truth = [meanings.get(text.strip().casefold()) for text in groups.labels]
    if None in truth:
        unknown = np.array([flag is None for flag in truth])[groups.codes]
        recoding = (
            f"Recode it as data[{series.name!r}].isin([...]), listing the values that mean yes."
        )
        raise ValueError(
            f"Column {series.name!r} ({parameter}) must be boolean or 0/1, but holds "
            f"{some(groups.values)} ({rows_of(series, unknown)}). {remedy or recoding}"
        )
    return np.array(truth, dtype=bool)[groups.codes]


def refuse_missing(series: pd.Series, missing: Bools, parameter: str) -> None:
    if missing.any():
        raise ValueError(
            f"Column {series.name!r} ({parameter}) has missing values, NaN or blank "
            f"({rows_of(series, missing)}). Fill them in, or drop those rows."
        )
