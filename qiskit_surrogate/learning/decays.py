"""Telling when a layer was too noisy for its decays to be measured."""

from __future__ import annotations

import math
from collections import defaultdict

from ..layers import describe_layer
from ..messages import brief, warn
from ..noise import LayeredNoiseModel
from .options import LearningOptions


def warn_of_lost_decays(model: LayeredNoiseModel, options: LearningOptions) -> None:
    """Warn where f^(2 depth) < 3 / √shots already at the second depth, for a one-qubit Pauli.

    The fit then has one point above the shot noise, and any large rate explains it equally well.
    """
    shots = options.num_randomizations * options.shots_per_randomization
    floor, repeats = min(3 / math.sqrt(shots), 0.5), 2 * options.layer_pair_depths[1]
    for layer in model.layers:
        exponents: dict[tuple[int, str], float] = defaultdict(float)
        for letters, qubits, rate in layer.noise.to_sparse_list():
            for letter, qubit in zip(letters, qubits, strict=True):
                for other in "XYZ".replace(letter, ""):
                    exponents[qubit, other] += 2 * rate
        lost = {
            q for (q, _), exponent in exponents.items() if repeats * exponent > -math.log(floor)
        }
        if lost:
            warn(
                f"In the layer ({describe_layer(layer.gates)}), the signal on the qubits "
                f"{brief(sorted(lost))} is lost in shot noise after {repeats} repetitions, so "
                "their learned rates may be far off. Avoid those qubits, or learn again with "
                "smaller layer_pair_depths or more shots."
            )
