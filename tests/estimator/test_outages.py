"""Each call to the service is broken in turn. Nothing is paid twice, and no job is orphaned."""

import shutil
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_surrogate import SurrogateEstimator, SurrogateWarning
from qiskit_surrogate.execution import connection
from tests.estimator.problems import assert_right, ideal, trotter, wait_until
from tests.estimator.service import Service, lost_connection, request
from tests.estimator.test_service import EXACT, MODEL, PUB, estimator_on, isa

SHORT, LONG = isa(trotter(2, steps=1)), isa(trotter(2, steps=3, field=0.3))
# By the option refine.
PUBS = {
    False: [(SHORT, "IZ", None, 0.1), (SHORT, "IY", None, 0.03)],
    True: [(SHORT, "IY", None, 0.2), (LONG, "IZ", None, 0.05)],
}
OPTIONS = {
    False: {"seed": 1, "refine": False, "twirling": {"num_randomizations": 4}},
    True: {"seed": 1, "refine": True, "twirling": {"shots_per_randomization": 128}},
}
CHANGING = ("program_run", "job_cancel")  # Of any other call, before and after are the same.


class Queue(Service):
    """A job stays in the queue until it is asked after, so one that was lost sight of is there.

    Readout is far worse than the calibration data says, which calls for a second round of shots.
    """

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        super().__init__(folder, ["Queued"] * 100, readout=(0.2, 0.2))
        self.moves = True

    @request
    def job_get(self, job_id, **_):
        if self.moves and self.status_of(job_id) == "Queued":
            self.set_status(job_id, "Completed")
        return {"state": {"status": self.status_of(job_id)}}


class Line:
    """Fails at its `step`, once or until it is mended. Each call is two steps."""

    def __init__(self, step=None, lasts=False):
        self.step, self.lasts = step, lasts
        self.steps, self.is_down = [], False

    def __call__(self, call, moment):
        self.steps.append((call, moment))
        if len(self.steps) - 1 == self.step:
            self.is_down = self.lasts
            raise lost_connection()
        if self.is_down:
            raise lost_connection()

    def ways_to_break(self):
        return [
            step
            for step, (call, moment) in enumerate(self.steps)
            if moment == "before" or call in CHANGING
        ]


def bill(*services):
    return [(note["program"], note["shots"]) for one in services for note in one.submitted]


def values(job):
    return np.array([[pub.data.evs, pub.data.stds] for pub in job.result(timeout=60)])


def start(folder, line, refine):
    service = Queue(folder)
    service.line = line
    batch = Batch(service.device)
    return service, SurrogateEstimator(batch, options=OPTIONS[refine]).run(PUBS[refine])


@pytest.fixture(scope="module", params=[False, True], ids=["learning", "refining"])
def undisturbed(request, tmp_path_factory):
    service, job = start(tmp_path_factory.mktemp("service"), line := Line(), request.param)
    for pub, result in zip(PUBS[request.param], job.result(), strict=True):
        assert_right(result.data, ideal(*pub[:2]))
    stages = {note["options"]["job_tags"][0].split("-")[1][0] for note in service.submitted}
    assert stages == set("AB" if request.param else "LAB")
    planned = SurrogateEstimator(service.device, None, OPTIONS[request.param]).plan(
        PUBS[request.param]
    )
    added = job.result().metadata["refinement_shots"] - planned.refinement_shots
    assert (added > 0) == request.param
    return SimpleNamespace(refine=request.param, line=line, values=values(job), bill=bill(service))


def test_a_run_gets_over_the_failure_of_any_one_call(tmp_path, undisturbed):
    for step in undisturbed.line.ways_to_break():
        service, job = start(tmp_path / str(step), Line(step), undisturbed.refine)
        assert np.array_equal(values(job), undisturbed.values), step
        assert bill(service) == undisturbed.bill, step
        assert job.job_ids == [note["id"] for note in service.submitted], step


def test_after_an_outage_at_any_call_a_run_is_resumed_or_cancelled(tmp_path, undisturbed):
    for step in undisturbed.line.ways_to_break():
        here, there = tmp_path / f"{step}", tmp_path / f"{step}-resumed"
        service, job = start(here, line := Line(step, lasts=True), undisturbed.refine)
        with suppress(RuntimeError):
            job.result(timeout=60)
        assert line.is_down and "failed:" not in (job.error_message() or ""), step
        job.save(here / "job.json")
        shutil.copytree(here, there)

        later = Queue(there)
        resumed = SurrogateEstimator(later.device).resume(there / "job.json", resubmit=step % 4 < 2)
        assert np.array_equal(values(resumed), undisturbed.values), step
        assert bill(service, later) == undisturbed.bill, step

        line.is_down = service.moves = False
        were_queued = service.queued()
        assert job.cancel() == bool(were_queued) and not service.queued(), step


def test_a_process_that_dies_at_any_submission_is_recovered_from_the_tag(tmp_path, undisturbed):
    steps = [step for step, what in enumerate(undisturbed.line.steps) if what[0] == "program_run"]
    for step in steps[1::2]:  # The service has the job, and nothing of the process is left.
        service, job = start(tmp_path / str(step), Line(step, lasts=True), undisturbed.refine)
        job.wait_for_final_state(60)
        later, run_tag = Queue(service.folder), service.submitted[0]["options"]["job_tags"][-1]
        estimator = SurrogateEstimator(later.device, None, OPTIONS[undisturbed.refine])
        recovered = estimator.recover(PUBS[undisturbed.refine], [run_tag])
        assert np.array_equal(values(recovered), undisturbed.values), step
        assert bill(service, later) == undisturbed.bill, step


@pytest.mark.parametrize("model", [MODEL, None], ids=["measuring", "learning"])
@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_cancellation_gets_over_a_failed_call(tmp_path, model, moment):
    service, failures = Service(tmp_path, runs=False), [("job_cancel", moment)]
    job = estimator_on(service, model).run([PUB])

    def line(*step):
        if step in failures:
            failures.clear()
            raise lost_connection()

    service.line = line
    assert job.cancel() and not failures and not service.queued()


def test_a_cancellation_that_does_not_arrive_says_so_and_can_be_repeated(tmp_path):
    service = Service(tmp_path, runs=False)
    job = estimator_on(service).run([PUB])
    service.line = line = Line(0, lasts=True)
    job.wait_for_final_state(60)
    with pytest.warns(SurrogateWarning, match=f"{job.job_ids[0]} could not be cancelled"):
        assert not job.cancel()
    line.is_down = False
    assert job.cancel() and not service.queued()


def test_cancelling_a_resumed_run_reaches_jobs_that_its_file_lacks(tmp_path):
    service, path = Service(tmp_path, ["Queued"] * 9), tmp_path / "job.json"
    first = estimator_on(service, None).run([PUB])
    first.save(path)
    shutil.copy(path, old := tmp_path / "old.json")
    service.set_status(first.job_ids[0], "Completed")
    wait_until(lambda: len(first.job_ids) > 1)

    later = Service(tmp_path)
    later.unreachable = True  # So the resumed run gets no further than its file.
    (resumed := estimator_on(later, None).resume(old)).wait_for_final_state(60)
    assert resumed.cancel() and not service.queued()


def test_the_next_run_takes_up_learning_that_was_out_of_reach(tmp_path):
    service = Service(tmp_path)
    service.line = line = Line(2, lasts=True)  # The first poll.
    estimator = estimator_on(service, None)
    with pytest.raises(RuntimeError, match="could not be read"):
        estimator.run([PUB]).result()
    line.is_down = False
    assert_right(estimator.run([PUB]).result()[0].data, EXACT)
    assert service.programs().count("noise-learner") == 1


def test_the_tries_are_bounded(tmp_path):
    service = Service(tmp_path)
    service.line = line = Line(2, lasts=True)
    with pytest.raises(RuntimeError, match="could not be reached"):
        estimator_on(service, default_shots=2400).run([PUB]).result(timeout=60)
    assert len(connection.PAUSES) < len(line.steps) < 2 * len(connection.PAUSES)


def test_a_job_that_is_listed_late_is_not_sent_again(tmp_path, monkeypatch):
    service, replies = Service(tmp_path), [[]]
    service.line, jobs = Line(1), service.jobs
    monkeypatch.setattr(
        service, "jobs", lambda **query: replies.pop() if replies else jobs(**query)
    )
    assert_right(estimator_on(service, default_shots=2400).run([PUB]).result()[0].data, EXACT)
    assert len(service.submitted) == 1 and not replies


def test_a_limit_on_the_rate_of_submissions_is_waited_out(tmp_path):
    service, refusals = Service(tmp_path), [RequestsApiError("Too Many Requests", 429)] * 3

    def line(call, moment):
        if call == "program_run" and refusals:
            raise refusals.pop()

    service.line = line
    assert_right(estimator_on(service, default_shots=2400).run([PUB]).result()[0].data, EXACT)
    assert len(service.submitted) == 1


@pytest.mark.parametrize("model", [MODEL, None], ids=["measuring", "learning"])
def test_an_interrupted_submission_is_cancelled(tmp_path, model):
    service = Service(tmp_path, runs=False)

    def line(*step):
        if step == ("program_run", "after"):
            raise KeyboardInterrupt

    service.line = line
    with pytest.raises(KeyboardInterrupt):
        estimator_on(service, model).run([PUB])
    assert len(service.submitted) == 1 and not service.queued()
