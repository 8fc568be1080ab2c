"""What is sent keeps to the device's limits, at every stage."""

from dataclasses import replace

import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_surrogate import LayeredNoiseModel, SurrogateEstimator, SurrogateWarning, learn_noise
from qiskit_surrogate.execution import validation
from tests.estimator.problems import assert_right, ideal, trotter
from tests.estimator.service import Service
from tests.estimator.test_service import EXACT, MODEL, PUB, estimator_on, isa

# The table on the page "Job limits" of IBM's documentation. Each circuit takes 50 more to start.
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cx": 5, "measure": 10, "barrier": 0}


def with_faulty_qubit(folder, qubit):
    fake = FakeManilaV2()
    properties = fake.properties().to_dict()
    date = properties["last_update_date"]
    properties["qubits"][qubit].append(
        {"date": date, "name": "operational", "unit": "", "value": 0}
    )
    service = Service(folder)
    service.device._properties = type(fake.properties()).from_dict(properties)
    return service


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("decouple", [False, True])
def test_a_faulty_qubit_of_the_model_gets_no_gates(tmp_path, refine, decouple):
    service = with_faulty_qubit(tmp_path, 4)
    wide = LayeredNoiseModel(replace(layer, qubits=(0, 1, 2, 4)) for layer in MODEL.layers)
    options = {"refine": refine, "dynamical_decoupling": {"enable": decouple}}
    with pytest.warns(SurrogateWarning, match="qubits 4 .* no longer operational"):
        job = estimator_on(service, wide, **options).run([PUB])
    assert_right(job.result()[0].data, EXACT)
    for item in (item for note in service.submitted for item in note["items"]):
        service.device.check_faulty(item.circuit)


@pytest.mark.parametrize("model", [MODEL, None], ids=["measuring", "learning"])
@pytest.mark.filterwarnings("ignore:The observable acts on qubits that the circuit leaves idle")
@pytest.mark.parametrize("pub", [PUB, (QuantumCircuit(3), "ZII")], ids=["gates", "measurement"])
def test_a_circuit_on_a_faulty_qubit_is_refused(tmp_path, model, pub):
    service = with_faulty_qubit(tmp_path, 2)
    with pytest.raises(ValueError, match="Transpile the circuit"):
        estimator_on(service, model).run([pub])
    assert not service.submitted


def test_no_noise_is_learned_on_a_faulty_qubit(tmp_path):
    service, circuit = with_faulty_qubit(tmp_path, 4), QuantumCircuit(5)
    circuit.cx(0, 1)
    circuit.x(4)
    with pytest.raises(ValueError, match="qubits 4, which are not operational"):
        learn_noise(service.device, circuit)
    assert not service.submitted


@pytest.mark.parametrize("model", [MODEL, None], ids=["measuring", "learning"])
def test_rep_delay_must_lie_in_the_backends_range(tmp_path, model):
    service = Service(tmp_path, runs=False)
    _, most = service.device.configuration().rep_delay_range
    with pytest.raises(ValueError, match=f"rep_delay is.*to {most:g}"):
        estimator_on(service, model, execution={"rep_delay": 1.01 * most}).run([PUB])
    assert not service.submitted
    estimator_on(service, model, execution={"rep_delay": most}).run([PUB]).cancel()
    assert service.submitted


def instructions(circuit):
    return 50 + max(
        sum(INSTRUCTIONS[step.name] for step in circuit.data if qubit in step.qubits)
        for qubit in circuit.qubits
    )


@pytest.mark.parametrize("refine", [False, True])
def test_jobs_keep_to_the_limit_on_instructions(tmp_path, monkeypatch, refine):
    monkeypatch.setattr(validation, "MAX_INSTRUCTIONS", 2500)
    service = Service(tmp_path, runs=False)
    estimator_on(service, refine=refine).run([PUB]).cancel()
    counts = [
        sum(item.size() * instructions(item.circuit) for item in note["items"])
        for note in service.submitted
    ]
    assert max(counts) <= 2500 < sum(counts)


def test_a_template_past_the_limit_on_instructions_is_refused(tmp_path, monkeypatch):
    service = Service(tmp_path, runs=False)
    estimator_on(service).run([PUB]).cancel()
    count = max(instructions(item.circuit) for item in service.submitted.pop()["items"])
    monkeypatch.setattr(validation, "MAX_INSTRUCTIONS", count - 1)
    with pytest.raises(ValueError, match=f"{count} control-system instructions"):
        estimator_on(service).run([PUB])
    assert not service.submitted


def test_learning_keeps_to_the_limit_on_instructions(tmp_path):
    service = Service(tmp_path)
    size = {"num_randomizations": 2000, "shots_per_randomization": 2}
    assert len(learn_noise(service.device, PUB[0], size).layers) == 2
    # At least this: each circuit starts and is measured, and has its gates and their twirls.
    counts = [
        note["shots"] / 2 * (60 + (5 + 7) * 2 * sum([0, 1, 2, 4, 16, 32]) / 6)
        for note in service.submitted
    ]
    assert max(counts) <= 26_800_000 < sum(counts) / 2
    with pytest.raises(ValueError, match=r"instructions.*layer_pair_depths"):
        learn_noise(service.device, PUB[0], {"layer_pair_depths": [0, 50_000]})


class HundredShots(GenericBackendV2):
    """Takes 100 shots a circuit and 50 circuits a job, and refuses more."""

    max_circuits = 50

    def __init__(self):
        super().__init__(2, coupling_map=[[0, 1]], seed=1)
        self.options.set_validator("shots", (1, 100))
        self.shots = 0

    def run(self, circuits, **options):
        assert options["shots"] <= 100 and len(circuits) <= 50
        self.shots += options["shots"] * len(circuits)
        return super().run(circuits, **options)


@pytest.mark.parametrize("refine", [False, True])
def test_every_stage_keeps_to_a_backends_hundred_shots(refine):
    backend, circuit = HundredShots(), trotter(2, 1)
    size = {"num_randomizations": 2, "layer_pair_depths": [0, 8]}
    options = {"seed": 1, "refine": refine, "resilience": {"layer_noise_learning": size}}
    result = SurrogateEstimator(backend, None, options).run([(isa(circuit), "IZ")]).result()
    assert_right(result[0].data, ideal(circuit, "IZ"))
    assert result.metadata["total_shots"] == backend.shots
    assert refine or result.metadata["learning_shots"] >= 9 * 2 * 2 * 128


@pytest.mark.parametrize("refine", [False, True])
def test_every_stage_keeps_to_a_hundred_shots_on_the_service(tmp_path, refine):
    service = Service(tmp_path)
    service.device.configuration().max_shots = service.device.max_shots = 100
    job = estimator_on(service, None, refine=refine).run([PUB], precision=0.02)
    assert_right(job.result()[0].data, EXACT)
    assert max(note["shots_per_circuit"] for note in service.submitted) <= 100
