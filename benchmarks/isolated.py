"""Measuring a piece of work in a new process, on one core."""

from __future__ import annotations

import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from typing import Any, NamedTuple

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


class Work(NamedTuple):
    run: Callable[[], Any]
    """What is timed."""
    finish: Callable[[Any], Any] = lambda result: None
    """Turns its result into a value to report. It is not timed."""
    repeats: int = 5


class Measurement(NamedTuple):
    seconds: float
    """Processor time, that of child processes included."""
    megabytes: float
    """The peak of the whole process, interpreter and imports included."""
    value: Any


def measure(prepare: Callable[..., Work], *arguments: Any) -> Measurement:
    """Time `prepare(*arguments).run`: the median of up to `repeats` runs, as fit in three seconds.

    `prepare` is not timed, and should warm the kernels up.
    """
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure_here, prepare, arguments).result()


def measure_here(prepare: Callable[..., Work], arguments: tuple) -> Measurement:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    with open(os.devnull, "w") as silence, redirect_stdout(silence):
        work, times = prepare(*arguments), []
        while len(times) < work.repeats and sum(times) < 3:
            start = _processor_time()
            result = work.run()
            times.append(_processor_time() - start)
        peak = max(
            resource.getrusage(who).ru_maxrss
            for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
        return Measurement(statistics.median(times), megabytes, work.finish(result))


def _processor_time() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime
