"""A noisy circuit as the flat arrays that the kernels step through."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...binding.transfer import Damping, TransferCircuit, TransferLayer
from .factors import Factors, factorise

_PAIR_CODES = np.arange(16)


class Layers(NamedTuple):
    """The distinct layers. Those of layer `l` are the entries from `starts[l]` to `starts[l+1]`."""

    gate_starts: np.ndarray
    gate_qubits: np.ndarray  # (gates, 2)
    edge_starts: np.ndarray
    edge_qubits: np.ndarray  # (edges, 2); a lone qubit is the pair (q, q)
    edge_fidelities: np.ndarray  # (edges, 16)
    wide_starts: np.ndarray
    wide_codes: np.ndarray  # (generators, qubits)
    wide_fidelities: np.ndarray
    noise_first: np.ndarray


class Program(NamedTuple):
    """Step `i` is singles[i], then the layer order[i] unless that is -1.

    The circuit's first single-qubit gates are left out. They change no weight and no inner
    product, so they count as part of the input state.
    """

    singles: np.ndarray
    single_factors: Factors
    order: np.ndarray
    layers: Layers
    gate_factors: Factors
    backward: bool


_compiled: WeakKeyDictionary[TransferLayer, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def compile_programs(circuit: TransferCircuit) -> tuple[Program, Program]:
    """The programs that carry an operator backward and forward."""
    layers, width = circuit.layers, circuit.num_qubits
    for layer in layers:
        if layer not in _compiled:
            _compiled[layer] = _edge_fidelities(layer.damping)
    edges = [_compiled[layer] for layer in layers]
    pairs, wide = [layer.pairs for layer in layers], [layer.damping.wide for layer in layers]
    flat = Layers(
        gate_starts=_starts(pairs),
        gate_qubits=_stack(pairs, (2,), np.int64),
        edge_starts=_starts([qubits for qubits, _ in edges]),
        edge_qubits=_stack([qubits for qubits, _ in edges], (2,), np.int64),
        edge_fidelities=_stack([tables for _, tables in edges], (16,), float),
        wide_starts=_starts(wide),
        wide_codes=_stack(wide, (width,), np.uint8),
        wide_fidelities=np.exp(-_stack([layer.damping.wide_rates for layer in layers], (), float)),
        noise_first=np.array([layer.noise_first for layer in layers], bool),
    )
    matrices = _stack([layer.matrices for layer in layers], (16, 16), float)
    singles = np.concatenate([np.zeros((1, width), np.int32), circuit.singles[1:]])
    backward = Program(
        singles[::-1].copy(),
        factorise(circuit.rotations.transpose(0, 2, 1)),
        np.append(circuit.order[::-1], -1),
        flat,
        factorise(matrices.transpose(0, 2, 1)),
        True,
    )
    forward = Program(
        singles,
        factorise(circuit.rotations),
        np.append(circuit.order, -1),
        flat,
        factorise(matrices),
        False,
    )
    return backward, forward


def _edge_fidelities(damping: Damping) -> tuple[np.ndarray, np.ndarray]:
    """One table for each noisy pair, with each qubit's own noise folded into one of its pairs."""
    lone = np.setdiff1d(np.flatnonzero(damping.sites.any(axis=1)), damping.edges)
    edges = np.concatenate([damping.edges, np.stack([lone, lone], axis=1)])
    tables = np.concatenate([damping.edge_tables, np.zeros((len(lone), 16))])
    qubits, first = np.unique(edges, return_index=True)
    rows, sides = np.divmod(first, 2)
    codes = (_PAIR_CODES >> 2 * sides[:, None]) & 3
    np.add.at(tables, rows, damping.sites[qubits[:, None], codes])
    return edges, np.exp(-tables)


def _starts(parts: list[np.ndarray]) -> np.ndarray:
    return np.cumsum([0, *map(len, parts)], dtype=np.int64)


def _stack(parts: list[np.ndarray], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate([np.zeros((0, *shape), dtype), *parts]), dtype)
