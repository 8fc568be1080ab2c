"""Our own JSON form of a noise model, which docs/model-format.md describes."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ..files import expect, field, format_version
from ..layers import Gate
from .layer import NoiseLayer, Term

FORMAT, VERSION = "qiskit-surrogate-noise-model", 1


class Contents(NamedTuple):
    """Everything that a model's file holds."""

    layers: Sequence[NoiseLayer]
    ideal: bool
    device: str | None
    date: datetime | None


def in_utc(date: datetime) -> datetime:
    """The same instant in UTC. A time without a zone is taken to be in UTC already."""
    return date.astimezone(UTC) if date.tzinfo else date.replace(tzinfo=UTC)


def write_document(contents: Contents) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "device": contents.device,
        "date": contents.date.isoformat() if contents.date else None,
        "ideal": contents.ideal,
        "layers": [
            {
                "gates": [[name, list(qubits)] for name, qubits in sorted(layer.gates)],
                "qubits": list(layer.qubits),
                "site": layer.site,
                "generators": [list(term) for term in layer.noise.to_sparse_list()],
            }
            for layer in contents.layers
        ],
    }


def read_document(document: Any) -> Contents:
    format_version(document, FORMAT, VERSION)
    layers = []
    for number, entry in enumerate(field(document, "layers", list), 1):
        try:
            layers.append(_read_layer(entry))
        except ValueError as error:
            raise ValueError(f"in layer {number}: {error}") from None
    ideal = field(document, "ideal", bool)
    if ideal and layers:
        raise ValueError("it is marked as ideal, but has noisy layers.")
    date = field(document, "date", str, optional=True)
    try:
        date = None if date is None else in_utc(datetime.fromisoformat(date))
    except (ValueError, OverflowError):
        raise ValueError(
            f"its date {reprlib.repr(date)} is not in ISO 8601, such as 2026-01-31T12:00:00+00:00."
        ) from None
    return Contents(layers, ideal, field(document, "device", str, optional=True), date)


def _read_layer(entry: Any) -> NoiseLayer:
    gates = [_read_gate(gate) for gate in field(entry, "gates", list)]
    terms = [_read_term(term) for term in field(entry, "generators", list)]
    qubits = _read_qubits(field(entry, "qubits", list))
    return NoiseLayer.from_terms(gates, terms, qubits, field(entry, "site", str))


def _read_gate(gate: Any) -> Gate:
    match gate:
        case [str(name), [_, _] as qubits]:
            return Gate.on(name, _read_qubits(qubits))
    raise ValueError(f'a gate must look like ["cx", [0, 1]], but is {reprlib.repr(gate)}.')


def _read_term(term: Any) -> Term:
    match term:
        case [str(letters), list(qubits), rate]:
            return letters, _read_qubits(qubits), expect(rate, float, "a rate")
    raise ValueError(
        f'a generator must look like ["XZ", [0, 1], 0.001], but is {reprlib.repr(term)}.'
    )


def _read_qubits(qubits: Sequence[Any]) -> list[int]:
    return [expect(qubit, int, "a qubit") for qubit in qubits]
