"""Long work through joblib, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ipcsurv._checks import check_count
from ipcsurv._progress import Progress, counted_already

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


def run_tasks(
    work: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    sizes: Sequence[int] | None = None,
) -> Iterator[Result]:
    """Yield ``work(shared, task)`` for each task, in order.

    Callers cut work into tasks without regard to ``n_jobs`` and seed each task, so that every backend
    gives the same numbers. With ``progress=None`` the bar appears only once the work proves slow, and
    never for work within a task. It counts each task as its entry in ``sizes``, by default one.
    """
    if n_jobs is not None and n_jobs != -1:
        check_count("n_jobs", n_jobs)
    sizes = sizes or [1] * len(tasks)
    bar = Progress(label, sum(sizes), progress)
    try:
        for size, result in zip(sizes, _results(work, shared, tasks, n_jobs), strict=True):
            bar.advance(size)
            yield result
    finally:
        bar.close()


def _results(
    work: Callable[..., Any], shared: Any, tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    import joblib

    backend, configured_jobs = joblib.parallel.get_active_backend()
    client = getattr(backend, "client", None)
    if client is not None and n_jobs != 1:
        # A Dask cluster gets the data once, and its tasks carry only a reference to them.
        (shared,) = client.scatter([shared], broadcast=True, hash=False)
    elif joblib.effective_n_jobs(n_jobs or configured_jobs or 1) == 1 or len(tasks) == 1:
        return (_run(work, shared, task) for task in tasks)
    streams = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    return iter(parallel(joblib.delayed(_run_on_worker)(work, shared, task) for task in tasks))


def _run(work: Callable[..., Any], shared: Any, task: Any) -> Any:
    with counted_already():
        return work(shared, task)


def _run_on_worker(work: Callable[..., Any], shared: Any, task: Any) -> Any:
    """Run a task with all its own joblib work in series.

    The workers are busy already, and on Dask a task that waits for more tasks can wait for ever.
    """
    import joblib

    with joblib.parallel_config(backend="sequential"):
        return _run(work, shared, task)
