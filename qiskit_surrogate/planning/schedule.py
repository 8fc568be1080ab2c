"""From pubs and a noise model to the first round of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..execution import Device
from ..measurement.setting import Setting
from ..messages import warn
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..surrogates import Hints
from .building import build_pubs
from .causes import dead_gate_message, dead_gates, warn_of_dead_gates
from .copies import MOST_SHOTS, Offer, Refining
from .experiments import Built, Experiment, Schedule, Surrogates
from .limits import Limits, Usage, usage_of
from .pubs import Pub
from .shots import with_shots

_MOST_FOR_SHOTS = 4  # Under `default_shots`, copies take at most this multiple of the circuits'.


def make_schedule(
    pubs: Sequence[Pub],
    noise_model: LayeredNoiseModel,
    device: Device,
    options: SurrogateOptions,
    *,
    quiet: bool = False,
    refining: Refining | None = None,
    spent: Usage | None = None,
    hints: Hints | None = None,
) -> Schedule:
    """Build every surrogate, and give each basis the shots that its pub's budget asks for.

    The device builds and checks what it will send, so that none of that is left for later. The
    copies keep within what `spent` leaves of the limits.
    """
    dead = {} if quiet else dead_gates(noise_model, pubs, device.backend.target)
    try:
        built = build_pubs(pubs, noise_model, refining, options, quiet, hints)
    except ValueError as error:
        for at, pub in enumerate(pubs if dead else ()):
            if message := dead_gate_message(at, pub, dead, np.ones(pub.rows.size, bool)):
                raise ValueError(f"{error} {message}") from None
        raise
    summaries = tuple(Surrogates.of(one.surrogates, pubs[at].shape) for at, one in enumerate(built))
    warn_of_dead_gates(pubs, summaries, dead)
    bare = [one for at, pub in enumerate(pubs) for one in _experiments(at, pub, built[at])]

    def allot(rooms: Mapping[int, np.ndarray]) -> list[Experiment]:
        return with_shots(bare, pubs, summaries, rooms, device, options)

    whole = {at: np.ones(pubs[at].rows.size) for at in (refining.pubs if refining else ())}
    schedule = Schedule(tuple(allot(whole)), summaries, built)
    if refining is not None:
        bare, limits = list(schedule.experiments[: len(bare)]), Limits.of(options)

        def excess(experiments: Sequence[Experiment]) -> str | None:
            usage = (spent or Usage()) + usage_of(pubs, experiments, device.timing)
            return (name := limits.passed_by(usage)) and limits.describe(name)

        found = _with_copies(pubs, schedule, refining, allot, excess, device, options, quiet)
        schedule = replace(schedule, experiments=tuple(found))
    for one in (experiment for experiment in schedule.experiments if experiment.shots):
        device.prepare(one.runnable(pubs, noise_model), one.values(pubs))
    return schedule


def _experiments(index: int, pub: Pub, built: Built) -> list[Experiment]:
    """One for each set of parameter values, still without shots."""
    found = built.surrogates
    sums = [*pub.observables, *(surrogate.terms for surrogate in found)]
    measured = tuple(sorted({qubit for terms in sums for qubit in terms.support.tolist()}))
    pairs = [(one.terms, task[1]) for one, task in zip(found, pub.tasks, strict=True)]
    return [
        Experiment(
            measured, 1, np.zeros(0), Setting.build([pairs[i] for i in own], measured), index, row
        )
        for row, own in enumerate(pub.entries_by_row())
    ]


def _with_copies(
    pubs: Sequence[Pub],
    schedule: Schedule,
    refining: Refining,
    allot: Callable[[Mapping[int, np.ndarray]], list[Experiment]],
    excess: Callable[[Sequence[Experiment]], str | None],
    device: Device,
    options: SurrogateOptions,
    quiet: bool,
) -> list[Experiment]:
    """Share the shots between circuits and copies. `excess` names a limit that is passed."""
    plain, built = list(schedule.experiments), schedule.built or ()
    slopes = {at: one.slopes.completed() for at, one in enumerate(built) if one.slopes is not None}
    errors = {at: _allowed_errors(at, pubs[at], schedule) for at in slopes}
    offer = Offer(pubs, built, slopes, errors, plain, device, options)
    if not offer.aims:
        if refining.copies_alone:
            raise ValueError(
                "The noise leaves no signal of these observables to refine it by. Shorten the "
                "circuit, or avoid the qubits with huge rates."
            )
        return plain
    if shots := refining.copies_alone:
        ladder = offer.ladder(refining.belief, shots, shots, refining.rng(options, 0))
        (rung,) = ladder.rungs
        while (over := sum(one.shots for one in offer.experiments(ladder, rung)) - shots) > 0:
            if rung.copies == 1:
                raise ValueError(f"Copies on this device take more than shots={shots:,}. Raise it.")
            rung = rung._replace(copies=max(rung.copies - math.ceil(over / rung.shots_each), 1))
        return offer.experiments(ladder, rung)
    shots, least = schedule.shots, offer.least
    has_precision = any(pubs[at].budget.precision for at in slopes)
    most = (
        MOST_SHOTS[0] + MOST_SHOTS[1] * shots if has_precision else least + _MOST_FOR_SHOTS * shots
    )
    ladder = offer.ladder(refining.belief, least, most, refining.rng(options, 0))
    best = ladder.cheapest(shots) if has_precision else ladder.first_within(0.5)
    found = allot(offer.rooms(best)) + offer.experiments(ladder, best)
    if options.refine or not (limit := excess(found)) or excess(plain):
        return found

    lower = [rung for rung in ladder.rungs if rung.shots <= best.shots]
    smaller = (offer.experiments(ladder, rung) for rung in reversed(lower))
    copies = next((own for own in smaller if not excess(plain + own)), [])
    if not quiet:
        warn(
            f"To fit {limit}, this run refines the noise model with "
            f"{sum(one.shots for one in copies):,} shots, and may miss its precision. The error "
            f"bars show by how much. Raise the limit: the whole run would take "
            f"{sum(one.shots for one in found):,} shots."
        )
    return plain + copies


def _allowed_errors(index: int, pub: Pub, schedule: Schedule) -> np.ndarray:
    """The precision, or the bias where that is out of reach.

    Under `default_shots`, the model may add as much error as the shots have.
    """
    errors = np.full(pub.rows.size, pub.budget.precision or np.inf)
    if pub.budget.precision is None:
        for at, own in zip(schedule.by_pub()[index], pub.entries_by_row(), strict=True):
            setting = schedule.experiments[at].setting
            assert setting is not None
            errors[own] = np.sqrt(2) * pub.budget.standard_error(1) * setting.norms().sum(axis=1)
    found = schedule.surrogates[index]
    errors = np.maximum(errors, (found.bias_estimates * found.out_of_reach).ravel())
    return np.where(errors == 0, np.inf, errors)
