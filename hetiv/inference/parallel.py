"""Runs many independent tasks through joblib, with a progress bar for long work."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from hetiv.errors import HetivError, HetivWarning, check_count

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_BATCHES_PER_WORKER = 8
_QUIET_SECONDS = 2.0


def spawn_seeds(seed: int, count: int) -> list[np.random.SeedSequence]:
    """Return one independent seed for each task, so that no result depends on who runs it."""
    check_count("seed", seed, 0)
    return np.random.SeedSequence(seed).spawn(count)


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int, label: str
) -> list[Outcome]:
    """Return ``[function(task) for task in tasks]``, on `n_jobs` workers.

    Tasks travel in batches, so that what `function` holds is sent a few times and not once each.
    hetiv's own warnings are silenced; a task must return what it has to report.
    """
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise HetivError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if n_jobs == 1:
        return _run_batch(function, _progress(tasks, len(tasks), label))
    from joblib import Parallel, delayed, effective_n_jobs

    size = -(-len(tasks) // (_BATCHES_PER_WORKER * max(effective_n_jobs(n_jobs), 1))) or 1
    batches = [tasks[start : start + size] for start in range(0, len(tasks), size)]
    done = Parallel(n_jobs, return_as="generator")(
        delayed(_run_batch)(function, batch) for batch in batches
    )
    return list(_progress(chain.from_iterable(done), len(tasks), label))


def _run_batch(function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> list[Outcome]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HetivWarning)
        return [function(task) for task in tasks]


def _progress(items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    """Show a bar after a pause, and only at a terminal or in a notebook."""
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, label, total, leave=False, delay=_QUIET_SECONDS))
