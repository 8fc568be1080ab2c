"""Sessions and batches: one mode for all stages, expiry, and what is done while they are billed."""

import pytest
from qiskit_ibm_runtime import Batch, Estimator, Session

from qiskit_surrogate import SurrogateEstimator, SurrogateWarning, learn_noise
from qiskit_surrogate.execution import runtime
from tests.estimator.problems import assert_right
from tests.estimator.service import Service, lost_connection
from tests.estimator.test_service import EXACT, MODEL, OPTIONS, PUB, estimator_on

pytestmark = pytest.mark.filterwarnings("error::qiskit_surrogate.messages.SurrogateWarning")


def sessions(service):
    return [note["session"] for note in service.submitted]


@pytest.mark.parametrize("kind", [Session, Batch])
@pytest.mark.parametrize("status", ["known", "out of reach"])
def test_after_expiry_the_rest_goes_to_job_mode(tmp_path, kind, status):
    service = Service(tmp_path, ["Queued"])

    def line(call, moment):
        if call == "session_details" and status == "out of reach":
            raise lost_connection()

    service.line = line
    with kind(service.device) as session:
        job = SurrogateEstimator(session, options=OPTIONS).run([PUB])
        service.session_state = "closed"  # By the server: the client is not told.
        service.set_status(job.job_ids[0], "Completed")
        with pytest.warns(SurrogateWarning, match="expired.*job mode") as caught:
            assert_right(job.result()[0].data, EXACT)
    first, *rest = sessions(service)
    assert (first, set(rest), len(caught)) == ("session-1", {None}, 1)


def test_an_estimator_whose_session_has_expired_can_resume(tmp_path):
    service = Service(tmp_path, ["Failed"])
    with Session(service.device) as session:
        estimator = SurrogateEstimator(session, MODEL, OPTIONS)
        (job := estimator.run([PUB])).wait_for_final_state(60)
        job.save(tmp_path / "job.json")
        service.session_state = "closed"
        with pytest.warns(SurrogateWarning, match="job mode"):
            result = estimator.resume(tmp_path / "job.json", resubmit=True).result()
    assert_right(result[0].data, EXACT)
    assert sessions(service)[-1] is None


def test_learn_noise_outlives_its_session(tmp_path):
    service = Service(tmp_path)
    with Session(service.device) as session, pytest.warns(SurrogateWarning, match="job mode"):
        service.session_state = "closed"
        assert len(learn_noise(session, PUB[0]).layers) == 2
    assert sessions(service) == [None]


def test_a_refusal_in_an_open_session_does_not_lead_to_job_mode(tmp_path):
    service = Service(tmp_path, ["Refused"])
    with Session(service.device), pytest.raises(Exception, match="Too many pending jobs"):
        estimator_on(service).run([PUB])
    assert not service.submitted


@pytest.mark.parametrize("where", ["inside", "before"])
def test_all_stages_take_the_mode_that_the_runtimes_estimator_takes(tmp_path, where):
    (tmp_path / "theirs").mkdir()
    service, other = Service(tmp_path, ["Queued"]), Service(tmp_path / "theirs", runs=False)
    ours, theirs = estimator_on(service, None), Estimator(other.device)
    if where == "before":
        job = ours.run([PUB])
        theirs.run([PUB])
    with Session(other.device):
        if where == "inside":
            theirs.run([PUB])
    with Session(service.device):
        if where == "inside":
            job = ours.run([PUB])
        service.set_status(job.job_ids[0], "Completed")
        job.result()
    assert len(service.submitted) > 1 and set(sessions(service)) == set(sessions(other))


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("model", [MODEL, None], ids=["given", "none"])
def test_templates_are_built_before_the_first_submission(tmp_path, monkeypatch, model, refine):
    service, jobs_so_far, build = Service(tmp_path), [], runtime.BoxedCircuit

    def watched(*args):
        jobs_so_far.append(len(service.submitted))
        return build(*args)

    monkeypatch.setattr(runtime, "BoxedCircuit", watched)
    estimator_on(service, model, refine=refine).run([(PUB[0], "ZZZ")]).result()
    assert set(jobs_so_far) == {0}
