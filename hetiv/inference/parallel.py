"""Runs many independent tasks through joblib, with a progress bar for long work."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from hetiv.errors import HetivError, check_count, collected_warnings

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_BATCHES_PER_WORKER = 8
_QUIET_SECONDS = 2.0
_IN_TASK = ContextVar("in_task", default=False)


def spawn_seeds(seed: int, count: int) -> list[np.random.SeedSequence]:
    """Return one independent seed for each task, so that no result depends on who runs it."""
    check_count("seed", seed, 0)
    return np.random.SeedSequence(seed).spawn(count)


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int, label: str
) -> list[Outcome]:
    """Return ``[function(task) for task in tasks]``, on `n_jobs` workers.

    Under joblib's Dask backend the whole cluster is used, whatever `n_jobs` is. Work that a task
    starts stays in its worker. Tasks travel in batches, so that what `function` holds is sent a few
    times and not once each. hetiv's warnings are silenced; a task returns what it has to report.
    """
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise HetivError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if _IN_TASK.get():
        return _run_batch(function, tasks)
    if _on_dask():
        n_jobs = -1
    elif n_jobs == 1:
        return _run_batch(function, _progress(tasks, len(tasks), label))
    from joblib import Parallel, delayed, effective_n_jobs

    size = -(-len(tasks) // (_BATCHES_PER_WORKER * max(effective_n_jobs(n_jobs), 1))) or 1
    batches = [tasks[start : start + size] for start in range(0, len(tasks), size)]
    # joblib scatters a call's arguments to Dask workers, and they are lost if that worker dies.
    # Bound into the function they stay with the scheduler, which can run the batch again.
    done = Parallel(n_jobs, return_as="generator", batch_size=1)(
        delayed(partial(_run_batch, function, batch))() for batch in batches
    )
    return list(_progress(chain.from_iterable(done), len(tasks), label))


def _run_batch(function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> list[Outcome]:
    token = _IN_TASK.set(True)
    try:
        with collected_warnings():
            return [function(task) for task in tasks]
    finally:
        _IN_TASK.reset(token)


def _on_dask() -> bool:
    if "joblib" not in sys.modules:
        return False
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__name__ == "DaskDistributedBackend"


def _progress(items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    """Show a bar after a pause, and only at a terminal or in a notebook."""
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, label, total, leave=False, delay=_QUIET_SECONDS))
