"""What the user must be told about a finished run."""

from __future__ import annotations

import numpy as np

from ..history.rounds import measuring_rounds
from ..inference.infer import Knowledge
from ..inference.surrogates import GAIN, afresh
from ..messages import brief
from ..noise import LayeredNoiseModel
from ..planning.demands import TOLERANCE
from ..problem.problem import Problem

_GROWTH = 2  # A bias is news once it is this many times all errors that the user has accepted.
_DRIFT = 1.5  # Drift or angles are news once they take a bar to this many times the precision.


def doubts_about(problem: Problem, knowledge: Knowledge) -> list[str]:
    if problem.dry_run:
        return []
    messages: list[str | None] = [
        f"In pub {problem.pubs[index].number}, {message}"
        for index in range(len(knowledge.values))
        for doubt in (_of_reach, _of_precision, of_bias)
        if (message := doubt(problem, knowledge, index))
    ]
    if knowledge.belief is not None and knowledge.prior is not None:
        messages.append(_of_changes(knowledge.belief.changes_since(knowledge.prior)))
    return [message for message in messages if message]


def of_bias(
    problem: Problem, knowledge: Knowledge, index: int, given: LayeredNoiseModel | None = None
) -> str | None:
    """The bias of the planned surrogates has been warned of, but other rates may raise it.

    Those are the refined ones, unless the user has `given` a model to read the shots under.
    """
    model = given or (knowledge.belief.refined if knowledge.belief else None)
    if model is None or knowledge.fits is None:
        return None
    now, stds = knowledge.surrogates[index].bias_estimates, knowledge.values[index].stds
    planned = measuring_rounds(knowledge.history)[0].surrogates[index]
    accepted = np.maximum(stds, problem.pubs[index].budget.precision or 0)
    accepted = np.maximum(accepted, planned.bias_estimates)
    grown = np.flatnonzero((now > _GROWTH * accepted) & ~planned.out_of_reach)
    if not grown.size:
        return None
    worst = int(grown[now[grown].argmax()])
    message = (
        "the measured bases serve the new rates poorly: the bias estimate has "
        f"grown to {now[worst]:.2g}, beside a standard deviation of {stds[worst]:.2g}. "
    )
    fresh = next(iter(afresh(problem, index, [worst], model)), None)
    if fresh is None or fresh.out_of_reach or fresh.bias_estimate > GAIN * now[worst]:
        return (
            message + "Others would do little better. Shorten the circuit, or use quieter qubits."
        )
    where = "with this model" if given else "with noise_model=job.refined_model"
    return message + (
        f"Run the pub again {where}. Bases that are chosen for those rates bring it to about "
        f"{fresh.bias_estimate:.2g}."
    )


def _of_reach(problem: Problem, knowledge: Knowledge, index: int) -> str | None:
    planned = measuring_rounds(knowledge.history)[0].surrogates[index].out_of_reach
    if not (lost := np.flatnonzero(knowledge.surrogates[index].out_of_reach & ~planned)).size:
        return None
    return (
        "the device is so much noisier than planned that the precision of the "
        f"values {brief(problem.pubs[index].users_entries(lost))} is out of reach. They are marked "
        "in out_of_reach. Shorten the circuit, or "
        "transpile for usable_target(backend, job.refined_model)."
    )


def _of_precision(problem: Problem, knowledge: Knowledge, index: int) -> str | None:
    values, precision = knowledge.values[index], problem.pubs[index].budget.precision
    if values.unresolved.any():
        return (
            "readout error hides the signal of a term: its calibrated "
            "readout fidelity cannot be told from zero, so the value and its error bar "
            "mean little. Use qubits with better readout, or a finer precision."
        )
    is_promised = ~knowledge.surrogates[index].out_of_reach
    if precision is None or not is_promised.any():
        return None
    misses = is_promised * np.maximum(values.steady_stds / TOLERANCE, values.stds / _DRIFT)
    if not misses[worst := misses.argmax()] > precision:
        return None
    of_model = values.of_model[worst] ** 0.5
    of_shots = (values.of_shots[worst] + values.of_calibration[worst]) ** 0.5
    limit = measuring_rounds(knowledge.history)[-1].limited_by
    if values.of_angles[worst] > max(values.of_drift[worst], values.steady_stds[worst] ** 2):
        remedy = (
            f"The errors of angle of fractional gates give {values.of_angles[worst] ** 0.5:.2g}. "
            "Run the pub again on this Estimator, which now knows them better."
        )
    elif values.steady_stds[worst] <= TOLERANCE * precision:
        remedy = (
            f"The device changed during the run, which adds {values.of_drift[worst] ** 0.5:.2g}. "
            "Run the pub again, or on steadier qubits."
        )
    elif index not in problem.refined_pubs and of_shots <= TOLERANCE * precision:
        remedy = f"The model's own uncertainty gives {of_model:.2g}. Set the option refine=True."
    elif limit:
        remedy = f"Further shots would pass {problem.limits.describe(limit)}. Raise {limit}."
    elif index in problem.refined_pubs and of_model > of_shots:
        remedy = (
            f"The model's error is {of_model:.2g}, and this run's copies did not lower it further. "
            "A later run of this Estimator starts from what they found."
        )
    else:
        remedy = (
            f"The run stopped at max_rounds={problem.options.max_rounds}. Raise that, or ask for "
            "a finer precision."
        )
    return (
        f"the standard deviation {values.stds[worst]:.3g} misses the precision "
        f"{precision:.3g}. {remedy}"
    )


def _of_changes(factors: dict[int, float]) -> str | None:
    if not factors:
        return None
    worst = sorted(factors, key=lambda qubit: -abs(np.log(max(factors[qubit], 1e-3))))
    named = brief(f"{qubit} (noise × {max(factors[qubit], 0):.1f})" for qubit in worst)
    return (
        "The device differs from its noise model far more than drift would explain, on the qubits "
        f"{named}. The refined model allows for that. Avoid those that have become noisier, or "
        "learn the model again."
    )
