"""The experiment of arXiv:2602.05916 at a chosen size, and a cache for what is computed on it."""

from __future__ import annotations

import pickle
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, wraps
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.binding.template import CircuitTemplate
from qiskit_surrogate.binding.transfer import TransferCircuit
from qiskit_surrogate.engines.exact import DenseOperator
from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.paulis import PauliSum


@dataclass(frozen=True)
class Problem:
    """The defaults are the paper's settings, but for `bonds`."""

    cache: Path
    num_qubits: int = 10
    steps: int = 20
    shots: int = 3_000_000
    circuits: int = 300
    histogram_step: int = 18
    bond: int = 200
    """The bond dimension for TEM and the DCA."""
    bonds: tuple[int, ...] = (50, 100, 200, 300)
    """Those at which DCA and APC are compared. The paper's are 200, 300 and 400."""

    @property
    def heavy(self) -> dict[str, PauliSum]:
        """The paper's five strings, cut to the width of the chain."""
        labels = {f"{letter}^{self.num_qubits}": letter * 10 for letter in "ZXY"}
        labels |= {"R1": "ZZIZXYIZZY", "R2": "XIXXIXIZII"}
        return {name: PauliSum.coerce(label[-self.num_qubits :]) for name, label in labels.items()}

    @property
    def local(self) -> dict[str, PauliSum]:
        """Three observables in the middle of the chain."""
        q = self.num_qubits // 2 - 1
        terms = {
            f"Z{q} Z{q + 1}": ("ZZ", [q, q + 1], 1),
            f"X{q}": ("X", [q], 1),
            f"Z{q}": ("Z", [q], 1),
        }
        return {
            name: PauliSum.coerce(SparsePauliOp.from_sparse_list([term], self.num_qubits))
            for name, term in terms.items()
        }

    @property
    def strings(self) -> dict[str, PauliSum]:
        return self.heavy | self.local

    @property
    def target(self) -> str:
        """The name of the paper's main observable."""
        return f"Z^{self.num_qubits}"

    @property
    def depths(self) -> range:
        return range(1, self.steps + 1)

    @cached_property
    def noise(self) -> LayeredNoiseModel:
        return ising_noise(self.num_qubits)

    @property
    def pec_overheads(self) -> np.ndarray:
        """γ_PEC = exp(2 Σ rates) after each step, which runs each layer twice."""
        step = np.prod([layer.noise.inverse().gamma() ** 2 for layer in self.noise.layers])
        return step ** np.array(self.depths)

    def circuit(self, steps: int) -> QuantumCircuit:
        return ising_circuit(steps, num_qubits=self.num_qubits)

    def transfer(self, steps: int) -> TransferCircuit:
        return CircuitTemplate(self.noise.cut(self.circuit(steps)), self.noise).bind()

    def states(self, noise_scale: float = 1.0) -> Iterator[DenseOperator]:
        """The exact state after each step."""
        state, step = DenseOperator.zero_state(self.num_qubits), self.transfer(1)
        for _ in range(self.steps):
            state = state.forward(step, noise_scale)
            yield state


def cached(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function's results in the problem's cache folder, by its name and other arguments."""

    @wraps(compute)
    def load_or_compute(problem: Problem, *arguments: Any) -> Any:
        path = problem.cache / ("-".join(map(str, [compute.__name__, *arguments])) + ".pickle")
        if not path.exists():
            start = time.process_time()
            result = compute(problem, *arguments)
            problem.cache.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_bytes(pickle.dumps(result))
            path.with_suffix(".part").replace(path)
            print(f"{path.stem}: {time.process_time() - start:.1f} s", file=sys.stderr, flush=True)
        return pickle.loads(path.read_bytes())

    return load_or_compute
