"""Learning with qiskit-noise-learning, on any backend that is not IBM's service."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import rustworkx
from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import Target

from ..messages import require
from ..noise import Widths, native_order
from .boxes import twirled_boxes
from .options import LearningOptions

Pairs = set[tuple[int, int]]

BASES = 9
"""The bases that cover every pair of neighbours, if the qubits can be coloured in two colours."""


def count_circuits(backend: BackendV2, widths: Widths, options: LearningOptions) -> int:
    """How many circuits `learn_locally` runs."""
    settings = 0
    for group, pairs in _groups(backend, widths):
        if _is_bipartite(pairs):  # The extra setting measures the readout error.
            settings += BASES * len(options.layer_pair_depths) * len(group) + 1
        else:
            settings += sum(
                item.shape[0] for item in _program(backend, group, pairs, options).items
            )
    return settings * options.num_randomizations


def learn_locally(
    backend: BackendV2, widths: Widths, options: LearningOptions, seed: int | None
) -> Iterator[tuple[Widths, list[PauliLindbladMap]]]:
    """Learn the layers of each width in turn, and yield them with their maps."""
    rng = np.random.default_rng(seed)
    for group, pairs in _groups(backend, widths):
        program = _program(backend, group, pairs, options)
        run = _run_on_executor if _is_aer_or_fake(backend) else _run_on_backend
        yield group, protocols().process_vanilla_result(run(backend, program, rng))[0]


def protocols() -> Any:
    """The learning library, or an `ImportError` that says how to install it."""
    return require("qiskit_noise_learning.protocols", "learn")


def _groups(backend: BackendV2, widths: Widths) -> Iterator[tuple[Widths, Pairs]]:
    """The layers of each width, and the pairs of qubits that get two-qubit generators.

    Those are the device's neighbours. Where that is too dense a graph, as on a simulator that
    couples all qubits, they are the pairs of the layers' own gates.
    """
    coupling = backend.target.build_coupling_map()
    neighbours = set(coupling.get_edges()) if coupling is not None else set()
    used = {gate.qubits for layer in widths for gate in layer}
    for qubits in dict.fromkeys(widths.values()):
        own = {pair for pair in used if qubits.issuperset(pair)}
        pairs = own | {pair for pair in neighbours if qubits.issuperset(pair)}
        group = {layer: width for layer, width in widths.items() if width == qubits}
        yield group, pairs if _is_bipartite(pairs) else own


def _is_bipartite(pairs: Pairs) -> bool:
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(pairs))
    return rustworkx.is_bipartite(graph)


def _program(backend: BackendV2, group: Widths, pairs: Pairs, options: LearningOptions) -> Any:
    # The library takes its generators from a backend's target, so it is shown one with `pairs`.
    standard, used = get_standard_gate_name_mapping(), max(max(q) for q in group.values()) + 1
    target = Target(num_qubits=used)
    for name in ("rz", "sx", "measure"):
        target.add_instruction(standard[name], {(qubit,): None for qubit in range(used)})
    gates = [gate for layer in group for gate in layer]
    orders = sorted(pairs | {native_order(backend.target, gate) for gate in gates})
    for name in sorted({gate.name for gate in gates}):
        target.add_instruction(standard[name], dict.fromkeys(orders))
    return protocols().prepare_vanilla_program(
        SimpleNamespace(target=target, num_qubits=used),
        twirled_boxes(backend.target, group, used),
        num_randomizations=options.num_randomizations,
        shots_per_randomization=options.shots_per_randomization,
        fragment_depths=options.layer_pair_depths,
    )


def _is_aer_or_fake(backend: BackendV2) -> bool:
    """Whether the runtime's local mode keeps this backend's noise. Others it would replace."""
    from qiskit_aer import AerSimulator

    fake = sys.modules.get("qiskit_ibm_runtime.fake_provider.fake_backend")
    return isinstance(backend, AerSimulator) or bool(
        fake and isinstance(backend, fake.FakeBackendV2)
    )


def _run_on_executor(backend: BackendV2, program: Any, rng: np.random.Generator) -> Any:
    executor = require("qiskit_ibm_runtime", "learn").Executor(mode=backend)
    executor.options.simulator.seed_simulator = int(rng.integers(2**31))
    return executor.run(program).result()


def _run_on_backend(backend: BackendV2, program: Any, rng: np.random.Generator) -> Any:
    """What `Executor` would return, from the backend's own `run`."""
    items = []
    for item in program.items:
        template, (register,) = item.circuit, item.circuit.cregs
        if not {"rz", "sx", "x"} <= set(backend.operation_names):
            layout = list(range(template.num_qubits))
            template = transpile(template, backend, optimization_level=0, initial_layout=layout)
        settings, twirls = item.shape
        bits, flips = [], []
        for setting in range(settings):
            # Pauli noise is the same under every gate twirl, so one serves all randomizations.
            distinct = 1 if getattr(backend, "has_pauli_noise", False) else twirls
            drawn = item.samplex.sample(
                item.samplex_arguments[setting, 0], num_randomizations=distinct, rng=rng
            )
            circuits = [template.assign_parameters(values) for values in drawn["parameter_values"]]
            flipped = drawn[f"measurement_flips.{register.name}"]
            if distinct < twirls:
                extra = rng.random((twirls, 1, register.size)) < 0.5
                circuits, flipped = _with_flips(circuits[0], extra[:, 0]), flipped ^ extra
            bits.append(_measure(backend, circuits, program.shots, rng))
            flips.append(flipped)
        name = register.name
        items.append({name: np.array(bits), f"measurement_flips.{name}": np.array(flips)})
    results = require("samplomatic.quantum_program", "learn")
    return results.QuantumProgramResult(items, program.passthrough_data)


def _with_flips(circuit: QuantumCircuit, flips: np.ndarray) -> list[QuantumCircuit]:
    """For each row of `flips`, the circuit with an X before the measurement of each marked bit."""
    body, measurements = circuit.copy_empty_like(), []
    for instruction in circuit.data:
        if instruction.name == "measure":
            measurements.append(instruction)
        else:
            body._append(instruction)
    circuits = [body.copy() for _ in flips]
    for copy, row in zip(circuits, flips, strict=True):
        for measurement in measurements:
            if row[copy.find_bit(measurement.clbits[0]).index]:
                copy.x(measurement.qubits[0])
            copy._append(measurement)
    return circuits


def _measure(
    backend: BackendV2, circuits: list[QuantumCircuit], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """The bits, (circuits, shots, clbits). The order of the shots does not matter to the fit."""
    rows, size = [], backend.max_circuits or len(circuits)
    for start in range(0, len(circuits), size):
        batch = circuits[start : start + size]
        seeded = hasattr(backend.options, "seed_simulator")
        options = {"seed_simulator": int(rng.integers(2**31))} if seeded else {}
        result = backend.run(batch, shots=shots, **options).result()
        for index in range(len(batch)):
            counts = result.get_counts(index)
            outcomes = [[digit == "1" for digit in reversed(key)] for key in counts]
            rows.append(np.repeat(outcomes, list(counts.values()), axis=0))
    return np.array(rows)
