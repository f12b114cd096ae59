"""Random numbers that do not depend on how the work is split."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

from skmi._typing import Floats, Ints, Seed

# SplitMix64's constants, as arrays: for one row, converting them would cost more than the rest.
_GAMMA = np.array(0x9E3779B97F4A7C15, dtype=np.uint64)
_FACTORS = [np.array(own, dtype=np.uint64) for own in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)]
_SHIFTS = [np.array(own, dtype=np.uint64) for own in (30, 27, 31)]


def read_seed(random_state: Seed) -> int:
    """Reduce any ``random_state`` to one integer, from which all streams derive."""
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(8), "little")
    if random_state is None:
        return read_seed(np.random.default_rng())
    raise ValueError(
        "random_state must be None, a non-negative int, a RandomState or a Generator; "
        f"got {random_state!r}."
    )


def derive_seed(seed: int, *key: int) -> int:
    """Return a seed for one purpose, independent of those for other keys."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0])


def random_states(estimator: Any) -> dict[str, Any]:
    params = estimator.get_params().items()
    return {name: value for name, value in params if name.split("__")[-1] == "random_state"}


def seeded(estimator: Any, seed: int, override: bool) -> Any:
    """Clone, and seed each ``random_state`` within: all, or only those left as None."""
    names = [name for name, own in random_states(estimator).items() if override or own is None]
    seeds = {name: derive_seed(seed, i) % 2**31 for i, name in enumerate(names)}
    return clone(estimator).set_params(**seeds)


class Noise(Protocol):
    """A source of ``(m, size)`` random numbers."""

    def uniform(self, size: int, /) -> Floats: ...

    def normal(self, size: int, /) -> Floats: ...


class Streams:
    """One generator per imputation, drawn from together; imputations are the leading axis.

    Imputation k sees the same numbers whichever chunk it falls in.
    """

    def __init__(self, seed: int, imputations: Sequence[int]) -> None:
        self.imputations = imputations
        self._seed = seed

    @cached_property
    def _generators(self) -> list[np.random.Generator]:
        # Made on first use: seeding them is slow, and a sampler of keyed noise needs none.
        keys = [np.random.SeedSequence(self._seed, spawn_key=(k,)) for k in self.imputations]
        return [np.random.default_rng(key) for key in keys]

    def __len__(self) -> int:
        return len(self.imputations)

    def __iter__(self) -> Iterator[np.random.Generator]:
        return iter(self._generators)

    def uniform(self, *shape: int) -> Floats:
        out = np.empty((len(self), *shape))
        for k, generator in enumerate(self):
            generator.random(out=out[k : k + 1])
        return out

    def normal(self, *shape: int) -> Floats:
        out = np.empty((len(self), *shape))
        for k, generator in enumerate(self):
            generator.standard_normal(out=out[k : k + 1])
        return out

    def chisquare(self, df: Any) -> Floats:
        """Draw with degrees of freedom that are a scalar, or have a leading axis of 1 or m."""
        each = np.broadcast_to(df, (len(self), *np.shape(df)[1:])).tolist()
        return np.array([generator.chisquare(d) for generator, d in zip(self, each)])

    def repeated(self, k: int) -> "Streams":
        """Let each imputation's stream serve k problems in a row."""
        return _RepeatedStreams(self, k)

    def bootstrap(self, strata: Ints) -> Floats:
        """Count how often each row is taken when rows are resampled within their strata."""
        order = np.argsort(strata, kind="stable")
        sizes = np.bincount(strata)
        first, size = (np.cumsum(sizes) - sizes)[strata], sizes[strata]
        taken = order[first + (self.uniform(len(strata)) * size).astype(np.intp)]
        return np.array([np.bincount(rows, minlength=len(strata)) for rows in taken], dtype=float)


class _RepeatedStreams(Streams):
    def __init__(self, streams: Streams, k: int) -> None:
        self._streams = streams
        self._k = k

    def uniform(self, *shape: int) -> Floats:
        return self._streams.uniform(self._k, *shape).reshape(-1, *shape)

    def normal(self, *shape: int) -> Floats:
        return self._streams.normal(self._k, *shape).reshape(-1, *shape)

    def chisquare(self, df: Any) -> Floats:
        return self._streams.chisquare(df.reshape(-1, self._k)).ravel()


class RowNoise:
    """Random numbers keyed by each row's content, for new rows.

    A row gets the same numbers alone, in any batch and in any order. Ask for them by ``at``, with
    a key that says what they are for; a running counter would depend on the other rows.
    """

    def __init__(self, state: Any) -> None:
        self._state = state
        self._calls = 0

    @classmethod
    def from_rows(cls, seed: int, imputations: Sequence[int], values: Floats) -> "RowNoise":
        """Key on ``values``, of shape ``(columns, rows)``."""
        key = np.full(values.shape[1], derive_seed(seed, 0), dtype=np.uint64)
        for column in values:
            # NaN has many bit patterns and zero has two.
            key = _mix(key ^ np.where(np.isnan(column), np.inf, column + 0.0).view(np.uint64))
        return cls(_mix(key ^ _mix(np.array(imputations, dtype=np.uint64))[:, None]))

    def at(self, rows: Any, *key: int) -> "RowNoise":
        state = self._state[:, rows]
        for part in key:
            state = _mix(state + np.uint64(part))
        return RowNoise(state)

    def uniform(self, size: int) -> Floats:
        self._calls += 1
        bits = _mix(self._state[:, :size] ^ np.uint64(self._calls)) >> np.uint64(12)
        return (bits + 0.5) * 2.0**-52

    def normal(self, size: int) -> Floats:
        return ndtri(self.uniform(size))


def _mix(state: Any) -> Any:
    """SplitMix64 (Steele, Lea and Flood, 2014); NumPy's generators take one key at a time."""
    state = state + _GAMMA
    state ^= state >> _SHIFTS[0]
    state *= _FACTORS[0]
    state ^= state >> _SHIFTS[1]
    state *= _FACTORS[1]
    state ^= state >> _SHIFTS[2]
    return state
