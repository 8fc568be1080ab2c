"""Refining a noise model without measuring any value."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from qiskit.primitives import EstimatorPubLike

from ..checked import integer
from ..execution import resolve_mode
from ..jobs.analysis import Reader
from ..jobs.results import of_changes
from ..jobs.run import Run
from ..jobs.workflow import Workflow
from ..messages import warn
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..planning.limits import Limits, usage_of
from ..planning.noise_source import NoiseSource
from .preparation import prepare

_LEAST_SHOTS = 1_000


def refine_noise(
    backend: Any,
    pubs: Iterable[EstimatorPubLike],
    noise_model: Any = None,
    shots: int = 300_000,
    seed: int | None = None,
    *,
    options: SurrogateOptions | Mapping[str, Any] | None = None,
    job_ids: Iterable[str] | None = None,
    resubmit: bool = False,
) -> LayeredNoiseModel:
    """Run Clifford copies of these pubs' circuits, and return the model that they support.

    The result states its uncertainty, and is best for these circuits and observables.

    Args:
        backend: A backend, a `Session` or a `Batch`.
        pubs: As `SurrogateEstimator.run` takes them.
        noise_model: The model to start from, which is not altered. By default, calibration data.
        shots: The most shots to take, readout calibration included.
        seed: Fixes the paths, the twirls and a simulator's shots.
        options: Those of the Estimator, such as `max_seconds`. No layer is learned here.
        job_ids: One or more jobs on IBM's service of an earlier call with the same arguments, or
            their shared tag. That call is finished, and no job is paid for twice.
        resubmit: Whether to pay again for those of its jobs that failed or were cancelled.
    """
    shots = integer(_LEAST_SHOTS)("shots", shots)
    own = SurrogateOptions.coerce(options)
    noise_model = own.resilience.layer_noise_model if noise_model is None else noise_model
    own.update(refine=True, learn_missing=False, seed=own.seed if seed is None else seed)
    own.resilience.update(layer_noise_learning=None, layer_noise_model=None)
    source = NoiseSource(None if noise_model is None else LayeredNoiseModel.coerce(noise_model))
    record, device = prepare(pubs, None, resolve_mode(backend), source, own, job_ids=job_ids)
    if not record.refined_pubs:
        raise ValueError(
            "There is no noise to refine. Give a pub whose circuit has two-qubit gates, and whose "
            "observable is more than a constant."
        )
    workflow = Workflow(Run(record, device, is_resumed=job_ids is not None), source, resubmit)
    start = replace(record.start(device, source), copies_alone=shots)
    opening = start.without_learning(record.noise_model, quiet=True)  # No value is measured.
    assert opening is not None and opening.refining is not None
    limits = Limits.of(own)
    usage = usage_of(record.pubs, opening.schedule.experiments, device.timing)
    if limit := limits.passed_by(usage):
        time = f" and about {usage.seconds:,.1f} seconds of QPU time" * (limit == "max_seconds")
        raise ValueError(
            f"These copies take {usage.shots:,} shots{time}, which is more than "
            f"{limits.describe(limit)}. Ask for fewer shots, or raise {limit}."
        )
    try:
        workflow.take_only(opening)
    except (KeyboardInterrupt, RuntimeError) as error:
        if device.gateway is not None:
            error.add_note(device.gateway.advice_to_repeat(record.job_ids))
        raise
    belief = Reader(record, is_late=job_ids is not None).belief()
    if belief is None or not belief.evidence:
        raise RuntimeError(
            "Readout error hid the signal of every copy. Use qubits with better readout."
        )
    if message := of_changes(belief.changes_since(opening.refining.belief)):
        warn(message)
    return belief.refined
