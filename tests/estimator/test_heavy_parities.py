"""The copies of a faint, heavy parity play half of the circuit each."""

import shutil

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_surrogate import LayeredNoiseBackend, LayeredNoiseModel, SurrogateEstimator
from qiskit_surrogate.jobs import run
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import NoiseLayer
from qiskit_surrogate.planning import copies
from tests.estimator.problems import assert_right, ideal, trotter
from tests.estimator.service import Service
from tests.estimator.test_service import isa

WIDTH = 12


def ghz_parity():
    circuit = QuantumCircuit(WIDTH)
    circuit.h(0)
    circuit.cx(range(WIDTH - 1), range(1, WIDTH))
    return circuit, "X" * WIDTH


def dephasing(rate, crosstalk=0.0):
    """ZZ crosstalk leaves the whole string alone, but not its parts."""
    terms = [("Z", [qubit], rate) for qubit in range(WIDTH)]
    terms += [("ZZ", [qubit, qubit + 2], crosstalk) for qubit in range(WIDTH - 2) if crosstalk]
    gates = [Gate.on("cx", (qubit, qubit + 1)) for qubit in range(WIDTH - 1)]
    return LayeredNoiseModel([NoiseLayer.from_terms([gate], terms) for gate in gates])


def estimator(seed):
    device = LayeredNoiseBackend(dephasing(0.019, 0.003), 0.03, seed, preparation_error=0.01)
    return SurrogateEstimator(device, dephasing(0.016), {"seed": seed})


def test_halves_save_a_quarter_of_the_shots(monkeypatch):
    halved = estimator(0).plan([ghz_parity()], precision=0.02).shots
    monkeypatch.setattr(copies, "_FAINT", np.inf)
    assert halved < 0.75 * estimator(0).plan([ghz_parity()], precision=0.02).shots


@pytest.mark.filterwarnings("ignore::qiskit_surrogate.SurrogateWarning")
def test_halves_measure_crosstalk_and_preparation_that_the_model_lacks():
    data = estimator(1).run([ghz_parity()], precision=0.04).result()[0].data
    assert data.stds < 0.045 and abs(data.unrefined_evs - 1) > 6 * data.stds
    assert abs(data.evs - 1) < 3.5 * data.stds


@pytest.mark.filterwarnings("ignore:.*misses the precision")
def test_halves_run_on_the_service_and_are_finished_from_every_file(tmp_path, monkeypatch):
    monkeypatch.setattr(copies, "_FAINT", 0)
    monkeypatch.setattr(copies, "_HEAVY", 0)
    circuit, files = trotter(), []
    circuit.cx(0, 1)  # So that its halves differ.
    pub = isa(circuit), "IZZ"

    def keep_file(self):
        run.write_record(path := tmp_path / f"file{len(files)}.json", self.record)
        files.append(path)

    with monkeypatch.context() as patch:
        patch.setattr(run.Run, "update_file", keep_file)
        options = {"seed": 1, "twirling": {"shots_per_randomization": 256}}
        job = SurrogateEstimator(Service(tmp_path).device, None, options).run([pub], precision=0.03)
        data = job.result()[0].data
    assert_right(data, ideal(circuit, "IZZ"))
    assert len({getattr(e, "first_layer", 0) for e in job._record.history[0].experiments}) == 2
    for path in files:
        device = Service(tmp_path, ["Refused"] * 9).device
        again = SurrogateEstimator(device).resume(shutil.copy(path, tmp_path / "copy.json"))
        np.testing.assert_allclose(again.result()[0].data.evs, data.evs, 0, 1e-9)
