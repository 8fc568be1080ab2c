"""How far a run has come: all that is needed to finish it, in this process or another."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..execution import Device
from ..measurement.samples import Samples
from ..measurement.setting import Setting
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..planning.copies import Refining
from ..planning.experiments import Schedule, Surrogates
from ..planning.limits import Usage
from ..planning.noise_source import NoiseSource
from ..planning.pubs import Pub
from ..planning.start import Start


class Share(NamedTuple):
    """Some twirls of one basis of one experiment."""

    experiment: int
    basis: int
    twirls: int


@dataclass(eq=False)
class Submission:
    """One job on the device: laid out, then submitted, then read."""

    shares: list[Share]
    shots_per_twirl: int
    job_id: str | None = None
    flips: list[np.ndarray] | None = None
    """Each share's flips while the job runs, unless it will report them itself."""
    samples: list[Samples] | None = None

    @property
    def shots(self) -> int:
        return self.shots_per_twirl * sum(share.twirls for share in self.shares)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The surrogates with which a run's samples are read."""

    surrogates: tuple[Surrogates, ...]
    settings: dict[int, Setting] = field(default_factory=dict)
    """By the experiment's index, where they have been refitted."""
    unrefined: dict[int, Setting] = field(default_factory=dict)
    """For refined experiments, those under the model as it was given."""
    model_stds: dict[int, np.ndarray] = field(default_factory=dict)
    """For each pub whose model is uncertain, those of its flattened values."""
    refined_model: LayeredNoiseModel | None = None


@dataclass(eq=False)
class Record:
    job_id: str
    backend_name: str
    options: SurrogateOptions
    seed: int
    pubs: list[Pub]
    noise_model: LayeredNoiseModel
    """The layers that are known so far."""
    learning: list[dict[str, Any]] = field(default_factory=list)
    """The learning that is under way, as `Learning.to_dict` gives it."""
    learning_ids: list[str] = field(default_factory=list)
    learning_usage: Usage = field(default_factory=Usage)
    schedule: Schedule | None = None
    rounds: list[list[Submission]] = field(default_factory=list)
    """At most two. The second is empty if the first was enough."""
    stopped_by: str | None = None
    """The name of the limit that left no room for a second round."""
    dry_run: bool = False
    fingerprint: str | None = None
    """A checksum of the circuits and of how they are run, once a tag has needed it."""
    refined_pubs: tuple[int, ...] = ()
    refining: Refining | None = None
    """Set with the schedule, if any pub is refined."""
    analysis: Analysis | None = None
    """Set once all samples are in, so that a saved job always gives the same values."""

    def start(self, device: Device, source: NoiseSource) -> Start:
        return Start(self.pubs, self.refined_pubs, self.options, device, source)

    @property
    def submissions(self) -> Iterable[Submission]:
        return [submission for round_ in self.rounds for submission in round_]

    @property
    def job_ids(self) -> list[str]:
        return self.learning_ids + [one.job_id for one in self.submissions if one.job_id]

    @property
    def is_complete(self) -> bool:
        return len(self.rounds) == 2 and all(one.samples is not None for one in self.submissions)

    def twirls_of(self, submissions: Iterable[Submission]) -> list[np.ndarray]:
        """For each experiment, the twirls that these jobs have of each basis."""
        experiments = self.schedule.experiments if self.schedule else ()
        twirls = [np.zeros(len(experiment.twirls)) for experiment in experiments]
        for share in (share for submission in submissions for share in submission.shares):
            twirls[share.experiment][share.basis] += share.twirls
        return twirls

    def samples(self) -> list[list[Samples | None]]:
        """For each experiment and basis, all that has been read so far."""
        experiments = self.schedule.experiments if self.schedule else ()
        parts: list[list[list[Samples]]] = [[[] for _ in one.twirls] for one in experiments]
        for submission in self.submissions:
            for share, samples in zip(submission.shares, submission.samples or (), strict=False):
                parts[share.experiment][share.basis].append(samples)
        return [[Samples.join(own) if own else None for own in bases] for bases in parts]
