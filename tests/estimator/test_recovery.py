"""Tags, and finishing a run or its learning from the ids of its jobs."""

import pytest
from qiskit_aer import AerSimulator

from qiskit_surrogate import SurrogateEstimator, SurrogateWarning, learn_noise
from qiskit_surrogate.learning import LearningError
from tests.estimator.problems import assert_right, trotter
from tests.estimator.service import Service
from tests.estimator.test_outages import Line
from tests.estimator.test_service import EXACT, MODEL, PUB, estimator_on, isa
from tests.learning.test_service import CIRCUIT, ONE_LAYER_A_JOB, assert_noise_is_on_the_gates


@pytest.mark.parametrize("count", [0, 3, 4])
def test_each_job_has_a_tag_of_its_own_beside_the_users(tmp_path, count):
    service, mine = Service(tmp_path), list("abcd")[:count]
    service.line = Line(1)  # The first reply is lost.
    estimator = estimator_on(service, None, environment={"job_tags": mine})
    estimator.run([PUB]).result()
    estimator.run([PUB]).result()
    tags = [note["options"]["job_tags"] for note in service.submitted]
    assert all(own[:count] == mine for own in tags)
    assert len({own[count] for own in tags}) == len(tags) >= 3
    assert service.programs().count("noise-learner") == 1


def test_with_no_room_for_a_tag_a_lost_reply_is_not_sent_again(tmp_path):
    service = Service(tmp_path)
    service.line = Line(1)
    with pytest.warns(SurrogateWarning, match="Give fewer tags"):
        job = estimator_on(service, environment={"job_tags": list("abcde")}).run([PUB])
    with pytest.raises(RuntimeError, match="did not confirm"):
        job.result()
    assert len(service.submitted) == 1


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("model", [MODEL, None], ids=["given", "none"])
def test_a_run_with_no_file_and_no_seed_is_recovered_from_any_job(tmp_path, model, refine):
    first = estimator_on(Service(tmp_path), model, refine=refine).run([PUB])
    data = first.result()[0].data
    for job_id in first.job_ids:
        later = Service(tmp_path)
        again = estimator_on(later, model, refine=refine).recover([PUB], [job_id])
        assert again.result()[0].data.evs == data.evs
        assert again.job_ids == first.job_ids and not later.submitted
    assert_right(data, EXACT)


@pytest.mark.parametrize(
    "pub",
    [(isa(trotter(field=0.5001)), "IZZ"), (PUB[0], "IXX"), (*PUB, None, 0.01)],
    ids=["angle", "observable", "precision"],
)
def test_jobs_are_not_taken_for_those_of_another_pub(tmp_path, pub):
    service = Service(tmp_path)
    (first := estimator_on(service).run([PUB])).result()
    with pytest.raises((ValueError, RuntimeError), match="ran something else"):
        estimator_on(service).recover([pub], first.job_ids).result()
    assert len(service.submitted) == len(first.job_ids)


def test_what_cannot_be_recovered_is_refused(tmp_path):
    service = Service(tmp_path, runs=False)
    estimator = estimator_on(service)
    jobs = [estimator.run([PUB]) for _ in range(2)]
    assert all([job.cancel() for job in jobs])
    with pytest.raises(ValueError, match="of 2 runs"):
        estimator.recover([PUB], [job.job_ids[0] for job in jobs])
    with pytest.raises(ValueError, match="no such job"):
        estimator.recover([PUB], ["surrogate-0123456789"])
    with pytest.raises(ValueError, match="not on it"):
        SurrogateEstimator(AerSimulator(), MODEL).recover([PUB], ["id"])


def test_learn_noise_is_finished_from_its_ids_after_an_outage_at_any_call(tmp_path):
    whole = Service(tmp_path)
    whole.line = Line()
    learn_noise(whole.device, CIRCUIT, ONE_LAYER_A_JOB)
    for step in whole.line.ways_to_break()[:-1]:  # The last call only asks for the date.
        (folder := tmp_path / str(step)).mkdir()
        service, later = Service(folder), Service(folder)
        service.line = Line(step, lasts=True)
        with pytest.raises(LearningError) as caught:
            learn_noise(service.device, CIRCUIT, ONE_LAYER_A_JOB)
        ids = caught.value.job_ids
        assert "failed" not in str(caught.value) and str(ids) in caught.value.__notes__[0]
        if not service.submitted:
            with pytest.raises(ValueError, match="start afresh"):
                learn_noise(later.device, CIRCUIT, ONE_LAYER_A_JOB, job_ids=ids)
            continue
        model = learn_noise(later.device, CIRCUIT, ONE_LAYER_A_JOB, job_ids=ids)
        assert_noise_is_on_the_gates(model, 3)
        assert len(service.submitted + later.submitted) == 3, step


def test_learn_noise_takes_no_jobs_of_other_layers(tmp_path):
    service = Service(tmp_path)
    learn_noise(service.device, CIRCUIT)
    with pytest.raises(ValueError, match="ran something else"):
        learn_noise(service.device, PUB[0], job_ids=[service.submitted[0]["id"]])
    assert len(service.submitted) == 1


def test_learn_noise_pays_again_for_a_failed_job_alone(tmp_path):
    service = Service(tmp_path, ["Completed", "Failed"])
    with pytest.raises(LearningError, match="Device fault") as caught:
        learn_noise(service.device, CIRCUIT, ONE_LAYER_A_JOB)
    again = {"job_ids": caught.value.job_ids, "resubmit": True}
    assert_noise_is_on_the_gates(learn_noise(service.device, CIRCUIT, ONE_LAYER_A_JOB, **again), 3)
    assert len(service.submitted) == 4
