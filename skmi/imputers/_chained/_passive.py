"""Passive columns, whose gaps are computed from other columns (van Buuren, 2018, section 6.4)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from skmi._stored import stored
from skmi._typing import Floats
from skmi._warnings import warn
from skmi.tables._columns import Column, decode_rows, rough_completion
from skmi.tables._conditions import evaluate, mentioned
from skmi.tables._frames import some
from skmi.tables._kinds import check_by_column

_PROBE_ROWS = 50


@stored("passive")
@dataclass(frozen=True)
class Passive:
    """The variable ``target`` is ``rule``, an expression or a function, of the ``parts``."""

    target: int
    rule: Any
    parts: Sequence[int]


def compute(rule: Any, column: Column, parts: pd.DataFrame) -> Floats:
    """Return the column's encoded values, with NaN where the rule gives no finite one."""
    parameter = f"passive[{column.name!r}]"
    with np.errstate(all="ignore"):
        found = evaluate(rule, parts, parameter)
    if np.shape(found) != (len(parts),):
        raise ValueError(f"{parameter} must give one value for each row of the table.")
    series = pd.Series(found, name=column.name)
    if series.dtype.kind == "f":
        series = series.mask(np.isinf(series.to_numpy(dtype=float, na_value=np.nan)))
    return column.snap(column.encode(series))


def read_passive(
    rules: Any, frame: pd.DataFrame, columns: Sequence[Column], values: Floats
) -> tuple[list[Passive], dict[int, Floats]]:
    """Return the passive variables, each after its parts, and a rough completion of each."""
    if not (rules := check_by_column(frame, rules, "passive")):
        return [], {}
    position = {column.name: j for j, column in enumerate(columns)}
    if wrong := [name for name in rules if name not in position]:
        raise ValueError(f"passive names {some(wrong)}, which look like free text. Leave them out.")
    rough = rough_completion(values)
    probe = decode_rows(columns, rough[:, :_PROBE_ROWS])
    parts = {
        position[name]: [position[part] for part in _parts(rule, columns[position[name]], probe)]
        for name, rule in rules.items()
    }
    try:
        order = [j for j in TopologicalSorter(parts).static_order() if j in parts]
    except CycleError as error:
        circle = some(columns[j].name for j in error.args[1][1:])
        raise ValueError(
            f"passive computes {circle} from each other. Leave one out, so that it is imputed."
        ) from None
    for j in order:
        table = decode_rows([columns[k] for k in parts[j]], rough[parts[j]])
        computed = compute(rules[columns[j].name], columns[j], table)
        known = ~np.isnan(values[[j, *parts[j]]]).any(axis=0)
        _check_agreement(columns[j].name, values[j, known], computed[known])
        rough[j] = np.where(np.isnan(values[j]), computed, values[j])
    return [Passive(j, rules[columns[j].name], parts[j]) for j in order], {
        j: rough[j] for j in order
    }


def _parts(rule: Any, column: Column, probe: pd.DataFrame) -> list[Hashable]:
    """A function does not say which columns it reads, so each is taken away in turn."""
    parameter = f"passive[{column.name!r}]"
    if not callable(rule) and not isinstance(rule, str):
        raise ValueError(
            f"{parameter} must be an expression such as 'weight / height ** 2', or a function of "
            f"the table; got {rule!r}."
        )
    probe = probe.drop(columns=[column.name])
    whole = compute(rule, column, probe)

    def gives_the_same(table: pd.DataFrame) -> bool:
        try:
            found = compute(rule, column, table)
        except (ValueError, IndexError):
            return False
        return np.allclose(found, whole[: len(table)], rtol=1e-9, atol=0, equal_nan=True)

    names = [n for n in mentioned(rule, probe) if not gives_the_same(probe.drop(columns=[n]))]
    if not names or not gives_the_same(probe[names][: -(-len(probe) // 2)]):
        raise ValueError(
            f"{parameter} must compute each row from other columns of that row alone. Write out "
            "any mean or other summary as a number."
        )
    return names


def _check_agreement(name: Hashable, observed: Floats, computed: Floats) -> None:
    if len(observed) > 1 and np.mean(np.abs(observed - computed) > observed.std() / 4) > 0.5:
        warn(
            f"passive[{name!r}] does not give the observed values of {name!r}: {computed[0]:.4g} "
            f"where the table has {observed[0]:.4g}, for example. Check the rule and its units."
        )
