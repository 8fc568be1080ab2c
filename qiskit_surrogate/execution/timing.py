"""Estimates of QPU time, from the figures that a backend reports.

    seconds = 2 per sub-job + shots × (rep_delay + reset + layers + measurement + checks)

Each instruction counts with its longest duration on the device.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from qiskit.providers import BackendV2

from ..layers import Gate, Layer, seconds_of

MAX_SECONDS = 3 * 3600  # Of one job on IBM's service.
_USUAL_REP_DELAY = 250e-6
_LOADING_SECONDS = 2.0
_SUB_JOB_CIRCUITS = 300  # IBM's service loads a job in parts of about so many circuits.
USUAL_CIRCUIT_COST = _LOADING_SECONDS / _SUB_JOB_CIRCUITS / _USUAL_REP_DELAY
_MARGIN = 2  # A job is filled to half its time limit, since it is lost if the estimate falls short.


@dataclass(frozen=True)
class Timing:
    """How long shots take, and how many one job may hold. By default they are free."""

    rep_delay: float = 0.0
    durations: dict[str, float] = field(default_factory=dict)
    loading_seconds: float = 0.0
    """What each sub-job takes besides its shots."""
    max_job_shots: float = math.inf
    max_job_seconds: float = math.inf
    is_known: bool = True
    """False for hardware that does not say how long a shot takes. Times are then too short."""
    dt: float | None = None
    check_seconds: float = 0.0
    """What the leakage checks add to a shot."""

    @classmethod
    def of(
        cls,
        backend: BackendV2,
        rep_delay: float | None = None,
        max_job_shots: float = math.inf,
        max_job_seconds: float = math.inf,
    ) -> Timing:
        """The timing on IBM's service."""
        if rep_delay is None:
            rep_delay = configured(backend, "default_rep_delay")
        rep_delay = _USUAL_REP_DELAY if rep_delay is None else rep_delay
        limits = max_job_shots, max_job_seconds
        return cls(rep_delay, _durations(backend), _LOADING_SECONDS, *limits, dt=backend.target.dt)

    @classmethod
    def reported(cls, backend: BackendV2, rep_delay: float | None = None) -> Timing:
        """The timing of another provider's hardware, with nothing assumed that it does not say."""
        option = getattr(backend.options, "rep_delay", None)
        delays = rep_delay, option, configured(backend, "default_rep_delay")
        rep_delay, durations = next((d for d in delays if d is not None), None), _durations(backend)
        is_known = rep_delay is not None and any(durations.values())
        return cls(rep_delay or 0.0, durations, is_known=is_known, dt=backend.target.dt)

    def loading(self, circuits: int, jobs: int) -> float:
        """The seconds in which these circuits are loaded, if the jobs hold equal parts of them."""
        sub_jobs = jobs and jobs * max(math.ceil(circuits / jobs / _SUB_JOB_CIRCUITS), 1)
        return sub_jobs * self.loading_seconds

    @property
    def circuit_cost(self) -> float:
        """How many shots take as long as one circuit takes to load."""
        if not (self.loading_seconds and (seconds := self.shot_seconds(()))):
            return USUAL_CIRCUIT_COST
        return self.loading_seconds / _SUB_JOB_CIRCUITS / seconds

    def shot_seconds(self, layers: Iterable[Layer]) -> float:
        """One shot of a circuit with these layers, and a rotation before and after each."""
        if not self.durations:
            return self.rep_delay
        of = self.durations.get
        rotation = 2 * of("sx", 0.0)
        gates = sum(
            count * (rotation + max(map(self._seconds, layer), default=0.0))
            for layer, count in Counter(layers).items()
        )
        ends = of("reset", 0.0) + rotation + of("measure", 0.0) + self.check_seconds
        return self.rep_delay + gates + ends

    def _seconds(self, gate: Gate) -> float:
        return seconds_of(gate, self.dt) or self.durations.get(gate.kind, 0.0)

    def load(self, shots: float, seconds: float) -> float:
        """The share of one job that these shots take up, if they last so long."""
        return max(shots / self.max_job_shots, _MARGIN * seconds / self.max_job_seconds)


def _durations(backend: BackendV2) -> dict[str, float]:
    return {
        name: max((getattr(one, "duration", None) or 0.0 for one in places.values()), default=0)
        for name, places in backend.target.items()
    }


def configured(backend: BackendV2, name: str) -> Any:
    """An entry of the backend's configuration, or None."""
    configuration = getattr(backend, "configuration", None)
    return getattr(configuration(), name, None) if callable(configuration) else None
