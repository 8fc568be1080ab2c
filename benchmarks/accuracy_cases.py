"""Circuits with exactly known noisy values, and the error of each method on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, random_unitary

from qiskit_surrogate import LayeredNoiseModel, surrogate_observable
from qiskit_surrogate.binding.template import CircuitTemplate
from qiskit_surrogate.engines.exact import DenseOperator, noisy_state
from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.measurement.setting import Setting
from qiskit_surrogate.paulis import PauliSum

SHOTS = 3_000_000
ZNE_FACTORS = np.array([1, 1.5, 2])
LOCAL = [
    ("Z", [1]),
    ("Z", [4]),
    ("X", [4]),
    ("Y", [6]),
    ("ZZ", [4, 5]),
    ("ZZ", [7, 8]),
    ("XX", [2, 3]),
]
METHODS: dict[str, dict[str, Any]] = {
    "DCA": {"method": "dca"},
    "APC, 128 terms": {"method": "apc", "max_terms": 128},
    "fit, 1 term": {"method": "fit", "max_terms": 1},
    "default": {},
}


class Outcome(NamedTuple):
    bias: float
    std: float
    bias_estimate: float = np.nan

    @property
    def error(self) -> float:
        return float(np.hypot(self.bias, self.std))


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    circuit: QuantumCircuit
    model: LayeredNoiseModel

    @cached_property
    def observables(self) -> list[PauliSum]:
        """The local observables, wrapped around if the chain is short, then Z on all qubits."""
        width = self.circuit.num_qubits
        terms = [(letters, [qubit % width for qubit in qubits]) for letters, qubits in LOCAL]
        return [
            PauliSum.coerce(SparsePauliOp.from_sparse_list([(*term, 1)], width))
            for term in [*terms, ("Z" * width, range(width))]
        ]

    def state(self, noise_scale: float = 1.0) -> DenseOperator:
        template = CircuitTemplate(self.model.cut(self.circuit), self.model)
        return noisy_state(template.bind(), noise_scale)

    @cached_property
    def ideal(self) -> list[float]:
        return list(map(self.state(0).expectation, self.observables))

    @cached_property
    def surrogates(self) -> dict[str, list[Any]]:
        return {}

    def outcomes(self, method: str, device: DenseOperator) -> list[Outcome]:
        """For each observable, what a method gives if the device is left in this state."""
        if method == "ZNE":
            states = [device, *map(self.state, ZNE_FACTORS[1:])]
            values = [[state.expectation(one) for state in states] for one in self.observables]
            return [
                extrapolate(np.array(row), ideal)
                for row, ideal in zip(values, self.ideal, strict=True)
            ]
        if method == "unmitigated":
            measured = [(one, np.nan) for one in self.observables]
        else:
            if method not in self.surrogates:
                self.surrogates[method] = [
                    surrogate_observable(
                        self.circuit, one, self.model, shots=SHOTS, **METHODS[method]
                    )
                    for one in self.observables
                ]
            measured = [(found.terms, found.bias_estimate) for found in self.surrogates[method]]
        return [
            Outcome(device.expectation(terms) - ideal, shot_noise(terms, device), estimate)
            for (terms, estimate), ideal in zip(measured, self.ideal, strict=True)
        ]

    def transpiled(self, gate: str) -> Case:
        """The circuit in rz, sx and `gate`, with the same rates after each layer."""
        circuit = transpile(self.circuit, basis_gates=["rz", "sx", gate], optimization_level=1)
        layers = [
            replace(layer, gates=frozenset(Gate.on(gate, old.qubits) for old in layer.gates))
            for layer in self.model.layers
        ]
        return Case(self.name, circuit, LayeredNoiseModel(layers))


def with_rates_times(
    model: LayeredNoiseModel, factors: Callable[[int], np.ndarray | float]
) -> LayeredNoiseModel:
    """`factors` takes the number of a layer's rates, and gives what to multiply them by."""
    layers = []
    for layer in model.layers:
        rates = layer.noise.rates * factors(layer.noise.num_terms)
        noise = PauliLindbladMap.from_components(rates, layer.noise.generators())
        layers.append(replace(layer, noise=noise))
    return LayeredNoiseModel(layers)


def shot_noise(terms: PauliSum, state: DenseOperator) -> float:
    """The exact standard error, covariances included, of the Estimator's way to measure.

    The shots are in proportion to ‖y_b‖, and a term counts in every basis that fits it.
    """
    setting = Setting.build([(terms, terms)], range(terms.num_qubits))
    (norms,) = setting.norms()
    shots = SHOTS * norms / norms.sum()
    shared, variance = setting.shared(shots), 0.0
    for label, basis in enumerate(shared.bases):
        inside = shared.labels == label
        group = PauliSum(basis * shared.supports[inside], shared.coeffs[inside])
        products = (group.codes[:, None] ^ group.codes[None]).reshape(-1, terms.num_qubits)
        square = state.values(products) @ np.outer(group.coeffs, group.coeffs).ravel()
        variance += (square - state.expectation(group) ** 2) / shots[label]
    return float(np.sqrt(max(variance, 0)))


def extrapolate(values: np.ndarray, ideal: float) -> Outcome:
    """ZNE: a weighted exponential fit, or a line if a value changes sign or is within its noise."""
    stds = np.sqrt(np.maximum(1 - values**2, 1e-12) * len(values) / SHOTS)
    design = np.vander(ZNE_FACTORS, 2)
    if (values * np.sign(values[0]) > stds).all():
        weights = np.abs(values) / stds
        intercept = np.linalg.pinv(design * weights[:, None])[1]
        value = np.sign(values[0]) * np.exp(intercept @ (weights * np.log(np.abs(values))))
        return Outcome(value - ideal, abs(value) * np.linalg.norm(intercept))
    intercept = np.linalg.pinv(design)[1]
    return Outcome(intercept @ values - ideal, float(np.linalg.norm(intercept * stds)))


def reference_cases(width: int, depths: tuple[int, ...]) -> list[Case]:
    """The paper's circuit, with and without a tilt."""
    model = ising_noise(width)
    return [
        Case(f"tilt {tilt}, {steps} steps", ising_circuit(steps, tilt, num_qubits=width), model)
        for tilt in (0, 0.6)
        for steps in depths
    ]


def held_out_cases(width: int, depths: tuple[int, ...], draw: int = 0) -> dict[str, list[Case]]:
    """Circuits that played no part in choosing the method's constants.

    Each `draw` has its own noise and brickwork. Its angles are random, except in draw 0.
    """
    angles = [(0.2, 0.8, -0.7), (0.9, 1.3, 0.4), (0.0, 0.5, -0.9)]
    if draw:
        rng = np.random.default_rng(draw)
        sizes = rng.uniform((0, 0.4, 0.3), (1, 1.4, 1), (3, 3))
        sizes[:, 2] *= rng.choice([-1, 1], 3)
        angles = sizes.round(2).tolist()
    seeds = [1000 * draw + steps for steps in depths]
    return {
        "other angles": [
            Case(
                f"tilt {tilt}, field {field}, coupling {coupling}, {steps} steps",
                ising_circuit(steps, tilt, num_qubits=width, field=field, coupling=coupling),
                ising_noise(width),
            )
            for (tilt, field, coupling), steps in zip(angles, depths, strict=False)
        ],
        "other noise": [
            Case(
                f"tilt {tilt}, seeds {20 + seed} and {21 + seed}, {steps} steps",
                ising_circuit(steps, tilt, num_qubits=width),
                ising_noise(width, seeds=(20 + seed, 21 + seed)),
            )
            for tilt, steps, seed in zip((0.6, 0, 0.6), depths, seeds, strict=False)
        ],
        "random brickwork": [
            Case(
                f"random brickwork, {2 * steps} layers",
                random_brickwork(width, 2 * steps, seed=100 + seed),
                ising_noise(width, seeds=(50 + seed, 51 + seed)),
            )
            for steps, seed in zip(depths, seeds, strict=True)
        ],
    }


def random_brickwork(width: int, layers: int, seed: int) -> QuantumCircuit:
    """Haar-random single-qubit gates between layers of cx on the even and the odd bonds."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for layer in range(layers):
        for qubit in range(width):
            circuit.unitary(random_unitary(2, rng), qubit)
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cx(qubit, qubit + 1)
        circuit.barrier()
    return circuit
