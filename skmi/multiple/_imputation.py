"""Run any imputer m times: ours, another library's, or a ``Pipeline`` of them."""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmi._parallel import Runner
from skmi._random import derive_seed, random_states, read_seed, seeded
from skmi._stored import stored
from skmi._typing import Seed
from skmi.imputers._base import BaseImputer
from skmi.multiple._bookkeeping import Hidden, hidden_columns, past_table, past_tables
from skmi.multiple._fitting import Part, naming_imputation, split
from skmi.multiple._pipelines import Steps, flatten
from skmi.multiple._roles import imputer_roles
from skmi.tables._completed import Completed, Modelled
from skmi.tables._differences import Changes, find_changes, merge_changes, settle_added_rows
from skmi.tables._frames import read_frame
from skmi.tables._survival import outcome_frame

Params = dict[str, Any]


@dataclass(frozen=True)
class _Difference:
    """What a worker sends back for one table: its filled cells."""

    index: pd.Index
    X: Changes
    y: Changes | None
    # What the skmi imputers among the steps said of their models and of their parameters.
    modelled: tuple[Modelled, ...] = ()
    roles: tuple[Mapping[str, Any], ...] = ()
    drawn: tuple[Hashable, ...] = ()


@stored("fitted imputation")
@dataclass(frozen=True)
class FittedImputation:
    """A leading skmi imputer, fitted once for all m tables; then other steps, fitted to each."""

    shared: Steps
    each: list[Steps]
    m: int
    hidden: Hidden

    @classmethod
    def fit(
        cls, imputer: Any, tables: Completed, m: int, seed: int, runner: Runner, params: Params
    ) -> tuple["FittedImputation", Completed]:
        steps = flatten(imputer)
        by_step, hidden = _params_by_step(steps, params), hidden_columns(steps, tables)
        shared = [(name, clone(step)) for name, step in steps[:1] if isinstance(step, BaseImputer)]
        for name, step in shared:
            fit = partial(_fit_ours, step, m, seed, runner, by_step[name])
            tables = past_tables(fit, tables, hidden.get(name, ()))
        tables, rest = replace(tables, m=m), steps[len(shared) :]
        if not rest:
            return cls(shared, [], m, hidden), tables
        parts = split(tables, batched=False)
        fitted = runner.map("impute each", _fit_steps, parts, rest, seed, by_step, hidden)
        each, differences = zip(*fitted)
        done = settle_added_rows(
            _merged(tables, differences), len(tables.frame), differences[0].drawn
        )
        return cls(shared, list(each), m, hidden), done

    def transform(self, tables: Completed, predicting: bool) -> Completed:
        """Complete new rows, whose columns are in training order."""
        for name, step in self.shared:
            complete = partial(_complete_ours, step, self.m, predicting)
            tables = past_tables(complete, tables, self.hidden.get(name, ()))
        if not self.each:
            return tables
        parts = split(replace(tables, m=self.m), batched=False)
        done = [_apply_steps(part, self.each[part[0]], self.hidden, predicting) for part in parts]
        return _merged(tables, done)

    @property
    def steps(self) -> Steps:
        """The steps behind the first table."""
        return [*self.shared, *(self.each[0] if self.each else [])]


def given_seed(random_state: Seed, imputer: Any) -> Seed:
    """Use the caller's ``random_state``, or else the first that the imputer has."""
    own = [value for _, step in flatten(imputer) for value in random_states(step).values()]
    return next((s for s in [random_state, *own] if s is not None), None)


def choose_seed(random_state: Seed, imputer: Any) -> int:
    return read_seed(given_seed(random_state, imputer))


def _params_by_step(steps: Steps, params: Params) -> dict[str, Params]:
    by_step: dict[str, Params] = {prefix: {} for prefix, _ in steps}
    for name, value in params.items():
        owners = [prefix for prefix in by_step if name.startswith(prefix)]
        if not owners:
            raise ValueError(
                f"The imputer is a Pipeline, so say which step takes {name!r}: "
                f"imputer__{steps[-1][0]}{name}, for example."
            )
        by_step[owners[0]][name.removeprefix(owners[0])] = value
    return by_step


def _fit_steps(
    part: Part, steps: Steps, seed: int, params: dict[str, Params], hidden: Hidden
) -> tuple[Steps, _Difference]:
    k, tables = part
    X, y, fitted = tables.table(0), tables.outcome(0), []
    modelled: tuple[Modelled, ...] = ()
    roles, drawn = tables.roles, list[Hashable]()
    for i, (name, template) in enumerate(steps):
        step_seed, unseen = derive_seed(seed, k, i), hidden.get(name, ())
        step = seeded(template, step_seed, override=True)
        with naming_imputation(k):
            if isinstance(step, BaseImputer):
                fit = partial(_fit_ours, step, 1, step_seed, Runner(), params[name])
                done = past_tables(fit, Completed.read(X, y), unseen)
                X, y = done.table(0), done.outcome(0)
                modelled, roles = (*modelled, *done.all_modelled), (*roles, *done.roles)
                drawn += done.patches
            else:
                X = past_table(partial(_fit_other, step, y, params[name]), X, unseen)
        fitted.append((name, step))
    difference = _difference(tables, X, y)
    return fitted, replace(difference, modelled=modelled, roles=roles, drawn=tuple(drawn))


def _fit_ours(
    step: BaseImputer, m: int, seed: int, runner: Runner, params: Params, tables: Completed
) -> Completed:
    done = step._fit_tables(tables, m, seed, runner, multiple=True, **params)
    modelled = done.modelled if done.all_patches else None
    if modelled:  # A later step may fill a column that this one found complete.
        filled = tuple(name for name in modelled.additive if name in done.patches)
        modelled = replace(modelled, additive=filled)
    return replace(done, modelled=modelled, roles=(imputer_roles(step, tables.y),))


def _fit_other(step: Any, y: Any, params: Params, X: Any) -> Any:
    return _labelled(step.fit_transform(X, y, **params), X, step)


def _complete_ours(step: BaseImputer, m: int, predicting: bool, tables: Completed) -> Completed:
    done = step._transform_tables(tables.frame, m, multiple=True, predicting=predicting)
    return replace(done, container=tables.container)


def _apply_steps(part: Part, steps: Steps, hidden: Hidden, predicting: bool) -> _Difference:
    tables = part[1]
    by_position = hidden and tables.container.kind == "array"
    X = tables.pandas_table(0) if by_position else tables.table(0)
    for name, step in steps:
        X = past_table(partial(_apply, step, predicting), X, hidden.get(name, ()))
    return _difference(tables, X, None)


def _apply(step: Any, predicting: bool, X: Any) -> Any:
    if isinstance(step, BaseImputer):
        return step._transform_tables(X, 1, multiple=True, predicting=predicting).table(0)
    # IterativeImputer advances its generator, so a second call would give other draws.
    return _labelled(deepcopy(step).transform(X), X, step)


def _labelled(out: Any, X: Any, step: Any) -> Any:
    """Give an array that a transformer made from a frame its labels back."""
    frame, container = read_frame(X)
    if container.kind == "array" or not isinstance(out, np.ndarray):
        return out
    names = frame.columns
    named = hasattr(step, "feature_names_in_") or out.shape[1] != len(names)
    if named and hasattr(step, "get_feature_names_out"):
        names = step.get_feature_names_out()
    elif out.shape[1] != len(names):
        names = [f"x{j}" for j in range(out.shape[1])]
    return container.wrap(pd.DataFrame(out, frame.index, names).infer_objects())


def _difference(tables: Completed, X: Any, y: Any) -> _Difference:
    frame = read_frame(X)[0]
    changes = find_changes(_padded(tables.frame, frame.index), frame)
    if y is None or y is tables.y:
        return _Difference(frame.index, changes, None)
    return _Difference(
        frame.index, changes, find_changes(outcome_frame(tables.y), outcome_frame(y))
    )


def _padded(frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Make room for the rows of missed visits that a later step added."""
    if len(index) == len(frame):
        return frame
    return frame.reset_index(drop=True).reindex(range(len(index))).set_axis(index)


def _merged(tables: Completed, differences: Any) -> Completed:
    original = _padded(tables.frame, differences[0].index)
    frame, patches = merge_changes(original, [difference.X for difference in differences])
    y_patches: Any = {}
    if differences[0].y is not None:
        y_patches = merge_changes(outcome_frame(tables.y), [d.y for d in differences])[1]
    tables = replace(tables, modelled_later=differences[0].modelled, roles=differences[0].roles)
    return replace(tables, frame=frame, m=len(differences), patches=patches, y_patches=y_patches)
