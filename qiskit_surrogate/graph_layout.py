"""Placing a device's qubits in the plane."""

from __future__ import annotations

import numpy as np
import rustworkx as rx


def lay_out_graph(qubits: list[int], edges: list[tuple[int, int]]) -> dict[int, np.ndarray]:
    """Points as far apart as the qubits are in the graph, with unconnected parts in rows below."""
    graph: rx.PyGraph = rx.PyGraph()
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in edges])
    places: dict[int, np.ndarray] = {}
    x = top = bottom = row_width = 0.0
    for members in sorted(rx.connected_components(graph), key=len, reverse=True):
        part = graph.subgraph(sorted(members))
        points = _stress_layout(rx.distance_matrix(part))
        width, height = np.ptp(points, axis=0)
        row_width = row_width or max(width, 2 * np.sqrt(len(qubits)))
        if x + width > row_width:
            x, top = 0.0, bottom - 1.5
        corner = np.array([x, top - height])
        places.update(zip(part.nodes(), points - points.min(axis=0) + corner, strict=True))
        x, bottom = x + width + 1.5, min(bottom, top - height)
    return places


def _stress_layout(distances: np.ndarray) -> np.ndarray:
    """Minimise Σ (|x_i - x_j| / d_ij - 1)² by majorisation, from classical scaling."""
    size = len(distances)
    if size == 1:
        return np.zeros((1, 2))
    centring = np.eye(size) - 1 / size
    spreads, axes = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = axes[:, :-3:-1] * np.sqrt(spreads[:-3:-1].clip(min=0))
    points *= np.where(points[0] > 0, -1, 1)  # The lowest qubit goes to the left.
    points += np.random.default_rng(0).normal(scale=1e-3, size=points.shape)  # Parts twin leaves.
    inverse = 1 / (distances + np.diag(np.full(size, np.inf)))
    solve = np.linalg.pinv(np.diag((inverse**2).sum(axis=1)) - inverse**2, hermitian=True)
    for _ in range(100):
        pull = inverse / (np.linalg.norm(points[:, None] - points, axis=2) + np.eye(size))
        points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
