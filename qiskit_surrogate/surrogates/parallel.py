"""Running independent pieces of work on threads, or on the user's executor."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Piece = TypeVar("Piece")
Result = TypeVar("Result")


def run_all(
    work: Callable[[Shared, Piece], Result],
    shared: Shared,
    pieces: Sequence[Piece],
    executor: Executor | None,
    num_threads: int | None,
) -> Iterator[Result]:
    """Yield `work(shared, piece)` for each piece, in order."""
    threads = min(num_threads or _usable_cores(), len(pieces))
    if executor is not None:
        yield from _run_on(executor, work, shared, pieces)
    elif threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            yield from _run_on(pool, work, shared, pieces)
    else:
        yield from (work(shared, piece) for piece in pieces)


def _run_on(
    executor: Any, work: Callable[[Any, Piece], Result], shared: Any, pieces: Sequence[Piece]
) -> Iterator[Result]:
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if type(executor).__module__.startswith("distributed"):
        # As the result of a task, `shared` goes to each worker once. Unlike scattered data, Dask
        # can make it again when the workers that held it have died.
        shared = executor._client.submit(_unchanged, shared, pure=False)
    futures = [executor.submit(work, shared, piece) for piece in pieces]
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def _unchanged(value: Shared) -> Shared:
    return value


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
