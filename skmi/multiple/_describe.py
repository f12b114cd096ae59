"""A paper's first table: each column as observed, and as completed."""

from collections.abc import Hashable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from skmi._parameters import as_list
from skmi._typing import Bools, Floats
from skmi.pooling._rules import ratio, rubins_rules
from skmi.tables._completed import Completed
from skmi.tables._kinds import is_free_text
from skmi.tables._labels import factorize, label
from skmi.tables._response import with_outcome

_STATISTICS = ["n", "missing", "observed", "observed_sd", "pooled", "pooled_sd", "std_error"]


def describe_tables(tables: Completed, by: Any) -> pd.DataFrame:
    tables, names = with_outcome(tables), as_list(by)
    if len(set(map(str, names))) < len(names):
        raise ValueError(f"by names a column twice: {names}. Name each column once.")
    groups = dict(_groups(tables, names))
    terms, rows = [], []
    for name in tables.frame.columns.difference(names, sort=False):
        missing = _missing(tables.frame[name])
        for term, observed, completed, is_share in _terms(tables, name):
            terms.append(term)
            rows.append([_row(missing, observed, completed, is_share, *g) for g in groups.values()])
    columns = pd.Index(_STATISTICS)
    if names:
        keys = [(*key, statistic) for key in groups for statistic in _STATISTICS]
        columns = pd.MultiIndex.from_tuples(keys, names=[*names, None])
    table = pd.DataFrame(
        np.reshape(rows, (-1, len(columns))), pd.Index(terms, name="term"), columns
    )
    counts = [own for own in columns if (own[-1] if names else own) in ("n", "missing")]
    return table.astype({own: int for own in counts if not (table[own] % 1).any()})


def _groups(tables: Completed, names: list[Hashable]) -> Iterator[tuple[Any, tuple[Bools, Bools]]]:
    """Yield each group's values, the rows observed to be in it, and its rows in each table."""
    columns = [tables.groups(name, "by") for name in names]
    for column in columns:
        if len(column.values) > max(20, len(tables.frame) / 2):
            raise ValueError(
                f"Column {column.name!r} (by) has {len(column.values)} values, nearly one for each "
                "row. Choose a column of groups, or cut this one into some."
            )
    known = ~np.any([_missing(tables.frame[name]) for name in names], axis=0)
    for codes in product(*(range(len(column.values)) for column in columns)):
        members = np.ones((1, len(tables.frame)), dtype=bool)
        for column, code in zip(columns, codes):
            members = members & (column.codes == code)
        if members.any():
            key = tuple(column.values[code] for column, code in zip(columns, codes))
            yield key, (members.all(axis=0) & known, members)


def _missing(series: pd.Series) -> Bools:
    try:
        return factorize(series)[0] < 0  # Blank text is missing too.
    except TypeError:  # Lists or dicts in cells.
        return series.isna().to_numpy()


def _terms(tables: Completed, name: Hashable) -> Iterator[tuple[str, Floats, Floats, bool]]:
    """Yield a number, or each level's indicator: as observed, as completed, and which it is."""
    column, term = tables.column(name), tables.container.term(name)
    if column.form == "date" or is_free_text(column, len(tables.frame)) or not _has_values(column):
        nothing = np.full((1, len(tables.frame)), np.nan)
        yield term, nothing, nothing, False
        return
    observed, completed = column.encode(tables.frame[name])[None], tables.encode(column)
    if column.form != "levels":
        yield term, observed, completed, column.form == "flag"
        return
    for code, level in enumerate(column.levels):
        before, after = (np.where(np.isnan(v), np.nan, v == code) for v in (observed, completed))
        yield f"{term}[{label(level)}]", before, after, True


def _has_values(column: Any) -> bool:
    return column.form != "levels" or bool(column.levels)


def _row(
    missing: Bools, observed: Floats, completed: Floats, is_share: bool, known: Bools, rows: Bools
) -> list[float]:
    mean, variance, _ = _moments(observed, known[None])
    means, variances, counts = _moments(completed, rows)
    pooled, total, _ = rubins_rules(means, ratio(variances, counts))
    # A share's spread says nothing that the share does not.
    spreads = [np.nan] * 2 if is_share else np.sqrt([variance[0], variances.mean()])
    size, gaps = rows.sum(axis=1).mean(), (missing & known).sum()
    return [size, gaps, mean[0], spreads[0], pooled, spreads[1], np.sqrt(total)]


def _moments(values: Floats, rows: Bools) -> tuple[Floats, Floats, Floats]:
    """Each table's mean, variance and count of the values that it has among some rows."""
    present = rows & ~np.isnan(values)
    count = present.sum(axis=1)
    mean = np.where(present, values, 0).sum(axis=1) / np.where(count, count, np.nan)
    squares = np.where(present, values - mean[:, None], 0) ** 2
    return mean, squares.sum(axis=1) / np.where(count > 1, count - 1, np.nan), count
