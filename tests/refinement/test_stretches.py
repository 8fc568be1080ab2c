"""Copies that play only some of a circuit's layers."""

import numpy as np
import pytest

from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.refinement.copies import Copies
from tests.refinement.problems import brickwork, parities_by_qiskit, random_model


@pytest.mark.parametrize("site", ["before", "after"])
@pytest.mark.parametrize("cut", [1, 3, 5])
def test_the_fidelities_of_a_path_s_stretches_multiply_to_its_own(cut, site):
    rng = np.random.default_rng(cut)
    source, terms = brickwork(5, 6, rng), PauliSum.coerce("XZIYZ")
    crosstalk, flips = [("ZZ", [0, 2])], dict(enumerate(rng.uniform(0, 0.05, 5).tolist()))
    model = random_model(5, rng, 3e-3, site=site, more=crosstalk, preparation=flips)

    def fidelities(part):
        paths = part.drawer(0)(terms, 10, np.random.default_rng(0))
        copies = Copies.of([[path] for path in paths], *part.gates.singles.shape)
        return np.abs(parities_by_qiskit(part, copies, model))

    first, second = source.stretch(0, cut), source.stretch(cut, 6 - cut)
    np.testing.assert_allclose(fidelities(first) * fidelities(second), fidelities(source))
    assert np.ptp(fidelities(source)) > 0.01
