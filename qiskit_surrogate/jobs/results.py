"""From a record's samples to values, to a second round of shots, and to the result."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from ..measurement.allocation import further_shots
from ..measurement.estimate import Calibration, Estimate, estimate
from ..planning.limits import Limits
from ..planning.schedule import Schedule, entries_by_row
from .record import Record

TOLERANCE = 1.1  # A standard deviation may pass the precision by a tenth.
_AIM = 0.9  # The second round aims below the precision, since variances are only estimates.
_FIELDS = ("evs", "stds", "ensemble_standard_error", "raw_evs", "raw_stds")


class Findings:
    """What the samples that have arrived say."""

    def __init__(self, record: Record, schedule: Schedule):
        self._record, self._schedule = record, schedule
        self._samples = record.samples()
        self._calibrations = schedule.calibrations()

    @cached_property
    def _estimates(self) -> dict[int, Estimate]:
        """By the experiment's index."""
        ready = {
            measured: Calibration(samples)
            for measured, index in self._calibrations.items()
            if (samples := self._samples[index][0]) is not None
        }
        found = {}
        for index, experiment in enumerate(self._schedule.experiments):
            if experiment.setting is not None:
                setting, calibration = experiment.setting, ready.get(experiment.measured)
                found[index] = one = estimate(setting, self._samples[index], calibration)
                if calibration is None and experiment.measured in self._calibrations:
                    # Until the calibration has arrived, only the raw values are known.
                    one.evs[:] = one.variances[:] = one.shot_variances[:] = np.nan
        return found

    def _shots(self, index: int) -> np.ndarray:
        return np.array([bits.shots if bits else 0 for bits in self._samples[index]], float)

    def second_round(self) -> list[np.ndarray]:
        """The twirls to add to each basis of each experiment, for all to meet their precision."""
        experiments = self._schedule.experiments
        more = [np.zeros(len(experiment.twirls)) for experiment in experiments]
        for index, found in self._estimates.items():
            precision = self._record.pubs[experiments[index].pub].budget.precision
            if precision is None:
                continue
            # No number of shots can be predicted to help where the calibration shows no signal.
            missed = (found.stds > TOLERANCE * precision) & ~found.unresolved
            if missed.any():
                calibration = self._calibrations.get(experiments[index].measured)
                taken = np.append(
                    self._shots(index), 0 if calibration is None else self._shots(calibration)
                )
                wanted = further_shots(found.variances[missed], taken, _AIM * precision)
                more[index] = wanted[:-1]
                if calibration is not None:
                    more[calibration] = np.maximum(more[calibration], wanted[-1])
        pairs = zip(more, experiments, strict=True)
        return [np.ceil(shots / experiment.shots_per_twirl) for shots, experiment in pairs]

    def result(self) -> PrimitiveResult[PubResult]:
        record = self._record
        pubs = [self._pub_result(pub, own) for pub, own in enumerate(self._schedule.by_pub())]
        shots = sum(one.shots for one in record.submissions if one.samples is not None)
        metadata = {
            "version": 2,
            "backend": record.backend_name,
            "job_ids": record.job_ids,
            "total_shots": shots + record.learning_usage.shots,
            "learning_shots": record.learning_usage.shots,
        }
        if record.dry_run:
            metadata["dry_run"] = True
        return PrimitiveResult(pubs, metadata)

    def _pub_result(self, index: int, own: list[int]) -> PubResult:
        pub, surrogates = self._record.pubs[index], self._schedule.surrogates[index]
        table = np.full((len(_FIELDS), pub.rows.size), np.nan)
        with_data = () if self._record.dry_run else own  # A dry run's bits are random.
        for experiment, entries in zip(with_data, entries_by_row(pub), strict=False):
            found = self._estimates[experiment]
            shot_stds, raw_stds = np.sqrt(found.shot_variances), np.sqrt(found.raw_variances)
            table[:, entries] = found.evs, found.stds, shot_stds, found.raw_evs, raw_stds
        data = DataBin(
            **{name: row.reshape(pub.shape) for name, row in zip(_FIELDS, table, strict=True)},
            overheads=surrogates.overheads.copy(),
            bias_estimates=surrogates.bias_estimates.copy(),
            shape=pub.shape,
        )
        measured = self._schedule.experiments[own[0]].measured if own else ()
        calibration = self._calibrations.get(measured)
        samples = [bits for experiment in own for bits in self._samples[experiment] if bits]
        metadata = {
            "target_precision": pub.budget.precision,
            "shots": sum(bits.shots for bits in samples),
            "calibration_shots": 0 if calibration is None else int(self._shots(calibration)[0]),
            "circuit_metadata": pub.metadata,
            "num_bases": len(samples),
            "num_randomizations": sum(len(bits.flips) for bits in samples),
            "methods": surrogates.methods.tolist(),
            "engines": surrogates.engines.tolist(),
        }
        return PubResult(data, metadata)

    def doubts(self) -> list[str]:
        """What the user must be told about the values."""
        record, messages = self._record, []
        if record.dry_run:
            return []
        limit = record.stopped_by or "max_shots"
        for index, own in enumerate(self._schedule.by_pub()):
            found = [self._estimates[experiment] for experiment in own]
            precision = record.pubs[index].budget.precision
            worst = max((one.stds.max() for one in found), default=0.0)
            if any(one.unresolved.any() for one in found):
                messages.append(
                    f"In pub {index}, readout error hides the signal of a term: its calibrated "
                    "readout fidelity cannot be told from zero, so the value and its error bar "
                    "mean little. Use qubits with better readout, or a finer precision."
                )
            elif precision is not None and worst > TOLERANCE * precision:
                remedy = (
                    "Even a second round of shots fell short. Ask for a finer precision, or for "
                    "more twirling.num_randomizations."
                    if record.rounds[-1]
                    else f"A second round of shots would pass "
                    f"{Limits.of(record.options).describe(limit)}. Raise {limit}."
                )
                messages.append(
                    f"In pub {index}, the standard deviation {worst:.3g} misses the precision "
                    f"{precision:.3g}. {remedy}"
                )
        return messages
