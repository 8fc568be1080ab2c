"""The next round: the shots and copies that the values still need, as far as the limits allow."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..history.experiments import AngleProbe
from ..history.rounds import (
    LearningRound,
    Round,
    ShotRound,
    SurrogateSummary,
    measuring_rounds,
    round_usage,
    shot_rounds,
    total_usage,
)
from ..inference.infer import Knowledge
from ..messages import warn
from ..problem.limits import Usage
from ..problem.problem import Problem
from .causes import dead_gates, naming_dead_gates, warn_of_dead_gates
from .copies import CopyMenu
from .demands import Demand, first_demands, later_demands
from .headroom import headroom
from .probes import are_angles_known, probes_for
from .twirls import experiments_for

_SCALES = (*(0.85 ** np.arange(30)), 0.0)
"""The parts of a round that are tried, where the whole would pass a limit."""


def decide(problem: Problem, knowledge: Knowledge) -> Round | None:
    """The next round, or None if the run is done."""
    if not knowledge.history and problem.unlearned:
        return LearningRound(first_round(problem, knowledge, is_provisional=True))
    if not measuring_rounds(knowledge.history):
        if problem.options.max_rounds == 1 or are_angles_known(problem, knowledge):
            return first_round(problem, knowledge)
        forecast = first_round(problem, knowledge, is_provisional=True)
        probes = tuple(e for e in forecast.experiments if isinstance(e, AngleProbe))
        return ShotRound(probes, forecast.surrogates, forecast=forecast)
    rounds = shot_rounds(knowledge.history)
    is_over = len(rounds) >= problem.options.max_rounds or rounds[-1].limited_by
    if is_over or problem.dry_run or problem.copies_alone:
        return None
    demands, surrogates = later_demands(problem, knowledge)
    round_ = _fitted_to_limits(problem, knowledge, demands, surrogates) if demands else None
    return round_ if round_ and (round_.experiments or round_.limited_by) else None


def first_round(problem: Problem, knowledge: Knowledge, is_provisional: bool = False) -> ShotRound:
    """The round that is planned from the model alone.

    A provisional one warns only of dead gates, which must be named before anything is paid.
    """
    dead = dead_gates(problem, knowledge.model)
    with naming_dead_gates(problem.pubs, dead):
        fits = knowledge.wanted()
    surrogates = tuple(map(SurrogateSummary.of, fits.surrogates.values()))
    demands = first_demands(problem, knowledge)
    if problem.copies_alone:
        return ShotRound(CopyMenu(problem, knowledge, demands).alone(), surrogates)
    for message in () if is_provisional else fits.warnings:
        warn(message)
    warn_of_dead_gates(problem.pubs, surrogates, dead)
    round_ = _fitted_to_limits(problem, knowledge, demands, surrogates, is_provisional)
    round_.headroom = headroom(problem, knowledge, round_)
    return round_


def spent(problem: Problem, knowledge: Knowledge) -> Usage:
    """What the run has taken before its next round of shots. Learning that is due counts too."""
    return total_usage(problem, knowledge.history) if knowledge.history else problem.learning_usage


def _fitted_to_limits(
    problem: Problem,
    knowledge: Knowledge,
    demands: Sequence[Demand],
    surrogates: tuple[SurrogateSummary, ...],
    is_quiet: bool = False,
) -> ShotRound:
    """The one rule for limits: a round shrinks until it fits.

    The first never goes below the shots that an exact model would need, nor, if the user has asked
    for them, without its copies. If that is too much it stays whole, and is then refused.
    """
    menu, is_first = CopyMenu(problem, knowledge, demands), not knowledge.values
    wishes = menu.shots_beside(demands)
    floors = cache(lambda: [is_first * demand.shots() for demand in demands])
    so_far = spent(problem, knowledge)
    joins = problem.options.max_rounds == 1 or are_angles_known(problem, knowledge)

    @cache
    def part(scale: float) -> ShotRound:
        shots = wishes
        if scale < 1:
            shots = [
                np.maximum(scale * wish, low) for wish, low in zip(wishes, floors(), strict=True)
            ]
        copies = menu.part(scale)
        experiments = experiments_for(problem, knowledge, demands, shots, copies)
        size = experiments[-1].shots_per_twirl if experiments and joins else None
        return ShotRound(experiments + probes_for(problem, knowledge, size), surrogates)

    def passed_limit(scale: float) -> str | None:
        return problem.limits.passed_by(so_far + round_usage(problem, part(scale).experiments))

    if not (limit := passed_limit(1)) or (is_first and (problem.options.refine or passed_limit(0))):
        return part(1)
    fitting = bisect_left(_SCALES[:-1], True, key=lambda scale: not passed_limit(scale))
    round_ = part(_SCALES[fitting])
    round_.limited_by = limit
    if is_first and not is_quiet:
        shrunk, whole = (sum(e.shots for e in r.experiments) for r in (round_, part(1)))
        warn(
            f"To fit {problem.limits.describe(limit)}, this run takes {shrunk:,} shots, with fewer "
            "to refine the noise model, and may miss its precision. The error bars show by how "
            f"much. Raise the limit: the whole first round would take {whole:,} shots."
        )
    return round_
