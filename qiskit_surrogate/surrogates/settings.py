"""What a surrogate is built for, and how."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from ..checked import Checked, integer, one_of, option, positive

_BOUNDED_OVERHEAD = 10


def _executor(name: str, value: Any) -> Any:
    if not callable(getattr(value, "submit", None)):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor or a Dask Client, not {value!r}."
        )
    return value


@dataclass(kw_only=True)
class SurrogateSettings(Checked):
    """How surrogates are built."""

    method: str = option("auto", one_of("auto", "fit", "dca", "apc"))
    """`"fit"`, the paper's `"dca"` or `"apc"`, or `"auto"`: the DCA where that is as good."""
    engine: str = option("auto", one_of("auto", "sparse", "exact", "mpo"))
    """What computes the surrogates: `"sparse"`, `"exact"`, `"mpo"` or `"auto"`."""
    max_terms: int | None = option(None, integer(1))
    """The most terms for each string of the observable. None: as fit needs, all for apc."""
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
    """Either the standard deviation wanted of a mitigated value, or the shots to spend on it.

    Raises:
        ValueError: Both or neither are given, or one is not above zero.
    """

    precision: float | None = None
    shots: int | None = None
    free_shots: int = 0
    """With a precision: the run takes at least this many shots for each parameter set anyway."""

    def __post_init__(self) -> None:
        integer(0)("free_shots", self.free_shots)
        if (self.precision is None) == (self.shots is None):
            raise ValueError("Give either precision or shots, but not both.")
        if self.precision is not None:
            object.__setattr__(self, "precision", positive("precision", self.precision))
        else:
            integer(1)("shots", self.shots)

    def standard_error(self, cost: float) -> float:
        """That of an operator whose sampling cost is Σ_b ‖y_b‖."""
        return self.precision or cost / math.sqrt(self.shots or 1)

    def is_dear(self, cost: float) -> bool:
        """Whether an operator of this sampling cost needs more than the `bounded` shots."""
        return self.precision is not None and self.bounded().standard_error(cost) > self.precision

    def bounded(self) -> Budget:
        """The shots for a value whose precision is out of reach: what the overhead 10 takes."""
        if self.precision is None:
            return self
        return Budget(shots=math.ceil(min(_BOUNDED_OVERHEAD / self.precision, 1e15) ** 2))
