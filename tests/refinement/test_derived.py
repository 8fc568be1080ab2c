"""Starting rates for a new layer, from the layers that a model has."""

import pytest

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import NoiseLayer
from qiskit_surrogate.noise.derived import KnownPlaces

A, B, C, D = (Gate.on("cx", pair) for pair in ([0, 1], [2, 3], [2, 1], [4, 5]))
FIRST = {"X0": 1, "XZ01": 2, "Y2": 3, "YY23": 4, "ZZ12": 5, "Z4": 6, "XX45": 7}
SECOND = {"X0": 11, "Z1": 12, "XY12": 13, "Y3": 14, "ZZ01": 15, "ZZ23": 16}
THIRD = {"X0": 21, "Z2": 22, "Y3": 23, "ZZ12": 25}


def layer_of(gates, rates, width):
    """A generator is written as its letters and then its qubits. Rates are in thousandths."""
    terms = [
        (name[: len(name) // 2], [int(qubit) for qubit in name[len(name) // 2 :]], rate / 1000)
        for name, rate in rates.items()
    ]
    return NoiseLayer.from_terms(gates, terms, range(width), "before")


PLACES = KnownPlaces(
    LayeredNoiseModel(
        [layer_of([A, B, D], FIRST, 6), layer_of([C], SECOND, 4), layer_of([A], THIRD, 4)]
    )
)


def guess(gates, qubits):
    layer = PLACES.layer(frozenset(gates), frozenset(qubits))
    assert layer.is_guess and layer.site == "before" and layer.qubits == tuple(qubits)
    terms = layer.noise.to_sparse_list()
    return {letters + "".join(map(str, on)): 1000 * rate for letters, on, rate in terms}


def test_a_gate_has_its_mean_rates_over_the_layers_that_have_it():
    assert guess([A], [0, 1]) == pytest.approx({"X0": (1 + 21) / 2, "XZ01": 2 / 2})


def test_idle_qubits_and_pairs_have_the_rates_of_layers_where_they_had_no_gate():
    others = {"Y2": 3, "YY23": 4, "Z1": 12 / 2}
    assert guess([B], range(4)) == pytest.approx(
        others | {"X0": 11, "ZZ01": 15, "ZZ12": (5 + 25) / 2}
    )


def test_a_qubit_that_was_never_idle_has_half_its_own_rates():
    assert guess([B], [2, 3, 4, 5]) == pytest.approx({"Y2": 3, "YY23": 4, "Z4": 6 / 2})


def test_a_gate_is_known_by_its_name_and_direction():
    assert PLACES.has_gates(frozenset([C, D]))
    assert not PLACES.has_gates(frozenset([Gate.on("cx", [1, 2]), D]))
    assert not PLACES.has_gates(frozenset([Gate.on("ecr", [0, 1])]))
