"""The terms of the two working models, from X and from the time-varying panel."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from skmi._parameters import as_list
from skmi._stored import stored
from skmi._typing import Ints
from skmi.tables._completed import Completed
from skmi.tables._design import Design
from skmi.tables._frames import some
from skmi.tables._time_varying import BOUNDS

# A table, the columns named or None, the parameter that named them, and those to leave out.
Learn = Callable[[Completed, Any, str, Sequence[Hashable]], Design]


@stored("score terms")
@dataclass(frozen=True)
class ScoreTerms:
    """Each column that a model uses, encoded once, and the columns of each model."""

    fixed: Design
    varying: Design
    by_model: tuple[tuple[Hashable, ...], ...]

    @classmethod
    def learn(
        cls,
        learn: Learn,
        tables: Completed,
        panel: Completed | None,
        named: dict[str, Any],
        exclude: Sequence[Hashable],
    ) -> "ScoreTerms":
        """``named`` maps each model's parameter to its columns, or to None for all."""
        pairs = [_split(learn, tables, panel, *item, exclude) for item in named.items()]
        fixed, varying = (_union(designs) for designs in zip(*pairs))
        return cls(
            fixed, varying, tuple(tuple(c.name for c in _union(pair).columns) for pair in pairs)
        )

    @property
    def design(self) -> Design:
        """The fixed terms, then the varying ones."""
        return _union([self.fixed, self.varying])

    def terms_of(self, model: int) -> Ints:
        return self.design.terms_of(self.by_model[model])


def _split(
    learn: Learn,
    tables: Completed,
    panel: Completed | None,
    parameter: str,
    named: Any,
    exclude: Sequence[Hashable],
) -> tuple[Design, Design]:
    if panel is None:
        return learn(tables, named, parameter, exclude), Design()
    in_panel = None if named is None else [n for n in as_list(named) if n in panel.frame.columns]
    in_table = None if in_panel is None else [n for n in as_list(named) if n not in in_panel]
    varying = learn(panel, in_panel, parameter, [*exclude, *BOUNDS])
    if both := [column.name for column in varying.columns if column.name in tables.frame.columns]:
        raise ValueError(
            f"Columns {some(both)} are in both X and time_varying, so it is unclear which is the "
            "covariate. Rename or drop one of each."
        )
    return learn(tables, in_table, parameter, exclude), varying


def _union(designs: Sequence[Design]) -> Design:
    effects = {effect.columns[0].name: effect for design in designs for effect in design.effects}
    return Design(tuple(effects.values()))
