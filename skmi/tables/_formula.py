"""From a formula to a design. formulaic parses it; the effects are plain data."""

import ast
import keyword
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from skmi._typing import Floats
from skmi.tables._columns import Column
from skmi.tables._completed import Completed
from skmi.tables._design import Design, Effect, Interaction, main_effect
from skmi.tables._expressions import is_function, learn_expression
from skmi.tables._frames import some
from skmi.tables._labels import label

# A column in backticks or in Q(), or else a string.
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)|'[^']*'|"[^"]*\"""")
_ALIAS = re.compile(r"_quoted(\d+)_")
_DOT = re.compile(r"""(?<![^\s+(*:-])\.(?![^\s+)*:-])""")


@dataclass(frozen=True)
class _Text:
    """A formula in which each quoted column has an alias, so that no parser reads its name."""

    masked: str
    quoted: tuple[str, ...]

    @classmethod
    def read(cls, text: Any, parameter: str) -> "_Text":
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f"{parameter} must be text such as 'age + sex'; got {text!r}.")
        quoted: list[str] = []

        def mask(match: re.Match[str]) -> str:
            if match[0] == "^":  # R's power, which Python would read as exclusive or.
                return "**"
            if match.lastindex is None:
                return match[0]
            if match[match.lastindex] not in quoted:
                quoted.append(match[match.lastindex])
            return f"_quoted{quoted.index(match[match.lastindex])}_"

        return cls(re.sub(rf"{_QUOTED.pattern}|\^", mask, text), tuple(quoted))

    def show(self, piece: str, quote: str = "`") -> str:
        return _ALIAS.sub(lambda match: f"{quote}{self.quoted[int(match[1])]}{quote}", piece)

    @property
    def bare(self) -> str:
        """The same with its strings blanked, to look for operators in."""
        return _QUOTED.sub(lambda match: "_" * len(match[0]), self.masked)


def split_formula(formula: str) -> tuple[str | None, str]:
    """Return the left side, if there is one, and the right."""
    _Text.read(formula, "formula")
    depth = 0
    for i, character in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), formula)):
        depth += (character in "({[") - (character in ")}]")
        if character == "~" and not depth:
            return formula[:i].strip() or None, formula[i + 1 :].strip()
    return None, formula.strip()


def has_intercept(right: str) -> bool:
    text = _Text.read(right, "formula")
    return [] in _parse(replace(text, masked=_DOT.sub("_", text.masked)), "formula")


def _parse(text: _Text, parameter: str) -> list[list[Any]]:
    """Return each term's factors; the intercept has none."""
    shown = text.show(text.masked)
    try:
        parsed = Formula(text.masked)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = text.show(str(error).splitlines()[0])
        raise ValueError(
            f"{parameter} {shown!r} could not be read: {reason} Join terms with +, and put a name "
            "that has spaces or symbols in backticks."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"{parameter} {shown!r} must be one list of terms, such as 'age + sex', without ~ or |."
        )
    _refuse_lone_powers(text, parameter)
    terms = [[factor for factor in term.factors if factor.expr != "1"] for term in parsed]
    if any(factor.eval_method.value == "literal" for term in terms for factor in term):
        raise ValueError(
            f"{parameter} {shown!r} has a number or a string as a factor. Put arithmetic inside "
            "I(), and a column's name in backticks."
        )
    return terms


def _refuse_lone_powers(text: _Text, parameter: str) -> None:
    """In a formula x**2 is x crossed with itself, which is x. Nobody means that."""
    in_code, after_group = [False], False
    for token in re.findall(r"[\w.]*[({\[]|[)}\]]|\*\*|\S", text.bare):
        if token == "**" and not in_code[-1] and not after_group:
            raise ValueError(
                f"{parameter} {text.show(text.masked)!r} has a power outside I(), where it has no "
                "effect. Write a square as I(x**2)."
            )
        after_group = token in ")}]" and not in_code.pop()
        if token[-1] in "({[":
            in_code.append(in_code[-1] or token != "(")


class _Aliases(ast.NodeTransformer):
    """Replace each column in an expression with ``_0``, ``_1``, ..."""

    def __init__(self, text: _Text, tables: Completed, name: str, parameter: str) -> None:
        self.text, self.name, self.parameter = text, name, parameter
        self.known = {tables.container.term(own): own for own in tables.frame.columns}
        self.used: list[Hashable] = []

    def find(self, written: str) -> Hashable:
        name = self.text.show(written, quote="")
        if name not in self.known:
            raise ValueError(
                f"The term {self.name!r} in {self.parameter} needs the column {name!r}, which the "
                f"table does not have. Choose from {some(self.known, 20)}, and put a name that has "
                "spaces or symbols in backticks."
            )
        return self.known[name]

    def _alias(self, written: str) -> ast.Name:
        if (column := self.find(written)) not in self.used:
            self.used.append(column)
        return ast.Name(f"_{self.used.index(column)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if is_function(node.id) and node.id not in self.known else self._alias(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.known:  # R's names, such as ph.ecog.
            return self._alias(ast.unparse(node))
        return node if ast.unparse(node.value) in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _observed(tables: Completed, columns: Sequence[Column]) -> list[Floats]:
    """Knots and centres come from observed values, so they are the same for any draws and any m."""
    values = np.array([column.encode(tables.frame[column.name]) for column in columns])
    if np.isnan(values).any(axis=0).all():
        values = np.array([tables.encode(column)[0] for column in columns])
    if np.isnan(values).any(axis=0).all():
        raise ValueError(
            f"No row has all of {some([column.name for column in columns])}. Impute them first."
        )
    return list(values[:, ~np.isnan(values).any(axis=0)])


def _factor(
    tables: Completed,
    text: _Text,
    written: str,
    is_name: bool,
    parameter: str,
    categorical: Collection[Hashable] = (),
) -> tuple[Effect, Effect | None]:
    """Return a factor in full and, if its terms add up to a constant, without its reference."""
    name = text.show(written, quote="" if is_name else "`")
    aliases = _Aliases(text, tables, name, parameter)
    if is_name:
        column = tables.column(aliases.find(written), parameter)
        effect = main_effect(column, tables, parameter)
        if column.form == "levels":
            codes, levels = np.arange(len(column.levels), dtype=float), list(column.levels)
        elif column.name in categorical:
            codes = np.unique(_observed(tables, [column]))
            levels = column.decode(codes).tolist()
        else:
            return effect, None
        terms = tuple(f"{name}[{label(level)}]" for level in levels)
        full = replace(effect, terms=terms, levels=codes)
        return full, replace(full, terms=terms[1:], levels=codes[1:]) if terms[1:] else effect
    code = ast.unparse(aliases.visit(ast.parse(written, mode="eval")))
    if not aliases.used:
        raise ValueError(f"The term {name!r} in {parameter} uses no column. Leave it out.")
    columns = tuple(
        main_effect(tables.column(own, parameter), tables, parameter).column for own in aliases.used
    )
    return learn_expression(name, code, columns, _observed(tables, columns))


def learn_formula(
    tables: Completed,
    right: str,
    parameter: str = "formula",
    *,
    exclude: Sequence[Hashable] | None = None,
    categorical: Collection[Hashable] = (),
) -> Design:
    """Return an effect for each term but the intercept.

    A dot stands for all columns but ``exclude``. Numbers in ``categorical`` columns are levels.
    """
    text = _Text.read(right, parameter)
    if _DOT.search(text.bare):
        if exclude is None:
            raise ValueError(f"{parameter} cannot use '.' here. Name the columns.")
        names = [effect.name for effect in Design.learn(tables, None, exclude).effects]
        quoted = (*text.quoted, *names)
        every = " + ".join(f"_quoted{quoted.index(name)}_" for name in names)
        text = _Text(_DOT.sub(f"({every})", text.masked), quoted)
    text = _one_spelling(text)
    terms = _parse(text, parameter)
    factors = {
        f.expr: _factor(
            tables, text, f.expr, f.eval_method.value == "lookup", parameter, categorical
        )
        for f in {factor.expr: factor for term in terms for factor in term}.values()
    }
    effects, earlier = list[Effect](), list[set[str]]()
    for term in terms:
        written = [factor.expr for factor in term]
        coded = [_coding(own, set(written), earlier, factors) for own in written]
        effects += [reduce(Interaction, coded)] if coded else []
        earlier.append(set(written))
    return Design(tuple(effects))


def _one_spelling(text: _Text) -> _Text:
    """Unquote plain names, so that the parser takes `age` and age for one factor."""

    def plain(match: re.Match[str]) -> str:
        name = text.quoted[int(match[1])]
        safe = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and not keyword.iskeyword(name)
        return name if safe else match[0]

    return replace(text, masked=_ALIAS.sub(plain, text.masked))


def _coding(
    factor: str,
    term: set[str],
    earlier: list[set[str]],
    factors: dict[str, tuple[Effect, Effect | None]],
) -> Effect:
    """A factor loses its reference level if an earlier term covers the rest of its own term."""
    full, reduced = factors[factor]
    rest = term - {factor}
    covered = any(rest <= other and all(factors[f][1] for f in other - rest) for other in earlier)
    return reduced if covered and reduced else full


def learn_column(tables: Completed, expression: str, parameter: str) -> Effect:
    """Read a column's name, or an expression that gives one number per row, such as an offset."""
    text = _Text.read(expression, parameter)
    if expression in map(tables.container.term, tables.frame.columns):
        text = _Text("_quoted0_", (expression,))
    written = text.masked.strip()
    is_name = bool(_ALIAS.fullmatch(written))
    try:
        effect, reduced = _factor(tables, text, written, is_name, parameter)
    except SyntaxError as error:
        raise ValueError(
            f"{parameter} {expression!r} is not a column or an expression. Put a name that has "
            "spaces or symbols in backticks."
        ) from error
    if reduced or len(effect.terms) > 1:
        raise ValueError(f"{parameter} {expression!r} must give one number for each row.")
    return effect


def read_expression(tables: Completed, expression: str, parameter: str) -> Floats:
    """Return ``learn_column``'s ``(m or 1, n)`` values."""
    return Design((learn_column(tables, expression, parameter),)).stack(tables)[:, 0]
