"""Reading job files of versions 1 and 2.

They have one list of experiments for the whole run, at most two rounds of jobs, and in place of
the findings the surrogates that the bits were read with. An unfinished run goes on as it began:
in at most two rounds, with no twirls of pulses.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from ..files import field
from ..history.experiments import CopySet, Experiment, Measurement, ReadoutCalibration
from ..history.rounds import LearningRound, Round, ShotRound, Submission, SurrogateSummary
from ..inference.findings import Findings
from ..inference.pooling import arrivals, joined, pool
from ..inference.values import Values, values_of
from ..measurement.estimate import Calibration, estimate
from ..measurement.setting import Setting, filled_with_z
from ..noise import LayeredNoiseModel
from ..problem.limits import Usage
from ..problem.problem import Experience, Problem
from .beliefs import decode_belief
from .codec import Reader
from .pubs import fingerprint
from .record import Record


def migrate(problem: Problem, job: dict[str, Any], read: Reader) -> Record:
    rounds = field(job, "rounds", list)
    problem = replace(
        problem,
        fingerprint=problem.fingerprint or fingerprint(problem.pubs, problem.options),
        is_of_older_version=True,
    )
    problem.options.update(
        max_rounds=1 if rounds[1:] == [[]] else 2, twirling={"enable_pulses": False}
    )
    if (refining := field(job, "refining", dict, optional=True)) is not None:
        problem = replace(problem, started=read(datetime, refining, "started"))
        belief = decode_belief(refining | {"fit": None}, problem, read)  # Its prior was another.
        experience = Experience(field(refining, "runs", int), belief if belief.evidence else None)
        problem = replace(problem, experience=experience)

    history: list[Round] = []
    under_way, shots = field(job, "learning", list), field(job, "learning_shots", int)
    if (job_ids := field(job, "learning_ids", list)) or under_way or shots:
        usage = Usage(shots, field(job, "learning_seconds", float, optional=True) or 0.0)
        history.append(LearningRound(None, usage, under_way, job_ids, is_read=not under_way))
    if (schedule := field(job, "schedule", dict, optional=True)) is None:
        return Record(problem, history)

    entries = field(schedule, "experiments", list)
    experiments = [_experiment(entry, read) for entry in entries]
    planned = _summaries(schedule, read)
    for stage, jobs in zip("AB", filter(None, rounds) if rounds[0] else [[]], strict=False):
        submissions = [read.record(Submission, entry) for entry in jobs]
        for number, submission in enumerate(submissions):
            submission.released_tag = _tag(problem, f"{stage}{number}", submission, entries, read)
        last = ShotRound(
            _used(experiments, submissions, stage == "A"), planned, submissions=submissions
        )
        history.append(last)
    if len(rounds) < 2 or not all(round_.is_read for round_ in history):
        return Record(problem, history)
    last.limited_by = field(job, "stopped_by", str, optional=True)
    record = Record(problem, history)
    analysis = field(job, "analysis", dict, optional=True)
    record.findings = _findings(record, experiments, analysis or schedule, read)
    return record


def _experiment(entry: dict[str, Any], read: Reader) -> Experiment:
    has_copies, twirls = entry.get("copies") is not None, np.array(entry["twirls"], float)
    if field(entry, "pub", int) < 0:
        return read.record(ReadoutCalibration, entry, twirls=twirls, is_for_copies_alone=has_copies)
    if has_copies:
        return read.record(CopySet, entry, twirls=twirls)
    return read.record(Measurement, entry, twirls=twirls, setting=_setting(entry["setting"], read))


def _setting(entry: Any, read: Reader) -> Setting:
    return read.record(Setting, entry, bases=filled_with_z(read(np.ndarray, entry, "bases")))


def _summaries(entry: Any, read: Reader) -> tuple[SurrogateSummary, ...]:
    """Their arrays have the pubs' shapes, and version 1 marks nothing as out of reach."""
    summaries = []
    for part in field(entry, "surrogates", list):
        arrays = {name: read(np.ndarray, part, name).ravel() for name in part}
        unmarked = {"out_of_reach": np.zeros(len(arrays["methods"]), bool)}
        summaries.append(SurrogateSummary(**unmarked | arrays))
    return tuple(summaries)


def _used(
    experiments: Sequence[Experiment], submissions: Sequence[Submission], is_first: bool
) -> tuple[Experiment, ...]:
    """The experiments of one round, with its twirls. The shares are numbered anew to match."""
    twirls = [np.zeros(len(experiment.twirls)) for experiment in experiments]
    for number, variant, count in (share for job in submissions for share in job.shares):
        twirls[number][variant] += count
    used = [
        number
        for number, experiment in enumerate(experiments)
        if twirls[number].any() or (is_first and isinstance(experiment, Measurement))
    ]
    places = {number: place for place, number in enumerate(used)}
    for job in submissions:
        job.shares = [share._replace(experiment=places[share.experiment]) for share in job.shares]
    return tuple(replace(experiments[number], twirls=twirls[number]) for number in used)


def _tag(
    problem: Problem, place: str, submission: Submission, entries: Sequence[Any], read: Reader
) -> str:
    """The tag that the job was sent with, or would have been."""
    if submission.job_id is not None:
        return place  # It is known by its id.
    arrays = {}
    for number in {share.experiment for share in submission.shares}:
        setting, copies = entries[number].get("setting"), entries[number].get("copies")
        bases = setting and read(np.ndarray, setting, "bases")
        arrays[number] = bases, copies and read(np.ndarray, copies, "turns")
    shares, cliffords = [], []
    for share in submission.shares:
        measured = tuple(entries[share.experiment]["measured"])
        bases, turns = arrays[share.experiment]
        basis = [0] * len(measured) if bases is None else bases[share.variant].tolist()
        shares.append((tuple(share), measured, basis))
        cliffords += [] if turns is None else [turns[share.variant].tobytes()]
    contents: tuple[Any, ...]
    contents = problem.fingerprint, problem.seed, submission.shots_per_twirl, shares
    contents += (zlib.crc32(b"".join(cliffords)),) if cliffords else ()
    checksum = hashlib.sha256(repr((problem.dry_run, contents)).encode()).hexdigest()
    return f"{problem.run_id.replace('-', '')[:10]}-{place}-{checksum}"[:24]


def _findings(
    record: Record,
    experiments: Sequence[Experiment],
    analysis: Mapping[str, Any],
    read: Reader,
) -> Findings | None:
    """The values as the release read them: each term in one basis, each calibration apart."""
    problem, rows = record.problem, pool(record.history).rows
    if problem.dry_run or ("settings" not in analysis and problem.model.is_uncertain):
        return None  # They are worked out anew.
    empties: dict[tuple[int, ...], list[Any]] = {}
    for experiment, parts in arrivals(record.history):
        if isinstance(experiment, ReadoutCalibration) and not experiment.is_for_copies_alone:
            empties.setdefault(experiment.measured, []).extend(parts[0])
    calibrations = {
        on: Calibration(bits) for on, parts in empties.items() if (bits := joined(parts))
    }

    def values(*keys: str) -> list[Values]:
        saved = {number: entry for key in keys for number, entry in analysis.get(key, ())}
        estimates = {}
        for number, measurement in enumerate(experiments):
            if isinstance(measurement, Measurement):
                setting = _setting(saved[number], read) if number in saved else measurement.setting
                row = measurement.pub, measurement.row
                calibration = calibrations.get(measurement.measured)
                estimates[row] = estimate(setting, rows[row].samples, calibration)
        return [values_of(problem, index, estimates) for index in range(len(problem.pubs))]

    refined = values("settings")
    model_stds = read(Mapping[int, np.ndarray] | None, analysis, "model_stds") or {}
    for index, stds in model_stds.items():
        refined[index] = refined[index].with_model_error(stds)
    return Findings(
        tuple(refined),
        tuple(unrefined.evs for unrefined in values("settings", "unrefined")),
        _summaries(analysis, read),
        read(LayeredNoiseModel | None, analysis, "refined_model"),
    )
