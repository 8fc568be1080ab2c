"""Copies on the stand-in service: limits, sessions, and their recovery when they run alone."""

import numpy as np
import pytest
from qiskit_ibm_runtime import Session

from qiskit_surrogate import SurrogateEstimator, SurrogateWarning, refine_noise
from tests.estimator.problems import assert_right, trotter
from tests.estimator.service import Service
from tests.estimator.test_outages import Line, bill
from tests.estimator.test_service import EXACT, MODEL, OPTIONS, PUB, isa

SHOTS = 8_000
TWO_JOBS = {"max_execution_time": 3, "twirling": {"shots_per_randomization": 250}}


def refine(service, pub=PUB, **arguments):
    return refine_noise(service.device, [pub], shots=SHOTS, options=TWO_JOBS, **arguments)


@pytest.mark.filterwarnings("ignore:.*misses the precision")
def test_copies_alone_turn_calibration_data_into_a_model_that_mitigates(tmp_path):
    service = Service(tmp_path)
    long_twirls = {"twirling": {"shots_per_randomization": 1000}}
    model = refine_noise(service.device, [PUB], shots=40_000, seed=1, options=long_twirls)
    assert 30_000 < sum(note["shots"] for note in service.submitted) <= 40_000
    assert model.device == service.device.name and model.is_uncertain
    estimator = SurrogateEstimator(service.device, model, OPTIONS | {"seed": 1})
    data = estimator.run([PUB], precision=0.01).result()[0].data
    assert_right(data, EXACT)
    assert 0 < data.model_stds < 0.01


def test_refine_noise_is_finished_from_its_ids_after_an_outage_at_any_call(tmp_path):
    whole = Service(tmp_path)
    whole.line = Line()
    expected = refine(whole, seed=1)
    assert len(whole.submitted) > 1
    for step in whole.line.ways_to_break():
        (folder := tmp_path / str(step)).mkdir()
        service, later = Service(folder), Service(folder)
        service.line = Line(step, lasts=True)
        with pytest.raises(RuntimeError) as caught:
            refine(service, seed=1)
        (note,) = caught.value.__notes__
        assert "job.save" not in f"{caught.value} {note}" and "failed" not in str(caught.value)
        ids = note.split("'")[1::2]
        if not service.submitted:
            with pytest.raises(ValueError, match="start afresh"):
                refine(later, seed=1, job_ids=ids)
            continue
        found = refine(later, seed=1, job_ids=ids)
        assert found.to_dict()["layers"] == expected.to_dict()["layers"], step
        assert bill(service, later) == bill(whole), step


def test_a_failed_job_of_copies_is_paid_for_again_only_on_request(tmp_path):
    service = Service(tmp_path, ["Completed", "Failed"])
    with pytest.raises(RuntimeError, match="Device fault") as caught:
        refine(service)
    assert "resubmit=True" in caught.value.__notes__[0]
    first, ids = bill(service), [service.submitted[0]["id"]]
    with pytest.raises(RuntimeError, match="Device fault"):
        refine(service, job_ids=ids)
    rates = [refine(service, job_ids=ids, resubmit=True).layers[0].noise.rates for _ in range(2)]
    assert bill(service) == [*first, first[1]] and np.array_equal(*rates)


def test_refine_noise_takes_no_copies_of_another_circuit(tmp_path):
    service = Service(tmp_path)
    refine(service)
    first = bill(service)
    with pytest.raises((ValueError, RuntimeError), match="ran something else"):
        refine(service, (isa(trotter(field=0.6)), "IZZ"), job_ids=[service.submitted[0]["id"]])
    assert bill(service) == first


@pytest.mark.parametrize("limit", [{"max_seconds": 30}, {"max_shots": 100_000}], ids=str)
def test_refine_noise_keeps_to_the_limits(tmp_path, limit):
    service = Service(tmp_path)
    with pytest.raises(ValueError, match=f"fewer shots, or raise {next(iter(limit))}"):
        refine_noise(service.device, [PUB], options=limit)
    assert not service.submitted


def test_copies_shrink_to_fit_max_seconds_unless_they_were_asked_for(tmp_path):
    service, options = Service(tmp_path, runs=False), {"default_precision": 0.005}
    plan = SurrogateEstimator(service.device, None, options).plan([PUB])
    options["max_seconds"] = limit = plan.seconds - plan.refinement_seconds / 2
    with pytest.raises(ValueError, match="max_seconds"):
        SurrogateEstimator(service.device, None, options | {"refine": True}).run([PUB])
    assert not service.submitted
    with pytest.warns(SurrogateWarning, match="To fit max_seconds"):
        SurrogateEstimator(service.device, None, options).run([PUB]).cancel()
    assert 0 < sum(2 + 250e-6 * note["shots"] for note in service.submitted) < limit


@pytest.mark.filterwarnings("ignore:.*misses the precision")
def test_a_second_round_with_copies_outlives_its_session(tmp_path):
    service = Service(tmp_path, ["Queued"] * 9, readout=(0.15, 0.15))
    options = {"seed": 1, "default_precision": 0.04, "twirling": {"shots_per_randomization": 256}}
    with Session(service.device) as session:
        estimator = SurrogateEstimator(session, None, options)
        plan, job = estimator.plan([PUB]), estimator.run([PUB])
        first, service.session_state, service.fates = service.queued(), "closed", []
        for job_id in first:
            service.set_status(job_id, "Completed")
        with pytest.warns(SurrogateWarning, match="job mode"):
            result = job.result()
    assert_right(result[0].data, EXACT)
    assert result.metadata["refinement_shots"] > plan.refinement_shots
    assert [note["session"] is None for note in service.submitted] == [
        job_id not in first for job_id in job.job_ids
    ]


def test_a_later_run_is_not_recovered_without_what_the_earlier_ones_found(tmp_path):
    service, options = Service(tmp_path), {"default_precision": 0.1}
    estimator = SurrogateEstimator(service.device, MODEL, options)
    for _ in range(2):
        (job := estimator.run([PUB])).wait_for_final_state()
    first = bill(service)
    with pytest.raises((ValueError, RuntimeError), match="ran something else"):
        SurrogateEstimator(service.device, MODEL, options).recover([PUB], job.job_ids).result()
    assert bill(service) == first
