"""``LGCFImputer``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skmi._parameters import as_list, check_option
from skmi._random import RowNoise
from skmi._typing import Floats, Ints, Seed
from skmi._warnings import warn
from skmi.exceptions import IdenticalDrawsWarning
from skmi.imputers._base import BaseImputer, Job
from skmi.imputers._carry_forward._carry import CarriedVisit, Carrier
from skmi.imputers._carry_forward._samplers import DrawnGrades, FixedFills
from skmi.tables._completed import Completed, Patch
from skmi.tables._frames import is_padding, require_columns, some
from skmi.tables._grouping import Grouping
from skmi.tables._longitudinal import Longitudinal, read_longitudinal


class LGCFImputer(BaseImputer):
    """Carry a dropout's standing forward: last grade carried forward, and its relatives.

    The methods are those of Schenkenberg van Mierop's thesis. They assume that a dropout keeps
    its place among the others, and their intervals are too narrow when it does not. For a trial's
    inference, prefer ``ReferenceBasedImputer``.

    Parameters
    ----------
    method : {"grade", "percentile", "rank", "value"}, default="grade"
        What a subject carries from its last observed visit:

        - "grade": ``k / (n + 1)``, for rank ``k`` among that visit's observed values (ties take
          the lowest) and ``n`` subjects, dropouts included. The fill is
          ``min + grade * (max - min)`` of the observed values at the missed visit.
        - "percentile": ``(x - min) / (max - min)``, used in the same way.
        - "rank": its rank. The fill is interpolated between the neighbours at the missed visit.
        - "value": the value itself (last observation carried forward).
    rerank : bool or "always", default=False
        For "grade": take ``k`` among observed and filled values together. This removes the
        published rule's downward bias, which grows with dropout. "always" also ranks a dropout's
        own fill anew at every visit, in place of keeping ``k``.
    by : column name or list of them, optional
        Rank within these groups, such as a trial's arms.
    outcome : column name or list of them, optional
        For wide data, the visits' columns in order; by default, all but ``by`` and ``subject``.
        For long data, the one column to fill.
    subject, visit : column names, optional
        Set both for long data. The rows of missed visits are added after the existing ones.
    missing_first : {"error", "median", "leave"}, default="error"
        For a subject with no first visit, and so nothing to carry: refuse, start from the median
        grade of one half, or leave it missing until its first observed visit.
    fill : {"auto", "draw", "expected"}, default="auto"
        "draw" takes the grade from ``Beta(k, n + 1 - k)``, once for each run of missed visits;
        the other three methods have no distribution to draw from. "auto" is the fixed grade,
        except under ``MultipleImputer``.
    random_state : None, int, RandomState or Generator, optional
        The seed of the draws.

    Attributes
    ----------
    visits_ : list
        The visits in order: columns for wide data, values of ``visit`` for long.

    See Also
    --------
    ReferenceBasedImputer : Gives valid intervals under a stated assumption.

    References
    ----------
    Schenkenberg van Mierop M (2015). Development and testing of a computer program for imputation
    in longitudinal clinical trials. Bachelor thesis 2015:3, Department of Statistics.

    Examples
    --------
    >>> import numpy as np
    >>> from skmi import LGCFImputer
    >>> scores = np.array([[1.0, 10.0], [2.0, 30.0], [3.0, np.nan]])
    >>> imputer = LGCFImputer()
    >>> imputer.fit_transform(scores)[2]  # Third of 3 is grade 3/4, from 10 to 30.
    array([ 3., 25.])
    >>> imputer.transform([[0.5, np.nan]])
    array([[ 0.5, 15. ]])
    """

    _draws_training_rows = False
    _draws_new_rows = False

    def __init__(
        self,
        *,
        method: str = "grade",
        rerank: bool | str = False,
        by: Any = None,
        outcome: Any = None,
        subject: Any = None,
        visit: Any = None,
        missing_first: str = "error",
        fill: str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.method = method
        self.rerank = rerank
        self.by = by
        self.outcome = outcome
        self.subject = subject
        self.visit = visit
        self.missing_first = missing_first
        self.fill = fill
        self.random_state = random_state

    def _learn(self, tables: Completed, draw: bool) -> Job:
        self._check_parameters(draw)
        data = self._read(tables.frame, tables.y)
        by = data.subject_table(as_list(self.by), "by")
        self._grouping, groups = Grouping.learn(by, as_list(self.by), "by")
        self.visits_ = list(data.visits.values)
        values = np.ascontiguousarray(data.values().T)
        self._refuse_empty_visits(values, groups)
        self._check_first_visit(data, values)
        rerank = self.rerank if self.method == "grade" else False
        from_middle = self.missing_first == "median"
        self._carrier = Carrier(self.method, rerank, from_middle, np.bincount(groups))
        steps = list(self._carrier.walk(values, groups))
        cells, sampler = _cells(data, steps), self._sampler(steps, groups, draw)
        _warn_of_categories(data.frame, cells)
        return Job(replace(tables, frame=data.frame, visit=self.visit), cells, sampler)

    def _complete_new(self, tables: Completed, m: int, draw: bool) -> Completed:
        data = self._read(tables.frame, None, self.visits_)
        groups = self._grouping.codes(data.subject_table(as_list(self.by), "by"))
        values = np.ascontiguousarray(data.values().T)
        self._check_first_visit(data, values)
        steps = list(self._carrier.walk(values, groups))
        sampler = self._sampler(steps, groups, draw)
        if isinstance(sampler, DrawnGrades):
            noise = RowNoise.from_rows(self._seed, range(m), np.vstack([values, groups]))
            fills = sampler.draw_new(steps, noise)
        else:
            fills = np.tile(sampler.fills, (m, 1))
        return replace(tables, frame=data.frame, visit=self.visit).filled(
            _cells(data, steps), fills
        )

    def _sampler(
        self, steps: list[CarriedVisit], groups: Ints, draw: bool
    ) -> DrawnGrades | FixedFills:
        if draw and self._carrier.method == "grade":
            return DrawnGrades.of(steps, self._carrier.scales, groups)
        return FixedFills(np.concatenate([step.fills for step in steps]))

    def _check_parameters(self, draw: bool) -> None:
        check_option("method", self.method, ("grade", "percentile", "rank", "value"))
        check_option("rerank", self.rerank, (False, True, "always"))
        check_option("missing_first", self.missing_first, ("error", "median", "leave"))
        if draw and self.method != "grade":
            message = (
                f"method={self.method!r} has no distribution to draw from: every imputation is the "
                "same table, and pooled intervals are too narrow. Only method='grade' draws."
            )
            if self.fill == "draw":
                raise ValueError(f"{message} Use that, or fill='expected'.")
            warn(message, IdenticalDrawsWarning)

    def _read(self, frame: pd.DataFrame, y: Any, visits: Any = None) -> Longitudinal:
        by, outcome = as_list(self.by), self.outcome
        require_columns(frame, by, "by")
        if outcome is None and self.visit is None:
            outcome = [name for name in frame.columns if name not in (*by, self.subject)]
            outcome = [name for name in outcome if not is_padding(frame, name)]
        if both := [name for name in by if name in (*as_list(outcome), self.visit)]:
            raise ValueError(
                f"by names {some(both)}, the outcome or the visit. Leave it out of by."
            )
        data = read_longitudinal(frame, outcome, self.subject, self.visit, visits)
        return data.with_missed_visits(y, by)

    def _check_first_visit(self, data: Longitudinal, values: Floats) -> None:
        unseen = np.isnan(values[0])
        if self.missing_first == "error" and unseen.any():
            raise ValueError(
                f"{'Subjects' if data.is_long else 'Rows'} {some(data.subject_names(unseen))} have "
                f"no value (NaN) at the first visit, {self._name_visits([0])}, so there is nothing "
                "to carry forward. Drop them, or set missing_first to 'median' or 'leave'."
            )

    def _refuse_empty_visits(self, values: Floats, groups: Ints) -> None:
        count = len(self._grouping)
        empty = np.array([np.bincount(groups[~np.isnan(v)], minlength=count) == 0 for v in values])
        if empty.any():
            affected = np.flatnonzero(empty.any(axis=0))
            where = f" where {self._grouping.describe(affected[0])}" if count > 1 else ""
            others = f" (and in {len(affected) - 1} more groups)" if len(affected) > 1 else ""
            raise ValueError(
                f"No value is observed at visit "
                f"{self._name_visits(np.flatnonzero(empty[:, affected[0]]))}{where}{others}, so "
                f"it has no distribution. Drop the visit{', or merge groups' if where else ''}."
            )

    def _name_visits(self, which: Any) -> str:
        names = some(self.visits_[t] for t in which)
        return names if self.visit is None else f"{names} of column {self.visit!r}"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = False
        return tags


def _cells(data: Longitudinal, steps: Sequence[CarriedVisit]) -> list[Patch]:
    to_fill = np.zeros(data.rows.shape[::-1], dtype=bool)
    for mask, step in zip(to_fill, steps):
        mask[step.subjects] = True
    return data.cells(to_fill.T)[0]


def _warn_of_categories(frame: pd.DataFrame, cells: Sequence[Patch]) -> None:
    filled = [part.column.name for part in cells if len(part.rows)]
    if names := [name for name in filled if isinstance(frame[name].dtype, pd.CategoricalDtype)]:
        warn(
            f"Columns {some(names)} are categorical, and come back as floats, since a fill need "
            "not be one of their levels. Convert them first, to 'Int64' for whole fills."
        )
