"""What a name stands for among the terms of a model."""

from collections.abc import Sequence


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


def terms_named(name: str, terms: Sequence[str]) -> list[str]:
    """Return a term itself, or all the levels of a column or of a product of columns.

    Products with further columns count only if there is nothing else, as when every term ends in
    a visit.
    """
    if name in terms:
        return [name]
    wanted = factors(name)
    having = {
        term: len(own)
        for term in terms
        for own in [factors(term)]
        if all(any(is_level_of(factor, part) for factor in own) for part in wanted)
    }
    return [term for term, size in having.items() if size == min(having.values())]
