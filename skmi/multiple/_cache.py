"""Keep imputations on disk, so that a search over the estimator draws them once."""

import hashlib
import io
import os
import pickle
import sysconfig
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import joblib
import pandas as pd
from sklearn import get_config

from skmi._warnings import recording, reissue, warn

T = TypeVar("T")
_LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn", "formulaic")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError)


@dataclass(frozen=True)
class Cache:
    """A folder of results. ``scope`` is a digest of what all of them depend on."""

    folder: Path
    scope: str

    @classmethod
    def open(cls, memory: Any, *inputs: Any) -> "Cache | None":
        location = memory.location if isinstance(memory, joblib.Memory) else memory
        if location is None:
            return None
        if not isinstance(location, str | os.PathLike):
            raise ValueError(f"memory must be a folder or a joblib.Memory; got {memory!r}.")
        try:
            scope = _digest([_code_digest(), get_config(), *inputs])
        except _UNPICKLABLE as error:
            warn(f"memory is not used, as the imputer or the data cannot be pickled ({error}).")
            return None
        # Under joblib's own folder, so that Memory.clear removes it.
        return cls(Path(location).expanduser() / "joblib" / "skmi", scope)

    def get(self, compute: Callable[[], T], *inputs: Any) -> T:
        """Return what ``compute`` gives for these inputs, and raise the warnings that it does."""
        path = self.folder / _digest([self.scope, *inputs])
        if (entry := _read(path)) is None:
            with recording() as caught:
                entry = compute(), caught
            _write(path, entry)
        reissue(entry[1])
        return entry[0]


def _read(path: Path) -> Any:
    """An entry that is absent or damaged is None, and is computed again."""
    with suppress(OSError, ImportError, AttributeError):
        content = path.read_bytes()
        if hashlib.sha256(path.name.encode() + content[32:]).digest() == content[:32]:
            return pickle.loads(content[32:])
    return None


def _write(path: Path, entry: Any) -> None:
    try:
        content = pickle.dumps(entry, pickle.HIGHEST_PROTOCOL)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Only its owner can read such a file, and other workers see it whole or not at all.
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(path.name.encode() + content).digest() + content)
        os.replace(file.name, path)
    except (OSError, *_UNPICKLABLE) as error:
        warn(
            f"The imputations could not be kept in memory, so they will be drawn again ({error}). "
            "Choose a folder that can be written to, and write rules as expressions, not lambdas."
        )


@cache
def _code_digest() -> str:
    """Another version of skmi, or of a library under it, may draw other numbers."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return joblib.hash([sources, *map(version, _LIBRARIES)], "sha1")


def _digest(value: Any) -> str:
    pickler = pickle.Pickler(stream := io.BytesIO(), protocol=4)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they are one object.
    pickler.dump(_content(value, ()))
    return hashlib.sha256(stream.getbuffer()).hexdigest()


def _content(value: Any, within: tuple[Any, ...]) -> Any:
    """Spell out what a pickle would hold by name alone, or in a layout that varies."""
    inner = partial(_content, within=within)
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _cells(value)
    if isinstance(value, Mapping):
        return [dict, *((key, inner(own)) for key, own in value.items())]
    if type(value) in (list, tuple):
        return [type(value), *map(inner, value)]
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return [value.__self__, inner(value.__func__)]
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, inner(value.co_consts)]
    if isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(_INSTALLED):
        return value.__qualname__ if value in within else _function(value, (*within, value))
    if hasattr(value, "get_params") and not isinstance(value, type):
        output = getattr(value, "_sklearn_output_config", None)
        return [type(value), inner(value.get_params(deep=False)), output]
    return value


def _cells(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [(series.dtype, series.to_numpy()) for _, series in value.items()]
        return [_cells(value.index), _cells(value.columns), columns]
    labels = [_cells(value.index), value.name] if isinstance(value, pd.Series) else [*value.names]
    return [labels, value.dtype, value.to_numpy()]


def _function(function: FunctionType, within: tuple[Any, ...]) -> Any:
    """A user's function is its code, and the values that it reads."""
    codes, names = [function.__code__], list[str]()
    for code in codes:
        names += code.co_names
        codes += [own for own in code.co_consts if isinstance(own, CodeType)]
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return _content([codes[0], function.__defaults__, function.__kwdefaults__, cells, read], within)
