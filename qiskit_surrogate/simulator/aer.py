"""Running a light cone on Aer, by the method that is quickest for it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Instruction, QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford

from ..messages import warn
from .cone import Channel, Cone
from .experiment import Unitary

METHODS = ("automatic", "density_matrix", "stabilizer", "statevector", "matrix_product_state")

# At these widths the state takes 1 GiB.
_MOST_QUBITS = {"density_matrix": 13, "statevector": 26}
_MOST_SECONDS = 3600
_NATIVE_CLIFFORDS = {gate.to_matrix().tobytes(): gate for gate in (CXGate(), CZGate(), ECRGate())}


def choose_method(
    cone: Cone, endings: Sequence[np.ndarray], shots: int, wanted: str
) -> str | ValueError:
    """The method to use, or the error that says why none will do.

    Args:
        cone: What is to be simulated.
        endings: For each distinct measurement basis, the rotations onto it.
        shots: The shots of all bases together.
        wanted: One of `METHODS`.
    """
    width, size = len(cone.qubits), len(cone.operations) + 1
    noisy = any(isinstance(operation, Channel) for operation in cone.operations)
    if wanted == "automatic" and width <= 6:
        return "density_matrix"
    # Rough times on one core. Noise is drawn anew in each shot, except in a density matrix.
    runs = shots if noisy else len(endings)
    drawing = shots * (1e-6 + width * 2e-8)
    seconds = {
        "density_matrix": size * 4.0 ** min(width, 99) * 2e-8,
        "statevector": drawing + runs * (1e-4 + size * (2e-6 + 2.0 ** min(width, 99) * 2e-9)),
        "stabilizer": drawing + runs * (1e-4 + size * 2e-6) + shots * width**2 * 1e-8,
        "matrix_product_state": np.inf,  # It depends on the entanglement, so users must ask for it.
    }
    possible = [method for method in seconds if width <= _MOST_QUBITS.get(method, width)]
    gates = [step.matrix for step in cone.operations if isinstance(step, Unitary)]
    if any(_clifford_gates(gate) is None for gate in chain(gates, *endings)):
        possible.remove("stabilizer")
    if wanted in possible:
        return wanted
    best = min(possible, key=seconds.__getitem__)
    if wanted == "automatic" and seconds[best] <= _MOST_SECONDS:
        return best
    kind = "Clifford" if "stabilizer" in possible else "non-Clifford"
    if wanted != "automatic":
        cause = f"Aer's {wanted} method cannot run that"
    elif np.isfinite(seconds[best]):
        cause = f"{shots:,} shots would take roughly {seconds[best] / 3600:.0f} h as a {best}"
    else:
        cause = f"a statevector holds {_MOST_QUBITS['statevector']} at most"
    return ValueError(
        f"The circuit is too large to simulate: the measured qubits depend on a {kind} circuit of "
        f"{width} qubits, and {cause}. Take fewer shots, a shallower circuit, or part of the "
        f"device with noise_model.restrict(qubits). To try anyway, give the backend "
        f"method={best!r}."
    )


def density_matrix(cone: Cone, qubits: Sequence[int]) -> np.ndarray:
    """The state of `qubits` at the end of the cone, with `qubits[0]` as the lowest bit."""
    from qiskit_aer.library import SaveDensityMatrix

    circuit = _build(cone, "density_matrix")
    circuit.append(SaveDensityMatrix(len(qubits)), [cone.qubits.index(qubit) for qubit in qubits])
    return np.asarray(_run(circuit, "density_matrix", shots=1)["density_matrix"])


def trajectories(
    cone: Cone, qubits: Sequence[int], rotations: np.ndarray, method: str, shots: int, seed: int
) -> np.ndarray:
    """The bits, (shots, qubits), of measuring `qubits` after the cone and a rotation of each."""
    channels = (step for step in cone.operations if isinstance(step, Channel))
    if any(channel.probabilities.min() < -1e-12 for channel in channels):
        warn(
            f"The model's negative rates give errors a negative probability. The {method} method "
            "cannot draw those, and leaves them out."
        )
    ending = [Unitary(matrix, (qubit,)) for matrix, qubit in zip(rotations, qubits, strict=True)]
    circuit = _build(Cone([*cone.operations, *ending], cone.qubits), method, len(qubits))
    circuit.measure([cone.qubits.index(qubit) for qubit in qubits], circuit.clbits)
    counts = _run(circuit, method, shots=shots, seed_simulator=seed)["counts"]
    size = (len(qubits) + 7) // 8
    packed = b"".join(int(outcome, 16).to_bytes(size, "little") for outcome in sorted(counts))
    bits = np.unpackbits(
        np.frombuffer(packed, np.uint8).reshape(-1, size), 1, len(qubits), bitorder="little"
    )
    repeats = [counts[outcome] for outcome in sorted(counts)]
    return np.random.default_rng(seed).permutation(np.repeat(bits.astype(bool), repeats, axis=0))


def _build(cone: Cone, method: str, num_clbits: int = 0) -> QuantumCircuit:
    circuit = QuantumCircuit(len(cone.qubits), num_clbits)
    bit = dict(zip(cone.qubits, circuit.qubits, strict=True))
    for step in cone.operations:
        parts: Sequence[tuple[Instruction, Sequence[int]]]
        whole = range(len(step.qubits))
        if isinstance(step, Channel):
            parts = [(step.exact if method == "density_matrix" else step.sampled, whole)]
        elif native := _NATIVE_CLIFFORDS.get(step.matrix.tobytes()):
            parts = [(native, whole)]
        elif method == "stabilizer":
            parts = _clifford_gates(step.matrix) or ()
        else:
            # Aer transposes a matrix unless it is writable and stored row by row.
            matrix = np.array(step.matrix, complex, order="C")
            parts = [(UnitaryGate(matrix, check_input=False), whole)]
        for operation, places in parts:
            circuit._append(CircuitInstruction(operation, [bit[step.qubits[i]] for i in places]))
    return circuit


def _run(circuit: QuantumCircuit, method: str, **options: Any) -> dict[str, Any]:
    from qiskit_aer import AerSimulator

    result = AerSimulator(method=method).run(circuit, **options).result()
    if not result.success:
        raise RuntimeError(f"Aer's {method} method failed: {result.status}")
    return result.data(0)


def _clifford_gates(matrix: np.ndarray) -> list[tuple[Instruction, list[int]]] | None:
    """The matrix as gates that the stabilizer method takes, or None if it is not Clifford."""
    return _synthesise(np.asarray(matrix, complex).tobytes(), len(matrix))


@lru_cache(maxsize=1024)
def _synthesise(entries: bytes, size: int) -> list[tuple[Instruction, list[int]]] | None:
    matrix = np.frombuffer(entries, complex).reshape(size, size)
    try:
        clifford = Clifford.from_matrix(matrix)
    except QiskitError:
        return None
    if abs(np.vdot(clifford.to_matrix(), matrix)) < size * (1 - 1e-13):  # It was only nearly so.
        return None
    circuit = clifford.to_circuit()
    return [
        (step.operation, [circuit.find_bit(bit).index for bit in step.qubits])
        for step in circuit.data
    ]
