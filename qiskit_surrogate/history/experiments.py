"""The kinds of circuit that a round of shots can hold."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..angles import Probe
from ..layers import LayeredCircuit
from ..measurement.setting import Setting
from ..problem.pubs import Pub
from ..refinement.copies import Copies
from ..refinement.source import Source


@dataclass(frozen=True, eq=False)
class Experiment(ABC):
    """One circuit in several variants, which are its bases or its copies."""

    measured: tuple[int, ...]
    """The qubit that is read into each bit."""
    shots_per_twirl: int
    twirls: np.ndarray
    """Those of each variant."""

    plays_cliffords = False
    """Whether `variant` gives a Clifford for each slot, in place of the circuit's own gates."""

    @property
    def shots(self) -> int:
        return self.shots_per_twirl * int(self.twirls.sum())

    @abstractmethod
    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit: ...

    @abstractmethod
    def variant(self, pubs: Sequence[Pub], number: int) -> tuple[np.ndarray, np.ndarray]:
        """Its parameter values or Cliffords, and its basis."""

    def _z_basis(self) -> np.ndarray:
        return np.zeros(len(self.measured), np.uint8)


@dataclass(frozen=True, eq=False)
class Measurement(Experiment):
    """A user's circuit at one set of parameter values.

    Its bases begin with those of all earlier rounds, so a basis keeps its number through the run.
    """

    pub: int
    row: int
    setting: Setting

    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit:
        return pubs[self.pub].circuit

    def variant(self, pubs: Sequence[Pub], number: int) -> tuple[np.ndarray, np.ndarray]:
        return pubs[self.pub].values[self.row], self.setting.bases[number]


@dataclass(frozen=True, eq=False)
class CopySet(Experiment):
    """Clifford copies of a pub's circuit."""

    pub: int
    copies: Copies
    first_layer: int = 0
    """Where they begin, if they play only a stretch of the circuit."""

    plays_cliffords = True

    def source(self, pubs: Sequence[Pub]) -> Source:
        return pubs[self.pub].source.stretch(self.first_layer, self.copies.turns.shape[1] - 1)

    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit:
        return self.source(pubs).copied

    def variant(self, pubs: Sequence[Pub], number: int) -> tuple[np.ndarray, np.ndarray]:
        return self.copies.turns[number], self._z_basis()


@dataclass(frozen=True, eq=False)
class ReadoutCalibration(Experiment):
    """The empty circuit. It serves all circuits and copies that read the same qubits."""

    is_for_copies_alone: bool

    plays_cliffords = True  # So its readout is twirled, whatever the options say of the circuits'.

    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit:
        return _empty_circuit(max(self.measured) + 1)

    def variant(self, pubs: Sequence[Pub], number: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, max(self.measured) + 1), np.uint8), self._z_basis()


@dataclass(frozen=True, eq=False)
class AngleProbe(Experiment):
    """A train of one layer, which measures the errors of angle of its fractional gates."""

    probe: Probe

    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit:
        return self.probe.circuit

    def variant(self, pubs: Sequence[Pub], number: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(0), self.probe.bases[number]


def serves_refinement(experiment: Experiment) -> bool:
    """Whether it is there to find the device's errors, and not the pubs' values."""
    if isinstance(experiment, ReadoutCalibration):
        return experiment.is_for_copies_alone
    return not isinstance(experiment, Measurement)


@cache
def _empty_circuit(num_qubits: int) -> LayeredCircuit:
    return LayeredCircuit(num_qubits, ((),), (), (), (), ())
