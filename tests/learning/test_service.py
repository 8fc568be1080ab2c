"""`NoiseLearnerV3`, with the runtime's real client and a stand-in for the service's replies."""

import json
from datetime import UTC, datetime

import pytest
from qiskit import transpile
from qiskit_ibm_runtime import Batch, IBMBackend
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke, FakeTorino

from qiskit_surrogate import learn_noise
from qiskit_surrogate.examples import ising_circuit
from qiskit_surrogate.execution import Gateway
from qiskit_surrogate.learning import (
    LearningError,
    learning_cost,
    new_learning,
    resume_learning,
)
from qiskit_surrogate.noise import find_layers
from tests.estimator.service import Service
from tests.noise.helpers import layer_circuit, rates_of

CIRCUIT = layer_circuit(5, (4, 3), (3, 2), (1, 2))
WIDTHS = find_layers(CIRCUIT)
ONE_LAYER_A_JOB = {"num_randomizations": 1000}


def submitted(gateway, options=None):
    learning = new_learning(gateway.backend, WIDTHS, options, None, gateway)
    learning.submit()
    return learning


def assert_noise_is_on_the_gates(model, count, qubits=(1, 2, 3, 4)):
    """The stand-in's device has noise on each gate's pair, and on no other qubit."""
    assert len(model.layers) == count
    for layer in model.layers:
        (gate,) = layer.gates
        noisy = {int(word[1:]) for name in rates_of(layer) for word in name.split()}
        assert (noisy, layer.qubits) == (set(gate.qubits), qubits)


def test_the_payload_and_the_reply(tmp_path):
    service = Service(tmp_path)
    options = {"num_randomizations": 4, "layer_pair_depths": (8, 0)}
    model = learn_noise(service.device, CIRCUIT, options)
    assert_noise_is_on_the_gates(model, 3)
    assert model.device == service.device.name
    (note,) = service.submitted
    sent = note["inputs"]["options"]
    assert note["program"] == "noise-learner"
    assert (sent["num_randomizations"], sent["layer_pair_depths"]) == (4, [0, 8])
    assert learning_cost(service.device, WIDTHS, options) == (3 * 9 * 2 * 4, 3 * 9 * 2 * 4 * 128)


@pytest.mark.parametrize(
    ("kind", "layout"), [(FakeSherbrooke, [60, 53, 41]), (FakeTorino, [52, 37, 33])]
)
def test_wide_devices_with_ecr_and_cz(tmp_path, kind, layout):
    service, fake = Service(tmp_path), kind()
    service.device = IBMBackend(fake.configuration(), service, service)
    service.device._properties = fake.properties()
    isa = transpile(ising_circuit(1, num_qubits=3), fake, initial_layout=layout)
    model = learn_noise(service.device, isa)
    assert_noise_is_on_the_gates(model, 2, tuple(sorted(layout)))
    assert len(model.cut(isa).layers) == 4


def test_the_batch_and_the_users_tags_pass_through(tmp_path):
    service = Service(tmp_path)
    with Batch(service.device) as batch:
        submitted(Gateway(service.device, batch, ["mine"]))
    (note,) = service.submitted
    assert (note["session"], note["options"]["job_tags"][:1]) == (batch.session_id, ["mine"])


def test_queued_jobs_are_finished_elsewhere_with_the_date_they_ran(tmp_path, monkeypatch):
    service = Service(tmp_path, fates=["Queued"] * 3)
    learning = submitted(Gateway(service.device), ONE_LAYER_A_JOB)
    saved = json.loads(json.dumps(learning.to_dict()))
    assert saved["job_ids"] == [note["id"] for note in service.submitted]
    assert len(saved["job_ids"]) == 3

    later = Service(tmp_path)
    for job_id in saved["job_ids"]:
        later.set_status(job_id, "Completed")
    stamps = {"timestamps": {"finished": "2026-01-31T12:00:00.000Z"}}
    monkeypatch.setattr(later, "job_metadata", lambda job_id: stamps)
    model = resume_learning(saved, later.device, later.job).result()
    assert_noise_is_on_the_gates(model, 3)
    assert model.date == datetime(2026, 1, 31, 12, tzinfo=UTC)
    assert later.submitted == []


def test_a_failed_job_is_named_and_the_others_are_kept(tmp_path):
    service = Service(tmp_path, fates=["Completed", "Failed"])
    with pytest.raises(LearningError, match=r"cx on \[3, 2\].*Device fault") as caught:
        learn_noise(service.device, CIRCUIT, ONE_LAYER_A_JOB)
    assert service.submitted[1]["id"] in str(caught.value)
    assert len(service.submitted) == 3
    assert_noise_is_on_the_gates(caught.value.noise_model, 2)


def test_a_refused_submission_loses_no_earlier_job(tmp_path):
    service = Service(tmp_path, fates=["Completed", "Refused"])
    with pytest.raises(LearningError, match="could not be submitted") as caught:
        learn_noise(service.device, CIRCUIT, ONE_LAYER_A_JOB)
    assert "Too many pending jobs" in str(caught.value.__cause__)
    assert_noise_is_on_the_gates(caught.value.noise_model, 1)


def test_cancelling_reaches_every_job_that_has_not_ended(tmp_path):
    service = Service(tmp_path, fates=["Completed", "Running", "Queued"])
    submitted(Gateway(service.device), ONE_LAYER_A_JOB).cancel()
    statuses = [service.status_of(note["id"]) for note in service.submitted]
    assert statuses == ["Completed", "Cancelled", "Cancelled"]


def test_a_layer_past_the_job_limit_is_refused_before_submitting(tmp_path):
    service = Service(tmp_path)
    with pytest.raises(ValueError, match="10,000,000 shots"):
        learn_noise(service.device, CIRCUIT, {"num_randomizations": 2000})
    assert service.submitted == []
