"""The least-squares surrogate, and `auto`, which takes the DCA where that is as good."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..paulis import PauliSum, distinct_strings
from .bias import BiasEstimator, sample_residual
from .climb import MARKED, Climb
from .ladder import STRINGS_PER_TERM, USUAL_STRINGS, strings_within
from .orders import Order
from .prior import Propagator
from .regression import Regression, padded
from .result import Levers, Part
from .settings import SurrogateSettings
from .trial import Aim, Trial

_FEW_STRINGS = 500
"""So few strings show no trend, and more of them are always worth a try."""
_CHECK = 2
"""The bias estimate keeps this many times the fit's strings, to see what the fit could not."""
_CLOSER_LOOK, _SETTLED = 0.15, 0.15
"""A joint fit may spend the first share of its effort on more strings for its bias estimate, until
`t` is below the second share of its standard error. The `t` of a sum's parts add up, and a pass
without the fit's columns is far quicker than the larger fit that they would call for."""
_AS_BEFORE = 1.3
"""A refit whose bias is within this factor of the first fit's looks for no further terms."""
_FEW_USED = 0.25
_NEARLY_EXACT = 1e-3  # A discarded weight.
_GAIN = 1.25
"""Shots beyond those of the other choice must lower the total error by more than this factor."""
_NO_DEVICE = 1e8
"""No device has the shots for this overhead, at any precision."""
_PAYABLE = 1e3
"""At this overhead, a precision of 0.1 takes a hundred million shots."""
_DROWNED = 0.5
"""With this much shot noise on a string, a smaller coefficient has the smaller total error."""
_FAR = 4
"""A bias of this many times the precision may be lessened by shots that were not asked for."""


class _Fitted(NamedTuple):
    part: Part
    best: Trial
    climb: Climb


def fit(
    propagator: Propagator,
    order: Order,
    settings: SurrogateSettings,
    find_dca: Callable[[PauliSum], Part],
) -> Part:
    """Add terms to the surrogate of one part until β₀ is as small as the order asks.

    `find_dca` gives a string's DCA, for the method `auto`.
    """
    target, tried, effort = order.target, 0, order.effort
    if order.earlier is not None and order.earlier.next_rung is not None:
        start, y = _next_regression(propagator, order.earlier)
        tried, effort = order.earlier.next_rung.terms, order.earlier.effort_left
    else:
        max_strings, y = settings.max_strings or USUAL_STRINGS, target.coeffs
        start = Regression(propagator, target, target.codes, y, max_strings)
        may_invert = settings.method == "auto" and len(target) == 1 and order.earlier is None
        if may_invert and (dca := _good_dca(start, order.aim, settings, find_dca)):
            return dca

    def climb_from(regression: Regression, y: np.ndarray, aim: Aim) -> _Fitted:
        climb = Climb(regression, y, aim, settings, effort, tried=tried)
        if regression.size > 1 and climb.best.cost:
            climb.solve(regression)
        for rung in climb.rungs():
            climb.step(rung)
        return _finish_climb(climb, settings, climb.gains_by_terms)

    return _within_reach(climb_from(start, y, order.aim), climb_from)


def refit(propagator: Propagator, order: Order, settings: SurrogateSettings) -> Part:
    """New coefficients for the terms of a surrogate that was built for other rates.

    If those leave more bias than they did then, further terms are drawn from the measured bases.
    """
    earlier, measured, target = order.earlier, order.measured, order.target
    assert earlier is not None and measured is not None
    terms = earlier.terms[measured.labels(earlier.terms.codes) >= 0]
    candidates, y = _as_candidates(target, terms if len(terms) else target)
    max_strings = settings.max_strings or max(USUAL_STRINGS, STRINGS_PER_TERM * len(y))
    start = Regression(propagator, target, candidates, y, max_strings)

    def climb_from(regression: Regression, y: np.ndarray, aim: Aim) -> _Fitted:
        climb = Climb(regression, y, aim, settings, order.effort, measured)
        if climb.best.cost and (len(target) > 1 or not climb.best.suffices(aim)):
            climb.solve(regression)
            for rung in climb.rungs():
                is_as_before = climb.best.bit_string_bias < _AS_BEFORE * earlier.bias.typical
                if is_as_before or not climb.step(rung):
                    break
            climb.solutions.insert(0, regression.plain)  # The earlier terms join the blend.
        return _finish_climb(climb, settings, earlier.levers.terms)

    if earlier.out_of_reach:
        return _given_up(climb_from(start, y, order.aim.bounded()))
    return _within_reach(climb_from(start, y, order.aim), climb_from)


def _as_candidates(target: PauliSum, terms: PauliSum) -> tuple[np.ndarray, np.ndarray]:
    """The target's strings and then the other terms, and the terms' coefficients on those."""
    candidates, index = distinct_strings(np.vstack([target.codes, terms.codes]))
    return candidates, np.bincount(index[len(target) :], terms.coeffs, len(candidates))


def _next_regression(propagator: Propagator, earlier: Part) -> tuple[Regression, np.ndarray]:
    """The regression on the next rung of an earlier fit, and that fit's coefficients."""
    target, rung = earlier.target, earlier.next_rung
    assert rung is not None
    candidates, y = _as_candidates(target, earlier.terms)
    count = min(rung.terms, rung.strings // STRINGS_PER_TERM)
    if count > len(candidates):
        residual = sample_residual(propagator, target, earlier.terms, rung.strings)
        fresh = propagator.promising(residual, 2 * count, rung.strings)
        candidates = distinct_strings(np.vstack([candidates, fresh]))[0][:count]
    regression = Regression(propagator, target, candidates, y, rung.strings)
    return regression, padded(y, regression.size)


def _within_reach(
    fitted: _Fitted,
    climb_from: Callable[[Regression, np.ndarray, Aim], _Fitted],
) -> Part:
    """The surrogate that was fitted, unless it misses a precision at a loss.

    It is then compared with the least total error at the bounded shots. Of the two, the one that
    takes more shots must gain markedly by them. A lost signal gains nothing, nor do
    shots that nobody can pay for.
    """
    part, best, climb = fitted
    budget, bounded = climb.budget, climb.aim.bounded()
    if budget.precision is None:
        return part
    if best.cost > _NO_DEVICE:
        return _given_up(climb_from(climb.regression, climb.regression.plain, bounded))
    if part.bias.estimate <= budget.precision:
        return part
    is_dear = budget.is_dear(best.cost)
    if best.suffices(Aim(budget)):  # The rest of the estimate is too rough to give up on by itself.
        is_in_doubt = is_dear and part.signal_is_lost
    else:
        is_far = best.bit_string_bias > _FAR * budget.precision
        is_in_doubt = is_dear or is_far or part.signal_is_lost
    if not is_in_doubt:
        return part
    other = climb_from(climb.regression, climb.regression.plain, bounded)
    error = math.hypot(other.part.bias.estimate, bounded.budget.standard_error(other.best.cost))
    ratio = error / math.hypot(part.bias.estimate, budget.precision)
    is_wasted = part.signal_is_lost or best.cost > _PAYABLE
    if is_wasted or ratio < (_GAIN if is_dear else 1 / _GAIN):
        return _given_up(other)
    return part


def _given_up(fitted: _Fitted) -> Part:
    return fitted.part._replace(out_of_reach=True, next_rung=None)


def _good_dca(
    regression: Regression,
    aim: Aim,
    settings: SurrogateSettings,
    find_dca: Callable[[PauliSum], Part],
) -> Part | None:
    """A string's DCA, if its bias suffices at little more cost than the best plain rescaling."""
    budget, rescaling = aim.budget, regression.rescale(np.ones(1), math.inf)[0]

    def is_good(diagonal: float) -> bool:
        is_cheap = 0 < diagonal <= 1.25 * rescaling and rescaling < _NO_DEVICE
        if not is_cheap or (budget.shots and budget.standard_error(diagonal) >= _DROWNED):
            return False
        trial = Trial.of(np.array([diagonal]), regression)
        return trial.suffices(aim) and trial.uses_free_shots(aim)

    first_look = regression.carried.diagonal
    if not is_good(first_look):
        return None
    if regression.carried.discarded_weight < _NEARLY_EXACT:
        plain = Trial.of(np.array([first_look]), regression)
        return _finish(regression, plain, aim, _checking(regression, settings))._replace(
            method="dca"
        )
    dca = find_dca(regression.target)  # The regression favours light paths, and `d` heavy ones.
    return dca if is_good(dca.terms.coeffs[0]) else None


def _checking(fitted: Regression, settings: SurrogateSettings) -> int:
    """The strings of the bias estimate."""
    return settings.max_strings or _CHECK * fitted.max_strings


def _finish_climb(climb: Climb, settings: SurrogateSettings, gains_by_terms: bool) -> _Fitted:
    regression, best = climb.validate()
    # Where most candidates were not worth their shots, further ones would not be either.
    gains_by_terms &= len(regression.terms(best.y)) > _FEW_USED * len(regression.candidates)
    max_strings = _checking(climb.regression, settings)
    most_strings = 0.0
    if len(regression.target) > 1 and not settings.max_strings:
        most_strings = strings_within(_CLOSER_LOOK * climb.effort, climb.regression.carried)
    part = _finish(regression, best, climb.aim, max_strings, gains_by_terms, most_strings)
    if rung := climb.next_rung():
        part = part._replace(next_rung=rung, effort_left=climb.effort_after(rung))
    return _Fitted(part, best, climb)


def _finish(
    regression: Regression,
    best: Trial,
    aim: Aim,
    max_strings: int,
    gains_by_terms: bool = True,
    most_strings: float = 0,
) -> Part:
    target, terms, residual = (
        regression.target,
        regression.terms(best.y),
        regression.residual(best.y),
    )
    estimator = BiasEstimator(regression.propagator, target, terms, residual)
    negligible = _SETTLED * aim.budget.standard_error(best.cost)
    bias, max_strings = estimator.settled(max_strings, most_strings, negligible)
    is_lost, suffices = regression.recovered(best.y) < 0.5, best.suffices(aim)
    gains_by_strings = True
    if abs(bias.truncation) > aim.tolerance(best.cost) / 2 and max_strings >= _FEW_STRINGS:
        coarse = estimator.coarser(max_strings)
        gains_by_strings = abs(bias.truncation) < MARKED * abs(coarse.truncation)
    comes_back = False
    if is_lost:
        unshrunk = Trial.of(regression.rescale(best.y, math.inf), regression)
        comes_back = regression.recovered(unshrunk.y) >= 0.5 and unshrunk.cost < _PAYABLE
    levers = Levers(
        terms=gains_by_terms and not suffices,
        strings=gains_by_strings,
        budget=comes_back if is_lost else suffices,
    )
    part = Part(target, terms, "fit", "sparse", bias, residual.discarded_weight, is_lost)
    tolerance = aim.tolerance(best.cost)
    return part._replace(levers=levers, max_strings=regression.max_strings, tolerance=tolerance)
