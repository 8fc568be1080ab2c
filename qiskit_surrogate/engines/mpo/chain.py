"""Putting a circuit's qubits in a row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import rustworkx as rx

from ...binding.transfer import TransferCircuit


def is_chain(circuit: TransferCircuit) -> bool:
    """Whether the qubits can stand in a row so that every two-qubit gate joins neighbours."""
    graph = _gate_graph(circuit)
    has_branch = any(graph.degree(qubit) > 2 for qubit in graph.node_indices())
    return not has_branch and not rx.cycle_basis(graph)


def active_qubits(circuit: TransferCircuit) -> np.ndarray:
    """The qubits on which some gate acts."""
    active = np.count_nonzero(circuit.singles, axis=0)
    for layer in circuit.layers:
        active[layer.pairs] = 1
    return np.flatnonzero(active)


def chain_order(circuit: TransferCircuit, qubits: Iterable[int]) -> np.ndarray:
    """The `qubits` in a row. Gates join neighbours, and so does the strongest noise that can."""
    kept = np.array(sorted(qubits))
    circuit = circuit.restrict(kept)
    strengths: Counter[tuple[int, int]] = Counter()
    for layer in circuit.layers:
        for (a, b), table in zip(layer.damping.edges, layer.damping.edge_tables, strict=True):
            strengths[int(a), int(b)] += np.abs(table).sum()
    graph = _gate_graph(circuit)
    for (a, b), _ in strengths.most_common():
        if graph.degree(a) < 2 and graph.degree(b) < 2 and not rx.has_path(graph, a, b):
            graph.add_edge(a, b, None)

    order: dict[int, None] = {}
    for end in graph.node_indices():
        if end not in order and graph.degree(end) < 2:
            order.update(dict.fromkeys([end, *(b for _, b in rx.dfs_edges(graph, end))]))
    return kept[list(order)]


def _gate_graph(circuit: TransferCircuit) -> rx.PyGraph:
    graph: rx.PyGraph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(circuit.num_qubits))
    for layer in circuit.layers:
        graph.add_edges_from_no_data([(a, b) for a, b in layer.pairs.tolist()])
    return graph
