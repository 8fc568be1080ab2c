"""The frozen description of a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from ..angles import AngleBelief
from ..noise import LayeredNoiseModel, NoiseLayer, Widths
from ..options import SurrogateOptions
from ..refinement.belief import Belief
from .facts import DeviceFacts
from .limits import Limits, Usage
from .models import missing_layers
from .pubs import Pub


@dataclass(frozen=True, eq=False)
class Experience:
    """What an Estimator's earlier runs have found."""

    runs: int = 0
    """How many have set out to refine the model. It keeps the shots of seeded runs apart."""
    belief: Belief | None = None
    twirl_spread: float | None = None
    """σ²_twirl / σ²_shot."""
    angles: AngleBelief = field(default_factory=AngleBelief)


@dataclass(frozen=True, eq=False)
class Problem:
    run_id: str
    backend_name: str
    options: SurrogateOptions
    seed: int
    pubs: tuple[Pub, ...]
    device: DeviceFacts
    model: LayeredNoiseModel
    """The layers that were given, learned before, or guessed. The run learns all others."""
    refined_pubs: tuple[int, ...] = ()
    """The pubs whose rates are refined by copies."""
    probed_pubs: tuple[int, ...] = ()
    """Those whose fractional gates have their errors of angle measured, and taken off."""
    experience: Experience = field(default_factory=Experience)
    started: datetime = field(default_factory=lambda: datetime.now(UTC))
    dry_run: bool = False
    fingerprint: str = ""
    """A checksum of the circuits and of how they are run, for the jobs' tags."""
    is_of_older_version: bool = False
    """Whether release 0.2 or an earlier one began the run."""
    copies_alone: int | None = None
    """The shots of a run that has nothing but copies."""

    # The rest serves only to plan, and is not saved.
    stand_ins: tuple[NoiseLayer, ...] = ()
    """Calibration data for the layers that are to be learned."""
    learning_usage: Usage = field(default_factory=Usage)
    """What learning them takes, unless another run is at it."""
    new_guesses: int = 0
    """How many layers of the pubs no model has and no copy has met."""
    guessed_from_model: bool = False

    @property
    def unlearned(self) -> Widths:
        return missing_layers(self.pubs, self.model)

    @property
    def limits(self) -> Limits:
        return Limits.of(self.options)

    def seed_of(self, *place: int) -> int:
        """A seed of its own for each place in the run."""
        return int(np.random.SeedSequence(self.seed, spawn_key=place).generate_state(1)[0])
