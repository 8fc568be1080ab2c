import pickle
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from qiskit.quantum_info import QubitSparsePauli

from qiskit_surrogate import LayeredNoiseModel, SurrogateWarning
from qiskit_surrogate.examples import ising_noise
from qiskit_surrogate.layers import Gate
from tests.noise.helpers import layer_circuit, noise_map, random_model, rates_of

pytestmark = pytest.mark.filterwarnings("error::qiskit_surrogate.messages.SurrogateWarning")
NOON = datetime(2026, 1, 31, 12, tzinfo=UTC)


def test_restrict_cuts_generators_down_and_renumbers():
    noise = noise_map(4, ("XZ", [1, 2], 0.25), ("Z", [2], 0.5), ("Y", [0], 1), ("XY", [2, 3], 2))
    model = LayeredNoiseModel.coerce([(layer_circuit(4, (0, 1), (2, 3)), noise)])
    (kept,) = model.restrict([3, 2]).layers
    assert (kept.gates, kept.qubits) == ({Gate("cx", (2, 3))}, (2, 3))
    assert rates_of(kept) == {"Z2": 0.75, "X2 Y3": 2}
    (moved,) = model.restrict(np.array([3, 2]), renumber=True).layers
    assert (moved.gates, moved.qubits) == ({Gate("cx", (1, 0))}, (0, 1))
    assert rates_of(moved) == {"Z1": 0.75, "Y0 X1": 2}


@pytest.mark.parametrize("seed", range(5))
def test_restrict_keeps_the_fidelity_of_every_string_inside(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, num_qubits=6, num_layers=1)
    (whole,) = model.layers
    pair = min(whole.gates).qubits
    qubits = [*pair, *[q for q in rng.permutation(6).tolist() if q not in pair][:2]]
    (part,) = model.restrict(qubits, renumber=True).layers
    assert part.site == whole.site
    for letters in map("".join, rng.choice(list("IXYZ"), (20, 4))):
        expected = whole.noise.pauli_fidelity(QubitSparsePauli((letters, qubits), 6))
        found = part.noise.pauli_fidelity(QubitSparsePauli((letters, range(4)), 4))
        assert found == pytest.approx(expected)


def test_layers_that_become_equal_take_the_noise_of_the_smaller():
    model = LayeredNoiseModel.coerce(
        [
            (layer_circuit(4, (0, 1), (2, 3)), noise_map(4, ("X", [0], 0.2))),
            (layer_circuit(4, (0, 1)), noise_map(4, ("X", [0], 0.1))),
        ]
    )
    with pytest.warns(SurrogateWarning, match="Several layers become"):
        (layer,) = model.restrict([0, 1]).layers
    assert rates_of(layer) == {"X0": 0.1}


def test_restrict_explains_bad_qubits():
    model = ising_noise(4)
    with pytest.warns(SurrogateWarning, match="none is left"):
        assert not model.restrict([0, 2]).is_ideal
    for qubits in ([0, 0], [-1, 0]):
        with pytest.raises(ValueError, match="distinct qubits"):
            model.restrict(qubits)
    with pytest.raises(TypeError, match="not a set"):
        model.restrict({0, 1}, renumber=True)


def test_a_renumbered_model_is_no_longer_the_devices():
    model = LayeredNoiseModel(ising_noise(4).layers, device="ibm_a", date=NOON)
    assert (model.restrict([1, 2]).device, model.restrict([1, 2]).date) == ("ibm_a", NOON)
    assert model.restrict([0, 1], renumber=True).device == "ibm_a"
    assert model.restrict([1, 2], renumber=True).device == "ibm_a (renumbered)"


def test_dates_are_in_utc():
    east = NOON.astimezone(timezone(timedelta(hours=2)))
    for date in (east, NOON.replace(tzinfo=None)):
        assert LayeredNoiseModel((), date=date).date.isoformat() == "2026-01-31T12:00:00+00:00"


def test_merge_keeps_all_layers_and_the_older_date():
    even, odd = ising_noise(4).layers
    first = LayeredNoiseModel([even], date=NOON + timedelta(days=1))
    second = LayeredNoiseModel([even, odd], device="ibm_a", date=NOON)
    assert first.merge(second) == second.merge(first) == second != first
    with pytest.warns(SurrogateWarning, match="'ibm_b'.*'ibm_a'"):
        assert second.merge(LayeredNoiseModel((), device="ibm_b")).device == "ibm_a"
    with pytest.raises(ValueError, match="given twice"):
        first.merge(ising_noise(4, seeds=(3, 4)))
    with pytest.raises(ValueError, match="ideal"):
        first.merge(LayeredNoiseModel.ideal())


def test_the_ideal_model_has_every_layer():
    ideal = LayeredNoiseModel.ideal()
    (layer,) = ideal.restrict([0]).cut(layer_circuit(4, (0, 3), name="iswap")).layers
    assert ideal.noise_of(layer) is None
    assert ideal != LayeredNoiseModel(())


def test_models_pickle_and_compare_by_content():
    model = ising_noise(4)
    copy = pickle.loads(pickle.dumps(model))
    assert (copy, hash(copy)) == (model, hash(model))
    assert model != ising_noise(4, seeds=(1, 3))
    assert model != LayeredNoiseModel.coerce(model, site="before")
    assert repr(model) == "<LayeredNoiseModel: 2 layers on 4 qubits>"
