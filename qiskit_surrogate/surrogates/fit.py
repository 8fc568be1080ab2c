"""The least-squares surrogate, and `auto`, which takes the DCA where that is as good."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..bases import Measured
from ..engines.sparse import SparseEngine
from ..paulis import distinct_strings
from .bias import estimate_bias
from .regression import Regression
from .result import StringSurrogate
from .settings import Budget, SurrogateSettings
from .trial import CAUTION, Trial
from .validation import validate

_LADDER = (8, 32, 96, 256, 512, 2048)
_USUAL_TERMS, _MORE_TERMS, _MOST_TERMS = 256, 512, 1024
_MODEL_ERROR = 0.05
"""Rates that are all off by this share leave about the same share of the unmitigated bias."""
_USUAL_STRINGS = 5_000
_EARLY_STRINGS = 3_000
_STRINGS_PER_TERM = 30
"""With fewer kept strings than this for each term, the fit would follow the truncation."""
_AS_BEFORE = 1.3
"""A refit whose bias is within this factor of the first fit's looks for no further terms."""
_NEARLY_EXACT, _MOSTLY_SAMPLED = 1e-3, 0.9  # Discarded weights.


def fit(
    engine: SparseEngine,
    target: np.ndarray,
    budget: Budget,
    settings: SurrogateSettings,
    find_dca: Callable[[np.ndarray], StringSurrogate],
) -> StringSurrogate:
    """Add terms to the surrogate of one string until its bias is below half the standard error.

    `find_dca` gives a string's DCA, for the method `auto`.
    """
    regression = Regression(engine, target[None], settings.max_strings or _USUAL_STRINGS)
    unshrunk = regression.rescale(np.ones(1), math.inf)
    first_look = regression.carried.diagonal
    if settings.method == "auto" and _as_good(first_look, unshrunk[0], regression, budget):
        if regression.carried.discarded_weight < _NEARLY_EXACT:
            return _finish(engine, regression, np.array([first_look]), "dca")
        dca = find_dca(target)  # The regression's strings favour light paths, and `d` heavy ones.
        if _as_good(dca.terms.coeffs[0], unshrunk[0], regression, budget):
            return dca

    best = latest = Trial.of(regression.rescale(np.ones(1), budget.shots or math.inf), regression)
    solutions = [best.y]
    unmitigated = regression.residual(np.ones(1)).typical
    for count, max_strings in _rungs(budget, settings):
        if best.suffices(budget) or not unshrunk[0]:
            break
        is_ours_to_limit = budget.shots and not settings.max_terms
        if is_ours_to_limit and count > _terms_worth_their_time(best, unmitigated, regression):
            break
        larger = _grow(engine, regression, latest.y, count, max_strings)
        if larger is None:
            continue
        regression, best = larger, Trial.of(best.y, larger)
        latest = _solve(regression, budget, unshrunk[0])
        solutions.append(latest.y)
        if latest.beats(best, budget):
            best = latest
    if regression.carried.discarded_weight > _MOSTLY_SAMPLED and np.count_nonzero(best.y) > 1:
        max_strings = settings.max_strings or max(4 * _USUAL_STRINGS, regression.max_strings)
        regression, best = validate(engine, regression, solutions, budget, max_strings)
    return _finish(engine, regression, best.y, "fit")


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
    return _finish(engine, regression, best.y, "fit")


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
) -> Regression | None:
    """The regression on up to `count` candidates and `max_strings` strings, if it offers more."""
    candidates, is_truncated = regression.candidates, bool(regression.carried.discarded_weight)
    safe_count = max(1, max_strings // _STRINGS_PER_TERM)
    count = min(count, safe_count) if is_truncated else count
    if count > len(candidates):
        fresh = regression.promising(y, (2 if measured is None else 8) * count)
        fresh = fresh if measured is None else fresh[measured.labels(fresh) >= 0]
        candidates = distinct_strings(np.vstack([candidates, fresh]))[0][:count]
    gains_strings = is_truncated and max_strings > regression.max_strings
    if len(candidates) == len(regression.candidates) and not gains_strings:
        return None
    larger = Regression(engine, candidates, max_strings)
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
    engine: SparseEngine, regression: Regression, y: np.ndarray, method: str
) -> StringSurrogate:
    terms, residual = regression.terms(y), regression.residual(y)
    bias = estimate_bias(engine, regression.candidates[0], terms, regression.max_strings, residual)
    is_lost = regression.recovered(y) < 0.5
    return StringSurrogate(terms, method, "sparse", bias, residual.discarded_weight, is_lost)
