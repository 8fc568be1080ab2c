"""Rounds of learning and of shots, and the jobs that they are cut into.

`decide` makes a round, and `execute` fills in what the device answers. Nothing is ever taken out,
but for the id of a failed job that the user has asked to pay for again.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ..measurement.samples import Samples
from ..noise import LayeredNoiseModel
from ..problem.limits import Usage
from ..problem.problem import Problem
from ..surrogates import Surrogate
from .experiments import AngleProbe, Experiment


@dataclass(frozen=True, eq=False)
class SurrogateSummary:
    """What is reported of a pub's surrogates, in arrays over its flattened values."""

    methods: np.ndarray
    engines: np.ndarray
    overheads: np.ndarray
    bias_estimates: np.ndarray
    out_of_reach: np.ndarray

    @classmethod
    def of(cls, surrogates: Sequence[Surrogate]) -> SurrogateSummary:
        return cls(
            np.array([fit.method for fit in surrogates], str),
            np.array([fit.engine for fit in surrogates], str),
            np.array([fit.overhead for fit in surrogates], float),
            np.array([fit.bias_estimate for fit in surrogates], float),
            np.array([fit.out_of_reach for fit in surrogates], bool),
        )


class Share(NamedTuple):
    """Some twirls of one variant of one of the round's experiments."""

    experiment: int
    variant: int
    twirls: int


@dataclass(eq=False)
class Submission:
    """One job on the device: laid out, then sent, then read."""

    shares: list[Share]
    shots_per_twirl: int
    job_id: str | None = None
    flips: list[np.ndarray] | None = None
    """Each share's flips while the job runs, unless it will report them itself."""
    samples: list[Samples] | None = None
    released_tag: str | None = None
    """Its tag, if release 0.2 may have sent it. Such a job does not mix its circuits in time."""

    @property
    def shots(self) -> int:
        return self.shots_per_twirl * sum(share.twirls for share in self.shares)


@dataclass(eq=False)
class ShotRound:
    experiments: tuple[Experiment, ...]
    surrogates: tuple[SurrogateSummary, ...]
    """Those of each pub that the round was planned for."""
    limited_by: str | None = None
    """The name of the limit that made it smaller than the precision asks for."""
    headroom: float = 1.0
    """How many times its shots the whole run may come to."""
    forecast: ShotRound | None = None
    """For a round of probes alone, the same with the shots that will follow. It is not saved."""
    submissions: list[Submission] = field(default_factory=list)
    date: datetime | None = None
    """When it was sent, and then when it was read, if it was waited for."""

    @property
    def is_read(self) -> bool:
        return all(submission.samples is not None for submission in self.submissions)

    @property
    def is_probing(self) -> bool:
        """Whether it has probes of angles, and nothing else."""
        return {type(experiment) for experiment in self.experiments} == {AngleProbe}

    @property
    def job_ids(self) -> list[str]:
        return [submission.job_id for submission in self.submissions if submission.job_id]


@dataclass(eq=False)
class LearningRound:
    """The learning of all layers that the problem's model lacks."""

    forecast: ShotRound | None = None
    """The round that calibration data suggests will follow. It is not saved."""
    usage: Usage = field(default_factory=Usage)
    under_way: list[dict[str, Any]] = field(default_factory=list)
    """As `Learning.to_dict` gives it."""
    job_ids: list[str] = field(default_factory=list)
    learned: LayeredNoiseModel = field(default_factory=lambda: LayeredNoiseModel(()))
    is_read: bool = False


Round = LearningRound | ShotRound
History = Sequence[Round]


def shot_rounds(history: History) -> list[ShotRound]:
    return [round_ for round_ in history if isinstance(round_, ShotRound)]


def measuring_rounds(history: History) -> list[ShotRound]:
    return [round_ for round_ in shot_rounds(history) if not round_.is_probing]


def learning_usage(history: History) -> Usage:
    return sum((round_.usage for round_ in history if isinstance(round_, LearningRound)), Usage())


def total_usage(problem: Problem, history: History) -> Usage:
    rounds = (round_usage(problem, round_.experiments) for round_ in shot_rounds(history))
    return sum(rounds, learning_usage(history))


def shot_usage(problem: Problem, experiments: Iterable[Experiment]) -> Usage:
    """Without the loading of jobs."""
    usage, timing = Usage(), problem.device.timing
    for experiment in experiments:
        seconds = experiment.shots * timing.shot_seconds(experiment.circuit(problem.pubs).layers)
        usage += Usage(experiment.shots, seconds, int(experiment.twirls.sum()))
    return usage


def round_usage(problem: Problem, experiments: Sequence[Experiment]) -> Usage:
    """With the loading of jobs. Each size of twirl needs jobs of its own."""
    usage, timing = Usage(), problem.device.timing
    for size in dict.fromkeys(experiment.shots_per_twirl for experiment in experiments):
        part = shot_usage(problem, (e for e in experiments if e.shots_per_twirl == size))
        jobs = max(math.ceil(timing.load(part.shots, part.seconds)), 1) if part.shots else 0
        usage += part + Usage(seconds=timing.loading(part.circuits, jobs))
    return usage
