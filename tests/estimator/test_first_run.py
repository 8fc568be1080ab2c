"""The hardware guide's first run, on the stand-in service with the figures of a large device."""

from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_surrogate.examples import ising_circuit
from tests.estimator.problems import assert_right, ideal
from tests.estimator.service import Service
from tests.test_docs import ROOT, code_of


def test_the_first_run_fits_in_two_minutes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    service = Service(tmp_path, fake=FakeKingston())
    code = "".join(code_of(ROOT / "docs" / "hardware.md")[:3])
    names = {"stand_in": service}
    exec(code.replace("# backend = QiskitRuntimeService()", "backend = stand_in"), names)
    assert names["backend"] is service.device
    assert_right(names["data"], ideal(ising_circuit(3, num_qubits=3, field=0.4), "IZZ"))
    delay = service.device.configuration().default_rep_delay
    assert 0 < sum(2 + 1.1 * delay * note["shots"] for note in service.submitted) < 120
