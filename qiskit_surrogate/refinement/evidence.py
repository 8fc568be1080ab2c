"""What copies have measured: one equation on the rates for each path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..binding.transfer import TransferCircuit
from ..layers import Layer
from ..measurement.estimate import Calibration
from ..measurement.parities import mean_parities
from ..measurement.samples import Samples
from ..noise import RateTable
from .copies import Copies, Trace, trace


@dataclass(frozen=True, eq=False)
class Evidence:
    """The parities of some copies' paths."""

    copies: Copies
    layers: tuple[Layer, ...]
    circuit: TransferCircuit
    """The gates of those layers."""
    parities: np.ndarray
    """With readout corrected."""
    shots: np.ndarray
    readouts: np.ndarray
    """The fidelity of reading each parity."""
    qubit_readouts: np.ndarray
    """That of reading each qubit, or zero where it was not read."""
    readout_stds: np.ndarray
    """The relative error of each qubit's readout calibration. Paths that end there share it."""
    _traces: dict[RateTable, Trace] = field(default_factory=dict, repr=False)

    @classmethod
    def read(
        cls,
        copies: Copies,
        layers: tuple[Layer, ...],
        circuit: TransferCircuit,
        measured: Sequence[int],
        samples: Sequence[Samples | None],
        calibration: Calibration,
    ) -> Evidence:
        """From the bits of each copy on the `measured` qubits. One without bits says nothing."""
        supports, homes = copies.supports[:, list(measured)].astype(bool), copies.homes
        parities, shots = np.zeros((2, copies.num_paths))
        ends = np.searchsorted(homes, np.arange(len(copies) + 1))
        for bits, first, end in zip(samples, ends, ends[1:], strict=False):
            if bits is not None:
                parities[first:end] = mean_parities(bits, supports[first:end], calibration.offsets)
                shots[first:end] = bits.shots
        empty, singly = calibration.samples, sparse.eye_array(len(measured), dtype=bool)
        distinct, index = _distinct_rows(sparse.vstack([supports, singly], "csr"))
        fidelities = mean_parities(empty, distinct, calibration.offsets)[index]
        readouts, alone = np.split(fidelities, [copies.num_paths])
        # A parity that readout all but hides is not to be trusted.
        shots[readouts < 4 * np.sqrt(np.maximum(1 - readouts**2, 0) / empty.shots)] = 0
        readouts = np.clip(readouts, 0.01, None)
        each, stds = np.zeros((2, circuit.num_qubits))
        each[list(measured)] = alone.clip(0.01, 1)
        stds[list(measured)] = calibration_stds(alone, empty.shots)
        return cls(copies, layers, circuit, parities / readouts, shots, readouts, each, stds)

    def __len__(self) -> int:
        return len(self.parities)

    def traced(self, table: RateTable) -> Trace:
        if (found := self._traces.get(table)) is None:
            self._traces.clear()
            found = self._traces[table] = trace(self.copies, self.layers, self.circuit, table)
        return found


def calibration_stds(fidelities: np.ndarray, shots: float) -> np.ndarray:
    """The relative error of readout fidelities that were measured with these shots."""
    fidelities = np.clip(fidelities, 0.01, 1)
    return np.sqrt((1 - fidelities**2 + 2 / shots) / shots) / fidelities


def misreadings(
    supports: sparse.csr_array, fidelities: np.ndarray, stds: np.ndarray
) -> sparse.csr_array:
    """``[paths, qubits]``: what each qubit's error of calibration, as a unit, adds to a parity's.

    A parity is calibrated as a whole. Its relative variance goes as Π f⁻² − 1, which for a heavy
    one is far more than the sum of its qubits' f⁻² − 1.
    """
    fidelities = np.clip(fidelities, 0.01, 1)
    whole = np.expm1((-2 * (supports @ np.log(fidelities))).clip(max=24))
    growth = whole / np.maximum(supports @ (fidelities**-2 - 1), 1e-12)
    return sparse.csr_array(sparse.diags_array(np.sqrt(growth.clip(1))) @ (supports * stds))


def _distinct_rows(rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Each pattern once, and the place of each row among them."""
    places: dict[bytes, int] = {}
    patterns = (rows.indices[first:end].tobytes() for first, end in pairwise(rows.indptr.tolist()))
    index = np.array([places.setdefault(pattern, len(places)) for pattern in patterns])
    return rows[np.unique(index, return_index=True)[1]], index
