"""Work that is spread over processes by joblib."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any


def as_they_finish(parallel: Callable[..., Any], n_jobs: int | None, tasks: Any) -> Iterable[Any]:
    """The results of delayed `tasks` in order, each as soon as the backend can give it.

    `parallel` is joblib's `Parallel`, or scikit-learn's, which also passes on its configuration.
    """
    try:
        run = parallel(n_jobs, return_as="generator")
    except ValueError:  # a joblib backend that returns all its results at once
        run = parallel(n_jobs)
    results: Iterable[Any] = run(tasks)
    return results
