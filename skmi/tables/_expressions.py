"""A formula's computed factors: logs, powers, splines and categories.

An expression is kept as text in which ``_0``, ``_1``, ... stand for its columns, so no name or
level is ever part of the code. It may call only what is listed here: functions that work row by
row, and formulaic's transforms, whose knots and centres are learned once. So a row's terms never
depend on the other rows, and a stored formula can do nothing but arithmetic.
"""

import ast
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from types import CodeType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, encode_contrasts

from skmi._limits import MAX_LEVELS
from skmi._stored import stored
from skmi._typing import Floats
from skmi.tables._columns import Column
from skmi.tables._design import Interaction
from skmi.tables._labels import factorize, label


class _Categories(NamedTuple):
    data: Any
    contrasts: Any = None
    levels: Any = None


_NUMPY = {
    name: member
    for name, member in vars(np).items()
    if (isinstance(member, np.ufunc) and member.signature is None)
    or name in ("where", "select", "clip", "isin", "digitize", "round", "interp", "pi", "e", "inf")
}
_CONTRASTS = {
    name: getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")
}
_STATEFUL = {
    **{name: TRANSFORMS[name] for name in ("cr", "cs", "cc", "poly", "center", "scale")},
    "standardize": TRANSFORMS["standardize"],
    # Fills and new patients do fall outside the observed range. R extends the spline too.
    "bs": partial(TRANSFORMS["bs"], extrapolation="extend"),
}
_NAMESPACE: dict[str, Any] = {
    **_STATEFUL,
    **{name: _NUMPY[name] for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{name: TRANSFORMS[name] for name in ("I", "Treatment", "Sum", "Helmert", "Diff", "Poly")},
    "C": _Categories,
    "np": SimpleNamespace(**_NUMPY),
    "contr": SimpleNamespace(**_CONTRASTS),
    "int": int,
    "float": float,
}
_MODULES = {"np": _NUMPY, "contr": _CONTRASTS}
_METHODS = ("isin", "between", "clip", "round", "abs", "astype")
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Load, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
)
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_WORDS = {ast.BoolOp: "and, or", ast.IfExp: "if", ast.Subscript: "[...]", ast.Lambda: "lambda"}
_REMEDIES = {
    **dict.fromkeys(["mean", "std", "median"], "Use center(x) or scale(x), or write the number."),
    **dict.fromkeys(["ns", "rcs", "s", "pspline"], "A natural cubic spline is cr(x, df=4)."),
    **dict.fromkeys(["factor", "relevel"], "A category is C(x), or C(x, Treatment(reference))."),
    **dict.fromkeys(["cut", "qcut"], "Groups are C(np.digitize(x, [50, 65]))."),
    **{name: f"Use the {name} parameter." for name in ("offset", "strata", "cluster")},
    "Surv": "Name the outcome with time= and event=, or pass it as y.",
}


def is_function(name: str) -> bool:
    return name in _NAMESPACE


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and bool(re.fullmatch(r"_\d+", node.id))


def _refused(node: ast.AST) -> str | None:
    """Name a piece of an expression, if it is not allowed."""
    if isinstance(node, ast.Name):
        return None if node.id in _NAMESPACE or _is_column(node) else node.id
    if isinstance(node, ast.Attribute):
        allowed = _MODULES.get(getattr(node.value, "id", ""), _METHODS)
        return None if node.attr in allowed else node.attr
    if isinstance(node, ast.keyword) and (node.arg or "_").startswith(("_", "out")):
        return f"{node.arg}="
    if isinstance(node, ast.BinOp) and _could_explode(node):
        return ast.unparse(node)[:40]
    return None if isinstance(node, _SYNTAX) else _WORDS.get(type(node), type(node).__name__)


def _could_explode(node: ast.BinOp) -> bool:
    """Python's lists, text and whole numbers can grow without limit, where columns cannot."""
    inside = list(ast.walk(node))
    if any(map(_is_column, inside)):
        sides = node.left, node.right
        return any(isinstance(own, ast.List | ast.Tuple) for own in sides)
    numbers = [getattr(own, "value", 0) for own in inside if isinstance(own, ast.Constant)]
    powers = sum(isinstance(own, ast.Pow) for own in inside)
    if any(isinstance(own, ast.List | ast.Tuple) for own in inside) or powers > 1:
        return True
    return not all(isinstance(own, int | float) and not (powers and own > 400) for own in numbers)


def expressions_in(effects: Iterable[Any]) -> Iterator["Expression"]:
    """Yield the expressions among some effects, and among the factors of their products."""
    for effect in effects:
        if isinstance(effect, Interaction):
            yield from expressions_in([effect.left, effect.right])
        elif isinstance(effect, Expression):
            yield effect


def check_expressions(effects: Iterable[Any]) -> None:
    """Check the code in some effects without running it."""
    for expression in expressions_in(effects):
        _compile(expression.code, expression.name)


def check_rule(rule: str, columns: Sequence[Hashable], parameter: str) -> None:
    """Hold a rule that pandas evaluates to the same list as a formula's terms."""
    quoted = re.findall(_QUOTED, rule)
    # Quotes within quotes, or comments, could be read one way here and another way by pandas.
    unclear = re.search(r"[\\#\n]|'''|\"\"\"", rule) or any({*q[1:-1]} & {*"`'\""} for q in quoted)
    try:
        masked = re.sub(_QUOTED, lambda match: "_0" if match[0][0] == "`" else match[0], rule)
        nodes = list(ast.walk(ast.parse(masked.strip(), mode="eval")))
    except (SyntaxError, RecursionError):
        nodes, unclear = [], True
    for node in nodes:
        if isinstance(node, ast.Name) and node.id in columns:
            node.id = "_0"
    logic = ast.BoolOp | ast.boolop
    pieces = [piece for n in nodes if not isinstance(n, logic) and (piece := _refused(n))]
    if unclear or pieces:
        raise ValueError(
            f"{parameter} uses {pieces[0] if pieces else rule[:80]!r}, which an exported model "
            "cannot. Use arithmetic, comparisons and NumPy's row-by-row functions."
        )


@lru_cache(maxsize=1024)
def _compile(code: str, name: str) -> CodeType:
    tree = ast.parse(code, mode="eval")
    nodes = list(ast.walk(tree))
    for piece in filter(None, map(_refused, nodes)):
        raise ValueError(
            f"The term {name!r} uses {piece!r}, which a formula cannot. "
            + _REMEDIES.get(
                piece,
                "Use arithmetic, comparisons joined by & or |, NumPy's row-by-row functions, I, C, "
                "cr, bs, poly, center or scale; or add the term to the table as a column.",
            )
        )
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            # A sum of conditions counts them; NumPy would give their logical or.
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
    calls = [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") in _STATEFUL]
    for i, call in enumerate(calls):
        own = ast.parse(f"_states.setdefault({i}, {{}})", mode="eval").body
        call.keywords.append(ast.keyword("_state", own))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


@stored("expression")
@dataclass(frozen=True, eq=False)
class Expression:
    """``states`` holds each transform's knots or centres.

    A result that is a category has ``levels``, and a row of ``coding`` for each. One that is a
    basis loses its first ``skipped`` columns.
    """

    name: str
    code: str
    columns: tuple[Column, ...]
    terms: tuple[str, ...] = ()
    states: dict[int, Any] = field(default_factory=dict)
    levels: tuple[Any, ...] = ()
    coding: Floats | None = None
    skipped: int = 0

    @property
    def factors(self) -> frozenset[str]:
        return frozenset([self.name])

    def encode(self, *values: Floats) -> Floats:
        """What has no value, such as the log of a negative number or a new level, is NaN."""
        values = tuple(np.broadcast_arrays(*values))
        found = self.evaluate(*(own.ravel() for own in values))
        if self.coding is None:
            terms = _basis(found)[1][self.skipped :]
        else:
            data = found.data if isinstance(found, _Categories) else found
            codes = pd.Index(self.levels, dtype=object).get_indexer(np.asarray(data, dtype=object))
            terms = np.vstack([self.coding, np.full(len(self.terms), np.nan)])[codes].T
        return terms.reshape(len(terms), *values[0].shape).swapaxes(0, 1)

    def evaluate(self, *values: Floats) -> Any:
        code = _compile(self.code, self.name)
        as_series = any(name in code.co_names for name in _METHODS)
        names = {
            f"_{i}": _decode(column, own, as_series)
            for i, (column, own) in enumerate(zip(self.columns, values))
        }
        try:
            with np.errstate(all="ignore"):
                return eval(
                    code, {"__builtins__": {}, "_states": self.states, **_NAMESPACE, **names}
                )
        except (TypeError, ValueError, AttributeError, ArithmeticError, IndexError) as error:
            text = [column.name for column in self.columns if column.form == "levels"]
            raise ValueError(
                f"The term {self.name!r} could not be computed ({error}). "
                + (f"Column {text[0]!r} is a category, not numbers. " if text else "")
                + "Correct the term, or add it to the table as a column."
            ) from error


def _decode(column: Column, values: Floats, as_series: bool) -> Any:
    if column.form == "levels":
        declared = getattr(column.dtype, "categories", ())
        unused = tuple(level for level in declared if level not in column.levels)
        return replace(column, levels=column.levels + unused).decode(values).reset_index(drop=True)
    # A copy, which a NumPy function may be told to write to.
    own = values == 1 if column.form == "flag" else values.copy()
    return pd.Series(own) if as_series else own


def _basis(found: Any) -> tuple[list[Any], Floats]:
    """Return a numeric result's column names, if it has several columns, and their values."""
    metadata = getattr(found, "__formulaic_metadata__", None)
    names = list(getattr(metadata, "column_names", ()) or ())
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, dict):
        return list(found), np.array(list(found.values()), dtype=float)
    if isinstance(found, pd.Series):
        return [], found.to_numpy(dtype=float, na_value=np.nan)[None]
    values = np.asarray(found, dtype=float)
    return ([], values[None]) if values.ndim < 2 else (names or [*range(len(values.T))], values.T)


def learn_expression(
    name: str, code: str, columns: tuple[Column, ...], values: list[Floats]
) -> tuple[Expression, Expression | None]:
    """Learn from complete ``values``; return the factor in full, and without its reference.

    The second is None unless the first's terms add up to a constant, as a category's do.
    """
    blank = Expression(name, code, columns)
    found = blank.evaluate(*values)
    if not isinstance(found, _Categories) and _holds_labels(found):
        found = _Categories(found)
    if isinstance(found, _Categories):
        return _coded(blank, found, reduced=False), _coded(blank, found, reduced=True)
    fields, basis = _basis(found)
    if basis.shape[1:] != values[0].shape:
        raise ValueError(f"The term {name!r} must give one number for each row. Correct it.")
    full = replace(blank, terms=tuple(f"{name}[{field}]" for field in fields) or (name,))
    if len(basis) > 1 and np.allclose(basis.sum(axis=0), 1):
        return full, replace(full, terms=full.terms[1:], skipped=1)
    return full, None


def _holds_labels(found: Any) -> bool:
    return getattr(getattr(found, "dtype", None), "kind", "f") in "OUT"


def _coded(blank: Expression, found: _Categories, reduced: bool) -> Expression:
    levels = factorize(pd.Series(found.data))[1] if found.levels is None else list(found.levels)
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"The term {blank.name!r} has {len(levels)} levels, and a category can have "
            f"{MAX_LEVELS}. Group them, or use the column as a number."
        )
    try:
        coding = encode_contrasts(
            pd.Series(levels, dtype=object),
            found.contrasts,
            levels=levels,
            reduced_rank=reduced and len(levels) > 1,
            output="pandas",
        )
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"The term {blank.name!r} could not be coded ({error}). Its levels are {levels}; "
            "choose a reference as in C(x, Treatment(level))."
        ) from error
    pattern = coding.__formulaic_metadata__.get_format()
    terms = tuple(pattern.format(name=blank.name, field=label(own)) for own in coding.columns)
    matrix = np.array(coding, dtype=float)
    return replace(blank, terms=terms, levels=tuple(levels), coding=matrix)
