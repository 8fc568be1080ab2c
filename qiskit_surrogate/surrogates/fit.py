"""The least-squares surrogate, and `auto`, which takes the DCA where that is as good."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..bases import Measured
from ..engines.sparse import SparseEngine
from ..paulis import distinct_strings
from .bias import estimate_bias
from .climb import MARKED, STRINGS_PER_TERM, USUAL_STRINGS, Climb
from .lending import Loan
from .regression import Regression
from .result import Levers, StringSurrogate
from .settings import Budget, SurrogateSettings
from .trial import Trial

_FEW_STRINGS = 500
"""So few strings show no trend, and more of them are always worth a try."""
_AS_BEFORE = 1.3
"""A refit whose bias is within this factor of the first fit's looks for no further terms."""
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

_Found = tuple[StringSurrogate, Trial]


def fit(
    engine: SparseEngine,
    target: np.ndarray,
    budget: Budget,
    settings: SurrogateSettings,
    find_dca: Callable[[np.ndarray], StringSurrogate],
    loan: Loan | None = None,
) -> StringSurrogate:
    """Add terms to the surrogate of one string until its bias is below half the standard error.

    `find_dca` gives a string's DCA, for the method `auto`. A `loan` skips the rungs that it has
    climbed.
    """
    regression = Regression(engine, target[None], settings.max_strings or USUAL_STRINGS)
    unshrunk = regression.rescale(np.ones(1), math.inf)
    first_look = regression.carried.diagonal
    may_invert = settings.method == "auto" and unshrunk[0] < _NO_DEVICE
    if may_invert and _as_good(first_look, unshrunk[0], regression, budget):
        if regression.carried.discarded_weight < _NEARLY_EXACT:
            plain = Trial.of(np.array([first_look]), regression)
            return _finish(engine, regression, plain, budget, "dca")
        dca = find_dca(target)  # The regression's strings favour light paths, and `d` heavy ones.
        if _as_good(dca.terms.coeffs[0], unshrunk[0], regression, budget):
            return dca

    def find(own: Budget) -> _Found:
        climb = Climb(engine, regression, np.ones(1), own, settings)
        if loan and own == budget and not climb.is_done:
            climb.borrow(loan)
        for rung in climb.rungs():
            climb.step(*rung)
        lent = climb.lend()
        climb.validate()
        found = _finish(engine, climb.regression, climb.best, own, "fit", climb.gains_by_terms)
        return found._replace(loan=lent), climb.best

    return _within_reach(find, budget)


def _within_reach(find: Callable[[Budget], _Found], budget: Budget) -> StringSurrogate:
    """What `find` gives for the budget, unless a precision is missed at a loss.

    It is then compared with the least total error at the bounded shots. Of the two, the one that
    takes more shots must gain markedly by them. A lost signal gains nothing.
    """
    found, best = find(budget)
    bounded = budget.bounded()
    if budget.precision and best.cost > _NO_DEVICE:
        return find(bounded)[0]._replace(out_of_reach=True, loan=None)
    if budget.precision is None or found.bias.estimate <= budget.precision:
        return found
    is_dear = bounded.standard_error(best.cost) > budget.precision
    if best.suffices(budget):  # The rest of the estimate is too rough to give up on by itself.
        is_in_doubt = is_dear and found.signal_is_lost
    else:
        is_far = best.typical_bias > _FAR * budget.precision
        is_in_doubt = is_dear or is_far or found.signal_is_lost
    if not is_in_doubt:
        return found
    other, least = find(bounded)
    error = math.hypot(other.bias.estimate, bounded.standard_error(least.cost))
    ratio = error / math.hypot(found.bias.estimate, budget.precision)
    if found.signal_is_lost or ratio < (_GAIN if is_dear else 1 / _GAIN):
        return other._replace(out_of_reach=True, loan=None)
    return found


def refit(
    engine: SparseEngine,
    target: np.ndarray,
    earlier: StringSurrogate,
    measured: Measured,
    budget: Budget,
    settings: SurrogateSettings,
) -> StringSurrogate:
    """New coefficients for the terms of a surrogate that was built for other rates.

    If those leave more bias than they did then, further terms are drawn from the measured bases.
    """
    terms = earlier.terms[measured.labels(earlier.terms.codes) >= 0]
    candidates, index = distinct_strings(np.vstack([target, terms.codes]))
    y = np.bincount(index[1:], terms.coeffs, len(candidates)) if len(terms) else np.ones(1)
    max_strings = settings.max_strings or max(USUAL_STRINGS, STRINGS_PER_TERM * len(y))
    regression = Regression(engine, candidates, max_strings, known_bias=earlier.bias.typical)

    def find(own: Budget) -> _Found:
        climb = Climb(engine, regression, y, own, settings, measured)
        if not climb.is_done:
            climb.solve(regression)
            for rung in climb.rungs():
                is_as_before = climb.best.typical_bias < _AS_BEFORE * earlier.bias.typical
                if is_as_before or not climb.step(*rung):
                    break
            climb.solutions.insert(0, np.ones(1))  # The earlier terms take part in the blend.
            climb.validate()
        found = _finish(engine, climb.regression, climb.best, own, "fit", earlier.levers.terms)
        return found, climb.best

    if earlier.out_of_reach:
        return find(budget.bounded())[0]._replace(out_of_reach=True)
    return _within_reach(find, budget)


def _as_good(diagonal: float, rescaling: float, regression: Regression, budget: Budget) -> bool:
    """Whether the DCA's bias suffices, at little more cost than the best plain rescaling."""
    is_cheap = 0 < diagonal <= 1.25 * rescaling
    is_cheap &= not budget.shots or budget.standard_error(diagonal) < _DROWNED
    return is_cheap and Trial.of(np.array([diagonal]), regression).suffices(budget)


def _finish(
    engine: SparseEngine,
    regression: Regression,
    best: Trial,
    budget: Budget,
    method: str,
    gains_by_terms: bool = True,
) -> StringSurrogate:
    terms, residual = regression.terms(best.y), regression.residual(best.y)
    target, max_strings = regression.candidates[0], regression.max_strings
    bias = estimate_bias(engine, target, terms, max_strings, residual)
    is_lost, suffices = regression.recovered(best.y) < 0.5, best.suffices(budget)
    gains_by_strings = True
    if bias.estimate > budget.standard_error(best.cost) and max_strings >= _FEW_STRINGS:
        coarse = estimate_bias(engine, target, terms, max_strings // 4, residual)
        gains_by_strings = bias.truncation < MARKED * coarse.truncation
    comes_back = False
    if is_lost:
        unshrunk = Trial.of(regression.rescale(best.y, math.inf), regression)
        comes_back = regression.recovered(unshrunk.y) >= 0.5 and unshrunk.cost < _PAYABLE
    levers = Levers(
        terms=gains_by_terms and not suffices,
        strings=gains_by_strings,
        budget=comes_back if is_lost else suffices,
    )
    discarded = residual.discarded_weight
    return StringSurrogate(terms, method, "sparse", bias, discarded, is_lost, levers=levers)
