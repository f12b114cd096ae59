"""Split imputations into chunks and run them through joblib, keeping their warnings."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from skmi._warnings import recording, reissue, warnings_once

T = TypeVar("T")
Progress = Callable[[str, Iterable[Any], int], Iterable[Any]]

# About 4 MB per working array: larger chunks fall out of the processor's cache and run slower.
_CHUNK_CELLS = 2**19
_IMPORT_TOKEN = uuid.uuid4()


def chunks(m: int, cells_each: int) -> list[range]:
    """Split ``range(m)`` evenly. The split ignores ``n_jobs``, so rounding does too."""
    count = -(-m // max(1, _CHUNK_CELLS // max(1, cells_each)))
    return [range(m * i // count, m * (i + 1) // count) for i in range(count)]


@dataclass(frozen=True)
class Runner:
    """Runs tasks in order, here or on joblib's workers."""

    n_jobs: int | None = None
    progress: Progress | None = None

    def map(
        self, title: str, function: Callable[..., T], tasks: Sequence[Any], *shared: Any
    ) -> list[T]:
        """Return ``function(task, *shared)`` for each task."""
        with warnings_once(), one_blas_thread():
            results = self._results(function, tasks, shared)
            if self.progress is not None:
                return list(self.progress(title, results, len(tasks)))
            return list(results)

    def _results(
        self, function: Callable[..., T], tasks: Sequence[Any], shared: tuple[Any, ...]
    ) -> Iterator[T]:
        if len(tasks) == 1 or effective_n_jobs(self.n_jobs) == 1:
            yield from (function(task, *shared) for task in tasks)
            return
        # What the tasks share is sent with each batch. So there is one batch for each worker,
        # unless somebody is watching the tasks finish.
        watched = getattr(self.progress, "is_watched", self.progress is not None)
        count = len(tasks) if watched else min(len(tasks), effective_n_jobs(self.n_jobs))
        batches = (
            tasks[len(tasks) * i // count : len(tasks) * (i + 1) // count] for i in range(count)
        )
        calls = (delayed(_run_tasks)(_process(), function, batch, shared) for batch in batches)
        for results, caught in self._parallel()(calls):
            reissue(caught)
            yield from results

    def _parallel(self) -> Parallel:
        try:
            return Parallel(self.n_jobs, return_as="generator")
        except ValueError:  # The "multiprocessing" backend only returns whole lists.
            return Parallel(self.n_jobs)


def _process() -> tuple[uuid.UUID, int]:
    # The token tells machines apart; the pid, a fork from its parent.
    return _IMPORT_TOKEN, os.getpid()


def _run_tasks(
    caller: Any, function: Callable[..., T], tasks: Sequence[Any], shared: tuple[Any, ...]
) -> tuple[list[T], list[Any]]:
    if caller == _process():  # A thread: the caller is already recording its warnings.
        return [function(task, *shared) for task in tasks], []
    with recording() as caught, one_blas_thread():
        return [function(task, *shared) for task in tasks], caught


def one_blas_thread() -> Any:
    """Threaded BLAS sums in another order, which would tie results to the worker count."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
