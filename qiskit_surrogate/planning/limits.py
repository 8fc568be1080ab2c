"""What shots cost in QPU time, and the user's limits on both."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..execution import Timing
from ..options import SurrogateOptions
from .experiments import Experiment
from .pubs import Pub


@dataclass(frozen=True)
class Usage:
    """Shots, and their estimated QPU time."""

    shots: int = 0
    seconds: float = 0.0

    def __add__(self, other: Usage) -> Usage:
        return Usage(self.shots + other.shots, self.seconds + other.seconds)


def usage_of(
    pubs: Sequence[Pub],
    experiments: Sequence[Experiment],
    timing: Timing,
    twirls: Iterable[np.ndarray] | None = None,
) -> Usage:
    """One round, with the loading of its jobs. `twirls` are by default the experiments' own."""
    total = Usage()
    loads: dict[int, float] = defaultdict(float)  # Each size of twirl needs jobs of its own.
    twirls = (one.twirls for one in experiments) if twirls is None else twirls
    for experiment, counts in zip(experiments, twirls, strict=True):
        shots = experiment.shots_per_twirl * int(counts.sum())
        seconds = shots * timing.shot_seconds(experiment.circuit(pubs).layers)
        total += Usage(shots, seconds)
        if shots:
            loads[experiment.shots_per_twirl] += timing.load(shots, seconds)
    jobs = sum(max(math.ceil(load), 1) for load in loads.values())
    return total + Usage(0, jobs * timing.loading_seconds)


@dataclass(frozen=True)
class Limits:
    """The most that one run may take."""

    max_shots: int
    max_seconds: float | None = None

    @classmethod
    def of(cls, options: SurrogateOptions) -> Limits:
        return cls(options.max_shots, options.max_seconds)

    def passed_by(self, usage: Usage) -> str | None:
        """The name of a limit that `usage` passes, or None."""
        if usage.shots > self.max_shots:
            return "max_shots"
        if self.max_seconds is not None and usage.seconds > self.max_seconds * (1 + 1e-12):
            return "max_seconds"
        return None

    def describe(self, name: str) -> str:
        """One limit with its value, as in `max_shots=1,000`."""
        if name == "max_seconds" and self.max_seconds is not None:
            return f"max_seconds={self.max_seconds:g}"
        return f"max_shots={self.max_shots:,}"
