"""A run's result, counts and copies, in the forms that the user gets."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from ..history.experiments import ReadoutCalibration, serves_refinement
from ..history.rounds import learning_usage, shot_rounds
from ..inference.findings import Findings
from ..inference.infer import Knowledge
from ..inference.pooling import Data, pool
from ..job_file.record import Record
from ..measurement.samples import Samples
from ..paulis import LETTERS
from ..problem.problem import Problem
from ..problem.pubs import parts_of, whole_array


def result_of(record: Record, findings: Findings) -> PrimitiveResult[PubResult]:
    problem, learned = record.problem, learning_usage(record.history).shots
    data = pool(record.history)
    metadata = {
        "version": 2,
        "backend": problem.backend_name,
        "job_ids": record.job_ids,
        "rounds": sum(bool(round_.submissions) for round_ in shot_rounds(record.history)),
        "total_shots": learned + sum(data.shots.values()),
        "learning_shots": learned,
        "refinement_shots": sum(data.shots[e] for e in data.shots if serves_refinement(e)),
    }
    if problem.dry_run:
        metadata["dry_run"] = True
    calibrated = Counter[tuple[int, ...]]()
    for experiment, shots in data.shots.items():
        if isinstance(experiment, ReadoutCalibration) and not experiment.is_for_copies_alone:
            calibrated[experiment.measured] += shots
    pubs = [_pub_result(problem, findings, data, calibrated, p) for p in parts_of(problem.pubs)]
    return PrimitiveResult(pubs, metadata)


def _fields(findings: Findings, index: int) -> dict[str, np.ndarray]:
    values, surrogates = findings.values[index], findings.surrogates[index]
    return {
        "evs": values.evs,
        "stds": values.stds,
        "total_errors": np.hypot(values.stds, surrogates.bias_estimates),
        "ensemble_standard_error": np.sqrt(values.of_alike_twirls),
        "raw_evs": values.raw_evs,
        "raw_stds": np.sqrt(values.raw_variances),
        "model_stds": np.sqrt(values.of_model + values.of_angles),
        "unrefined_evs": findings.unrefined_evs[index],
        "kept_fractions": values.kept_fractions,
        **vars(surrogates),
    }


def _pub_result(
    problem: Problem,
    findings: Findings,
    data: Data,
    calibration_shots: Counter[tuple[int, ...]],
    indices: list[int],
) -> PubResult:
    parts, fields = [problem.pubs[i] for i in indices], [_fields(findings, i) for i in indices]
    arrays = {name: whole_array(parts, [part[name] for part in fields]) for name in fields[0]}
    rows = [
        data.rows[i, row] for i in indices for row in range(len(problem.pubs[i].entries_by_row))
    ]
    samples = [bits for row in rows for bits in row.samples if bits]
    metadata = {
        "target_precision": parts[0].budget.precision,
        "shots": sum(bits.shots for bits in samples),
        "calibration_shots": sum(calibration_shots[on] for on in {r.first.measured for r in rows}),
        "circuit_metadata": parts[0].metadata,
        "num_bases": len(samples),
        "num_randomizations": sum(len(bits.flips) for bits in samples),
        "methods": arrays.pop("methods").tolist(),
        "engines": arrays.pop("engines").tolist(),
    }
    return PubResult(DataBin(**arrays, shape=arrays["evs"].shape), metadata)


def counts_of(record: Record) -> list[dict[str, Any]]:
    def entry(
        row: tuple[Any, Any], qubits: tuple[int, ...], basis: Any, bits: Samples
    ) -> dict[str, Any]:
        return {
            "pub": row[0],
            "parameter_set": row[1],
            "qubits": qubits,
            "basis": "".join(LETTERS[code] for code in reversed(basis)),
            "counts": bits.to_counts(),
        }

    def users_row(index: int, row: int) -> tuple[int, int]:
        pub = record.problem.pubs[index]
        return pub.number, row if pub.origin is None else int(pub.origin.rows[row])

    data = pool(list(record.history))
    entries = [
        entry(users_row(*row), held.latest.measured, basis, bits)
        for row, held in data.rows.items()
        for basis, bits in zip(held.latest.setting.bases, held.samples, strict=True)
        if bits is not None
    ]
    read = {held.latest.measured for held in data.rows.values()}
    return entries + [
        entry((None, None), qubits, [3] * len(qubits), calibration.samples)
        for qubits, calibration in data.calibrations.items()
        if qubits in read
    ]


def copies_of(knowledge: Knowledge) -> dict[str, np.ndarray]:
    columns = [np.zeros((4, 0))]
    for evidence in knowledge.news.values() if knowledge.belief else ():
        assert knowledge.belief is not None
        table, readouts = knowledge.belief.prior.table, evidence.readouts
        signs, visits, fixed = evidence.traced(table)
        chances = 1 - np.minimum(np.abs(evidence.parities) * readouts, 1) ** 2
        stds = np.sqrt(chances / evidence.shots.clip(1)) / readouts
        models = table.rates, knowledge.belief.state.rates
        predicted = (np.exp(-(visits @ (table.exponents @ rates)) - fixed) for rates in models)
        columns.append(
            np.array([signs * evidence.parities, stds, *predicted])[:, evidence.shots > 0]
        )
    return dict(zip(("measured", "stds", "given", "refined"), np.hstack(columns), strict=True))
