"""Runs one job on many tasks, on local processes or on a Dask cluster, and outlives the death of a worker."""

from __future__ import annotations

import itertools
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, Protocol, TypeVar

from gamec.grammar.errors import GameError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_ATTEMPTS = 2  # one death may be bad luck; two are the task's doing
_CONNECT_SECONDS = 10  # then the address is taken to be wrong
_POLL_SECONDS = 5  # how soon new workers, or a lost scheduler, are noticed
_QUEUED_PER_THREAD = 3  # so that no worker waits for a round trip
_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Executor(Protocol):
    def run(self, job: Callable[[Task], Answer], tasks: Iterable[Task]) -> Generator[tuple[Task, Answer | None]]:
        """Each task with its answer, as they finish; with None if it keeps killing the worker that takes it.

        Tasks are drawn only as workers come free. What the job raises is raised here. Closing the generator ends
        the work. The job and the tasks must pickle, and the job never answers None.
        """


def check_choice(jobs: int | None, cluster: str | None) -> None:
    if jobs is not None and cluster is not None:
        raise GameError("give --jobs or --cluster, not both")
    if jobs is not None and jobs < 1:
        raise GameError(f"--jobs must be at least 1, not {jobs}")
    if cluster is not None and not cluster.strip():
        raise GameError("--cluster takes a scheduler's address, such as tcp://HOST:8786")


@contextmanager
def open_executor(jobs: int | None, cluster: str | None) -> Iterator[Executor]:
    check_choice(jobs, cluster)
    if cluster is None:
        yield Processes(jobs or 1)
    else:
        with _connect(cluster) as client:
            yield Cluster(client, cluster)


class Processes:
    """A pipe to each worker tells which task a death took with it, which the standard pools cannot."""

    def __init__(self, count: int) -> None:
        self._count = count

    def run(self, job: Callable[[Task], Answer], tasks: Iterable[Task]) -> Generator[tuple[Task, Answer | None]]:
        pending, workers = iter(tasks), list[_Worker]()
        try:
            for task in itertools.islice(pending, self._count):
                workers.append(_Worker(job))
                workers[-1].give(task)
            while busy := {worker.pipe: worker for worker in workers if worker.is_busy}:
                worker = busy[wait(list(busy))[0]]
                answer = worker.take()
                if answer is None and worker.retry():
                    continue
                yield worker.task, answer
                for task in itertools.islice(pending, 1):
                    worker.give(task)
        finally:
            for worker in workers:
                worker.stop()


class _Worker:
    def __init__(self, job: Callable[[Any], Any]) -> None:
        self._job, self._attempts = job, 0
        self.task: Any = None
        self.is_busy = False
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy the locks of BLAS's threads
        self.pipe: Any
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._job, theirs))
        with _quiet_children():
            self._process.start()
        theirs.close()

    def give(self, task: Any, attempts: int = 1) -> None:
        self.task, self._attempts, self.is_busy = task, attempts, True
        with suppress(OSError):  # if it is dead, `take` finds that out
            self.pipe.send(task)

    def take(self) -> Any:
        """The answer, or None if the worker died."""
        self.is_busy = False
        try:
            succeeded, answer = self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            self._start()
            return None
        if not succeeded:
            raise answer
        return answer

    def retry(self) -> bool:
        if self._attempts < _ATTEMPTS:
            self.give(self.task, self._attempts + 1)
        return self.is_busy

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


@contextmanager
def _quiet_children() -> Iterator[None]:
    """What a child inherits: one thread for BLAS, and deafness to the Ctrl-C that is its parent's to answer."""
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if is_main else None
    try:
        yield
    finally:
        if is_main:
            signal.signal(signal.SIGINT, handler)
        for name in unset:
            del os.environ[name]


def _serve(job: Callable[[Any], Any], pipe: Any) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.dup2(2, 1)  # what a black box prints must not land among the results
    with suppress(EOFError, OSError):
        while True:
            task = pipe.recv()
            try:
                reply = True, job(task)
            except Exception as error:
                reply = False, error
            pipe.send(reply)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise GameError("--cluster needs Dask: pip install 'gamec[cluster]'") from None
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # its failures reach us as exceptions too
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise GameError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)


class Cluster:
    """The scheduler hands a dead worker's tasks to the others."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._has_warned = False

    def run(self, job: Callable[[Task], Answer], tasks: Iterable[Task]) -> Generator[tuple[Task, Answer | None]]:
        from concurrent.futures import CancelledError

        import distributed

        pending, running = iter(tasks), dict[Any, Task]()
        try:
            while True:
                for task in itertools.islice(pending, max(0, self._capacity() - len(running))):
                    running[self._client.submit(_guarded, job, task, pure=False)] = task
                if not running:
                    return
                with suppress(TimeoutError):
                    distributed.wait(list(running), timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    yield running.pop(future), self._answer(future)
        except (CancelledError, OSError) as error:
            raise GameError(f"lost the Dask scheduler at {self._address} ({type(error).__name__})") from None
        finally:
            with suppress(Exception):
                self._client.cancel(list(running))

    def _capacity(self) -> int:
        if self._client.status != "running":
            raise ConnectionError
        threads: int = sum(self._client.nthreads().values())
        if not threads and not self._has_warned:
            print(f"waiting for a worker to join the scheduler at {self._address}", file=sys.stderr)
        self._has_warned = not threads
        return _QUEUED_PER_THREAD * max(threads, 1)

    def _answer(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            succeeded, answer = future.result()
        except KilledWorker:
            return None
        except ImportError as error:
            raise GameError(f"the cluster's workers need this version of gamec installed: {error}") from None
        if not succeeded:
            raise answer
        return answer


def _guarded(job: Callable[[Any], Any], task: Any) -> tuple[bool, Any]:
    try:
        return True, job(task)
    except GameError as error:
        return False, error
