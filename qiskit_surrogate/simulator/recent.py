"""Keeping what a later run is likely to need again."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The values that were used last, up to a count and a total `nbytes`. A copy starts empty."""

    def __init__(self, count: int = 16, size: int = 2**28):
        self._count, self._size = count, size
        self._values: dict[Hashable, Value] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value that is kept under `key`, or else a new one."""
        with self._lock:
            found = self._values.pop(key, None)
        value = make() if found is None else found
        with self._lock:
            self._values[key] = value
            while (
                len(self._values) > self._count
                or sum(getattr(kept, "nbytes", 0) for kept in self._values.values()) > self._size
            ):
                del self._values[next(iter(self._values))]
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._count, self._size)
