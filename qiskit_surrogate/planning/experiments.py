"""The circuits, bases and shots of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..execution import Runnable
from ..layers import LayeredCircuit
from ..measurement.setting import Setting
from ..noise import LayeredNoiseModel
from ..refinement.copies import Copies
from ..surrogates import Slopes, Surrogate
from .pubs import Pub


@dataclass(frozen=True, eq=False)
class Experiment:
    """One bound circuit with its bases, or copies of a circuit.

    With `pub = -1` the circuit is the empty one, which calibrates readout. The copies have a
    calibration of their own, a copy of the empty circuit, so that the two errors are independent.
    """

    measured: tuple[int, ...]
    shots_per_twirl: int
    twirls: np.ndarray
    """The twirls of the first round in each basis, or of each copy."""
    setting: Setting | None = None
    """None for copies, and for a calibration, which has one basis."""
    pub: int = -1
    row: int = 0
    """The row of the pub's parameter values. The setting has the pub's values on that row."""
    copies: Copies | None = None

    @property
    def shots(self) -> int:
        return self.shots_per_twirl * int(self.twirls.sum())

    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit:
        return _empty_circuit(max(self.measured) + 1) if self.pub < 0 else pubs[self.pub].circuit

    def runnable(self, pubs: Sequence[Pub], model: LayeredNoiseModel) -> Runnable:
        return Runnable(self.circuit(pubs), model, self.measured, self.copies is not None)

    def values(self, pubs: Sequence[Pub], copy: int = 0) -> np.ndarray:
        """The values of the circuit's parameters, or the Cliffords of one copy."""
        if self.copies is not None:
            return self.copies.turns[copy]
        return np.zeros(0) if self.pub < 0 else pubs[self.pub].values[self.row]


@cache
def _empty_circuit(num_qubits: int) -> LayeredCircuit:
    return LayeredCircuit(num_qubits, ((),), (), (), (), ())


@dataclass(frozen=True, eq=False)
class Surrogates:
    """What is reported of a pub's surrogates, in arrays of its shape."""

    methods: np.ndarray
    engines: np.ndarray
    overheads: np.ndarray
    bias_estimates: np.ndarray
    out_of_reach: np.ndarray

    @classmethod
    def of(cls, found: Sequence[Surrogate], shape: tuple[int, ...]) -> Surrogates:
        return cls(
            np.array([one.method for one in found], str).reshape(shape),
            np.array([one.engine for one in found], str).reshape(shape),
            np.array([one.overhead for one in found], float).reshape(shape),
            np.array([one.bias_estimate for one in found], float).reshape(shape),
            np.array([one.out_of_reach for one in found], bool).reshape(shape),
        )


class Built(NamedTuple):
    """A pub's surrogates themselves, one for each of its flattened values."""

    surrogates: list[Surrogate]
    slopes: Slopes | None
    """By the rates of the prior, if the pub is refined."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """The experiments of a run. Pubs that read the same qubits share one calibration."""

    experiments: tuple[Experiment, ...]
    surrogates: tuple[Surrogates, ...]
    built: tuple[Built, ...] | None = None
    """A job file does not hold these. They are built again where they are needed."""

    @property
    def shots(self) -> int:
        return sum(experiment.shots for experiment in self.experiments)

    def calibrations(self, of_copies: bool = False) -> dict[tuple[int, ...], int]:
        """The index of the calibration of each set of measured qubits."""
        return {
            one.measured: index
            for index, one in enumerate(self.experiments)
            if one.pub < 0 and (one.copies is not None) == of_copies
        }

    def by_pub(self) -> list[list[int]]:
        """The indices of each pub's experiments, without the copies."""
        found: list[list[int]] = [[] for _ in self.surrogates]
        for index, experiment in enumerate(self.experiments):
            if experiment.setting is not None:
                found[experiment.pub].append(index)
        return found
