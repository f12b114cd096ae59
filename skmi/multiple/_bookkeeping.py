"""Carry an event-time imputer's bookkeeping columns past the steps before it.

Those steps would otherwise fill a missing gamma, choke on an infinite cut-off, and learn from
flags that give the outcome away and that new rows do not have. Its times of entry go the same way.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.preprocessing import FunctionTransformer

from skmi._parameters import as_list
from skmi.imputers._event_times._imputer import EventTimeImputer
from skmi.tables._completed import Completed
from skmi.tables._frames import read_frame

# By step, the columns that it does not see.
Hidden = Mapping[str, list[Hashable]]


def hidden_columns(steps: Sequence[tuple[str, Any]], tables: Completed) -> Hidden:
    """Hide nothing from a step that may ask for it by name, nor in an array, which has none."""
    hidden: dict[str, list[Hashable]] = {}
    later: list[Hashable] = []
    for name, step in reversed(steps):
        if later and tables.container.kind != "array" and not isinstance(step, FunctionTransformer):
            params = step.get_params()
            columns = [c for c in tables.frame.columns if c in later and not _mentions(params, c)]
            hidden |= {name: columns} if columns else {}
        if isinstance(step, EventTimeImputer):
            later += [*step._bookkeeping_columns(tables.frame), *as_list(step.entry)]
    return hidden


def _mentions(value: Any, column: Hashable) -> bool:
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | set | pd.Index):
        return any(_mentions(item, column) for item in value)
    return type(value) is type(column) and bool(value == column)


def past_tables(
    step: Callable[[Completed], Completed], tables: Completed, hidden: Sequence[Hashable]
) -> Completed:
    """Run a step that completes tables without the hidden columns, and put them back."""
    if not (present := [name for name in hidden if name in tables.frame.columns]):
        return step(tables)
    done = step(replace(tables, frame=tables.frame.drop(columns=present)))
    return replace(done, frame=_restored(done.frame, tables.frame, present))


def past_table(step: Callable[[Any], Any], X: Any, hidden: Sequence[Hashable]) -> Any:
    """Do likewise for a step that transforms one table."""
    if not hidden:
        return step(X)
    frame, container = read_frame(X)
    present = [name for name in hidden if name in frame.columns]
    out = read_frame(step(container.wrap(frame.drop(columns=present))))[0]
    return container.wrap(_restored(out, frame, present))


def _restored(out: pd.DataFrame, source: pd.DataFrame, hidden: list[Hashable]) -> pd.DataFrame:
    whole = pd.concat([out, source[hidden].set_axis(out.index)], axis=1)
    unchanged = list(out.columns) == [name for name in source.columns if name not in hidden]
    return whole[source.columns] if unchanged else whole
