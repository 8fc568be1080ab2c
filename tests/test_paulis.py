import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from qiskit_surrogate.paulis import PauliSum

X, Y, Z = (Pauli(letter).to_matrix() for letter in "XYZ")


@pytest.mark.parametrize(
    ("observable", "matrix"),
    [
        ("XZ", np.kron(X, Z)),
        (Pauli("-YX"), -np.kron(Y, X)),
        ({"XY": 2, Pauli("-ZZ"): 0.5}, 2 * np.kron(X, Y) - 0.5 * np.kron(Z, Z)),
        ("Z1", np.kron(Z, np.diag([0, 1]))),
        (SparseObservable("+Y"), np.kron(np.full((2, 2), 0.5), Y)),
        (SparsePauliOp(["XY", "ZI", "XY"], [1 + 1j, 0, 2 - 1j]), 3 * np.kron(X, Y)),
        (SparsePauliOp(["XX", "XX"], [1, -1]), np.zeros((4, 4))),
        (SparseObservable.zero(2), np.zeros((4, 4))),
        (SparsePauliOp("ZX", 1e-12), 1e-12 * np.kron(Z, X)),
    ],
)
def test_every_kind_of_observable_keeps_its_matrix(observable, matrix):
    terms = PauliSum.coerce(observable, 2)
    np.testing.assert_allclose(terms.to_operator().to_matrix(), matrix, atol=1e-20)
    assert terms.coeffs.all()


def test_qubit_zero_comes_first():
    assert PauliSum.coerce("IXYZ").codes.tolist() == [[3, 2, 1, 0]]


@pytest.mark.parametrize(
    ("observable", "error", "message"),
    [
        ("Z", ValueError, "apply_layout"),
        (SparsePauliOp("XX", 1j), ValueError, "not Hermitian"),
        (Pauli("iXX"), ValueError, "not Hermitian"),
        (SparsePauliOp("XX", np.nan), ValueError, "NaN"),
        (SparsePauliOp(["XX"], np.array([Parameter("a")])), ValueError, "unbound"),
        ({"XX": 1, "Z": 1}, ValueError, "differ in width"),
        ("XQ", ValueError, "label"),
        (["XX", "ZZ"], TypeError, "Give one"),
    ],
)
def test_bad_observables_are_refused(observable, error, message):
    with pytest.raises(error, match=message):
        PauliSum.coerce(observable, 2)
