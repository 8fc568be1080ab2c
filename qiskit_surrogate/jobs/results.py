"""A run's result and counts, and what the user must be told about it."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from ..messages import brief
from ..noise import LayeredNoiseModel
from ..paulis import LETTERS
from ..planning.limits import Limits
from .analysis import Findings, Reader
from .record import Record
from .second_round import TOLERANCE

_GROWTH = 2  # A bias is news once it is this many times all errors that the user has accepted.
_GAIN = 0.7  # Another run is worth advising if it leaves less than this share of that bias.


def result_of(reader: Reader, found: Findings) -> PrimitiveResult[PubResult]:
    record = reader.record
    pubs = [_pub_result(reader, found, index) for index in range(len(record.pubs))]
    shots = sum(one.shots for one in record.submissions if one.samples is not None)
    experiments = enumerate(reader.schedule.experiments)
    copied = sum(reader.shots(at).sum() for at, one in experiments if one.copies is not None)
    metadata = {
        "version": 2,
        "backend": record.backend_name,
        "job_ids": record.job_ids,
        "total_shots": shots + record.learning_usage.shots,
        "learning_shots": record.learning_usage.shots,
        "refinement_shots": int(copied),
    }
    if record.dry_run:
        metadata["dry_run"] = True
    return PrimitiveResult(pubs, metadata)


def _pub_result(reader: Reader, found: Findings, index: int) -> PubResult:
    pub, own = reader.record.pubs[index], reader.by_pub[index]
    surrogates = found.analysis.surrogates[index]
    evs, stds, shot_variances, raw_evs, raw_variances = (
        reader.of_pub(index, found, name)
        for name in ("evs", "stds", "shot_variances", "raw_evs", "raw_variances")
    )
    model_stds, unrefined = found.analysis.model_stds.get(index, 0) + 0 * stds, evs.copy()
    for at, entries in zip(own, pub.entries_by_row(), strict=True):
        unrefined[entries] = found.unrefined_evs.get(at, evs[entries])
    fields = {
        "evs": evs,
        "stds": np.hypot(stds, model_stds),
        "ensemble_standard_error": np.sqrt(shot_variances),
        "raw_evs": raw_evs,
        "raw_stds": np.sqrt(raw_variances),
        "overheads": surrogates.overheads.copy(),
        "bias_estimates": surrogates.bias_estimates.copy(),
        "model_stds": model_stds,
        "unrefined_evs": unrefined,
        "out_of_reach": surrogates.out_of_reach.copy(),
    }
    data = DataBin(
        **{name: row.reshape(pub.shape) for name, row in fields.items()}, shape=pub.shape
    )
    measured = reader.schedule.experiments[own[0]].measured if own else ()
    calibration = reader.schedule.calibrations().get(measured)
    samples = [bits for experiment in own for bits in reader.samples[experiment] if bits]
    metadata = {
        "target_precision": pub.budget.precision,
        "shots": sum(bits.shots for bits in samples),
        "calibration_shots": 0 if calibration is None else int(reader.shots(calibration)[0]),
        "circuit_metadata": pub.metadata,
        "num_bases": len(samples),
        "num_randomizations": sum(len(bits.flips) for bits in samples),
        "methods": surrogates.methods.tolist(),
        "engines": surrogates.engines.tolist(),
    }
    return PubResult(data, metadata)


def counts_of(record: Record) -> list[dict[str, Any]]:
    entries = []
    experiments = record.schedule.experiments if record.schedule else ()
    for experiment, samples in zip(experiments, record.samples(), strict=False):
        if experiment.copies is not None:
            continue
        setting = experiment.setting
        bases = setting.bases.tolist() if setting else [[0] * len(experiment.measured)]
        entries += [
            {
                "pub": experiment.pub if setting else None,
                "parameter_set": experiment.row if setting else None,
                "qubits": experiment.measured,
                "basis": "".join(LETTERS[code or 3] for code in reversed(basis)),
                "counts": bits.to_counts(),
            }
            for basis, bits in zip(bases, samples, strict=True)
            if bits is not None
        ]
    return entries


def doubts_about(reader: Reader, found: Findings) -> list[str]:
    record = reader.record
    if record.dry_run:
        return []
    messages = [
        doubt(reader, found, index)
        for index in range(len(record.pubs))
        for doubt in (_of_precision, of_bias)
    ]
    if found.belief is not None and record.refining is not None:
        messages.append(of_changes(found.belief.changes_since(record.refining.belief)))
    return [message for message in messages if message]


def of_changes(factors: dict[int, float]) -> str | None:
    if not factors:
        return None
    worst = sorted(factors, key=lambda qubit: -abs(np.log(max(factors[qubit], 1e-3))))
    named = brief(f"{qubit} (noise × {max(factors[qubit], 0):.1f})" for qubit in worst)
    return (
        "The device differs from its noise model far more than drift would explain, on the qubits "
        f"{named}. The refined model allows for that. Avoid those that have become noisier, or "
        "learn the model again."
    )


def of_bias(
    reader: Reader, found: Findings, index: int, given: LayeredNoiseModel | None = None
) -> str | None:
    """The bias of the planned surrogates has been warned of, but other rates may raise it.

    Those are the refined ones, unless the user has `given` a model to read the shots under.
    """
    if (model := given or found.analysis.refined_model) is None:
        return None
    now = found.analysis.surrogates[index].bias_estimates.ravel()
    planned, precision = (
        reader.schedule.surrogates[index],
        reader.record.pubs[index].budget.precision,
    )
    stds = np.hypot(reader.of_pub(index, found, "stds"), found.analysis.model_stds.get(index, 0))
    accepted = np.maximum(np.maximum(stds, precision or 0), planned.bias_estimates.ravel())
    grown = np.flatnonzero((now > _GROWTH * accepted) & ~planned.out_of_reach.ravel())
    if not grown.size:
        return None
    worst = int(grown[now[grown].argmax()])
    message = (
        f"In pub {index}, the measured bases serve the new rates poorly: the bias estimate has "
        f"grown to {now[worst]:.2g}, beside a standard deviation of {stds[worst]:.2g}. "
    )
    fresh = reader.afresh(index, worst, model)
    if fresh is None or fresh.out_of_reach or fresh.bias_estimate > _GAIN * now[worst]:
        return (
            message + "Others would do little better. Shorten the circuit, or use quieter qubits."
        )
    where = "with this model" if given else "with noise_model=job.refined_model"
    return message + (
        f"Run the pub again {where}. Bases that are chosen for those rates bring it to about "
        f"{fresh.bias_estimate:.2g}."
    )


def _of_precision(reader: Reader, found: Findings, index: int) -> str | None:
    record, precision = reader.record, reader.record.pubs[index].budget.precision
    if reader.of_pub(index, found, "unresolved").any():
        return (
            f"In pub {index}, readout error hides the signal of a term: its calibrated "
            "readout fidelity cannot be told from zero, so the value and its error bar "
            "mean little. Use qubits with better readout, or a finer precision."
        )
    of_shots = reader.of_pub(index, found, "stds")
    of_model = found.analysis.model_stds.get(index, 0 * of_shots)
    stds = np.hypot(of_shots, of_model) * ~found.analysis.surrogates[index].out_of_reach.ravel()
    if precision is None or not stds.max(initial=0) > TOLERANCE * precision:
        return None
    worst, limit = stds.argmax(), record.stopped_by
    if index not in record.refined_pubs and of_shots[worst] <= TOLERANCE * precision:
        remedy = (
            f"The model's own uncertainty gives {of_model[worst]:.2g}. Set the option refine=True."
        )
    elif index in record.refined_pubs and of_model[worst] > of_shots[worst] and not limit:
        remedy = (
            f"The model's error is {of_model[worst]:.2g}, and this run's copies could not lower it "
            "further. A later run of this Estimator starts from what they found."
        )
    elif record.rounds[-1] and not limit:
        remedy = (
            "Even a second round of shots fell short. Ask for a finer precision, or for "
            "more twirling.num_randomizations."
        )
    else:
        limit = limit or "max_shots"
        remedy = (
            f"A second round of shots would pass {Limits.of(record.options).describe(limit)}. "
            f"Raise {limit}."
        )
    return (
        f"In pub {index}, the standard deviation {stds[worst]:.3g} misses the precision "
        f"{precision:.3g}. {remedy}"
    )
