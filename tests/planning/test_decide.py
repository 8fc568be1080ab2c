"""`infer` and `decide`, with neither a device nor a thread. The bits are drawn here, from coins."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.execution import Timing
from qiskit_surrogate.history.experiments import Measurement
from qiskit_surrogate.history.rounds import Share, Submission, total_usage
from qiskit_surrogate.inference.infer import infer
from qiskit_surrogate.measurement.samples import Samples
from qiskit_surrogate.options import SurrogateOptions
from qiskit_surrogate.planning.costing import plan_of
from qiskit_surrogate.planning.decide import decide
from qiskit_surrogate.problem.facts import DeviceFacts
from qiskit_surrogate.problem.problem import Experience, Problem
from qiskit_surrogate.problem.pubs import read_pubs

CIRCUIT_COST = 27


def problem_of(observables="IZ", precisions=(0.01,), spread=None, **options):
    """On hardware that is said to have no noise."""
    options = SurrogateOptions.coerce({"resilience": {"measure_mitigation": False}} | options)
    circuit, model = QuantumCircuit(2), LayeredNoiseModel.ideal()
    circuit.h([0, 1])
    given = [(circuit, observables, None, precision) for precision in precisions]
    pubs = tuple(read_pubs(given, None, options, model.cut))
    timing = Timing(250e-6, loading_seconds=2)
    device = DeviceFacts(np.zeros(2), (1.0,) * len(pubs), CIRCUIT_COST, timing)
    experience = Experience(twirl_spread=spread)
    return Problem("id", "coins", options, 0, pubs, device, model, experience=experience)


def answer(round_, rng, mean=0.0, spread=0.0, drift=lambda time: 0.0):
    """Both qubits give one coin, whose mean differs from twirl to twirl by the root of `spread`."""
    for number, experiment in enumerate(round_.experiments):
        size, variants = experiment.shots_per_twirl, np.flatnonzero(experiment.twirls)
        shares = [Share(number, variant, int(experiment.twirls[variant])) for variant in variants]
        samples = []
        for share in shares:
            times = (np.arange(share.twirls) + 0.5) / share.twirls
            means = mean + drift(times) + spread**0.5 * rng.choice([-1, 1], share.twirls)
            ones = rng.binomial(size, (1 - means) / 2).tolist()
            counts = [{0: size - count, 3: count} for count in ones]
            flips = np.zeros((share.twirls, len(experiment.measured)), bool)
            samples.append(replace(Samples.from_counts(counts, flips), times=times))
        round_.submissions.append(Submission(shares, size, "job", samples=samples))
    return round_


def finish(problem, seed=0, **device):
    history, rng = [], np.random.default_rng(seed)
    while round_ := decide(problem, knowledge := infer(problem, history)):
        history = [*history, answer(round_, rng, **device)]
    return knowledge


def sizes(round_):
    return {experiment.shots_per_twirl for experiment in round_.experiments}


def test_the_same_history_gives_the_same_knowledge_and_round_and_is_left_alone():
    problem = problem_of()
    history = [answer(decide(problem, infer(problem, [])), np.random.default_rng(1), spread=0.05)]
    before = pickle.dumps(history[0].submissions)
    first, second = (infer(problem, history) for _ in range(2))
    assert first.values[0].evs == second.values[0].evs
    assert first.values[0].stds == second.values[0].stds
    plans = [decide(problem, knowledge).experiments[0] for knowledge in (first, second)]
    assert plans[0].shots == plans[1].shots > 0
    assert len(history) == 1 and pickle.dumps(history[0].submissions) == before


@pytest.mark.parametrize("spread", [0.002, 0.02])
def test_twirls_get_the_size_that_their_spread_and_cost_ask_for(spread):
    problem = problem_of(precisions=[0.003], spread=spread)
    (size,) = sizes(decide(problem, infer(problem, [])))
    assert size == pytest.approx(np.sqrt(CIRCUIT_COST / spread), rel=0.12)


def test_a_later_round_takes_the_size_for_the_spread_that_was_measured():
    knowledge = finish(problem_of(precisions=[0.004]), spread=0.09)
    (first,), (second,) = map(sizes, knowledge.history[:2])
    # With some 1,000 twirls, their variance is known to 5%.
    assert knowledge.twirl_spread == pytest.approx(0.09 / (1 - 0.09), rel=0.2)
    assert first > 60 and second == pytest.approx(np.sqrt(CIRCUIT_COST / 0.1), rel=0.2)
    assert 0.8 * 0.004 < knowledge.values[0].stds <= 1.1 * 0.004


def test_pubs_of_any_precision_share_one_size_and_each_has_enough_twirls():
    problem = problem_of(precisions=[0.003, 0.02, 0.1])
    first = decide(problem, infer(problem, []))
    assert len(sizes(first)) == 1
    assert min(experiment.twirls.sum() for experiment in first.experiments) >= 32


def test_more_rounds_than_jobs_can_be_tagged_for_are_refused_at_once():
    with pytest.raises(ValueError, match="max_rounds can be at most 25"):
        problem_of(max_rounds=26)


@pytest.mark.parametrize("max_rounds", [1, 2, 3])
def test_a_run_stops_at_max_rounds(max_rounds):
    # The device gets worse with each round, so that none suffices.
    problem, history, rng = problem_of(max_rounds=max_rounds), [], np.random.default_rng(2)
    while round_ := decide(problem, infer(problem, history)):
        history.append(answer(round_, rng, spread=(0.03, 0.5, 0.9)[len(history)]))
    assert len(history) == max_rounds


@pytest.mark.parametrize("limit", ["max_shots", "max_seconds"])
def test_a_round_that_would_pass_a_limit_shrinks_to_fit(limit):
    free = problem_of(max_rounds=2)
    history = finish(free, spread=0.2).history
    first, whole = (getattr(total_usage(free, history[:end]), limit[4:]) for end in (1, 2))
    allowed = (first + whole) // 2
    limited = problem_of(**{limit: allowed})
    history = finish(limited, spread=0.2).history
    taken = getattr(total_usage(limited, history), limit[4:])
    assert first + 0.6 * (allowed - first) < taken <= allowed
    assert [round_.limited_by for round_ in history] == [None, limit]


def test_the_range_of_the_plan_holds_a_sum_whose_terms_move_together():
    problem = problem_of([SparsePauliOp(["IZ", "ZI"], [0.5, 0.5])])
    knowledge = finish(problem, spread=0.005)
    low, high = plan_of(problem, infer(problem, []), knowledge.history[0]).shots_range
    assert 1.8 * low < total_usage(problem, knowledge.history).shots < high <= 5 * low
    once = replace(problem, options=problem_of(max_rounds=1).options)
    assert plan_of(once, infer(once, []), decide(once, infer(once, []))).shots_range == (low, low)


def test_choosing_shots_from_earlier_shots_does_not_bias_the_mean():
    """At this spread round one lands on the tolerance, so its own data decides on a second."""
    problem, mean = problem_of(precisions=[0.025], spread=0.0), 0.5
    runs = [finish(problem, seed, mean=mean, spread=0.009) for seed in range(400)]
    assert 0.2 < np.mean([len(knowledge.history) > 1 for knowledge in runs]) < 0.8
    errors = np.array([knowledge.values[0].evs[0] - mean for knowledge in runs])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(runs))
    bars = np.array([knowledge.values[0].stds[0] for knowledge in runs])
    assert abs(np.std(errors / bars) - 1) < 4 / np.sqrt(2 * len(runs))


def test_drift_within_a_run_shows_in_the_error_bar():
    problem = problem_of(precisions=[0.004], max_rounds=1)

    def square_wave(times):
        return 0.03 * np.sign(np.sin(4 * np.pi * times))

    calm, drifting = finish(problem).values[0], finish(problem, drift=square_wave).values[0]
    assert calm.stds == calm.steady_stds
    # Three jumps of 0.06 between eight blocks: 0.06 / 8 × √(3 × 8 / 14).
    # Of that variance, 1.5 times the steady one is put down to chance.
    assert drifting.stds == pytest.approx(np.sqrt(0.0098**2 - 0.5 * calm.stds**2), rel=0.4)
    assert drifting.stds > 2 * drifting.steady_stds


def test_a_term_is_counted_in_every_basis_that_fits_it():
    """ZI fits both ZX and ZY, so it needs no shots beyond those that the other terms take."""
    problem = problem_of([SparsePauliOp(["ZI", "ZX", "ZY"], [1, 0.9, 0.9])], spread=0.0)
    (measurement,) = decide(problem, infer(problem, [])).experiments
    assert isinstance(measurement, Measurement) and len(measurement.twirls) == 2
    shared, apart = (1 + 1.8**2) / 0.01**2, (np.hypot(1, 0.9) + 0.9) ** 2 / 0.01**2
    assert measurement.shots == pytest.approx(shared, rel=0.05) and shared < 0.85 * apart
