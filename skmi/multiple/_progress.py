"""Report progress to a terminal and to scikit-learn's callbacks."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reporter:
    """Runs in the calling process, as results arrive, so callbacks need not be picklable."""

    estimator: Any
    verbose: int
    context: Any = None
    name: str = "MultipleImputer"

    @property
    def is_watched(self) -> bool:
        return bool(self.verbose or getattr(self.estimator, "_has_callbacks", False))

    def __call__(self, title: str, results: Iterable[Any], total: int) -> Iterator[Any]:
        if self.context is not None:
            results = self._with_callbacks(title, iter(results), total)
        start = time.perf_counter()
        for done, result in enumerate(results, 1):
            # Every task at verbose=2; otherwise each tenth of the work.
            if self.verbose > 1 or (self.verbose and 10 * done // total > 10 * (done - 1) // total):
                seconds = time.perf_counter() - start
                print(
                    f"[{self.name}] {title}: {done} of {total} tasks, {seconds:.1f} s",
                    flush=True,
                )
            yield result

    def _with_callbacks(self, title: str, results: Iterator[Any], total: int) -> Iterator[Any]:
        stage = self.context.subcontext(task_name=title, max_subtasks=total)
        stage.call_on_fit_task_begin(estimator=self.estimator)
        for _ in range(total):
            task = stage.subcontext(task_name="chunk")
            task.call_on_fit_task_begin(estimator=self.estimator)
            result = next(results)
            # A request to stop is not honoured: fewer imputations would be a silent change.
            task.call_on_fit_task_end(estimator=self.estimator)
            yield result
        stage.call_on_fit_task_end(estimator=self.estimator)
        yield from results  # Nothing is left; this lets joblib finish.
