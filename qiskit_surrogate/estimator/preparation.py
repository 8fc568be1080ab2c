"""From the user's input to a run's frozen problem. All that is cheap to check is checked here."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import replace

from qiskit.primitives import EstimatorPubLike

from ..execution import Device, Mode, open_device
from ..execution.gateway import MAX_TAGS
from ..job_file.pubs import fingerprint
from ..jobs.memory import Memory
from ..messages import warn
from ..options import SurrogateOptions
from ..problem.bands import split_by_bands
from ..problem.cutting import cutter
from ..problem.device_options import given_seed, run_seed, run_settings
from ..problem.facts import DeviceFacts
from ..problem.models import extended, warn_of_faulty_qubits, warn_of_mismatch
from ..problem.problem import Problem
from ..problem.pubs import Pub, read_pubs
from ..problem.widths import warn_of_narrow_layers, without_narrow_layers
from .start import may_refine, pubs_to_probe, pubs_to_refine, with_all_layers

_FREE_SHARE = 0.25  # Shots that are taken only since they are cheap use at most this of a limit.


def prepare(
    pubs: Iterable[EstimatorPubLike],
    precision: float | None,
    mode: Mode,
    memory: Memory,
    options: SurrogateOptions,
    dry_run: bool = False,
    job_ids: Iterable[str] | None = None,
) -> tuple[Problem, Device]:
    """The problem of a new run, or with `job_ids` that of their run."""
    backend, given = mode.backend, memory.layers.model
    device = open_device(mode, run_settings(options, dry_run))
    dry_run = _check_service(device, dry_run, job_ids is not None)
    refines, learns = may_refine(options, given, backend), memory.learns(options.learn_missing)
    known = [*memory.layers.widths(), *(layer.gates for layer in memory.guesses() if refines)]
    cut = cutter(device, given, known, learns=learns, may_guess=refines)
    checked = read_pubs(pubs, precision, options, cut)
    for pub in checked:
        device.check(pub.circuit, pub.values)
    if refines or not (given is not None and given.is_ideal):
        fixed = given if memory.was_given else None
        checked = [part for pub in checked for part in split_by_bands(pub, fixed)]
    checked = _with_free_shots(checked, device, options)
    refined_pubs = pubs_to_refine(checked, options) if refines else ()
    model = extended(given, None)
    if learns:
        model = without_narrow_layers(model, checked, backend)
    else:
        warn_of_narrow_layers(model, checked, backend)
    warn_of_mismatch(model, device, len(refined_pubs) == len(checked))
    warn_of_faulty_qubits(model, checked, device)
    _warn_of_options(device, options)
    problem = Problem(
        run_id=str(uuid.uuid4()),
        backend_name=backend.name,
        options=options,
        seed=run_seed(options, backend),
        pubs=tuple(checked),
        device=DeviceFacts.of(device, checked),
        model=model,
        refined_pubs=refined_pubs,
        probed_pubs=pubs_to_probe(checked, device, given, bool(refined_pubs)),
        dry_run=dry_run,
    )
    if (gateway := device.gateway) is not None:
        if job_ids is not None:
            gateway.join(job_ids)
        # So the tags tell the seed of a run that has no file.
        seed = int(gateway.key, 16) if given_seed(options) is None else problem.seed
        checksum, is_older = fingerprint(checked, options), gateway.is_of_older_version
        problem = replace(
            problem,
            run_id=gateway.run_id,
            seed=seed,
            fingerprint=checksum,
            is_of_older_version=is_older,
        )
    # A seed fixes an unrefined run's values, whatever ran before it or runs beside it.
    if refined_pubs or given_seed(options) is None:
        problem = replace(problem, experience=memory.experience)
    return with_all_layers(problem, device, memory), device


def counted(problem: Problem, memory: Memory) -> Problem:
    """The problem of a run that does start. Its shots differ from all that count as evidence."""
    if not problem.refined_pubs:
        return problem
    runs = memory.count_run()
    seed = (problem.seed + runs * (given_seed(problem.options) is not None)) % 2**53
    return replace(problem, seed=seed, experience=replace(problem.experience, runs=runs))


def _with_free_shots(pubs: Sequence[Pub], device: Device, options: SurrogateOptions) -> list[Pub]:
    """Shots that take no longer than loading a job cost next to nothing, and can buy accuracy.

    That matters for a mean over many qubits, which may need far fewer shots than a single string.
    """
    timing, rows = device.timing, max(sum(len(pub.values) for pub in pubs), 1)
    if not timing.loading_seconds or not (seconds := timing.shot_seconds(())):
        return list(pubs)
    limit = min(options.max_shots, (options.max_seconds or 1e9) / seconds)
    free = min(timing.loading_seconds / seconds, _FREE_SHARE * limit) / rows
    return [
        replace(
            pub, budget=replace(pub.budget, free_shots=int(min(free, max(precision, 1e-3) ** -2)))
        )
        if (precision := pub.budget.precision)
        else pub
        for pub in pubs
    ]


def _warn_of_options(device: Device, options: SurrogateOptions) -> None:
    if device.twirls_gates and options.twirling.num_randomizations == 1:
        warn(
            "With one randomization the spread between gate twirls cannot be seen, so stds "
            "covers shot noise alone. Unless the device's noise is Pauli noise, raise "
            "twirling.num_randomizations."
        )
    if options.max_seconds is not None and not device.timing.is_known:
        warn(
            f"The backend {device.backend.name!r} does not say how long its shots take, so "
            "max_seconds cannot be kept to. Set max_shots instead."
        )


def _check_service(device: Device, dry_run: bool, recovers: bool) -> bool:
    """Check what only IBM's service offers. Return whether the run is a dry one."""
    name = device.backend.name
    if device.gateway is not None:
        if not device.gateway.has_room_for_tags:
            warn(
                f"A job takes {MAX_TAGS} tags, and environment.job_tags leaves none for finding it "
                "again. If the reply to a submission is lost, resuming may then pay twice. Give "
                "fewer tags."
            )
        return dry_run
    if recovers:
        raise ValueError(f"recover finds jobs on IBM's service, and {name!r} is not on it.")
    if dry_run and not device.is_simulator:
        raise ValueError(
            f"Only IBM's service offers a dry run, and {name!r} is not on it. Use plan to see what "
            "a run would cost."
        )
    if dry_run:
        warn(f"dry_run has no effect on the simulator {name!r}, where a run costs nothing.")
    return False
