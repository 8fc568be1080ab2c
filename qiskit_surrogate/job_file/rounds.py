"""A run's rounds and findings, as a job file holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from datetime import datetime
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from ..files import field
from ..history.experiments import AngleProbe, CopySet, Experiment, Measurement, ReadoutCalibration
from ..history.rounds import LearningRound, Round, Share, ShotRound, Submission, SurrogateSummary
from ..inference.findings import Findings
from ..inference.values import Values
from ..measurement.samples import Samples
from ..measurement.setting import Setting, filled_with_z
from ..noise import LayeredNoiseModel
from ..problem.limits import Usage
from ..problem.pubs import Pub
from .angles import decode_probe, encode_probe
from .arrays import ArrayReader, encode_array, encode_arrays
from .beliefs import decode_copies, encode_copies

_SETTING = ("bases", "supports", "labels", "owners", "coeffs", "raw_coeffs")
_SAMPLES = ("outcomes", "counts", "twirls", "flips", "spoiled", "times")
_VALUES = tuple(entry.name for entry in fields(Values))


def encode_round(round_: Round) -> dict[str, Any]:
    if isinstance(round_, LearningRound):
        return {
            "kind": "learning",
            **vars(round_.usage),
            "under_way": round_.under_way,
            "job_ids": round_.job_ids,
            "learned": round_.learned.to_dict(),
            "is_read": round_.is_read,
        }
    return {
        "kind": "shots",
        "experiments": [_encode_experiment(experiment) for experiment in round_.experiments],
        "surrogates": [_encode_summary(summary) for summary in round_.surrogates],
        "limited_by": round_.limited_by,
        "submissions": [_encode_submission(submission) for submission in round_.submissions],
        "date": round_.date and round_.date.isoformat(),
    }


def decode_round(entry: Any, pubs: Sequence[Pub], read: ArrayReader, target: Target) -> Round:
    if field(entry, "kind", str) == "learning":
        return LearningRound(
            usage=Usage(field(entry, "shots", int), field(entry, "seconds", float)),
            under_way=field(entry, "under_way", list),
            job_ids=field(entry, "job_ids", list),
            learned=LayeredNoiseModel.from_dict(field(entry, "learned", dict)),
            is_read=field(entry, "is_read", bool),
        )
    date = field(entry, "date", str, optional=True)
    return ShotRound(
        tuple(_decode_experiment(part, read, target) for part in field(entry, "experiments", list)),
        decode_summaries(entry, pubs, read),
        limited_by=field(entry, "limited_by", str, optional=True),
        submissions=[decode_submission(part, read) for part in field(entry, "submissions", list)],
        date=datetime.fromisoformat(date) if date else None,
    )


def encode_findings(findings: Findings) -> dict[str, Any]:
    return {
        "values": [encode_arrays(values, _VALUES) for values in findings.values],
        "unrefined_evs": [encode_array(evs) for evs in findings.unrefined_evs],
        "surrogates": [_encode_summary(summary) for summary in findings.surrogates],
        "refined_model": findings.refined_model and findings.refined_model.to_dict(),
    }


def decode_findings(entry: Any, pubs: Sequence[Pub], read: ArrayReader) -> Findings:
    model = field(entry, "refined_model", dict, optional=True)
    return Findings(
        tuple(Values(*(read(part, name) for name in _VALUES)) for part in entry["values"]),
        tuple(map(read.decode, field(entry, "unrefined_evs", list))),
        decode_summaries(entry, pubs, read),
        model and LayeredNoiseModel.from_dict(model),
    )


def _encode_experiment(experiment: Experiment) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "measured": list(experiment.measured),
        "shots_per_twirl": experiment.shots_per_twirl,
        "twirls": [int(count) for count in experiment.twirls],
    }
    if isinstance(experiment, Measurement):
        setting = {"size": experiment.setting.size, **encode_arrays(experiment.setting, _SETTING)}
        return entry | {
            "kind": "measurement",
            "pub": experiment.pub,
            "row": experiment.row,
            "setting": setting,
        }
    if isinstance(experiment, CopySet):
        return entry | {
            "kind": "copies",
            "pub": experiment.pub,
            "copies": encode_copies(experiment.copies),
            "first_layer": experiment.first_layer,
        }
    if isinstance(experiment, AngleProbe):
        return entry | {"kind": "probe", "probe": encode_probe(experiment.probe)}
    assert isinstance(experiment, ReadoutCalibration)
    return entry | {"kind": "calibration", "is_for_copies_alone": experiment.is_for_copies_alone}


def _decode_experiment(entry: Any, read: ArrayReader, target: Target) -> Experiment:
    if (kind := field(entry, "kind", str)) == "probe":
        return AngleProbe(*_common(entry), decode_probe(field(entry, "probe", dict), target))
    return decode_experiment(entry, kind, read)


def _common(entry: Any) -> tuple[tuple[int, ...], int, np.ndarray]:
    measured, twirls = field(entry, "measured", list), field(entry, "twirls", list)
    return tuple(measured), field(entry, "shots_per_twirl", int), np.array(twirls, float)


def decode_experiment(entry: Any, kind: str, read: ArrayReader) -> Experiment:
    common = _common(entry)
    if kind == "measurement":
        setting = decode_setting(field(entry, "setting", dict), read)
        return Measurement(*common, field(entry, "pub", int), field(entry, "row", int), setting)
    if kind == "copies":
        copies = decode_copies(entry["copies"], read)
        first_layer = field(entry, "first_layer", int, optional=True) or 0
        return CopySet(*common, field(entry, "pub", int), copies, first_layer)
    return ReadoutCalibration(*common, field(entry, "is_for_copies_alone", bool))


def decode_setting(entry: Any, read: ArrayReader) -> Setting:
    bases, *rest = (read(entry, key) for key in _SETTING)
    return Setting(field(entry, "size", int), filled_with_z(bases), *rest)


def _encode_summary(summary: SurrogateSummary) -> dict[str, Any]:
    return {
        "methods": summary.methods.ravel().tolist(),
        "engines": summary.engines.ravel().tolist(),
        **encode_arrays(summary, ("overheads", "bias_estimates", "out_of_reach")),
    }


def decode_summaries(
    entry: Any, pubs: Sequence[Pub], read: ArrayReader
) -> tuple[SurrogateSummary, ...]:
    return tuple(
        SurrogateSummary(
            np.array(field(part, "methods", list), str).reshape(pub.shape),
            np.array(field(part, "engines", list), str).reshape(pub.shape),
            read(part, "overheads"),
            read(part, "bias_estimates"),
            read(part, "out_of_reach") if "out_of_reach" in part else np.zeros(pub.shape, bool),
        )
        for part, pub in zip(field(entry, "surrogates", list), pubs, strict=True)
    )


def _encode_submission(submission: Submission) -> dict[str, Any]:
    flips, samples = submission.flips, submission.samples
    return {
        "job_id": submission.job_id,
        "released_tag": submission.released_tag,
        "shots_per_twirl": submission.shots_per_twirl,
        "shares": [list(share) for share in submission.shares],
        "flips": None if flips is None else [encode_array(part) for part in flips],
        "samples": samples and [_encode_samples(bits) for bits in samples],
    }


def _encode_samples(bits: Samples) -> dict[str, Any]:
    return encode_arrays(bits, tuple(name for name in _SAMPLES if getattr(bits, name) is not None))


def decode_submission(entry: Any, read: ArrayReader) -> Submission:
    flips, samples = (field(entry, key, list, optional=True) for key in ("flips", "samples"))
    return Submission(
        shares=[Share(*share) for share in field(entry, "shares", list)],
        shots_per_twirl=field(entry, "shots_per_twirl", int),
        job_id=field(entry, "job_id", str, optional=True),
        flips=flips and [read.decode(part) for part in flips],
        samples=samples
        and [
            Samples(**{key: read(bits, key) for key in _SAMPLES if key in bits}) for bits in samples
        ],
        released_tag=field(entry, "released_tag", str, optional=True),
    )
