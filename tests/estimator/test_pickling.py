"""A job that has ended can be pickled, as `StatevectorEstimator`'s can."""

import copy
import pickle
from concurrent.futures import CancelledError

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_surrogate import LayeredNoiseBackend, SurrogateEstimator
from tests.estimator.problems import noisy_aer
from tests.estimator.service import Service
from tests.estimator.test_service import MODEL, OPTIONS, PUB, estimator_on

BACKENDS = {
    "layered": lambda folder: LayeredNoiseBackend(MODEL),
    "aer": lambda folder: noisy_aer(),
    "fake": lambda folder: FakeManilaV2(),
    "service": lambda folder: Service(folder).device,
}


@pytest.mark.parametrize(
    ("name", "refine"), [*((name, False) for name in BACKENDS), ("service", True)]
)
def test_a_finished_job_keeps_its_data_and_leaves_its_backend_behind(tmp_path, name, refine):
    estimator = SurrogateEstimator(BACKENDS[name](tmp_path), MODEL, OPTIONS | {"refine": refine})
    job = estimator.run([PUB])
    data, pickled = job.result()[0].data, pickle.dumps(job)
    assert b"IBMBackend" not in pickled
    for again in (pickle.loads(pickled), copy.deepcopy(job)):
        assert dict(again.result()[0].data) == dict(data)
        assert again.partial_result()[0].data.evs == data.evs and again.counts() == job.counts()
        assert (again.job_id(), again.job_ids) == (job.job_id(), job.job_ids)
        assert again.status() == "DONE" and not again.cancel()
    again.save(tmp_path / "job.json")
    assert estimator.resume(tmp_path / "job.json").result()[0].data.evs == data.evs


def test_a_job_on_the_service_is_pickled_only_once_it_has_ended(tmp_path):
    job = estimator_on(Service(tmp_path, runs=False)).run([PUB])
    with pytest.raises(TypeError, match=r"job\.save"):
        pickle.dumps(job)
    job.cancel()
    with pytest.raises(CancelledError):
        pickle.loads(pickle.dumps(job)).result()


@pytest.mark.parametrize("model", [MODEL, None], ids=["measuring", "learning"])
def test_a_failed_job_keeps_its_error(tmp_path, model):
    job = estimator_on(Service(tmp_path, ["Failed"]), model).run([PUB])
    job.wait_for_final_state(60)
    with pytest.raises(RuntimeError, match="Device fault"):
        pickle.loads(pickle.dumps(job)).result()
