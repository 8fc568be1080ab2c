"""The least-squares surrogate, and `auto`, which takes the DCA where that is as good."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..bases import sampling_cost
from ..engines.sparse import SparseEngine
from ..paulis import distinct_strings
from .bias import estimate_bias
from .regression import Regression
from .result import StringSurrogate
from .settings import Budget, SurrogateSettings

DEFAULT_STRINGS = 5_000
_LADDER = (8, 32, 128)
_STRINGS_PER_TERM = 30
"""With fewer kept strings than this for each term, the fit would follow the truncation."""
_CAUTION = 2.0
_SWAP = False


class _Trial(NamedTuple):
    """Coefficients for a regression's candidates, their bias β, and their cost Σ_b ‖y_b‖."""

    y: np.ndarray
    typical_bias: float
    cost: float

    @classmethod
    def of(cls, y: np.ndarray, regression: Regression) -> _Trial:
        y = np.pad(y, (0, len(regression.candidates) - len(y)))
        return cls(y, regression.residual(y).typical, sampling_cost(regression.terms(y)))

    def suffices(self, budget: Budget) -> bool:
        return self.typical_bias <= budget.standard_error(self.cost) / 2

    def error(self, budget: Budget) -> float:
        """The total error. Where a precision is out of reach, a balance of bias and cost."""
        if budget.precision:
            return self.typical_bias * math.sqrt(self.cost)
        return math.hypot(self.typical_bias, budget.standard_error(self.cost))

    def beats(self, other: _Trial, budget: Budget) -> bool:
        if budget.precision and self.suffices(budget):
            return True
        return self.error(budget) < 0.9 * other.error(budget)


def fit(
    engine: SparseEngine, target: np.ndarray, budget: Budget, settings: SurrogateSettings
) -> StringSurrogate:
    """Add terms to the surrogate of one string until its bias is below half the standard error."""
    regression = Regression(engine, target[None], settings.max_strings or DEFAULT_STRINGS)
    unshrunk = regression.rescale(np.ones(1), math.inf)
    if settings.method == "auto":
        dca = _dca_if_as_good(engine, regression, unshrunk[0], budget)
        if dca is not None:
            return _finish(engine, regression, dca, "dca")

    best = latest = _Trial.of(regression.rescale(np.ones(1), budget.shots or math.inf), regression)
    for count, max_strings in _rungs(budget, settings):
        if best.suffices(budget) or not unshrunk[0]:
            break
        if regression.carried.discarded_weight:
            count = min(count, max_strings // _STRINGS_PER_TERM)
        if count <= len(regression.candidates):
            continue
        fresh = regression.promising(latest.y, 2 * count)
        candidates = distinct_strings(np.vstack([regression.candidates, fresh]))[0][:count]
        if len(candidates) == len(regression.candidates):
            break
        larger = Regression(engine, candidates, max_strings)
        if larger.carried.discarded_weight and len(candidates) * _STRINGS_PER_TERM > max_strings:
            break
        regression, best = larger, _Trial.of(best.y, larger)
        latest = _solve(regression, budget, unshrunk[0])
        if latest.beats(best, budget):
            best = latest
    return _finish(engine, regression, best, "fit")


def _rungs(budget: Budget, settings: SurrogateSettings) -> list[tuple[int, int]]:
    """The numbers of terms and of strings to try in turn.

    Only a precision, or the user's `max_terms`, takes them past the default ladder.
    """
    most = settings.max_terms or _LADDER[-1] * (4 if budget.precision else 1)
    counts = [count for count in (*_LADDER, 512, 2048) if count < most] + [most]
    return [(count, settings.max_strings or max(DEFAULT_STRINGS, 39 * count)) for count in counts]


def _solve(regression: Regression, budget: Budget, rescaling: float) -> _Trial:
    """The best coefficients for the shots, or the cheapest that suffice for the precision."""
    if budget.shots:
        y = regression.solve(_CAUTION * budget.shots)
        return _Trial.of(regression.rescale(y, budget.shots), regression)
    trials = []
    for allowance in (1, 4, 16, 64, 256):
        y = regression.solve(_CAUTION * allowance * (rescaling / budget.standard_error(0)) ** 2)
        trials.append(_Trial.of(regression.rescale(y, math.inf), regression))
        if trials[-1].suffices(budget):
            return trials[-1]
    return min(trials, key=lambda trial: trial.error(budget) if trial.cost else math.inf)


def _dca_if_as_good(
    engine: SparseEngine, regression: Regression, rescaling: float, budget: Budget
) -> _Trial | None:
    """The DCA, if its bias suffices and it costs little more than the best plain rescaling."""

    def acceptable(diagonal: float) -> _Trial | None:
        if not 0 < diagonal <= 1.25 * rescaling:
            return None
        trial = _Trial.of(np.array([diagonal]), regression)
        return trial if trial.suffices(budget) else None

    # The regression's strings favour light paths, so they give only a first look at `d`.
    first_look = acceptable(regression.carried.diagonal)
    if first_look is None or not regression.carried.discarded_weight:
        return first_look
    return acceptable(engine.diagonal(regression.candidates[0]).value)


def _finish(
    engine: SparseEngine, regression: Regression, trial: _Trial, method: str
) -> StringSurrogate:
    terms, residual = regression.terms(trial.y), regression.residual(trial.y)
    bias = estimate_bias(engine, regression.candidates[0], terms, residual, regression.max_strings)
    is_lost = regression.recovered(trial.y) < 0.5
    return StringSurrogate(terms, method, "sparse", bias, residual.discarded_weight, is_lost)
