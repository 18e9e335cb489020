"""Calling one large job on many small tasks: here, on an Executor, or on a Dask cluster."""

import os
import pickle
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import cloudpickle

from pymc_multiis.blas import products_on

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")
Results = Generator[tuple[int, R], None, None]

_ATTEMPTS = 4
_lock = threading.Lock()
# A worker keeps its latest job, with whatever that has compiled, for the tasks that follow.
_jobs: dict[str, Callable[..., object]] = {}


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a Dask `Client`."""

    @property
    def submit(self) -> Callable[..., object]:
        """Starts a task."""


class _Unreachable(Exception):
    """A worker cannot see the file that holds the job."""


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """Count the threads for array work. Each holds a block, and memory feeds only so many."""
    return min(cores(), 4)


@contextmanager
def meanwhile(
    jobs: Sequence[Callable[[], R]], idle: bool = True
) -> Iterator[Callable[[], list[R]]]:
    """Start `jobs` on the other cores if those are `idle`. Give a function that fetches results.

    That does the jobs not yet begun itself: a thread too many only fights for the interpreter.
    """
    if not idle or threads() == 1:
        yield lambda: [job() for job in jobs]
        return
    workers = futures.ThreadPoolExecutor(threads() - 1)
    started = [workers.submit(job) for job in jobs]

    def results() -> list[R]:
        own = {i: jobs[i]() for i in reversed(range(len(jobs))) if started[i].cancel()}
        return [own[i] if i in own else future.result() for i, future in enumerate(started)]

    try:
        yield results
    finally:
        workers.shutdown(cancel_futures=True)


def check_executor(executor: object) -> None:
    """Refuse what cannot run tasks."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a Dask Client or a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. For a Dask cluster, pass Client(cluster)."
        )


def run_tasks(executor: Executor | None, job: Callable[[T], R], tasks: Sequence[T]) -> Results[R]:
    """Yield the position and result of each task as it ends. Closing cancels the rest."""
    if executor is None or not tasks:
        yield from enumerate(map(job, tasks))
        return
    token = uuid.uuid4().hex
    route = _on_dask if hasattr(executor, "scatter") else _on_executor
    try:
        yield from cast(
            Results[R], route(cast("Client", executor), token, cloudpickle.dumps(job), tasks)
        )
    finally:
        _jobs.pop(token, None)


def _work(token: str, source: bytes | Path, parent: int, task: object) -> object:
    with _lock:
        if token not in _jobs:
            if isinstance(source, Path) and not source.exists():
                raise _Unreachable
            _jobs.clear()
            _jobs[token] = pickle.loads(source.read_bytes() if isinstance(source, Path) else source)
        job = _jobs[token]
    with products_on(1) if os.getpid() != parent else nullcontext():
        return job(task)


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
