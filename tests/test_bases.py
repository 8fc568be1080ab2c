import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_surrogate.bases import group_into_bases, sampling_cost
from qiskit_surrogate.paulis import PauliSum


def plain_first_fit(terms):
    bases, labels = [], [-1] * len(terms)
    for term in sorted(range(len(terms)), key=lambda term: -abs(terms.coeffs[term])):
        string = terms.codes[term].tolist()
        if not any(string):
            continue
        for index, basis in enumerate([*bases, string]):
            if all(0 in (a, b) or a == b for a, b in zip(basis, string, strict=True)):
                bases[index : index + 1] = [[a or b for a, b in zip(basis, string, strict=True)]]
                labels[term] = index
                break
    return bases, labels


@pytest.mark.parametrize(("count", "width"), [(0, 3), (1, 1), (40, 2), (500, 7)])
def test_grouping_matches_its_plain_twin(count, width):
    rng = np.random.default_rng(count)
    terms = PauliSum(rng.integers(4, size=(count, width), dtype=np.uint8), rng.normal(size=count))
    bases, labels = group_into_bases(terms)
    assert (bases.tolist(), labels.tolist()) == plain_first_fit(terms)


def test_the_cost_adds_in_quadrature_within_a_basis_and_linearly_across():
    terms = PauliSum.coerce(SparsePauliOp(["ZI", "IZ", "XX", "II"], [3, -4, 2, 100]))
    assert sampling_cost(terms) == 7
