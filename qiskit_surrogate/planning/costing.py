"""The plan of a run, and the refusal of a round that passes a limit."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from ..history.experiments import Measurement, ReadoutCalibration, serves_refinement
from ..history.rounds import ShotRound, learning_usage, round_usage, shot_usage
from ..inference.infer import Knowledge
from ..problem.problem import Problem
from ..problem.pubs import parts_of, whole_array
from .causes import causes_of_overhead
from .decide import spent
from .plan import Plan, PubPlan, excess_message


def plan_of(problem: Problem, knowledge: Knowledge, first: ShotRound) -> Plan:
    """The cost of a first round of shots, and of the learning before it."""
    by_pub: dict[int, list[Measurement]] = defaultdict(list)
    for experiment in first.experiments:
        if isinstance(experiment, Measurement):
            by_pub[problem.pubs[experiment.pub].number].append(experiment)
    parts = [
        _pub_plan(problem, knowledge, first, indices, by_pub[number])
        for number, indices in enumerate(parts_of(problem.pubs))
    ]
    refinement = shot_usage(problem, filter(serves_refinement, first.experiments))
    empties = (e for e in first.experiments if isinstance(e, ReadoutCalibration))
    calibration = shot_usage(problem, (e for e in empties if not e.is_for_copies_alone))
    learning, whole = spent(problem, knowledge), round_usage(problem, first.experiments)
    later = (first.headroom > 1) * (problem.options.max_rounds - 1)
    start = "calibration data" if problem.device.reports_errors else "a broad guess"
    return Plan(
        pubs=tuple(parts),
        calibration_circuits=calibration.circuits,
        calibration_shots=calibration.shots,
        calibration_seconds=calibration.seconds,
        refinement_circuits=refinement.circuits,
        refinement_shots=refinement.shots,
        refinement_seconds=refinement.seconds,
        learning_circuits=learning.circuits,
        learning_shots=learning.shots,
        learning_seconds=learning.seconds,
        loading_seconds=whole.seconds - shot_usage(problem, first.experiments).seconds,
        later_shots=round((first.headroom - 1) * whole.shots),
        later_seconds=(first.headroom - 1) * whole.seconds
        + problem.device.timing.loading(0, later),
        provisional=bool(problem.unlearned) and not knowledge.history,
        max_shots=problem.limits.max_shots,
        max_seconds=problem.limits.max_seconds,
        guessed_layers=problem.new_guesses,
        guessed_from="the model" if problem.guessed_from_model else start,
        has_timing=problem.device.timing.is_known,
    )


def _pub_plan(
    problem: Problem,
    knowledge: Knowledge,
    first: ShotRound,
    indices: list[int],
    measurements: list[Measurement],
) -> PubPlan:
    pubs, summaries = [problem.pubs[i] for i in indices], [first.surrogates[i] for i in indices]
    arrays: dict[str, Any] = {
        name: whole_array(pubs, [getattr(summary, name) for summary in summaries])
        for name in vars(summaries[0])
    }
    dearest = int(np.argmax([summary.overheads.max(initial=0) for summary in summaries]))
    model = knowledge.belief.refined if knowledge.belief else knowledge.model
    usage = shot_usage(problem, measurements)
    return PubPlan(
        **arrays,
        precision=pubs[0].budget.precision,
        bases=sum(len(measurement.twirls) for measurement in measurements),
        circuits=usage.circuits,
        shots=usage.shots,
        seconds=usage.seconds,
        _causes=partial(causes_of_overhead, pubs[dearest], model, summaries[dearest].overheads),
    )


def check_limits(problem: Problem, knowledge: Knowledge, round_: ShotRound) -> None:
    """Raise a ValueError, with what is within reach, if the round would pass a limit.

    A later round is made to fit, but a resumed run may have other limits than it had then.
    """
    usage = spent(problem, knowledge) + round_usage(problem, round_.experiments)
    if not (name := problem.limits.passed_by(usage)) or not round_.experiments:
        return
    limit = problem.limits.describe(name)
    if problem.copies_alone:
        time = f" and about {usage.seconds:,.1f} seconds of QPU time" * (name == "max_seconds")
        raise ValueError(
            f"These copies take {usage.shots:,} shots{time}, which is more than {limit}. Ask for "
            f"fewer shots, or raise {name}."
        )
    if knowledge.values or round_.is_probing:
        raise ValueError(
            f"The next round of shots would pass {limit}. Resume with a higher {name}, or use "
            "job.partial_result(), which has the rounds so far."
        )
    plan = plan_of(problem, knowledge, round_)
    if plan.provisional:
        raise ValueError(excess_message(plan) + f" This is an estimate from {plan.guessed_from}.")
    kept = " What was learned is kept in estimator.noise_model."
    has_learned = bool(learning_usage(knowledge.history).shots)
    raise ValueError(excess_message(plan, spent=True) + kept * has_learned)
