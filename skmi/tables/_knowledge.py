"""What an imputer's models allowed for, so that an analysis can tell when it asks for more.

Fills hold no product or curve that their model lacked. An analysis then estimates that term from
a mixture of real values and of values without it, which biases it toward zero.
"""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from skmi._warnings import warn
from skmi.tables._completed import Completed
from skmi.tables._design import Design, Effect, MainEffect
from skmi.tables._frames import some
from skmi.tables._names import names_in

_PRODUCT_OR_CURVE = re.compile(r":|\*\*|\b(bs|cr|cc|poly|np\.square|np\.power)\(")


def check_terms(tables: Completed, design: Design) -> None:
    """Warn of the products and curves in filled columns that the imputer knew nothing of."""
    effects = {e.name: e for e in design.effects if not isinstance(e, MainEffect)}
    unknown = _unknown(tables, {n: {c.name for c in e.columns} for n, e in effects.items()})
    _warn({name: own for name, own in unknown.items() if _bends(effects[name], design, tables)})


def check_term_names(tables: Completed, terms: Sequence[str]) -> None:
    """Do the same for another library's formula, from the names of its terms."""
    columns = set(tables.frame.columns)
    bent = [term for term in terms if term not in columns and _PRODUCT_OR_CURVE.search(_bare(term))]
    _warn(_unknown(tables, {term: columns & names_in(_bare(term)) for term in bent}))


def _bare(term: str) -> str:
    """Take off the levels, which may hold any text."""
    return re.sub(r"\[[^]]*]", "", term)


def _unknown(tables: Completed, terms: Mapping[str, set[Hashable]]) -> dict[str, Hashable]:
    """Map the terms that the fills do not allow for to a filled column of each."""
    return {
        term: name
        for term, names in terms.items()
        for modelled in tables.all_modelled
        for name in modelled.additive
        if name in tables.patches and name in names and not modelled.has(names)
    }


def _warn(unknown: Mapping[str, Hashable]) -> None:
    if unknown:
        warn(
            f"The imputer filled {some(dict.fromkeys(unknown.values()))} knowing nothing of "
            f"{some(unknown)}, so the estimates of such terms are biased toward zero. Impute with "
            "ChainedImputer(compatible_with=analysis)."
        )


def _bends(effect: Effect, design: Design, tables: Completed) -> bool:
    """A lone monotone term, such as a log, is a change of scale rather than a curve."""
    column, names = effect.columns[0], {own.name for own in effect.columns}
    if len(names) > 1:
        return len(effect.factors) > 1 or not _is_sum(effect, tables)
    values = np.unique(tables.encode(column)[0])
    if column.form == "levels" or len(values) <= 2:
        return False
    if getattr(effect, "coding", None) is not None:  # Groups of a number.
        return False
    alike = [e for e in design.effects if {own.name for own in e.columns} == names]
    if sum(len(e.terms) for e in alike) > 1:
        return True
    steps = np.diff(effect.encode(*[values[None]] * len(effect.columns))[0, 0])
    return bool((steps > 0).any() and (steps < 0).any())


def _is_sum(effect: Effect, tables: Completed) -> bool:
    """Say whether an expression in several columns only adds them up, as a change score does."""
    values = [tables.encode(column)[:1] for column in effect.columns]
    given = np.vstack([np.ones_like(values[0]), *values]).T
    terms = effect.encode(*values)[0].T
    residuals = terms - given @ np.linalg.lstsq(given, terms)[0]
    return bool(np.abs(residuals).max() <= 1e-8 * np.abs(terms).max())
