"""The file: plain data, and the few dataclasses listed here, as JSON with a checksum.

A dataclass is written as its fields under ``"is"``, its kind. Kinds and field names are the format:
a new field needs a default, and any other change needs a higher ``VERSION`` and a migration.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skmi.analysis._baseline import BaselineTable
from skmi.imputers._chained import _constraints, _regressions
from skmi.imputers._chained._frozen import FrozenModels, FrozenStep, QuantileModel
from skmi.imputers._chained._matching import MatchingModel
from skmi.imputers._chained._new_rows import NewRows
from skmi.imputers._chained._passive import Passive
from skmi.imputers._chained._variables import Codebook, Table, Variable
from skmi.models._scale import Scale
from skmi.multiple._export._model import Predictor
from skmi.tables._columns import Column
from skmi.tables._design import Design, Interaction, MainEffect
from skmi.tables._expressions import Expression
from skmi.tables._frames import Header
from skmi.tables._grouping import Grouping

FORMAT, VERSION = "skmi model", 1
MAX_BYTES = 64 * 2**20
_MAX_DEPTH = 60

_CLASSES: dict[str, Any] = {
    "predictor": Predictor,
    "header": Header,
    "column": Column,
    "scale": Scale,
    "design": Design,
    "main effect": MainEffect,
    "interaction": Interaction,
    "expression": Expression,
    "grouping": Grouping,
    "baseline": BaselineTable,
    "imputer": NewRows,
    "codebook": Codebook,
    "variable": Variable,
    "table": Table,
    "passive": Passive,
    "constraint": _constraints.Constraint,
    "bound": _constraints.Bound,
    "models": FrozenModels,
    "step": FrozenStep,
    "fit": _regressions.Fit,
    "normal": _regressions.NormalModel,
    "rounded": _regressions.RoundedModel,
    "logistic": _regressions.LogisticModel,
    "multinomial": _regressions.MultinomialModel,
    "ordinal": _regressions.OrdinalModel,
    "constant": _regressions.ConstantModel,
    "two-part": _regressions.TwoPartModel,
    "matching": MatchingModel,
    "quantiles": QuantileModel,
}
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}
_DTYPE = re.compile(r"bool|object|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[\w+\]")
_ARRAY_TYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}

_READERS: dict[str, Callable[..., Any]] = {
    "number": lambda text: {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}[text],
    "tuple": lambda items: tuple(items),
    "mapping": lambda pairs: dict(pairs),
    "bytes": lambda text: text.encode("latin-1"),
    "timestamp": lambda text: pd.Timestamp(text),
    "date": lambda text: date.fromisoformat(text),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "categories": lambda levels, ordered: pd.CategoricalDtype(levels, ordered),
    "dtype": lambda name: np.dtype(_DTYPE.fullmatch(name)[0]),  # type: ignore[index]
    "array": lambda type, shape, values: np.array(values, _ARRAY_TYPES[type]).reshape(shape),
}


def _tagged(kind: str, /, **parts: Any) -> dict[str, Any]:
    return {"is": kind, **{name: _write(part) for name, part in parts.items()}}


def _write(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and not math.isfinite(value):
        return _tagged("number", text=str(value))
    if value is None or type(value) in (str, int, float, bool):
        return value
    if type(value) in _KINDS:
        own = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
        return _tagged(_KINDS[type(value)], **own)
    if isinstance(value, np.ndarray):
        shape, values = list(value.shape), value.ravel().tolist()
        return _tagged("array", type=value.dtype.kind, shape=shape, values=values)
    if isinstance(value, Mapping):
        return _tagged("mapping", pairs=[list(pair) for pair in value.items()])
    if isinstance(value, tuple):
        return _tagged("tuple", items=list(value))
    if isinstance(value, list | range | set | pd.Index):
        return [_write(item) for item in value]
    return _write_other(value)


def _write_other(value: Any) -> Any:
    if isinstance(value, pd.CategoricalDtype):
        return _tagged("categories", levels=value.categories.tolist(), ordered=value.ordered)
    if isinstance(value, np.dtype | pd.api.extensions.ExtensionDtype):
        # NumPy's own types mean the same in every version of pandas.
        plain = {"M": "datetime64[us]", "m": "timedelta64[us]"}.get(value.kind)
        name = plain or str(getattr(value, "numpy_dtype", value))
        return _tagged("dtype", name=name if _DTYPE.fullmatch(name) else "object")
    if isinstance(value, bytes):
        return _tagged("bytes", text=value.decode("latin-1"))
    if isinstance(value, pd.Interval):
        return _tagged("interval", left=value.left, right=value.right, closed=value.closed)
    if isinstance(value, date):
        return _tagged("date" if type(value) is date else "timestamp", text=value.isoformat())
    raise TypeError(
        f"The model has {value!r}, a {type(value).__name__}, among its names or levels, which "
        "export cannot write. Use text or numbers, and refit."
    )


def _read(value: Any, depth: int = 0) -> Any:
    if depth > _MAX_DEPTH:
        raise ValueError("it is nested too deeply")
    if isinstance(value, list):
        return [_read(item, depth + 1) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    parts = {name: _read(part, depth + 1) for name, part in value.items() if name != "is"}
    return (_CLASSES.get(value["is"]) or _READERS[value["is"]])(**parts)


def _checksum(content: dict[str, Any]) -> str:
    """It shows damage, whatever the layout of the text. It is no signature: anyone can redo it."""
    rest = {key: value for key, value in content.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True, allow_nan=False).encode()).hexdigest()


def to_text(predictor: Predictor, notes: list[str]) -> bytes:
    content = {"format": FORMAT, "version": VERSION, "notes": notes, "model": _write(predictor)}
    text = json.dumps({**content, "checksum": _checksum(content)}, separators=(",", ":")) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"The model would take {len(text) / 2**20:,.0f} MB, and a file may have "
            f"{MAX_BYTES // 2**20}. Use fewer imputations, or only the columns that it needs."
        )
    return text.encode()


def read_file(path: Any) -> bytes:
    with Path(path).open("rb") as file:
        text = file.read(MAX_BYTES + 1)
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"{str(path)!r} is too large: export writes at most {MAX_BYTES // 2**20} MB. Check "
            "that it is the right file."
        )
    return text


def from_text(text: bytes, source: str) -> tuple[Predictor, list[str]]:
    try:
        content = json.loads(text)
        ours = isinstance(content, dict) and content.get("format") == FORMAT
    except (ValueError, RecursionError):
        ours = False
    if not ours:
        raise ValueError(
            f"{source} is damaged, or is not the JSON that MultipleImputer.export writes. "
            "Export the model again. A pickle opens with pickle.load."
        )
    if type(version := content.get("version")) is int and version > VERSION:
        raise ValueError(
            f"{source} is in version {version} of the format, and this skmi reads versions up "
            f"to {VERSION}. Upgrade skmi."
        )
    try:
        if version != VERSION or content["checksum"] != _checksum(content):
            raise ValueError("it has changed since it was written")
        predictor, notes = _read(content["model"]), [str(note) for note in content["notes"]]
        predictor.check()
    # Whatever is wrong inside a file, the reader can do only one thing about it.
    except Exception as error:
        reason = str(error)[:300] if isinstance(error, ValueError) else "a part is absent or amiss"
        raise ValueError(
            f"{source} is damaged: {reason.rstrip('.')}. Export the model again."
        ) from error
    return predictor, notes
