"""The samples of all rounds, gathered by what they are of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..history.experiments import AngleProbe, CopySet, Experiment, Measurement, ReadoutCalibration
from ..history.rounds import History, shot_rounds
from ..measurement.estimate import Calibration
from ..measurement.samples import Samples

Row = tuple[int, int]
"""A pub, and one of its sets of parameter values."""
Qubits = tuple[int, ...]


class RowData(NamedTuple):
    """All bits of one bound circuit."""

    first: Measurement
    latest: Measurement
    """The last that was laid out. It has the bases of all."""
    samples: list[Samples | None]
    """For each basis."""

    @property
    def shots(self) -> np.ndarray:
        """Those that have arrived in each basis."""
        return np.array([bits.shots if bits else 0 for bits in self.samples], float)

    @property
    def expected_shots(self) -> np.ndarray:
        """The same, with those that the first round still owes."""
        owed = self.first.shots_per_twirl * self.first.twirls
        return np.maximum(self.shots, np.pad(owed, (0, len(self.samples) - len(owed))))


@dataclass(frozen=True, eq=False)
class Data:
    rows: dict[Row, RowData] = field(default_factory=dict)
    calibrations: dict[Qubits, Calibration] = field(default_factory=dict)
    copies: list[tuple[CopySet, list[Samples | None]]] = field(default_factory=list)
    probes: list[tuple[AngleProbe, list[Samples | None]]] = field(default_factory=list)
    shots: dict[Experiment, int] = field(default_factory=dict)
    """Those that have arrived of each experiment."""


def pool(history: History, with_samples: bool = True) -> Data:
    measurements: dict[Row, list[tuple[Measurement, list[list[Samples]]]]] = defaultdict(list)
    empties: dict[Qubits, list[Samples]] = defaultdict(list)
    copies, probes, shots = [], [], {}
    for experiment, parts in arrivals(history):
        shots[experiment] = sum(bits.shots for variant in parts for bits in variant)
        parts = parts if with_samples else [[] for _ in parts]
        if isinstance(experiment, Measurement):
            measurements[experiment.pub, experiment.row].append((experiment, parts))
        elif isinstance(experiment, ReadoutCalibration):
            empties[experiment.measured] += parts[0]
        elif isinstance(experiment, CopySet):
            copies.append((experiment, list(map(joined, parts))))
        elif isinstance(experiment, AngleProbe):
            probes.append((experiment, list(map(joined, parts))))
    rows = {}
    for row, rounds in measurements.items():
        first, latest = rounds[0][0], rounds[-1][0]
        bases = [
            [bits for _, parts in rounds if basis < len(parts) for bits in parts[basis]]
            for basis in range(len(latest.twirls))
        ]
        rows[row] = RowData(first, latest, list(map(joined, bases)))
    calibrations = {on: Calibration(Samples.join(parts)) for on, parts in empties.items() if parts}
    return Data(rows, calibrations, copies, probes, shots)


def arrivals(history: History) -> Iterator[tuple[Experiment, list[list[Samples]]]]:
    """Each experiment, with the samples of each variant. Their times count on from job to job."""
    earlier_jobs = 0
    for round_ in shot_rounds(history):
        parts: list[list[list[Samples]]] = [[[] for _ in e.twirls] for e in round_.experiments]
        for submission in round_.submissions:
            for share, bits in zip(submission.shares, submission.samples or (), strict=False):
                times = None if bits.times is None else earlier_jobs + bits.times
                parts[share.experiment][share.variant].append(replace(bits, times=times))
            earlier_jobs += 1
        yield from zip(round_.experiments, parts, strict=True)


def joined(parts: Sequence[Samples]) -> Samples | None:
    return Samples.join(parts) if parts else None
