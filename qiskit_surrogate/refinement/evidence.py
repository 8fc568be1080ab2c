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
from ..measurement.parities import kept_shots, mean_parities, moments
from ..measurement.samples import Samples
from ..noise import RateTable
from .copies import Copies, Trace, trace
from .readout import Misreading, calibration_stds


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
    """The independent shots that would measure each parity as well as its twirls did."""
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
        scatter = np.zeros((3, copies.num_paths))
        ends = np.searchsorted(homes, np.arange(len(copies) + 1))
        for bits, paths in zip(samples, map(slice, ends, ends[1:]), strict=False):
            if bits is not None:
                parities[paths], shots[paths], scatter[:, paths] = _measured(
                    bits, supports[paths], calibration.offsets
                )
        shots *= _efficiencies(parities, shots, *scatter)
        empty, singly = calibration.samples, sparse.eye_array(len(measured), dtype=bool)
        distinct, index = _distinct_rows(supports)
        readouts = mean_parities(empty, distinct, calibration.offsets)[index]
        alone, kept, scatter = _measured(empty, sparse.csr_array(singly), calibration.offsets)
        efficiencies = _efficiencies(alone, kept, *scatter)
        # A parity that readout all but hides is not to be trusted.
        calibrated = np.maximum(kept_shots(empty, distinct)[index], 1)
        shots[readouts < 4 * np.sqrt(np.maximum(1 - readouts**2, 0) / calibrated)] = 0
        readouts = np.clip(readouts, 0.01, None)
        each, stds = np.zeros((2, circuit.num_qubits))
        each[list(measured)] = alone.clip(0.01, 1)
        stds[list(measured)] = calibration_stds(alone, np.maximum(kept * efficiencies, 1))
        return cls(copies, layers, circuit, parities / readouts, shots, readouts, each, stds)

    def __len__(self) -> int:
        return len(self.parities)

    @property
    def misreading(self) -> Misreading:
        return Misreading(self.qubit_readouts, self.readout_stds)

    @property
    def calibration_key(self) -> bytes:
        """Equal for pieces that were read with one calibration."""
        is_read = self.qubit_readouts > 0
        parts = np.flatnonzero(is_read), self.qubit_readouts[is_read], self.readout_stds[is_read]
        return b"".join(part.tobytes() for part in parts)

    def traced(self, table: RateTable) -> Trace:
        if (traced := self._traces.get(table)) is None:
            self._traces.clear()
            traced = self._traces[table] = trace(self.copies, self.layers, self.circuit, table)
        return traced


def _measured(
    bits: Samples, supports: sparse.csr_array, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each parity's mean, its kept shots, and the last three arguments of `_efficiencies`."""
    count, twirls = supports.shape[0], len(np.unique(bits.twirls))
    scatter = np.zeros((3, count))
    scatter[0] = twirls
    if twirls == 1:
        return mean_parities(bits, supports, offsets), kept_shots(bits, supports), scatter
    means, scatter[1], scatter[2], _ = moments(bits, supports, None, offsets)
    return means, kept_shots(bits, supports), scatter


def _efficiencies(
    means: np.ndarray,
    shots: np.ndarray,
    twirls: np.ndarray,
    by_shots: np.ndarray,
    by_twirls: np.ndarray,
) -> np.ndarray:
    """What one shot of each parity is worth, given two estimates of the variance of its mean.

    Coherent errors and drift make twirls differ in how much of the signal `m` they lose. So the
    variance between twirls grows with both the signal and the loss, σ²_twirl = κ m² (1 − m²),
    which is κ m² times that of a shot. With `s` shots in a twirl, one is worth 1 / (1 + κ s m²).
    A few twirls say little about one parity, so one κ is fitted to all. And m² is the mean over
    all, since a parity that counted less for having come out large would pull the fit down.
    """
    exposures = shots / np.maximum(twirls, 1) * (shots @ means**2 / max(shots.sum(), 1))
    weights = np.maximum(twirls - 1, 0) * exposures
    expected = weights @ (exposures * by_shots)
    spread = max(weights @ (by_twirls - by_shots), 0) / expected if expected else 0.0
    return 1 / (1 + spread * exposures)


def _distinct_rows(rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Each pattern once, and the place of each row among them."""
    places: dict[bytes, int] = {}
    patterns = (rows.indices[first:end].tobytes() for first, end in pairwise(rows.indptr.tolist()))
    index = np.array([places.setdefault(pattern, len(places)) for pattern in patterns])
    return rows[np.unique(index, return_index=True)[1]], index
