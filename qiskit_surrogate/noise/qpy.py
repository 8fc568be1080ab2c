"""The instructions of a circuit in QPY, Qiskit's binary format.

`qiskit.qpy.load` builds whichever class a payload names, and evaluates its parameter expressions.
A layer is known by names and qubits alone, so this reader takes those and steps over the rest.
"""

from __future__ import annotations

import struct
from functools import cache
from typing import Any

from qiskit.circuit.library import get_standard_gate_name_mapping

OLDEST_VERSION, NEWEST_VERSION = 10, 18

_USE_COERCE = (
    "If you trust the file, decode it with the runtime's RuntimeDecoder, and pass the result to "
    "LayeredNoiseModel.coerce."
)


def read_instructions(payload: bytes) -> tuple[int, list[tuple[str, list[int]]]]:
    """The width of the payload's circuit, and the name and qubits of each instruction."""
    stream = _Stream(payload)
    preface, version, _, programs, _, kind = stream.read("6sB3sQcc")
    if preface != b"QISKIT":
        raise ValueError("a layer's circuit is not in the QPY format.")
    if not OLDEST_VERSION <= version <= NEWEST_VERSION:
        raise ValueError(
            f"a layer's circuit is in QPY version {version}, and this release reads versions "
            f"{OLDEST_VERSION} to {NEWEST_VERSION}. {_USE_COERCE}"
        )
    if (programs, kind) != (1, b"q"):
        raise ValueError("a layer's QPY data does not hold exactly one circuit.")
    num_qubits, num_instructions = _read_header(stream, version)
    instructions = [_read_instruction(stream) for _ in range(num_instructions)]
    if any(qubit >= num_qubits for _, qubits in instructions for qubit in qubits):
        raise ValueError(f"a layer's circuit acts outside its {num_qubits} qubits.")
    return num_qubits, instructions


def _read_header(stream: _Stream, version: int) -> tuple[int, int]:
    if version >= 16:
        stream.read("Q")  # Where the circuit starts, which is here.
    name, _, phase, num_qubits, _, metadata, registers, instructions = stream.read("HcHIIQIQ")
    (variables,) = stream.read("I") if version >= 12 else (0,)
    stream.take(name + phase + metadata)
    for _ in range(registers):
        _, _, size, name, _ = stream.read("c?IH?")
        if version < 18:
            stream.take(name + 8 * size)
        else:
            (contiguous,) = stream.read("?")
            stream.take(name + 4 * (1 if contiguous else size))
    if variables or (version >= 15 and stream.read("I")[0]):
        raise ValueError(f"a layer's circuit has variables or annotations. {_USE_COERCE}")
    for _ in range(stream.read("H")[0] if version >= 18 else 0):  # Parameter vectors.
        stream.take(stream.read("HQ16s")[0])
    if stream.read("Q")[0]:
        raise ValueError(f"a layer's circuit defines gates of its own. {_USE_COERCE}")
    return num_qubits, instructions


def _read_instruction(stream: _Stream) -> tuple[str, list[int]]:
    size, label, parameters, qubits, clbits, extras, condition, _, controls, state = stream.read(
        "HHHIIBHqII"
    )
    class_name = stream.take(size).decode(errors="replace")
    name = _names().get(class_name)
    if name is None or extras:
        raise ValueError(
            f"a layer's circuit holds {class_name[:40]!r}, which is not a plain standard gate. "
            + _USE_COERCE
        )
    stream.take(label + condition)
    bits = [stream.read("cI")[1] for _ in range(qubits + clbits)]
    for _ in range(parameters):
        stream.take(stream.read("cQ")[1])
    if controls == 1 and state == 0:
        name += "_o0"  # Qiskit's name for a gate with an open control.
    return name, bits[:qubits]


@cache
def _names() -> dict[str, str]:
    """The name of each standard instruction, by the name of its class."""
    standard = get_standard_gate_name_mapping().items()
    return {"Barrier": "barrier"} | {gate.base_class.__name__: name for name, gate in standard}


class _Stream:
    def __init__(self, payload: bytes):
        self._payload, self._offset = payload, 0

    def take(self, size: int) -> bytes:
        start, self._offset = self._offset, self._offset + size
        if self._offset > len(self._payload):
            raise ValueError("a layer's circuit is cut off or damaged.")
        return self._payload[start : self._offset]

    def read(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("!" + layout, self.take(struct.calcsize("!" + layout)))
