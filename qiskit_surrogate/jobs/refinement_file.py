"""What refinement adds to a job file."""

from __future__ import annotations

from datetime import datetime
from typing import Any

import numpy as np

from ..binding.transfer import Damping, TransferCircuit, TransferLayer
from ..files import field
from ..layers import Gate
from ..noise import LayeredNoiseModel
from ..planning.copies import Refining
from ..refinement.belief import Belief
from ..refinement.copies import Copies
from ..refinement.evidence import Evidence
from .encoding import ArrayReader, encode_array, encode_arrays

_COPIES = ("turns", "owners", "reads")
_EVIDENCE = ("parities", "shots", "readouts", "qubit_readouts", "readout_stds")


def encode_copies(copies: Copies) -> dict[str, Any]:
    return encode_arrays(copies, _COPIES)


def decode_copies(entry: Any, read: ArrayReader) -> Copies:
    return Copies(*(read(entry, name) for name in _COPIES))


def encode_refining(refining: Refining) -> dict[str, Any]:
    pairs = zip(refining.belief.evidence, refining.belief.drifts, strict=True)
    return {
        "runs": refining.runs,
        "started": refining.started.isoformat(),
        "earlier": [_encode_evidence(one) | {"drift": drift} for one, drift in pairs],
    }


def decode_refining(
    entry: Any, pubs: tuple[int, ...], model: LayeredNoiseModel, read: ArrayReader
) -> Refining:
    earlier = field(entry, "earlier", list)
    started = datetime.fromisoformat(field(entry, "started", str))
    evidence = tuple(_decode_evidence(one, read) for one in earlier)
    belief = Belief(model, evidence, tuple(field(one, "drift", float) for one in earlier), started)
    return Refining(pubs, belief, field(entry, "runs", int), started)


def _encode_evidence(evidence: Evidence) -> dict[str, Any]:
    circuit = evidence.circuit
    names = dict(zip(circuit.order.tolist(), evidence.layers, strict=True))
    return {
        "copies": encode_copies(evidence.copies),
        "order": circuit.order.tolist(),
        "layers": [
            {
                "gates": [[name, *qubits] for name, qubits in sorted(names[index])],
                "pairs": encode_array(layer.pairs),
                "matrices": encode_array(layer.matrices),
            }
            for index, layer in enumerate(circuit.layers)
        ],
        **encode_arrays(evidence, _EVIDENCE),
    }


def _decode_evidence(entry: Any, read: ArrayReader) -> Evidence:
    copies, layers = decode_copies(field(entry, "copies", dict), read), field(entry, "layers", list)
    order, shape = np.array(field(entry, "order", list), np.int64), copies.turns.shape[1:]
    names = [frozenset(Gate.on(name, on) for name, *on in one["gates"]) for one in layers]
    none = Damping.from_map(None, shape[1])
    gates = [
        TransferLayer(read(one, "pairs"), read(one, "matrices"), none, False) for one in layers
    ]
    circuit = TransferCircuit(np.eye(4)[None], np.zeros(shape, np.int32), tuple(gates), order)
    arrays = {name: read(entry, name) for name in _EVIDENCE}
    return Evidence(copies, tuple(names[index] for index in order), circuit, **arrays, _traces={})
