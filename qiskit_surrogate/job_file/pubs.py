"""Circuits and pubs as plain JSON."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import UGate

from ..binding.template import CircuitTemplate
from ..execution.checks import gate_angles
from ..execution.rotations import euler_angles
from ..files import field
from ..layers import Gate, LayeredCircuit, Placed
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..problem.device_options import run_settings
from ..problem.pubs import Pub
from ..surrogates import Budget
from .codec import Reader, digest, encode, encode_fields, plain
from .gates import decode_gate

_encoded: WeakKeyDictionary[Pub, dict[str, Any]] = WeakKeyDictionary()


def encoded_pub(pub: Pub) -> dict[str, Any]:
    """`encode_pub`, worked out once, since a file is written again after each job."""
    if pub not in _encoded:
        _encoded[pub] = encode_pub(pub)
    return _encoded[pub]


def fingerprint(pubs: Sequence[Pub], options: SurrogateOptions) -> str:
    """A checksum of the circuits, and of how they are twirled, decoupled and checked."""
    settings = run_settings(options)
    run: list[Any] = [settings.twirl_gates, settings.twirl_measurement, settings.decoupling]
    run += [repr(settings.checks)] if any(settings.checks) else []
    return digest({"circuits": [_circuit_of(encoded_pub(pub)) for pub in pubs], "run": run})


def decode_pubs(entries: Sequence[Any], read: Reader) -> tuple[Pub, ...]:
    """Pubs of one circuit get one object again, so that a job holds its template once."""
    pubs, circuits = [], dict[str, LayeredCircuit]()
    for number, entry in enumerate(entries):
        pub = decode_pub({"number": number} | entry, read)
        circuit = circuits.setdefault(digest(_circuit_of(entry)), pub.circuit)
        pubs.append(replace(pub, circuit=circuit))
    return tuple(pubs)


def _circuit_of(entry: Any) -> list[Any]:
    return [entry[key] for key in ("num_qubits", "singles", "layers", "angles")]


def encode_pub(pub: Pub) -> dict[str, Any]:
    """A pub whose gates are numbers: a table of angles, with one row for each parameter set."""
    circuit, values = pub.circuit, pub.values
    template = CircuitTemplate(circuit, LayeredNoiseModel.ideal())
    bound = [template.bind(row) for row in values]
    rotations = np.array([one.rotations[1:, 1:, 1:] for one in bound])
    columns = [euler_angles(rotations).reshape(len(values), -1)] if bound else []
    count = columns[0].shape[1] if bound else 0
    singles = [
        [[qubit, 3 * (run - 1)] for qubit, run in enumerate(moment) if run]
        for moment in (bound[0].singles.tolist() if bound else [[]] * len(circuit.singles))
    ]
    layers: list[list[dict[str, Any]]] = []
    for gates, layer in zip(circuit.gates, circuit.layers, strict=True):
        layers.append([])
        names = {gate.qubits: gate.name for gate in layer}
        for operation, qubits in gates:
            columns.append(gate_angles(operation, circuit.parameters, values))
            used = list(range(count, count := count + columns[-1].shape[1]))
            layers[-1].append({"name": operation.name, "qubits": list(qubits), "angles": used})
            if (name := names[Gate.on(operation.name, qubits).qubits]) != operation.name:
                unit = operation.unit if operation.name == "delay" else None
                layers[-1][-1] |= {"known_as": name, "label": operation.label, "unit": unit}
    return {
        "num_qubits": circuit.num_qubits,
        "singles": singles,
        "layers": layers,
        "angles": encode(np.hstack([np.zeros((len(values), 0)), *columns])),
        "metadata": plain(pub.metadata),
        **encode_fields(pub, "circuit", "values", "metadata", "budget"),
        **encode_fields(pub.budget),
    }


def decode_pub(entry: Any, read: Reader) -> Pub:
    """The inverse of `encode_pub`. Angles that differ between its rows become parameters."""
    table = read(np.ndarray, entry, "angles")
    varying = np.flatnonzero((table != table[:1]).any(axis=0))
    parameters = ParameterVector("angle", len(varying))
    angles: list[Any] = table[0].tolist() if len(table) else [math.nan] * table.shape[1]
    for column, parameter in zip(varying.tolist(), parameters, strict=True):
        angles[column] = parameter

    singles = tuple(
        tuple(Placed(UGate(*angles[first : first + 3]), (qubit,)) for qubit, first in moment)
        for moment in field(entry, "singles", list)
    )
    gates = tuple(
        tuple(decode_gate(gate, [angles[i] for i in gate["angles"]], read.target) for gate in layer)
        for layer in field(entry, "layers", list)
    )
    layers = tuple(
        frozenset(Gate.on(gate.get("known_as", gate["name"]), gate["qubits"]) for gate in layer)
        for layer in entry["layers"]
    )
    width, budget = field(entry, "num_qubits", int), read.record(Budget, entry)
    circuit = LayeredCircuit(width, singles, gates, layers, tuple(parameters), ())
    return read.record(Pub, entry, circuit=circuit, values=table[:, varying], budget=budget)
