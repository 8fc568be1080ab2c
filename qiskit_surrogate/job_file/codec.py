"""Records as plain JSON, by their fields and the types that those are annotated with.

A dataclass becomes an object with a key for each field, and any tuple or set a list. So the fields
of the saved classes *are* the format: docs/job-format.md lists them, and the tests hold them to a
sample of each version. Only the annotations and `_KINDS` say what is built, never the file.
"""

from __future__ import annotations

import base64
import hashlib
import json
import zlib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from datetime import datetime
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from qiskit.transpiler import Target

from ..files import Inflater, expect, field
from ..history.experiments import AngleProbe, CopySet, Experiment, Measurement, ReadoutCalibration
from ..history.rounds import LearningRound, Round, ShotRound
from ..layers import Gate, Placed
from ..noise import LayeredNoiseModel
from .gates import decode_gate, encode_gate

MAX_ARRAY_BYTES = 4 * 2**30

_DTYPES = {"bool": "|b1", "uint8": "|u1", "int64": "<i8", "float64": "<f8"}
_KEYS = {"run_id": "job_id", "backend_name": "backend", "model": "noise_model"}
_UNSAVED = {"device", "copies_alone", "stand_ins", "learning_usage", "new_guesses"}
_UNSAVED |= {"guessed_from_model", "forecast", "headroom", "_traces"}
"""Fields that serve only to plan, or that a resumed run finds anew."""
_KINDS = {
    LearningRound: "learning",
    ShotRound: "shots",
    Measurement: "measurement",
    CopySet: "copies",
    ReadoutCalibration: "calibration",
    AngleProbe: "probe",
}


def encode(value: Any) -> Any:
    match value:
        case np.generic():
            return value.item()
        case np.ndarray() if value.dtype.kind == "U":
            return value.tolist()
        case np.ndarray():
            data = zlib.compress(np.asarray(value, _DTYPES[value.dtype.name]).tobytes(), 1)
            text = base64.b64encode(data).decode()
            return {"dtype": value.dtype.name, "shape": list(value.shape), "data": text}
        case datetime():
            return value.isoformat()
        case LayeredNoiseModel():
            return value.to_dict()
        case Gate():
            return [value.name, *value.qubits]
        case Placed():
            return encode_gate(value)
        case frozenset():
            return encode(sorted(value))
        case tuple() | list():
            return [encode(item) for item in value]
        case dict() if not all(isinstance(key, str) for key in value):  # JSON's keys are text.
            return encode(list(value.items()))
    return encode_fields(value) if is_dataclass(value) else value


def encode_fields(record: Any, *left_out: str) -> dict[str, Any]:
    kind: type = type(record)
    entry = {"kind": _KINDS[kind]} if kind in _KINDS else {}
    saved = (name for name in _saved_fields(kind) if name not in left_out)
    return entry | {_KEYS.get(name, name): encode(getattr(record, name)) for name in saved}


class Reader:
    """Reads the entries of one file, under one limit on the unpacked size of its arrays.

    A file that `is_older` lacks the fields that came later, and those take their defaults.
    """

    def __init__(self, target: Target, is_older: bool = False):
        self.target, self._is_older, self._inflate = target, is_older, Inflater(MAX_ARRAY_BYTES)

    def __call__(self, kind: Any, entry: Any, key: str) -> Any:
        """The value of this type under one key of an object."""
        value = expect(entry, dict, f"the entry that holds {key!r}").get(key)
        return self._decode(kind, value, f"the field {key!r}")

    def record(self, kind: Any, entry: Any, /, **given: Any) -> Any:
        """A dataclass, with some fields `given`."""
        for name, (hint, has_default) in _saved_fields(kind).items():
            key = _KEYS.get(name, name)
            if name not in given and not (
                self._is_older and has_default and entry.get(key) is None
            ):
                given[name] = self(hint, entry, key)
        return kind(**given)

    def _decode(self, kind: Any, value: Any, what: str) -> Any:
        origin, parts = get_origin(kind), get_args(kind)
        if kind in (Round, Experiment):
            named = {name: record for record, name in _KINDS.items() if issubclass(record, kind)}
            return self.record(named[field(value, "kind", str)], value)
        if origin is UnionType and NoneType in parts:
            return None if value is None else self._decode(parts[0], value, what)
        if kind in (str, int, float, bool) or origin is dict:
            return expect(value, origin or kind, what)
        if kind is np.ndarray:
            return np.array(value, str) if isinstance(value, list) else self._array(value)
        if kind is datetime:
            return datetime.fromisoformat(expect(value, str, what))
        if kind is LayeredNoiseModel:
            return LayeredNoiseModel.from_dict(expect(value, dict, what))
        if kind is Gate:
            return Gate.on(value[0], value[1:])
        if kind is Placed:
            return decode_gate(value, field(value, "angles", list), self.target)
        if is_dataclass(kind):
            return self.record(kind, expect(value, dict, what))
        if origin is Mapping:
            return {
                self._decode(parts[0], k, what): self._decode(parts[1], v, what) for k, v in value
            }
        if origin is None:  # A named tuple.
            pairs = zip(_hints(kind).values(), expect(value, list, what), strict=True)
            return kind(*(self._decode(hint, item, what) for hint, item in pairs))
        return origin(self._decode(parts[0], item, what) for item in expect(value, list, what))

    def _array(self, entry: Any) -> np.ndarray:
        data, dtype = self._inflate(field(entry, "data", str)), _DTYPES[field(entry, "dtype", str)]
        return np.frombuffer(data, dtype).reshape(field(entry, "shape", list)).copy()


_hints = cache(get_type_hints)


@cache
def _saved_fields(kind: Any) -> dict[str, tuple[Any, bool]]:
    """The type of each, and whether it has a default."""
    return {
        part.name: (_hints(kind)[part.name], {part.default, part.default_factory} != {MISSING})
        for part in fields(kind)
        if part.name not in _UNSAVED
    }


def plain(value: Any) -> Any:
    """The user's own `value` in JSON types. What has no JSON form becomes its `repr`."""
    try:
        return json.loads(json.dumps(value, default=repr, skipkeys=True), parse_constant=str)
    except (ValueError, RecursionError):
        return {}


def digest(value: Any) -> str:
    """A checksum that does not depend on spacing, the order of keys or the spelling of numbers."""
    canonical = json.dumps(json.loads(json.dumps(value), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()
