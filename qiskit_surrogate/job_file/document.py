"""Writing and reading a job file: its envelope, and the problem in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from ..angles.curves import NUM_FEATURES
from ..files import FilePath, field, format_version, reading, write_json
from ..history.rounds import shot_rounds
from ..options import SurrogateOptions
from ..problem.facts import DeviceFacts
from ..problem.problem import Problem
from .beliefs import decode_belief, encode_belief
from .codec import Reader, digest, encode_fields, plain
from .pubs import decode_pubs, encoded_pub
from .record import Record
from .released import migrate

FORMAT, VERSION = "qiskit-surrogate-job", 3

LOCAL_OPTIONS = ("executor", "num_threads", "progress")
"""These belong to the process, and are not saved."""


def write_record(path: FilePath, record: Record) -> None:
    problem = record.problem
    options = {k: v for k, v in problem.options.changes().items() if k not in LOCAL_OPTIONS}
    options.get("simulator", {}).pop("layer_noise_model", None)
    belief = problem.experience.belief
    job = {
        "job_ids": record.job_ids,
        **encode_fields(problem, "options", "pubs", "experience"),
        "options": plain(options | {"max_shots": problem.options.max_shots}),
        "pubs": [encoded_pub(pub) for pub in problem.pubs],
        "experience": encode_fields(problem.experience, "belief"),
        "belief": belief and encode_belief(belief, problem),
        **encode_fields(record, "problem"),
    }
    write_json(path, {"format": FORMAT, "version": VERSION, "sha256": digest(job), "job": job})


def read_record(path: FilePath, target: Target) -> Record:
    """The saved run. Its problem knows nothing of the device yet."""
    with reading(path, "a saved job") as document:
        version = format_version(document, FORMAT, VERSION)
        job = field(document, "job", dict)
        if field(document, "sha256", str) != digest(job):
            raise ValueError(
                "its contents do not match its checksum, so it was damaged or edited. Use the file "
                "as it was saved."
            )
        try:
            job, read = _with_integers(job), Reader(target, version < VERSION)
            problem = _decode_problem(job, read)
            if version < VERSION:
                return _checked(migrate(problem, job, read))
            return _checked(read.record(Record, job, problem=problem))
        except (AttributeError, LookupError, TypeError) as error:
            raise ValueError(f"it is not laid out as a job file is ({error!r}).") from None


def _checked(record: Record) -> Record:
    """What the types alone do not say of its arrays."""
    for mean, covariance in record.problem.experience.angles.curves.values():
        if mean.shape != (NUM_FEATURES,) or covariance.shape != (NUM_FEATURES, NUM_FEATURES):
            raise ValueError("its errors of angle have the wrong shape.")
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise ValueError("its errors of angle are not finite.")
    wanted = [{pub.rows.size} for pub in record.problem.pubs]
    reports = [round_.surrogates for round_ in shot_rounds(record.history)]
    for summaries in reports + ([record.findings.surrogates] if record.findings else []):
        if [set(map(len, vars(summary).values())) for summary in summaries] != wanted:
            raise ValueError("its surrogates do not match its pubs.")
    return record


def _with_integers(value: Any) -> Any:
    """Some programs write 3 as 3.0. The user's own metadata is left as it is."""
    if isinstance(value, dict):
        return {k: v if k == "metadata" else _with_integers(v) for k, v in value.items()}
    if isinstance(value, list):
        return [_with_integers(item) for item in value]
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if is_whole else value


def _decode_problem(job: dict[str, Any], read: Reader) -> Problem:
    options = SurrogateOptions.coerce(field(job, "options", dict))
    pubs = decode_pubs(field(job, "pubs", list), read)
    problem = read.record(Problem, job, options=options, pubs=pubs, device=DeviceFacts())
    if (saved := field(job, "belief", dict, optional=True)) is None:
        return problem
    belief = decode_belief(saved, problem, read)
    return replace(problem, experience=replace(problem.experience, belief=belief))
