"""Spreading tasks over workers, with one progress bar and a prompt Ctrl-C.

Tasks are cut without regard to the number of workers, and BLAS runs on one thread
throughout, so results do not depend on `n_jobs`.
"""

from __future__ import annotations

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from joblib.parallel import LokyBackend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

T = TypeVar("T")

_BAR_DELAY = 3.0  # seconds; shorter work needs no bar
_PROCESS_START = 6.0  # seconds of work that repay starting processes and their imports
_BACKENDS = {"heavy": {"prefer": "threads"}, "light": {}, "local": {"backend": "threading"}}
_local = threading.local()
_blas_lock = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, whose threads gain nothing on small products and go on spinning after them.

    The setting is the process's, and only the thread that made it can undo it. So one thread at a
    time holds the limit, and the others, and nested calls, leave it alone.
    """
    if not _blas_lock.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _blas_lock.release()


class _Bar(tqdm):
    """A bar without tqdm's own process lock and monitoring thread, which would outlive it."""

    monitor_interval = 0
    _lock = threading.RLock()


class _Job:
    """What the threads of one user call share. Another process gets a blank copy."""

    def __init__(self, n_jobs: int | None = 1, bar: Any = None) -> None:
        self.n_jobs = n_jobs
        self.bar = bar
        self.cancelled = self.busy = False
        self.helper: ThreadPoolExecutor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def _current() -> tuple[_Job, bool]:
    """Return this thread's job, and whether the thread is inside one of its tasks."""
    return getattr(_local, "state", None) or (_Job(), False)


@contextmanager
def _entered(job: _Job, in_task: bool) -> Iterator[None]:
    before = getattr(_local, "state", None)
    _local.state = job, in_task
    try:
        with one_blas_thread():
            yield
    finally:
        _local.state = before


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def workers(n_jobs: int | None, disp: bool | None = False, label: str = "") -> Iterator[None]:
    """Set the workers and the progress bar for all tasks inside. The outermost call wins."""
    if getattr(_local, "state", None):
        yield
        return
    bar = None
    if disp or (disp is None and _has_audience()):
        delay = 0 if disp else _BAR_DELAY
        bar = _Bar(desc=label, total=0, unit="task", delay=delay, miniters=0, leave=bool(disp))
    job, start_method = _Job(n_jobs, bar), multiprocessing.get_start_method(allow_none=True)
    if (n_jobs or joblib.parallel.get_active_backend()[1]) != 1:
        job.helper = ThreadPoolExecutor(1)
    try:
        with _entered(job, in_task=False):
            yield
    finally:
        job.cancelled = True  # threads outlive an interrupt unless told
        if job.helper is not None:
            job.helper.shutdown(wait=False)
        if bar is not None:
            bar.close()
        if start_method is None:  # even a pool of threads fixes it, and the user could not set it
            multiprocessing.set_start_method(None, force=True)


def checkpoint() -> None:
    """Leave a cancelled task, and keep the bar's clock running. Call it in long loops."""
    job, _ = _current()
    if job.cancelled:
        raise InterruptedError
    if job.bar is not None:
        job.bar.update(0)


def doing(label: str) -> None:
    """Say on the bar what is being worked on."""
    job, _ = _current()
    if job.bar is not None:
        job.bar.set_postfix_str(label, refresh=not job.bar.delay)  # a refresh ignores the delay


@contextmanager
def watched(callback: Callable[[Any], None] | None) -> Iterator[None]:
    """Have this thread's iterations report their parameters to a function."""
    before, _local.callback = watcher(), callback
    try:
        yield
    finally:
        _local.callback = before


def watcher() -> Callable[[Any], None] | None:
    """Return the function that wants each iteration's parameters, if there is one."""
    return getattr(_local, "callback", None)


def both(function: Callable[..., None], first: tuple[Any, ...], second: tuple[Any, ...]) -> None:
    """Make two calls, side by side if no other task is running.

    This serves the halves of one pass, which are too short for joblib's polling.
    """
    job, _ = _current()
    if job.helper is None or job.busy:
        function(*first)
        function(*second)
        return
    errors = np.geterr()  # which is set for each thread

    def call() -> None:
        with np.errstate(**errors):
            function(*first)

    future = job.helper.submit(call)
    function(*second)
    future.result()


def _task(job: _Job, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    if job.cancelled:  # before it touches BLAS's setting, which the caller has put back
        raise InterruptedError
    with _entered(job, in_task=True):
        checkpoint()
        return function(*arguments)


def spread(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    kind: str = "heavy",
    labels: Sequence[str] = (),
) -> list[T]:
    """Call `function` on each tuple of arguments, in order; inside a task, serially.

    "heavy" tasks spend their time in NumPy, which releases the GIL, so they go to threads,
    which start at once. "light" ones would fight over the GIL: they go to processes, but
    unasked only once the work promises to outlast their start. `joblib.parallel_config`
    can choose another backend for both. "local" tasks always stay in threads. The bar
    shows the first unfinished task's label.
    """
    job, in_task = _current()
    if in_task:
        return [function(*arguments) for arguments in tasks]
    backend, configured = joblib.parallel.get_active_backend()
    asked = job.n_jobs or configured
    if job.bar is not None:
        job.bar.total += len(tasks)
    out: list[T] = []

    def collect(results: Iterable[T]) -> None:
        for result in results:
            out.append(result)
            if job.bar is not None:
                job.bar.update(1)
            if len(out) < len(labels):
                doing(labels[len(out)])

    if labels:
        doing(labels[0])
    # A cluster that the user chose gets even a single task.
    at_home = isinstance(backend, LokyBackend) or getattr(backend, "uses_threads", False)
    chosen = kind != "local" and asked != 1 and not at_home
    began = time.perf_counter()
    while (left := len(tasks) - len(out)) and not chosen:
        promised = left * (time.perf_counter() - began) / len(out) if out else 0
        if asked != 1 and left > 1 and (asked or kind != "light" or promised > _PROCESS_START):
            break
        collect([_task(job, function, tasks[len(out)])])
    if left:
        streams = kind == "local" or backend.supports_return_generator
        parallel = joblib.Parallel(
            asked or -1, return_as="generator" if streams else "list", **_BACKENDS[kind]
        )
        job.busy = True
        collect(parallel(joblib.delayed(_task)(job, function, task) for task in tasks[len(out) :]))
        job.busy = False
    return out
