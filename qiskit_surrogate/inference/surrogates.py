"""The surrogates of all pubs of a run, and the one rule for giving up a precision.

A value is *out of reach* if its own fit says so, or if it would eat the run's shots. It then gets
the surrogate with the least total error at a bounded cost, and stays marked for the whole run.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from statistics import median_low
from typing import NamedTuple

import numpy as np

from ..bases import Measured, sampling_cost
from ..messages import brief, held_warnings, warn
from ..noise import LayeredNoiseModel, RateTable
from ..problem.problem import Problem
from ..refinement.belief import Belief
from ..surrogates import Budget, Slopes, Surrogate, build_surrogates, find_slopes
from .pooling import Data

_OUTLIER = 10  # A value whose overhead is this many times that of the run's median string,
_SHARE = 1 / 20  # and that would take this share of `max_shots`, is given up.
_POOR_BIAS = 0.7  # Bases serve poorly once the bias passes this share of the precision,
_POOR_GROWTH = 1.3  # and has grown by this factor.
GAIN = 0.7  # New bases are worth their shots if they leave less than this share of the bias.

_Solver = Callable[[int, list[int], Budget], list[Surrogate]]
"""From a pub, some of its flattened values and a budget to their surrogates."""


class Fits(NamedTuple):
    surrogates: dict[int, list[Surrogate]]
    """For each pub, those of its flattened values."""
    slopes: dict[int, Slopes]
    """Those of the refined pubs, by the rates of the belief."""
    warnings: Sequence[str] = ()
    renewed: frozenset[tuple[int, int]] = frozenset()
    """The pubs and values whose surrogates ask for other bases than were measured."""


def build(problem: Problem, model: LayeredNoiseModel, belief: Belief | None) -> Fits:
    """With a free choice of bases. A refined pub takes the likeliest rates so far."""

    def solve(index: int, entries: list[int], budget: Budget) -> list[Surrogate]:
        pub, tasks = problem.pubs[index], problem.pubs[index].tasks
        rates = belief.refined if belief and index in problem.refined_pubs else model
        return build_surrogates(
            *(pub.circuit, rates, pub.values, [tasks[entry] for entry in entries], budget),
            problem.options,
            quiet=budget is not pub.budget,
        )

    unmarked = {index: [False] * pub.rows.size for index, pub in enumerate(problem.pubs)}
    with held_warnings() as warnings:
        surrogates = _within_reach(problem, solve, unmarked)
    slopes = {
        index: slopes_of(problem, index, surrogates[index], belief.refined, belief.prior.table)
        for index in problem.refined_pubs
        if belief is not None
    }
    return Fits(surrogates, slopes, warnings)


def refit(
    problem: Problem, earlier: Fits, pubs: Sequence[int], model: LayeredNoiseModel, data: Data
) -> Fits:
    """These pubs' surrogates under other rates, within the bases that were measured."""

    @cache
    def measured(index: int, row: int) -> Measured:
        row_data = data.rows[index, row]
        shots, experiment = row_data.expected_shots, row_data.latest
        bases = np.zeros((len(shots), problem.pubs[index].circuit.num_qubits), np.uint8)
        bases[:, list(experiment.measured)] = experiment.setting.bases
        return Measured(bases[shots > 0], shots[shots > 0])

    def solve(index: int, entries: list[int], budget: Budget) -> list[Surrogate]:
        pub, tasks = problem.pubs[index], problem.pubs[index].tasks
        before = earlier.surrogates[index]
        return build_surrogates(
            *(pub.circuit, model, pub.values, [tasks[entry] for entry in entries], budget),
            problem.options,
            quiet=True,
            earlier=[(before[entry].parts, measured(index, tasks[entry][0])) for entry in entries],
        )

    marks = {index: [fit.out_of_reach for fit in earlier.surrogates[index]] for index in pubs}
    with held_warnings() as warnings:
        surrogates = _within_reach(problem, solve, marks)
    return Fits(earlier.surrogates | surrogates, earlier.slopes, warnings)


def with_fresh_slopes(problem: Problem, fits: Fits, belief: Belief) -> Fits:
    """A refitted surrogate recovers the same paths as before, unless it has lost the signal."""
    slopes = {
        index: slopes_of(problem, index, fits.surrogates[index], belief.refined, belief.prior.table)
        for index in problem.refined_pubs
        if any(part.signal_is_lost for fit in fits.surrogates[index] for part in fit.parts)
    }
    return fits._replace(slopes=fits.slopes | slopes)


def renew(problem: Problem, fits: Fits, planned: Fits, belief: Belief, data: Data) -> Fits:
    """With new surrogates for the values whose bases were chosen for quite other rates."""
    surrogates, renewed = dict(fits.surrogates), set()
    for index in problem.refined_pubs:
        pub, fitted = problem.pubs[index], list(fits.surrogates[index])
        poor = [
            entry
            for entry, (now, then) in enumerate(zip(fitted, planned.surrogates[index], strict=True))
            if now.bias_estimate > _POOR_BIAS * (pub.budget.precision or math.inf)
            and now.bias_estimate > _POOR_GROWTH * then.bias_estimate
            and not now.out_of_reach
        ]
        for entry, fresh in zip(poor, afresh(problem, index, poor, belief.refined), strict=False):
            read = data.rows[index, int(pub.rows.flat[entry])].latest.measured
            is_better = fresh.bias_estimate < GAIN * fitted[entry].bias_estimate
            if is_better and not fresh.out_of_reach and set(fresh.terms.support) <= set(read):
                fitted[entry] = fresh
                renewed.add((index, entry))
        surrogates[index] = fitted
    return Fits(surrogates, fits.slopes, renewed=frozenset(renewed))


def afresh(
    problem: Problem, index: int, entries: Sequence[int], model: LayeredNoiseModel
) -> list[Surrogate]:
    """The surrogates that a new run would give these values, or none if it would refuse."""
    pub = problem.pubs[index]
    if not (tasks := [task for entry, task in enumerate(pub.tasks) if entry in entries]):
        return []
    try:
        return build_surrogates(
            pub.circuit, model, pub.values, tasks, pub.budget, problem.options, quiet=True
        )
    except ValueError:
        return []


def slopes_of(
    problem: Problem,
    index: int,
    surrogates: Sequence[Surrogate],
    model: LayeredNoiseModel,
    table: RateTable,
) -> Slopes:
    pub = problem.pubs[index]
    tasks = [(row, fit.terms) for (row, _), fit in zip(pub.tasks, surrogates, strict=True)]
    return find_slopes(pub.circuit, model, table, pub.values, tasks, problem.options)


def _within_reach(
    problem: Problem, solve: _Solver, marks: Mapping[int, Sequence[bool]]
) -> dict[int, list[Surrogate]]:
    """Solve these pubs' values. Those that are marked, or turn out too dear, get bounded shots."""
    solved: dict[int, dict[int, Surrogate]] = {}
    for index, is_marked in marks.items():
        free = [entry for entry, mark in enumerate(is_marked) if not mark]
        solutions = solve(index, free, problem.pubs[index].budget) if free else []
        solved[index] = dict(zip(free, solutions, strict=True))

    @cache
    def usual_overhead() -> float:
        parts = (part for fits in solved.values() for fit in fits.values() for part in fit.parts)
        return max(median_low(sampling_cost(part.terms) for part in parts), 1)

    def is_dear(fit: Surrogate, precision: float) -> bool:
        if fit.out_of_reach:  # A sum then gets bounded shots, so all its strings must suit those.
            is_mixed = not all(part.out_of_reach for part in fit.parts)
            return is_mixed and Budget(precision).is_dear(sampling_cost(fit.terms))
        if fit.overhead <= _OUTLIER or fit.overhead <= _OUTLIER * usual_overhead():
            return False
        return sampling_cost(fit.terms) > precision * math.sqrt(_SHARE * problem.options.max_shots)

    for index, fits in solved.items():
        pub, budget = problem.pubs[index], problem.pubs[index].budget
        dear = [e for e, fit in fits.items() if budget.precision and is_dear(fit, budget.precision)]
        if outliers := [entry for entry in dear if not fits[entry].out_of_reach]:
            warn(
                f"In pub {pub.number}, the values {brief(pub.users_entries(outliers))} would take "
                "far more shots than most others. "
                "They get the least total error at a bounded cost, and are marked in "
                "out_of_reach. To pay for their precision, raise max_shots."
            )
        if given_up := sorted([*dear, *np.flatnonzero(marks[index]).tolist()]):
            for entry, fit in zip(given_up, solve(index, given_up, budget.bounded()), strict=True):
                fits[entry] = replace(fit, out_of_reach=True)
    return {index: [fits[entry] for entry in sorted(fits)] for index, fits in solved.items()}
