"""The gates and the noise that can influence some measured qubits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..noise import NoiseLayer
from ..noise.layer import Term
from .errors import PreparationError
from .experiment import Rotations, Skeleton, Unitary


class Noise:
    """A layer's noise, where only some qubits matter."""

    def __init__(self, layer: NoiseLayer, qubits: frozenset[int]):
        self.layer, self.qubits = layer, qubits
        self.terms = [term for term in _terms(layer) if not qubits.isdisjoint(term[1])]
        """The whole generators that reach those qubits, and have a rate."""
        self.is_negative = any(rate < 0 for _, _, rate in self.terms)


class Stage(NamedTuple):
    """A layer's gates inside the cone, with the noise before them or after them."""

    before: Noise | None
    gates: list[Unitary]
    after: Noise | None


class Cone:
    """The part of a skeleton that gives the measured qubits exactly the state that all of it would.

    Going back in time, a qubit joins when a gate couples it to the cone. Until then it is only
    traced out, and a generator that reaches it acts as its part on the cone does.
    """

    def __init__(self, skeleton: Skeleton, measured: Sequence[int], preparation: PreparationError):
        reached = frozenset(measured)
        last_slot = dict.fromkeys(measured, len(skeleton.gates))
        self.stages: list[Stage] = []
        for slot in reversed(range(len(skeleton.gates))):
            layer = skeleton.noise[slot]
            after = _noise(layer, reached) if layer and layer.site == "after" else None
            gates = [gate for gate in skeleton.gates[slot] if not reached.isdisjoint(gate.qubits)]
            if joined := {qubit for gate in gates for qubit in gate.qubits} - reached:
                last_slot.update(dict.fromkeys(joined, slot))
                reached |= joined
            before = _noise(layer, reached) if layer and layer.site == "before" else None
            self.stages.append(Stage(before, gates, after))
        self.stages.reverse()
        self.qubits = sorted(reached)
        self.flips = preparation(self.qubits)
        """The probability that a qubit starts in |1⟩, for those where it is not zero."""
        self._last_slot = np.full(self.qubits[-1] + 2, -1)
        self._last_slot[list(last_slot)] = list(last_slot.values())

        noises = [noise for stage in self.stages for noise in (stage.before, stage.after) if noise]
        self.num_gates = sum(len(stage.gates) for stage in self.stages)
        self.num_generators = len(self.flips) + sum(len(noise.terms) for noise in noises)
        self.num_channels = len(self.flips) + sum(
            min(len(noise.terms), len(noise.qubits)) for noise in noises
        )
        """About how many channels on one or two qubits the generators make."""
        self.is_negative = any(noise.is_negative for noise in noises) or any(
            chance < 0 for chance in self.flips.values()
        )

    def inside(self, rotations: Rotations) -> Rotations:
        """Those of a body's single-qubit gates that lie in the cone."""
        chosen = rotations.slots <= self._last_slot.take(rotations.qubits, mode="clip")
        return rotations if chosen.all() else rotations.where(chosen)


light_cone = lru_cache(maxsize=32)(Cone)
_noise = lru_cache(maxsize=256)(Noise)


@lru_cache(maxsize=128)
def _terms(layer: NoiseLayer) -> list[Term]:
    return [term for term in layer.terms_on({qubit: qubit for qubit in layer.qubits}) if term[2]]
