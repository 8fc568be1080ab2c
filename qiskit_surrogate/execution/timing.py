"""Estimates of QPU time, from the figures that a backend reports.

    seconds = 2 per job + shots × (rep_delay + reset + layers + measurement)

Each instruction counts with its longest duration on the device.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from qiskit.providers import BackendV2

from ..layers import Layer

_USUAL_REP_DELAY = 250e-6
_LOADING_SECONDS = 2.0
_MARGIN = 2  # A job is filled to half its time limit, since it is lost if the estimate falls short.


@dataclass(frozen=True)
class Timing:
    """How long shots take, and how many one job may hold. By default they are free."""

    rep_delay: float = 0.0
    durations: dict[str, float] = field(default_factory=dict)
    loading_seconds: float = 0.0
    """What each job takes besides its shots."""
    max_job_shots: float = math.inf
    max_job_seconds: float = math.inf

    @classmethod
    def of(
        cls,
        backend: BackendV2,
        rep_delay: float | None = None,
        max_job_shots: float = math.inf,
        max_job_seconds: float = math.inf,
    ) -> Timing:
        durations = {
            name: max((getattr(one, "duration", None) or 0.0 for one in places.values()), default=0)
            for name, places in backend.target.items()
        }
        if rep_delay is None:
            rep_delay = configured(backend, "default_rep_delay")
        rep_delay = _USUAL_REP_DELAY if rep_delay is None else rep_delay
        return cls(rep_delay, durations, _LOADING_SECONDS, max_job_shots, max_job_seconds)

    def shot_seconds(self, layers: Iterable[Layer]) -> float:
        """One shot of a circuit with these layers, and a rotation before and after each."""
        if not self.durations:
            return self.rep_delay
        of = self.durations.get
        rotation = 2 * of("sx", 0.0)
        gates = sum(
            count * (rotation + max(of(gate.name, 0.0) for gate in layer))
            for layer, count in Counter(layers).items()
        )
        return self.rep_delay + of("reset", 0.0) + gates + rotation + of("measure", 0.0)

    def load(self, shots: float, seconds: float) -> float:
        """The share of one job that these shots take up, if they last so long."""
        return max(shots / self.max_job_shots, _MARGIN * seconds / self.max_job_seconds)


def configured(backend: BackendV2, name: str) -> Any:
    """An entry of the backend's configuration, or None."""
    configuration = getattr(backend, "configuration", None)
    return getattr(configuration(), name, None) if callable(configuration) else None
