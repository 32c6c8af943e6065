"""Passes over many rows, in blocks and on threads.

Blocks are cut without regard to the number of threads, and their results come back in order, so every
machine adds the same numbers in the same order.
"""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

Task = TypeVar("Task")
Result = TypeVar("Result")

BLOCK_ROWS = 32_768
# Below this many blocks, starting the threads costs as much as they save.
_FEWEST_TASKS = 4
# These passes wait on memory, which more threads than this cannot hurry.
_MOST_THREADS = 8


def thread_count() -> int:
    """Return the cores to use: one inside any worker, else all that ``OMP_NUM_THREADS`` allows."""
    processes = sys.modules.get("multiprocessing")
    if threading.current_thread() is not threading.main_thread() or (
        processes and processes.parent_process()
    ):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, int(allowed) if allowed.isdigit() else _MOST_THREADS), 1)


def on_threads(
    work: Callable[[Task], Result], tasks: Sequence[Task], fewest: int = _FEWEST_TASKS
) -> list[Result]:
    """Return ``work(task)`` for each task. Tasks must not write to the same memory.

    Threads start only for the ``fewest`` tasks or more.
    """
    if len(tasks) < fewest or (threads := thread_count()) == 1:
        return [work(task) for task in tasks]
    from concurrent.futures import ThreadPoolExecutor

    errors: Any = np.geterr()

    def run(task: Task) -> Result:
        with np.errstate(**errors):
            return work(task)

    pool = ThreadPoolExecutor(min(threads, len(tasks)))
    try:
        return list(pool.map(run, tasks))
    finally:
        pool.shutdown(cancel_futures=True)


def row_blocks(n: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Cut ``n`` rows into blocks. No rows make one empty block."""
    return [slice(first, min(first + size, n)) for first in range(0, max(n, 1), size)]


def in_blocks(work: Callable[[slice], Result], n: int, size: int = BLOCK_ROWS) -> list[Result]:
    """Return ``work(rows)`` for each block of ``n`` rows."""
    return [work(slice(0, n))] if n <= size else on_threads(work, row_blocks(n, size))


def total_blocks(work: Callable[[slice], Any], n: int, size: int = BLOCK_ROWS) -> Any:
    """Add up ``work(rows)`` over the blocks of ``n`` rows."""
    first, *rest = in_blocks(work, n, size)
    return sum(rest, first)
