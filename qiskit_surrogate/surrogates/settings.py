"""What a surrogate is built for, and how."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

Check = Callable[[str, Any], Any]
"""Takes an option's name and value. Returns the value to keep, or raises."""


def option(default: Any, check: Check) -> Any:
    """A dataclass field that is checked whenever it is set. None passes if it is the default."""
    return field(default=default, metadata={"check": check})


def one_of(*allowed: Any) -> Check:
    def check(name: str, value: Any) -> Any:
        if value not in allowed:
            raise ValueError(f"{name}={value!r} is not known. Choose from {list(allowed)}.")
        return allowed[allowed.index(value)]

    return check


def integer(least: int) -> Check:
    def check(name: str, value: Any) -> int:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not whole or int(value) < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        return int(value)

    return check


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)


def _executor(name: str, value: Any) -> Any:
    if not callable(getattr(value, "submit", None)):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor or a Dask Client, not {value!r}."
        )
    return value


@dataclass
class Checked:
    """Options that refuse a wrong value or an unknown name as soon as it is set."""

    def __setattr__(self, name: str, value: Any) -> None:
        known = {entry.name: entry for entry in fields(self)}
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The options are {list(known)}."
            raise ValueError(f"There is no option named {name!r}. {hint}")
        check = known[name].metadata.get("check")
        if check is not None and not (value is None and known[name].default is None):
            value = check(name, value)
        super().__setattr__(name, value)


@dataclass(kw_only=True)
class SurrogateSettings(Checked):
    """How surrogates are built."""

    method: str = option("auto", one_of("auto", "fit", "dca", "apc"))
    engine: str = option("auto", one_of("auto", "sparse", "exact", "mpo"))
    max_terms: int | None = option(None, integer(1))
    """The most terms in the surrogate of one string. None: as needed for fit, all for apc."""
    max_strings: int | None = option(None, integer(1))
    """The strings that the sparse engine keeps. None: it grows with the terms."""
    max_bond: int = option(64, integer(1))
    """The bond dimension of the MPO."""
    num_threads: int | None = option(None, integer(1))
    """Threads for independent surrogates. None: one for each core."""
    executor: Executor | None = option(None, _executor)  # noqa: RUF009
    """Where to build surrogates instead of on those threads."""
    progress: bool | None = option(None, one_of(True, False))
    """Whether long work shows a bar. None: on a terminal or in a notebook."""


@dataclass(frozen=True)
class Budget:
    """Either the standard deviation wanted of a mitigated value, or the shots to spend on it."""

    precision: float | None = None
    shots: int | None = None

    def __post_init__(self) -> None:
        if (self.precision is None) == (self.shots is None):
            raise ValueError("Give either precision or shots, but not both.")
        if self.precision is not None:
            positive("precision", self.precision)
        else:
            integer(1)("shots", self.shots)

    def standard_error(self, cost: float) -> float:
        """That of an operator whose sampling cost is Σ_b ‖y_b‖."""
        return self.precision or cost / math.sqrt(self.shots or 1)
