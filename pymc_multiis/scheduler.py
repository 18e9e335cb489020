"""The one scheduler: it calls a job on many tasks, on threads, an executor or a Dask cluster.

Sampling a skeleton, diagnosing runs and working through a grid all go through `run_tasks`. The
results do not depend on where the tasks run.
"""

import os
import pickle
import tempfile
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar, cast

import cloudpickle

from pymc_multiis import fallback
from pymc_multiis.blas import product_threads, products_on

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")
Results = Generator[tuple[int, R], None, None]

# How often a job is sent to a Dask cluster whose workers die.
_ATTEMPTS = 4
_lock = threading.Lock()
# A worker keeps its latest job, with whatever that has compiled, for the tasks that follow.
_jobs: dict[str, Callable[..., object]] = {}
# In a thread that works on a task, `stop` is the event that asks it to give up.
_worker = threading.local()


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a Dask `Client`."""

    @property
    def submit(self) -> Callable[..., object]:
        """Starts a task."""


class Work(NamedTuple):
    """Where a long job runs, and the function that is told how many more points are done."""

    executor: Executor | None = None
    advance: Callable[[int], None] = lambda count: None


HERE = Work()


class _Unreachable(Exception):
    """A worker cannot see the file that holds the job."""


class _Stopped(BaseException):
    """A task was given up. Like an interrupt, this must not be taken for a failed fast path."""


def checkpoint() -> None:
    """Give up the present task if nobody waits for it any more, as after Ctrl-C.

    Only the main thread receives an interrupt, so long work in other threads calls this often.
    """
    if (stop := getattr(_worker, "stop", None)) is not None and stop.is_set():
        raise _Stopped


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """Count the threads for array work. Each holds a block, and memory feeds only so many."""
    return min(cores(), 4)


def check_executor(executor: object) -> None:
    """Refuse what cannot run tasks."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a Dask Client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. For a Dask cluster, pass Client(cluster)."
        )


def run_tasks(
    job: Callable[[T], R],
    tasks: Iterable[T],
    executor: Executor | None = None,
    *,
    threaded: bool = False,
) -> Results[R]:
    """Yield the position and the result of each task as it ends. Closing cancels the rest.

    Parameters
    ----------
    job : callable
        An executor's workers each get one copy of it, which serves all their tasks.
    tasks : iterable
        They are always made in the calling thread, and without an executor only as they are needed.
        So a generator of tasks can do the part of the work that is not thread-safe.
    executor : distributed.Client or concurrent.futures.Executor, optional
    threaded : bool
        Whether, without an executor, the job may run on several threads at once. Inside another
        task it never does, since the cores are busy already.
    """
    if executor is None and not (threaded and threads() > 1 and not hasattr(_worker, "stop")):
        yield from enumerate(map(job, tasks))
        return
    recorded = partial(_with_fallbacks, job)
    ended = _on_threads(recorded, tasks) if executor is None else _remote(recorded, tasks, executor)
    with closing(ended):
        for i, (result, reasons) in ended:
            fallback.keep(reasons)
            yield i, result


def map_on_threads(job: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Call a thread-safe `job` on each of `tasks`, and give the results in the tasks' order."""
    results = dict(run_tasks(job, tasks, threaded=len(tasks) > 1))
    return [results[i] for i in range(len(tasks))]


def _with_fallbacks(job: Callable[[T], R], task: T) -> tuple[R, list[str]]:
    """Do a task, and also give the reasons of the fast paths that gave way, for the caller."""
    with fallback.recording() as reasons:
        return job(task), reasons


def _as_worker(stop: threading.Event, job: Callable[[T], R], task: T) -> R:
    _worker.stop = stop
    try:
        return job(task)
    finally:
        vars(_worker).pop("stop", None)


def _on_threads(job: Callable[[T], R], tasks: Iterable[T]) -> Results[R]:
    count, stop = threads(), threading.Event()
    running: deque[tuple[int, futures.Future[R]]] = deque()
    # The threads share the cores that matrix products would otherwise each try to use.
    with products_on(product_threads() // count), futures.ThreadPoolExecutor(count) as workers:
        try:
            for i, task in enumerate(tasks):
                if len(running) == count:
                    oldest, future = running.popleft()
                    yield oldest, future.result()
                running.append((i, workers.submit(_as_worker, stop, job, task)))
            for i, future in running:
                yield i, future.result()
        finally:
            stop.set()


def _remote(job: Callable[[T], R], tasks: Iterable[T], executor: Executor) -> Results[R]:
    if not (listed := list(tasks)):
        return
    token = uuid.uuid4().hex
    send = _on_dask if hasattr(executor, "scatter") else _on_executor
    try:
        yield from cast(
            Results[R], send(cast("Client", executor), token, cloudpickle.dumps(job), listed)
        )
    finally:
        _jobs.pop(token, None)


def _work(token: str, source: bytes | Path, parent: int, task: object) -> object:
    """Do one task on a worker, which first loads the job from `source` if it lacks it."""
    with _lock:
        if token not in _jobs:
            if isinstance(source, Path) and not source.exists():
                raise _Unreachable
            _jobs.clear()
            _jobs[token] = pickle.loads(source.read_bytes() if isinstance(source, Path) else source)
        job = _jobs[token]
    with products_on(1) if os.getpid() != parent else nullcontext():
        return _as_worker(threading.Event(), job, task)


def _on_executor(
    executor: futures.Executor, token: str, payload: bytes, tasks: Sequence[object]
) -> Results[object]:
    # An Executor cannot address its workers, so each one reads the job from a file.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, token)
        path.write_bytes(payload)

        def submit(i: int, source: bytes | Path) -> futures.Future[object]:
            return executor.submit(_work, token, source, os.getpid(), tasks[i])

        pending = {submit(i, path): i for i in range(len(tasks))}
        try:
            while pending:
                done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
                # Results first, so that a failure loses none of them.
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    i = pending.pop(future)
                    if isinstance(future.exception(), _Unreachable):
                        pending[submit(i, payload)] = i
                    else:
                        yield i, future.result()
        finally:
            for future in pending:
                future.cancel()


def _on_dask(
    client: "Client", token: str, payload: bytes, tasks: Sequence[object]
) -> Results[object]:
    from distributed import as_completed

    left = set(range(len(tasks)))
    for _ in range(_ATTEMPTS):
        if client.nthreads():
            source = client.scatter(payload, broadcast=True, hash=False)
        else:
            # An adaptive cluster starts no worker until it has a task, so the job travels as one.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                source = client.submit(bytes, payload, pure=False)
        pending = {
            client.submit(_work, token, source, os.getpid(), tasks[i], pure=False): i
            for i in sorted(left)
        }
        try:
            for future in as_completed(list(pending), loop=client.loop):
                try:
                    result = future.result()
                except futures.CancelledError:
                    # The workers that held the job died. Dask itself retries all else.
                    continue
                left.remove(pending[future])
                yield pending[future], result
        finally:
            client.cancel(list(pending))
        if not left:
            return
    raise RuntimeError(f"The cluster lost this job {_ATTEMPTS} times. Check the workers' memory.")
