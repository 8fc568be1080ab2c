"""Where the baselines get their shots."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from qiskit.circuit import ClassicalRegister

from ..binding.template import CircuitTemplate
from ..checked import one_of
from ..engines.exact import noisy_state
from ..layers import LayeredCircuit
from ..noise import LayeredNoiseModel
from ..simulator import LayeredNoiseBackend

_HADAMARD = np.array([[1, 1], [1, -1]]) / 2


class Outcomes(NamedTuple):
    """The distinct outcomes of a measurement, and how often each came."""

    signs: np.ndarray  # (outcomes, qubits): the eigenvalue ±1, and 1 on a qubit not measured
    counts: np.ndarray


class Simulator(Protocol):
    def measure(self, circuit: LayeredCircuit, basis: np.ndarray, shots: int) -> Outcomes:
        """Measure each qubit in the Pauli whose code `basis` gives, unless that is I."""


class AerShots:
    """Shots of `LayeredNoiseBackend`."""

    def __init__(self, model: LayeredNoiseModel, rng: np.random.Generator):
        self._backend = LayeredNoiseBackend(model, seed=int(rng.integers(2**31)))

    def measure(self, circuit: LayeredCircuit, basis: np.ndarray, shots: int) -> Outcomes:
        qubits = np.flatnonzero(basis).tolist()
        measured = circuit.to_circuit()
        for qubit in qubits:
            if basis[qubit] == 2:
                measured.sdg(qubit)
            if basis[qubit] != 3:
                measured.h(qubit)
        measured.add_register(ClassicalRegister(len(qubits)))
        measured.measure(qubits, measured.clbits)
        counts = self._backend.run(measured, shots=shots).result().get_counts()
        signs = np.ones((len(counts), len(basis)), np.int8)
        signs[:, qubits] = [[1 - 2 * int(bit) for bit in reversed(key)] for key in counts]
        return Outcomes(signs, np.array(list(counts.values())))


class ExactShots:
    """Shots drawn from the exact distribution of the noisy state."""

    def __init__(self, model: LayeredNoiseModel, rng: np.random.Generator):
        self._rng = rng
        self._transfer = lru_cache(1)(lambda circuit: CircuitTemplate(circuit, model).bind())
        self._state = lru_cache(1)(
            lambda circuit, cone: noisy_state(self._transfer(circuit).restrict(np.array(cone)))
        )

    def measure(self, circuit: LayeredCircuit, basis: np.ndarray, shots: int) -> Outcomes:
        qubits = np.flatnonzero(basis)
        cone = self._transfer(circuit).backward_cone(qubits)
        # The chances of the outcomes are the Hadamard transform of the values of the parities.
        parities = np.ix_(*([0, code] if code else [0] for code in basis[cone]))
        chances = self._state(circuit, tuple(cone)).coeffs[parities]
        for _ in qubits:
            chances = chances.reshape(2, -1).T @ _HADAMARD
        chances = chances.ravel().clip(min=0)
        counts = self._rng.multinomial(shots, chances / chances.sum())
        seen = np.flatnonzero(counts)
        signs = np.ones((len(seen), len(basis)), np.int8)
        signs[:, qubits] = 1 - 2 * (seen[:, None] >> np.arange(len(qubits))[::-1] & 1)
        return Outcomes(signs, counts[seen])


def open_simulator(name: str, model: LayeredNoiseModel, rng: np.random.Generator) -> Simulator:
    one_of("aer", "exact")("simulator", name)
    return AerShots(model, rng) if name == "aer" else ExactShots(model, rng)
