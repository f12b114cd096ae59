"""What a loaded file is: a model that predicts, and can do nothing else."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skmi._parallel import chunks, one_blas_thread
from skmi._typing import Bools, Floats
from skmi.analysis._baseline import BaselineTable
from skmi.analysis._curves import read_horizon
from skmi.imputers._chained._frozen import check_frozen
from skmi.imputers._chained._new_rows import NewRows
from skmi.multiple._model_columns import with_empty
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._expressions import check_expressions
from skmi.tables._frames import Header, some
from skmi.tables._grouping import Grouping
from skmi.tables._survival import OUTCOME_ROLES

SURVIVAL_ROLES = (*OUTCOME_ROLES, "cause")


@dataclass(frozen=True)
class Predictor:
    """m regressions of a ``family``, or "hazard", and the imputer that completes their rows.

    New rows need not have the ``optional`` columns, and the ``outcome`` columns are never read.
    A logistic model has ``classes``, of which the second is the event. ``roles`` are the
    analysis's parameters that say how an outcome is read, which only validation needs.
    """

    header: Header
    optional: Sequence[Hashable]
    outcome: Sequence[Hashable]
    imputer: NewRows
    draws: bool
    family: str
    terms: Sequence[str]
    design: Design
    kept: Bools
    intercept: bool
    offset: Design
    coef: Floats
    covariance: Floats
    df: float
    classes: Sequence[Any] = ()
    strata: Grouping | None = None
    baselines: Sequence[BaselineTable] = ()
    roles: Mapping[str, Any] = field(default_factory=dict)
    absolute_risk: bool = False

    def complete(self, X: Any) -> Completed:
        frame, container = self.header.read(X, "the exported model", self.optional)
        variables = [variable.name for variable in self.imputer.book.variables]
        empty = [name for name in variables if name in self.outcome or name not in frame]
        frame = with_empty(frame, empty, self.header.names) if empty else frame
        with one_blas_thread():
            return self.imputer.complete(Completed(frame, container), len(self.coef), self.draws)

    def encoded(self, tables: Completed) -> Iterator[tuple[int, Floats, Floats]]:
        """Yield each imputation's number, terms and offset."""
        for part in chunks(len(self.coef), len(self.terms) * len(tables.frame)):
            own = tables.select(part)
            terms = self.design.encode_tables(own)[:, self.kept]
            terms = np.pad(terms, ((0, 0), (int(self.intercept), 0), (0, 0)), constant_values=1)
            offset = self.offset.encode_tables(own).sum(axis=1)
            yield from (
                (k, terms[i % len(terms)], offset[i % len(offset)]) for i, k in enumerate(part)
            )

    def scores(self, X: Any) -> Floats:
        return np.array(
            [self.coef[k] @ x + offset for k, x, offset in self.encoded(self.complete(X))]
        )

    def on_link(self, tables: Completed, at: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield each imputation's risks on the scale of the link, and their variances."""
        for k, terms, offset in self.encoded(tables):
            coef, covariance = self.coef[k], self.covariance[k]
            if self.strata is None:
                yield coef @ terms + offset, (terms * (covariance @ terms)).sum(axis=0)
            else:
                strata = self.strata.codes_in(tables, k)
                yield self.baselines[k].on_link(coef, covariance, terms, strata, at)

    @property
    def times(self) -> Floats:
        return self.baselines[0].times if self.baselines else np.empty(0)

    def place_of(self, horizon: Any) -> int:
        """Return a horizon's position among the times."""
        if self.family == "binomial" and horizon is None:
            return 0
        if not self.baselines:
            raise ValueError(
                "This model has no baseline hazard. predict_risk takes a Logistic model without a "
                "horizon, or a survival model that was exported with times=. Use predict."
            )
        found = np.flatnonzero(np.isclose(self.times, read_horizon(horizon), rtol=1e-12, atol=0))
        if not len(found):
            raise ValueError(
                f"horizon={horizon!r} was not exported. Choose from {some(self.times, 20)}, or "
                "export the model again with it in times=."
            )
        return int(found[0])

    def check(self) -> None:
        """Refuse any rule that is not plain arithmetic, and parts that do not fit together."""
        check_expressions([*self.design.effects, *self.offset.effects])
        m, p = self.coef.shape
        check_frozen(self.imputer, m, self.draws)
        names = [variable.name for variable in self.imputer.book.variables]
        shapes = [
            self.family in ("gaussian", "binomial", "poisson", "hazard"),
            self.covariance.shape == (m, p, p) and np.isfinite(self.coef).all(),
            len(self.terms) == p == self.kept.sum() + self.intercept,
            self.kept.shape == (len(self.design.terms),),
            len(np.unique(self.classes)) == 2 * (self.family == "binomial") and self.df > 0,
            {*names, *self.optional, *self.outcome} <= {*self.header.names},
            isinstance(self.roles, Mapping) and {*self.roles} <= {*SURVIVAL_ROLES, "outcome"},
            len(self.baselines) in (0, m) and (self.strata is None) == (self.family != "hazard"),
            *(
                own.mean.shape
                == (*own.hazard.shape, p)
                == (len(self.strata or ()), len(self.times), p)
                and own.variance.shape == own.hazard.shape
                for own in self.baselines
            ),
        ]
        if not all(shapes):
            raise ValueError("its coefficients do not match its terms")
