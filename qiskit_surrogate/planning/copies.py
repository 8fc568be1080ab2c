"""The copies of a run, as experiments that its device takes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from scipy import sparse

from ..execution import Device
from ..options import SurrogateOptions
from ..refinement.belief import Belief
from ..refinement.budget import LEAST_CALIBRATION, Ladder, Rung
from ..refinement.copies import Copies
from ..refinement.pool import Aim, Source
from .experiments import Built, Experiment
from .pubs import Pub
from .shots import calibration_of

MOST_SHOTS = 200_000, 2
"""Copies take at most so many shots, on top of this multiple of the circuits' shots."""
_CHECK = 384, 0.2  # They take at least so many, and this share of the largest experiment's.
_UNREPORTED_READOUT = 0.015
_MOST_COPIES = 400
_MOST_SIMULATED = 64  # Where each circuit costs a simulation that may be slow.


@dataclass(frozen=True, eq=False)
class Refining:
    """What a run that refines its model starts from."""

    pubs: tuple[int, ...]
    """The pubs that it serves."""
    belief: Belief
    runs: int
    """How many runs of the Estimator have refined before."""
    started: datetime
    copies_alone: int | None = None
    """The shots of a run that has nothing but copies."""

    def rng(self, options: SurrogateOptions, round_: int) -> np.random.Generator:
        """For the paths. A plan draws the same ones as the run that follows it."""
        return np.random.default_rng([options.seed or 0, self.runs, round_])


class Offer:
    """Copies for some values of a run's pubs.

    Args:
        pubs: All pubs.
        built: Their surrogates.
        slopes: For the pubs to serve, the slopes of their values.
        errors: For those pubs, the error that each value may have. It is infinite to pass one over.
        experiments: The pubs' own experiments, whose jobs and qubits the copies share.
        device: The device.
        options: The run's options.
    """

    def __init__(
        self,
        pubs: Sequence[Pub],
        built: Sequence[Built],
        slopes: Mapping[int, sparse.csr_array],
        errors: Mapping[int, np.ndarray],
        experiments: Sequence[Experiment],
        device: Device,
        options: SurrogateOptions,
    ):
        self._pubs, self._device, self._options = pubs, device, options
        self._sources = {Source(pubs[at].circuit, pubs[at].values): at for at in slopes}
        self.aims: list[Aim] = []
        self._entries: dict[int, np.ndarray] = {}
        rows = []
        for source, at in self._sources.items():
            terms = [one.terms for one in built[at].surrogates]
            terms = [
                one[np.flatnonzero(one.codes.any(axis=1) & (one.coeffs != 0))] for one in terms
            ]
            is_served = np.array([len(one) > 0 for one in terms], bool) & np.isfinite(errors[at])
            self._entries[at] = own = np.flatnonzero(is_served)
            self.aims += [Aim(source, int(pubs[at].rows.flat[i]), terms[i]) for i in own]
            rows.append(sparse.diags_array(1 / errors[at][own]) @ slopes[at][own])
        self._slopes = sparse.vstack(rows, "csr")

        own_experiments = [one for one in experiments if one.setting and one.pub in slopes]
        self._largest = max(own_experiments, key=lambda one: one.shots)
        self.least = max(_CHECK[0], _CHECK[1] * self._largest.shots)
        """The shots of a check that would show a change large enough to matter."""
        measured = {one.pub: one.measured for one in own_experiments}
        self._measured: dict[object, set[int]] = {}
        for source, at in self._sources.items():
            self._measured.setdefault(source.family, set()).update(measured[at])

    def ladder(self, belief: Belief, least: float, most: float, rng: np.random.Generator) -> Ladder:
        width = max(source.circuit.num_qubits for source in self._sources)
        errors = self._device.readout_errors(range(width))
        readouts = 1 - 2 * np.where(errors > 0, errors, _UNREPORTED_READOUT)
        for seen in (one.qubit_readouts[:width] for one in belief.evidence):
            readouts[np.flatnonzero(seen)] = seen[seen > 0]
        return Ladder(belief, self.aims, self._slopes, readouts, (least, most), self._layout, rng)

    def rooms(self, rung: Rung) -> dict[int, np.ndarray]:
        """For each pub, the share of each value's variance that this rung leaves to the shots."""
        rooms, left = {}, rung.rooms
        for at, own in self._entries.items():
            rooms[at] = np.ones(self._pubs[at].rows.size)
            rooms[at][own], left = left[: len(own)], left[len(own) :]
        return rooms

    def experiments(self, ladder: Ladder, rung: Rung) -> list[Experiment]:
        """The rung's copies, and their calibrations."""
        found, served = [], Counter[tuple[int, ...]]()
        size = self._size(rung.shots_each)
        for source, copies in ladder.copies(rung).items():
            measured = tuple(sorted(self._measured[source.family]))
            twirls = np.full(len(copies), float(rung.shots_each // size))
            found.append(Experiment(measured, size, twirls, None, self._sources[source], 0, copies))
            served[measured] += len(copies)
        for measured, count in served.items():
            shots = max(rung.calibration_shots * count / rung.copies, LEAST_CALIBRATION)
            own = min(size, math.ceil(shots / 16)) if self._device.is_simulator else size
            own = self._device.shots_per_circuit(own, ())
            calibration = calibration_of(measured, shots, own, self._device, self._options)
            found.append(replace(calibration, copies=Copies.of([[]], 1, max(measured) + 1)))
        return found

    def _size(self, shots: float) -> int:
        """The shots of one twirl of a copy. On hardware, that of the jobs which the copies join."""
        device, wanted = self._device, self._largest.shots_per_twirl
        if device.is_simulator and self._options.twirling.shots_per_randomization == "auto":
            wanted = math.ceil(shots)
        layers = max((source.circuit.layers for source in self._sources), key=len)
        return device.shots_per_circuit(wanted, layers)

    def _layout(self, shots: float, at_hand: int) -> tuple[int, int]:
        device = self._device
        is_slow = device.is_simulator and not getattr(device.backend, "has_pauli_noise", False)
        count = min(math.isqrt(int(shots)), _MOST_SIMULATED if is_slow else _MOST_COPIES, at_hand)
        size = self._size(shots / count)
        twirls = math.ceil(shots / count / size - 0.25) or 1
        return min(max(round(shots / (twirls * size)), 1), at_hand), twirls * size
