"""Having the service check a run's payloads at no cost."""

import numpy as np
import pytest
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_surrogate import SurrogateEstimator, SurrogateWarning
from tests.estimator.problems import assert_right
from tests.estimator.service import Service
from tests.estimator.test_outages import Line
from tests.estimator.test_service import EXACT, MODEL, OPTIONS, PUB, estimator_on


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("model", [MODEL, None], ids=["given", "none"])
def test_a_dry_run_sends_the_planned_jobs_and_keeps_nothing_of_their_data(tmp_path, model, refine):
    service = Service(tmp_path)
    estimator = estimator_on(service, model, refine=refine)
    plan, job = estimator.plan([PUB]), estimator.run([PUB], dry_run=True)
    data = job.result()[0].data
    assert all(note["dry_run"] for note in service.submitted)
    assert sum(note["shots"] for note in service.submitted) == plan.shots
    assert np.isnan([data.evs, data.stds, data.raw_evs]).all()
    assert estimator.noise_model is model and getattr(job, "refined_model", None) is None

    mocks = len(service.submitted)
    assert_right(estimator.run([PUB]).result()[0].data, EXACT)
    assert not any(note["dry_run"] for note in service.submitted[mocks:])


def test_a_dry_run_stays_out_of_a_session(tmp_path):
    service = Service(tmp_path)
    with Session(service.device):
        estimator_on(service, None).run([PUB], dry_run=True).result()
    assert {note["session"] for note in service.submitted} == {None}


def test_a_resumed_dry_run_is_still_dry(tmp_path):
    service = Service(tmp_path)
    service.line = line = Line(1, lasts=True)
    (job := estimator_on(service, None).run([PUB], dry_run=True)).wait_for_final_state(60)
    job.save(tmp_path / "job.json")
    line.is_down, estimator = False, estimator_on(service, None)
    assert np.isnan(estimator.resume(tmp_path / "job.json").result()[0].data.evs)
    assert service.programs().count("noise-learner") == 1 and estimator.noise_model is None
    assert all(note["dry_run"] for note in service.submitted)


def test_a_dry_run_reports_what_the_service_rejects(tmp_path):
    job = estimator_on(Service(tmp_path, ["Failed"])).run([PUB], dry_run=True)
    with pytest.raises(RuntimeError, match="Device fault"):
        job.result()


def test_a_simulator_has_no_dry_run():
    with pytest.warns(SurrogateWarning, match="dry_run has no effect"):
        job = SurrogateEstimator(FakeManilaV2(), MODEL, OPTIONS).run([PUB], dry_run=True)
    assert np.isfinite(job.result()[0].data.evs)
