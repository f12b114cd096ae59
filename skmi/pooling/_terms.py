"""What a name stands for among the terms of a model."""

import math
import re
from collections.abc import Sequence

from skmi.tables._names import names_in

# A function's call, and any level or basis function after it.
_CALL = re.compile(r"([\w.]+\(.*?\))(\[.*\])?", re.DOTALL)


def factors(term: str) -> list[str]:
    """Split a product at its colons, but not at those in a level or in a function's arguments."""
    found, start, depth, in_level = [], 0, 0, False
    for i, character in enumerate(term):
        if character == ":" and not depth and (not in_level or term[i - 1] == "]"):
            found.append(term[start:i])
            start, in_level = i + 1, False
        elif not in_level:  # A level's own brackets need not balance, as in "age[(0, 10]]".
            depth += (character == "(") - (character == ")")
            in_level = character == "[" and not depth
    return [*found, term[start:]]


def is_level_of(factor: str, name: str) -> bool:
    """Say whether a factor is ``name`` itself, or one of its levels or basis functions."""
    return factor == name or factor.startswith((f"{name}[", f"C({name})[", f"C({name},"))


def _spelling(factor: str) -> str:
    """Spaces and the kind of quotes do not count in a call, nor backticks around a name."""
    if not (call := _CALL.fullmatch(factor)):
        return factor.replace("`", "")
    return re.sub(r"[\s`]", "", call[1]).replace('"', "'") + (call[2] or "")


def _columns(factor: str) -> set[str]:
    """Return the columns inside a call, such as a spline's; none for any other factor."""
    call = _CALL.fullmatch(factor)
    return names_in(call[1]) if call else set()


def _distance(name: str, factor: str) -> float:
    """0 for ``name`` or its level, else how many columns a function of it has, else infinity."""
    if is_level_of(factor, name) or is_level_of(_spelling(factor), _spelling(name)):
        return 0
    columns = _columns(factor)
    return len(columns) if name.strip("`") in columns else math.inf


def terms_named(name: str, terms: Sequence[str]) -> list[str]:
    """Return a term itself, or all the terms of a column, of a spline or of a product of them.

    Products with further columns count only if there is nothing else, as when every term ends in
    a visit. Likewise, functions of a column count only if it is no term of its own.
    """
    if name in terms:
        return [name]
    wanted = [part.strip() for part in factors(name)]
    ranks = {
        term: (len(own), sum(min(_distance(part, factor) for factor in own) for part in wanted))
        for term in terms
        for own in [factors(term)]
    }
    having = {term: rank for term, rank in ranks.items() if rank[1] < math.inf}
    return [term for term, rank in having.items() if rank == min(having.values())]
