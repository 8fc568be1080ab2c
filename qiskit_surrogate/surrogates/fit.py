"""The least-squares surrogate, and `auto`, which takes the DCA where that is as good."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..bases import Measured
from ..engines.sparse import SparseEngine
from ..paulis import distinct_strings
from .bias import estimate_bias
from .lending import Loan
from .regression import Regression
from .result import Levers, StringSurrogate
from .settings import Budget, SurrogateSettings
from .trial import CAUTION, Trial
from .validation import validate

_LADDER = (8, 32, 96, 256, 512, 2048)
_USUAL_TERMS, _MORE_TERMS, _MOST_TERMS = 256, 512, 1024
_MODEL_ERROR = 0.05
"""Rates that are all off by this share leave about the same share of the unmitigated bias."""
_USUAL_STRINGS = 5_000
_EARLY_STRINGS = 3_000
_FEW_STRINGS = 500
"""So few strings show no trend, and more of them are always worth a try."""
_STRINGS_PER_TERM = 30
"""With fewer kept strings than this for each term, the fit would follow the truncation."""
_AS_BEFORE = 1.3
"""A refit whose bias is within this factor of the first fit's looks for no further terms."""
_STALE, _FOREIGN = 1.04, 1.5
"""Lent candidates whose `share_left` has grown by this factor are renewed, or left unused."""
_NEARLY_EXACT, _MOSTLY_SAMPLED = 1e-3, 0.9  # Discarded weights.
_GAIN = 1.25
"""Shots beyond those of the other choice must lower the total error by more than this factor."""
_NO_DEVICE = 1e8
"""No device has the shots for this overhead, at any precision."""
_FAR = 4
"""A bias of this many times the precision may be lessened by shots that were not asked for."""
_MARKED = 0.7
"""A fourfold limit is worth advising if it leaves less than this share of the bias."""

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
    regression = Regression(engine, target[None], settings.max_strings or _USUAL_STRINGS)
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
        return _climb(
            engine, regression, unshrunk[0], own, settings, loan if own == budget else None
        )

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


def _climb(
    engine: SparseEngine,
    regression: Regression,
    rescaling: float,
    budget: Budget,
    settings: SurrogateSettings,
    loan: Loan | None,
) -> _Found:
    best = latest = Trial.of(regression.rescale(np.ones(1), budget.shots or math.inf), regression)
    solutions, gains, rung, share_left = [best.y], True, 1, None
    unmitigated = regression.residual(np.ones(1)).typical
    if loan and rescaling and not best.suffices(budget):
        borrowed = _borrow(engine, loan, best, budget, rescaling)
        if borrowed:
            regression, latest, share_left = borrowed
            best, rung, gains = Trial.of(best.y, regression), loan.rung, loan.gains_by_terms
            best = latest if latest.beats(best, budget) else best
            solutions.append(latest.y)
    for count, max_strings in _rungs(budget, settings):
        if count <= rung and rung > 1:
            continue
        if best.suffices(budget) or not rescaling:
            break
        is_ours_to_limit = budget.shots and not settings.max_terms
        if is_ours_to_limit and count > _terms_worth_their_time(best, unmitigated, regression):
            break
        larger, rung = _grow(engine, regression, latest.y, count, max_strings), count
        if larger is None:
            gains = gains and bool(regression.carried.discarded_weight)
            continue
        growth, regression, best = larger.size / regression.size, larger, Trial.of(best.y, larger)
        before, latest = best.typical_bias, _solve(regression, budget, rescaling)
        solutions.append(latest.y)
        share_left = None
        if latest.beats(best, budget):
            best = latest
        if growth > 1 and regression.size >= _USUAL_TERMS:
            gains = latest.typical_bias < before * _MARKED ** math.log(growth, 4)
    loan = None
    if regression.carried.discarded_weight > _MOSTLY_SAMPLED and np.count_nonzero(best.y) > 1:
        max_strings = settings.max_strings or max(4 * _USUAL_STRINGS, regression.max_strings)
        regression, best = validate(engine, regression, solutions, budget, max_strings)
    elif np.count_nonzero(best.y) > 1:
        used = regression.candidates[np.union1d(0, np.flatnonzero(best.y))]
        share_left = share_left or _share_left(best, solutions[0], regression)
        loan = Loan(used, rung, regression.max_strings, share_left, gains)
    return _finish(engine, regression, best, budget, "fit", gains)._replace(loan=loan), best


def _borrow(
    engine: SparseEngine, loan: Loan, plain: Trial, budget: Budget, rescaling: float
) -> tuple[Regression, Trial, float] | None:
    """The fit on lent candidates, and the `share_left` to pass on. None if they do not serve.

    If they leave more of the bias than when they were chosen, the least of them are replaced.
    """
    regression = Regression(
        engine, loan.candidates, loan.max_strings, known_bias=loan.share_left * plain.typical_bias
    )
    if regression.carried.discarded_weight and regression.size > max(
        1, loan.max_strings // _STRINGS_PER_TERM
    ):
        return None
    found = _solve(regression, budget, rescaling)
    share_left = _share_left(found, plain.y, regression)
    if found.suffices(budget) or share_left <= _STALE * loan.share_left:
        return regression, found, loan.share_left
    if share_left > _FOREIGN * loan.share_left:
        return None
    kept = np.argsort(-np.abs(found.y[1:]), kind="stable")[: 2 * loan.rung // 3] + 1
    renewed = _grow(
        engine, regression, found.y, loan.rung, loan.max_strings, kept=np.append(0, kept)
    )
    if renewed is not None:
        regression, found = renewed, _solve(renewed, budget, rescaling)
    return regression, found, _share_left(found, plain.y, regression)


def _share_left(found: Trial, plain: np.ndarray, regression: Regression) -> float:
    return found.typical_bias / (Trial.of(plain, regression).typical_bias or 1.0)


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

    def find(budget: Budget) -> _Found:
        return _climb_again(engine, target, earlier, measured, budget, settings)

    if earlier.out_of_reach:
        return find(budget.bounded())[0]._replace(out_of_reach=True)
    return _within_reach(find, budget)


def _climb_again(
    engine: SparseEngine,
    target: np.ndarray,
    earlier: StringSurrogate,
    measured: Measured,
    budget: Budget,
    settings: SurrogateSettings,
) -> _Found:
    terms = earlier.terms[measured.labels(earlier.terms.codes) >= 0]
    candidates, index = distinct_strings(np.vstack([target, terms.codes]))
    y = np.bincount(index[1:], terms.coeffs, len(candidates)) if len(terms) else np.ones(1)
    max_strings = settings.max_strings or max(_USUAL_STRINGS, _STRINGS_PER_TERM * len(y))
    regression = Regression(engine, candidates, max_strings)
    best = latest = Trial.of(regression.rescale(y, budget.shots or math.inf), regression)
    rescaling = regression.rescale(np.eye(len(y))[0], math.inf)[0]
    solutions = [np.ones(1), best.y]
    for rung in [None, *(rung for rung in _rungs(budget, settings) if rung[0] > len(y))]:
        if best.suffices(budget) or not rescaling:
            break
        if rung is not None:
            if best.typical_bias < _AS_BEFORE * earlier.bias.typical:
                break
            larger = _grow(engine, regression, latest.y, *rung, measured)
            if larger is None or larger.size == regression.size:
                break
            regression, best = larger, Trial.of(best.y, larger)
        regression.shares = measured.shares(regression.candidates)
        latest = _solve(regression, budget, rescaling)
        solutions.append(latest.y)
        if latest.beats(best, budget):
            best = latest
    is_sampled = regression.carried.discarded_weight > _MOSTLY_SAMPLED
    if is_sampled and len(solutions) > 2 and np.count_nonzero(best.y) > 1:
        max_strings = settings.max_strings or max(4 * _USUAL_STRINGS, regression.max_strings)
        regression, best = validate(engine, regression, solutions, budget, max_strings)
    return _finish(engine, regression, best, budget, "fit", earlier.levers.terms), best


def _rungs(budget: Budget, settings: SurrogateSettings) -> list[tuple[int, int]]:
    """The numbers of terms and of strings to try in turn.

    The early rungs mostly serve to find candidates, and make do with fewer strings.
    """
    is_free = budget.shots and not settings.max_strings
    most = settings.max_terms or (_MOST_TERMS if is_free else _MORE_TERMS)
    least_strings = {count: _EARLY_STRINGS for count in _LADDER if count < most}
    least_strings[most] = 4 * _USUAL_STRINGS if budget.precision else _USUAL_STRINGS
    return [
        (count, settings.max_strings or max(least, _STRINGS_PER_TERM * count))
        for count, least in least_strings.items()
    ]


def _terms_worth_their_time(best: Trial, unmitigated: float, regression: Regression) -> int:
    """Each doubling of the terms takes about three times as long, so it needs a reason.

    A bias below what an error of the model would leave is none. Where the strings are mostly
    samples, the larger sample that comes with more terms is a second one.
    """
    if best.typical_bias < _MODEL_ERROR * unmitigated:
        return _USUAL_TERMS
    return _MOST_TERMS if regression.carried.discarded_weight > _MOSTLY_SAMPLED else _MORE_TERMS


def _grow(
    engine: SparseEngine,
    regression: Regression,
    y: np.ndarray,
    count: int,
    max_strings: int,
    measured: Measured | None = None,
    kept: np.ndarray | slice = slice(None),
) -> Regression | None:
    """The regression on up to `count` candidates and `max_strings` strings, if it offers more.

    Its first candidates are those that are `kept` of this one's.
    """
    candidates, is_truncated = (
        regression.candidates[kept],
        bool(regression.carried.discarded_weight),
    )
    safe_count = max(1, max_strings // _STRINGS_PER_TERM)
    count = min(count, safe_count) if is_truncated else count
    if count > len(candidates):
        fresh = regression.promising(y, (2 if measured is None else 8) * count)
        fresh = fresh if measured is None else fresh[measured.labels(fresh) >= 0]
        candidates = distinct_strings(np.vstack([candidates, fresh]))[0][:count]
    gains_strings = is_truncated and max_strings > regression.max_strings
    if len(candidates) == len(regression.candidates[kept]) and not gains_strings:
        return None
    larger = Regression(engine, candidates, max_strings, known_bias=regression.residual(y).typical)
    if larger.carried.discarded_weight and len(candidates) > safe_count:
        if safe_count <= len(regression.candidates):
            return None
        return Regression(engine, candidates[:safe_count], max_strings)
    return larger


def _solve(regression: Regression, budget: Budget, rescaling: float) -> Trial:
    """The best coefficients for the shots, or the cheapest that suffice for the precision."""
    if budget.shots:
        y = regression.solve(CAUTION * budget.shots)
        return Trial.of(regression.rescale(y, budget.shots), regression)
    trials = []
    for allowance in (1, 4, 16, 64, 256):
        y = regression.solve(CAUTION * allowance * (rescaling / budget.standard_error(0)) ** 2)
        trials.append(Trial.of(regression.rescale(y, math.inf), regression))
        if trials[-1].suffices(budget):
            return trials[-1]
        if len(trials) > 1 and trials[-1].typical_bias > 0.95 * trials[-2].typical_bias:
            break
    return min(trials, key=lambda trial: trial.error(budget) if trial.cost else math.inf)


def _as_good(diagonal: float, rescaling: float, regression: Regression, budget: Budget) -> bool:
    """Whether the DCA's bias suffices, at little more cost than the best plain rescaling."""
    is_cheap = 0 < diagonal <= 1.25 * rescaling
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
        gains_by_strings = bias.truncation < _MARKED * coarse.truncation
    comes_back = is_lost and regression.recovered(regression.rescale(best.y, math.inf)) >= 0.5
    levers = Levers(
        terms=gains_by_terms and not suffices,
        strings=gains_by_strings,
        budget=comes_back if is_lost else suffices,
    )
    discarded = residual.discarded_weight
    return StringSurrogate(terms, method, "sparse", bias, discarded, is_lost, levers=levers)
