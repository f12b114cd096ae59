"""What a pickle holds: public classes, whose state is plain data with a format version.

A private dataclass is stored as a dict of its fields, under a kind that ``stored`` gives it. So it
may move or be renamed freely. A new field, parameter or attribute needs only a default. Any other
change to what is stored needs a higher ``FORMAT_VERSION``, and a migration.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self, TypeVar

from sklearn.base import BaseEstimator

from skmi import _format_1
from skmi._format_1 import KIND

FORMAT_VERSION = 2

T = TypeVar("T", bound=type)
_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}


def stored(kind: str) -> Callable[[T], T]:
    """Let a private dataclass be part of what is pickled. Its ``kind`` must never change."""

    def register(cls: T) -> T:
        _CLASSES[kind], _KINDS[cls] = cls, kind
        return cls

    return register


def publish(namespace: dict[str, Any]) -> None:
    """Give the classes in a package's ``__all__`` that package's name, for pickles to use."""
    for cls in (namespace[name] for name in namespace["__all__"]):
        if isinstance(cls, type) and "._" in cls.__module__:
            # doctest looks for a method's examples in the module that the method names.
            for member in [cls, *filter(inspect.isfunction, vars(cls).values())]:
                member.__module__ = namespace["__name__"]


def _walk(value: Any, convert: Callable[[Any, Any], Any], seen: dict[int, Any]) -> Any:
    """Convert all that a value holds, keeping shared parts shared."""
    if type(value) in (str, int, float, bool, type(None)):
        return value
    if id(value) not in seen:

        def inside(part: Any) -> Any:
            return _walk(part, convert, seen)

        if type(value) in (list, tuple):
            converted = type(value)(map(inside, value))
        elif type(value) is dict and KIND not in value:
            converted = {key: inside(part) for key, part in value.items()}
        else:
            converted = convert(value, inside)
        seen[id(value)] = value, converted  # Holding the value keeps its id from being reused.
    return seen[id(value)][1]


def _to_plain(value: Any, inside: Callable[[Any], Any]) -> Any:
    if type(value) not in _KINDS:
        return value
    own = {field.name: inside(getattr(value, field.name)) for field in fields(value) if field.init}
    return {KIND: _KINDS[type(value)], **own}


def _from_plain(value: Any, inside: Callable[[Any], Any]) -> Any:
    if type(value) is not dict:
        return value
    return _CLASSES[value[KIND]](**{k: inside(part) for k, part in value.items() if k != KIND})


class Stored:
    """The base of every public class whose instances hold private ones."""

    def __getstate__(self) -> dict[str, Any]:
        return {**_walk(vars(self), _to_plain, {}), "_skmi_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_skmi_format", 1)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this skmi reads "
                f"formats up to {FORMAT_VERSION}. Upgrade skmi."
            )
        if version == 1:
            state = _format_1.upgrade_estimator(_walk(state, _format_1.to_plain, {}))
        vars(self).update(_walk(state, _from_plain, {}))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class StoredEstimator(Stored, BaseEstimator):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A parameter that is newer than the pickle defaults to what skmi did before it came.
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                self.__dict__.setdefault(name, parameter.default)
