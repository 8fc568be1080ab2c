"""How a device may differ from its model, before any copy is seen.

    λ = λ₀ + B u,

where each column of `B` changes a group of rates together, and its effect `u` is Gaussian. The
columns come in parts, such as "each qubit" or "each rate alone". A part has one width, which the
update fits to the data, starting from the usual one given here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..noise import RateTable

_LEAST_RATE = 2e-5  # That of a depolarising gate with an error of 0.025%.
_BROAD_RATE = 4e-4  # And of 0.5%, for a model that has no noise at all.
_DEAD_RATE = 0.02  # A gate that is reported dead must not come to life by what others do.
_FLIP = 0.005


class Part(NamedTuple):
    columns: sparse.coo_array
    width: float
    is_fitted: bool = True
    has_outliers: bool = False
    """Whether a few effects may be far larger than the rest, as when a gate dies."""
    drifts: bool = True
    """Whether the device moves in this way, or only the model may be wrong in it."""


class Prior:
    """The columns `B`, and for each its part."""

    def __init__(self, table: RateTable):
        self.table, self.typical_rate = table, _typical_rate(table)
        is_layer = table.layer != table.preparation
        self.is_guess = np.array([*(one.is_guess for one in table.model.layers), False])[
            table.layer
        ]
        errors_of_model = [
            *self._of_layers(self.is_guess, (0.8, 0.3, 0.2, 0.3, 0.05, 0.4, 0.1)),
            Part(_columns(table.stds > 0, table.stds, np.arange(len(table))), 1, is_fitted=False),
            Part(sparse.coo_array(table.spread.T), 1, is_fitted=False),
        ]
        parts = [
            *self._of_layers(is_layer, (0.15, 0.1, 0.2, 0.2, 0.1, 0.15, 0.25)),
            Part(_columns(~is_layer, 1.0), _FLIP),
            Part(_columns(~is_layer, 1.0, table.a), _FLIP, has_outliers=True),
            *(part._replace(drifts=False) for part in errors_of_model),
        ]
        self.columns = sparse.hstack([part.columns for part in parts], "csr")
        self.cells = table.exponents @ self.columns
        """What each effect adds to the exponent of a path, for a visit to each cell."""
        self.part = np.repeat(np.arange(len(parts)), [part.columns.shape[1] for part in parts])
        self.widths, self.is_fitted, self.has_outliers, self._drifts = map(
            np.array, list(zip(*parts, strict=True))[1:]
        )

    @property
    def variances(self) -> np.ndarray:
        """The variance of each effect, at the usual widths."""
        return self.widths[self.part] ** 2

    @property
    def drift(self) -> np.ndarray:
        """The variance that each effect gains in about a day."""
        return self.variances * self._drifts[self.part]

    def _of_layers(self, chosen: np.ndarray, widths: tuple[float, ...]) -> list[Part]:
        """The parts that move the chosen rates, each by about its width times the rate.

        A rate that is small or zero in the model moves as a typical one would. Gates share their
        effects across layers, and so do idle qubits.
        """
        table, rates = self.table, np.maximum(self.table.rates, 0)
        rates = np.where(self.is_guess, np.minimum(rates, _DEAD_RATE), rates)
        sizes, is_pair = rates + self.typical_rate, table.a != table.b
        grouped = rates + self.typical_rate / 3
        kind = is_pair, table.has_gate, rates > 0, np.isin(table.code, (3, 15))
        site = table.a, table.b, table.has_gate
        return [
            Part(_columns(chosen, rates), widths[0]),
            Part(_columns(chosen, sizes, *kind), widths[1]),
            Part(on_qubits(table, chosen, grouped), widths[2], has_outliers=True),
            Part(_columns(chosen, grouped, *site), widths[3], has_outliers=True),
            Part(_columns(chosen, grouped, table.place), widths[4], has_outliers=True),
            Part(_columns(chosen, sizes, *site, table.code), widths[5], has_outliers=True),
            Part(_columns(chosen, sizes, np.arange(len(table))), widths[6], has_outliers=True),
        ]


def on_qubits(table: RateTable, chosen: np.ndarray, sizes: np.ndarray) -> sparse.coo_array:
    """``[rates, qubits]``: the size of each chosen generator, shared between its qubits."""
    rows = np.tile(np.flatnonzero(chosen), 2)
    qubits = np.concatenate([table.a[chosen], table.b[chosen]])
    shape = len(table), int(qubits.max(initial=-1)) + 1
    return sparse.coo_array((sizes[rows] / 2, (rows, qubits)), shape=shape)


def _columns(chosen: np.ndarray, sizes: np.ndarray | float, *keys: np.ndarray) -> sparse.coo_array:
    """One column for each group of the chosen rates that agree in all keys."""
    rows = np.flatnonzero(chosen)
    groups = np.zeros(len(rows), np.int64)
    for key in keys:
        groups = np.unique(groups * (int(key.max()) + 1) + key[rows], return_inverse=True)[1]
    entries = np.broadcast_to(sizes, len(chosen))[rows], (rows, groups)
    return sparse.coo_array(entries, shape=(len(chosen), groups.max(initial=-1) + 1))


def _typical_rate(table: RateTable) -> float:
    """The mean rate of the 15 generators on the qubits of a gate."""
    gates = sum(len(layer.gates) for layer in table.model.layers)
    rates = np.maximum(table.rates[table.has_gate], 0)
    if not rates.any():
        return _BROAD_RATE
    # Dead gates must not count, nor the zeros that are most rates of some models.
    ceiling = 10 * np.median(rates[rates > 0])
    return max(float(np.minimum(rates, ceiling).sum()) / (15 * max(gates, 1)), _LEAST_RATE)
