"""Dividing a learning experiment into jobs that IBM's service takes."""

from __future__ import annotations

import math
from statistics import fmean
from typing import NamedTuple

from ..execution import Timing, validation
from ..layers import Layer
from ..noise import Widths
from .local import BASES
from .options import LearningOptions

_LEAST_TWIRLS = 4  # Each job fits its own rates, and fewer twirls leave coherent errors in them.


class Split(NamedTuple):
    """Several layers share a job, or one layer's twirls are shared out among several."""

    layers_per_job: int = 1
    jobs_per_layer: int = 1

    def jobs(self, widths: Widths, options: LearningOptions) -> list[tuple[Widths, int]]:
        """The layers of each job, and its twirls of each basis and depth."""
        items, (size, parts) = list(widths.items()), self
        return [
            (dict(items[start : start + size]), (options.num_randomizations + part) // parts)
            for start in range(0, len(items), size)
            for part in range(parts)
        ]


def circuits_of_a_layer(options: LearningOptions) -> int:
    return BASES * len(options.layer_pair_depths) * options.num_randomizations


def mean_shot_seconds(layer: Layer, options: LearningOptions, timing: Timing) -> float:
    return fmean(timing.shot_seconds([layer] * 2 * depth) for depth in options.layer_pair_depths)


def split(widths: Widths, options: LearningOptions, timing: Timing) -> Split:
    """The fewest jobs that keep to the limits on their shots, time and instructions."""
    shots = circuits_of_a_layer(options) * options.shots_per_randomization
    if shots > timing.max_job_shots:
        raise ValueError(
            f"Learning one layer would pass the {timing.max_job_shots:,} shots that a job may "
            "hold. Lower num_randomizations or shots_per_randomization."
        )
    seconds = shots * max((mean_shot_seconds(one, options, timing) for one in widths), default=0)
    each = fmean(validation.instructions_of_layers(2 * one) for one in options.layer_pair_depths)
    memory = circuits_of_a_layer(options) * each / validation.MAX_INSTRUCTIONS
    if (load := max(timing.load(shots, seconds), memory)) <= 1:
        return Split(max(int(min(1 / load, len(widths))), 1))
    twirls = int(options.num_randomizations / load)
    if twirls < _LEAST_TWIRLS and load == memory:
        raise ValueError(
            f"Learning would pass the {validation.MAX_INSTRUCTIONS:,} control-system instructions "
            "that a job may hold for one qubit. Lower the learning option layer_pair_depths."
        )
    if twirls < _LEAST_TWIRLS:
        raise ValueError(
            f"Learning one layer takes about {seconds:.3g} seconds, and cannot be split into jobs "
            f"that keep well within {timing.max_job_seconds:g}. Raise max_execution_time, or lower "
            "the learning option shots_per_randomization."
        )
    return Split(1, math.ceil(options.num_randomizations / twirls))
