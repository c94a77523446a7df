"""Runs simulations on all cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from evencell.errors import EvencellError
from evencell.sim.trace import Progress
from evencell.terminal import uninterrupted

_T = TypeVar("_T")
_LOOK_S = 0.2
_shared: dict[str, Any] = {}  # in a worker: each job's progress, and the flag that stops them


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    jobs: Sequence[Callable[[Progress], _T]],
    results: dict[int, _T],
    progress: Progress = lambda _: None,
    workers: int | None = None,
) -> None:
    """Put what each job returns into `results`, by its place. `progress` gets the sum of the jobs' own.

    Ctrl-C, or a job's error, makes the progress function of every running job raise KeyboardInterrupt, and
    leaves the others out. Whatever the jobs return is still in `results` when that is raised here.
    """
    context = multiprocessing.get_context("spawn")
    done, stop = context.RawArray("d", len(jobs)), context.RawValue("b")
    futures: list[Future[_T]] = []
    pool = ProcessPoolExecutor(min(len(jobs), workers or cores()), context, _start_worker, (done, stop))
    try:
        with uninterrupted():  # the workers start here, and inherit that
            futures = [pool.submit(_work, place, job) for place, job in enumerate(jobs)]
        pending = set(futures)
        while pending:
            finished, pending = wait(pending, _LOOK_S)
            for future in finished:
                future.result()
            progress(sum(done))
    except BrokenProcessPool:
        raise EvencellError(
            "a process that ran a simulation was killed, perhaps for lack of memory"
        ) from None
    finally:
        with uninterrupted():
            stop.value = 1
            pool.shutdown(cancel_futures=True)
            for place, future in enumerate(futures):
                if not future.cancelled() and future.exception() is None:
                    results[place] = future.result()


def _start_worker(done: Any, stop: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _shared.update(done=done, stop=stop)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(place: int, job: Callable[[Progress], _T]) -> _T:
    def report(amount: float) -> None:
        _shared["done"][place] = amount
        if _shared["stop"].value:
            raise KeyboardInterrupt

    report(0)
    try:
        return job(report)
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None  # without the partial result that it may carry
