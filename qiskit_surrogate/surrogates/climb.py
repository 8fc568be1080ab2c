"""Growing a fit, rung by rung."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..bases import Measured, sampling_cost
from ..paulis import distinct_strings
from .ladder import STRINGS_PER_TERM, USUAL_STRINGS, Rung, ladder
from .regression import Regression
from .settings import SurrogateSettings
from .trial import CAUTION, Aim, Trial
from .validation import validate

MARKED = 0.7
"""A fourfold limit is worth advising if it leaves less than this share of the bias."""

_SOME_TERMS, _USUAL_TERMS = 96, 256  # Levels of the ladder.
_MODEL_ERROR = 0.05
"""Rates that are all off by this share leave about the same share of the unmitigated bias."""
_MUCH_SAMPLED, _MOSTLY_SAMPLED = 0.65, 0.9  # Discarded weights.
_STALLED, _SLOWED = 0.97, 0.85
"""A rung that leaves this share of the total error is the last. The second holds once the bias is
below the shot noise."""
_LEAST_GROWTH = 1.4  # Of the terms, for a rung to be worth its time.
_QUICK = 0.2  # A rung that takes this share of the effort may be repeated.
_ALLOWANCES = (1, 4, 16, 64, 256)
"""The shots that the ridge is set for, over those of a plain rescaling, until β₀ suffices."""


class Climb:
    """The fit of one part so far. It starts from the best multiple of the coefficients `y`.

    The rungs above the first few must fit into `effort` together, unless the user has set a limit.
    With `measured`, all further terms must fit those bases. Rungs of up to `tried` terms are
    skipped.
    """

    def __init__(
        self,
        regression: Regression,
        y: np.ndarray,
        aim: Aim,
        settings: SurrogateSettings,
        effort: float,
        measured: Measured | None = None,
        tried: int = 0,
    ):
        self._settings, self._measured, self.effort = settings, measured, effort
        self.regression, self.aim, self.budget = regression, aim, aim.budget
        self.best = Trial.of(regression.rescale(y, aim.budget.shots or math.inf), regression)
        self.gains_by_terms = True
        self.solutions = [self.best.y]
        self._latest = self.best
        self._rescaling = sampling_cost(
            regression.terms(regression.rescale(regression.plain, math.inf))
        )
        self._unmitigated = regression.biases(regression.plain)[0]
        self._ladder = ladder(len(regression.target), aim.budget, settings)
        self._terms, self._has_stalled = max(regression.size, tried), False

    @property
    def is_mostly_sampled(self) -> bool:
        """Whether samples stand for nearly all of the weight, so that the fit may follow them."""
        return self.regression.carried.discarded_weight > _MOSTLY_SAMPLED

    def rungs(self) -> Iterator[Rung]:
        """The rungs to try next, for as long as they are worth it."""
        top = self._ladder[-1]
        if top.terms == len(self.regression.target) and self._is_wanted(top):
            yield top  # It has no more terms, but more strings.
        while (rung := self._rung_above()) and self._is_wanted(rung):
            yield rung

    def next_rung(self) -> Rung | None:
        """Where to go on for a smaller β₀. For a precision, a weaker ridge may give that too."""
        if (rung := self._rung_above()) and self._is_worth(rung):
            return rung
        if not (self.budget.precision and self._terms > 1 and self.best.suffices(self.aim)):
            return None
        again = Rung(self._terms, self.regression.max_strings, 0)
        return again if again.effort(self.regression.carried) < _QUICK * self.effort else None

    def effort_after(self, rung: Rung) -> float:
        """What this rung would leave for those above it."""
        return max(self.effort - rung.effort(self.regression.carried), 0)

    def _rung_above(self) -> Rung | None:
        """The next rung of the ladder, as far as it can be afforded."""
        settings, carried = self._settings, self.regression.carried
        least = self._terms * (1 if settings.max_terms else _LEAST_GROWTH)
        rung = next((rung for rung in self._ladder if rung.terms > least), None)
        if rung and not settings.max_strings:
            rung = rung.deepened(carried)
        if not rung or settings.max_terms or settings.max_strings or rung.level < _SOME_TERMS:
            return rung
        affordable = rung.within(self.effort, carried)
        loses_strings = carried.discarded_weight and affordable.strings < len(carried.strings)
        return None if affordable.terms <= least or loses_strings else affordable

    def _is_wanted(self, rung: Rung) -> bool:
        """Whether β₀ is still too large. Shots that a run takes anyway ask for the first rungs."""
        is_free = rung.level <= _SOME_TERMS and not self.best.uses_free_shots(self.aim)
        return (is_free or not self.best.suffices(self.aim)) and self._is_worth(rung)

    def _is_worth(self, rung: Rung) -> bool:
        """Each doubling of the terms takes about three times as long, so it needs a reason.

        Given shots, a bias below what an error of the model would leave is none. Where the strings
        are mostly samples, the larger sample that comes with more terms is a second one.
        """
        if not self._rescaling:
            return False
        if self.budget.precision or self._settings.max_terms:
            return True
        if self.best.typical_bias < _MODEL_ERROR * self._unmitigated and rung.level > _USUAL_TERMS:
            return False
        return self.is_mostly_sampled or not self._has_stalled

    def step(self, rung: Rung) -> bool:
        """Fit on the candidates and the strings of a rung. False if it has no more candidates."""
        size, self._terms = self.regression.size, rung.terms
        self.effort = self.effort_after(rung)
        larger = self._grow(rung)
        if larger is None:
            self.gains_by_terms &= bool(self.regression.carried.discarded_weight)
            return False
        last, before = (Trial.of(trial.y, larger) for trial in (self._latest, self.best))
        self.solve(larger)
        latest, level = self._latest, rung.level * larger.size / rung.terms
        if larger.size > size and level >= _USUAL_TERMS:
            marked = MARKED ** math.log(larger.size / size, 4)
            self.gains_by_terms = latest.typical_bias < marked * before.typical_bias
        if self.budget.shots and level >= _SOME_TERMS:
            is_small = latest.typical_bias < self.budget.standard_error(latest.cost)
            left = _SLOWED if is_small else _STALLED
            self._has_stalled = latest.error(self.budget) > left * last.error(self.budget)
            self.gains_by_terms &= not self._has_stalled or self.is_mostly_sampled
        return larger.size > size

    def solve(self, regression: Regression) -> None:
        """Go on with a regression, and take its solution if that is better than the best."""
        if self._measured is not None:
            regression.shares = self._measured.shares(regression.candidates)
        self.regression, self._latest = regression, self._solution(regression)
        self.solutions.append(self._latest.y)
        self.best = Trial.of(self.best.y, regression)
        if self._latest.beats(self.best, self.aim):
            self.best = self._latest

    def validate(self) -> tuple[Regression, Trial]:
        """The result. Where many strings are samples, it is a blend found on a new sample."""
        is_sampled = self.regression.carried.discarded_weight > _MUCH_SAMPLED
        if not is_sampled or np.count_nonzero(self.best.y) <= len(self.regression.target):
            return self.regression, self.best
        strings = self.regression.max_strings
        size = self._settings.max_strings or max(strings, min(2 * strings, 8 * USUAL_STRINGS))
        return validate(self.regression, self.solutions, self.aim, size)

    def _grow(self, rung: Rung) -> Regression | None:
        """The regression on the present candidates and promising ones, if it offers more."""
        smaller, y = self.regression, self._latest.y
        candidates, propagator = smaller.candidates, smaller.propagator
        is_truncated = bool(smaller.carried.discarded_weight)
        safe = max(1, rung.strings // STRINGS_PER_TERM)
        count = min(rung.terms, safe) if is_truncated else rung.terms
        if count > smaller.size:
            wanted = (2 if self._measured is None else 8) * count
            fresh = propagator.promising(smaller.residual(y), wanted, smaller.max_strings)
            if self._measured is not None:
                fresh = fresh[self._measured.labels(fresh) >= 0]
            candidates = distinct_strings(np.vstack([candidates, fresh]))[0][:count]
        gains_strings = is_truncated and rung.strings > smaller.max_strings
        if len(candidates) == smaller.size and not gains_strings:
            return None
        base = y if y.any() else smaller.plain
        larger = Regression(propagator, smaller.target, candidates, base, rung.strings)
        if not larger.carried.discarded_weight or len(candidates) <= max(safe, smaller.size):
            return larger
        if safe <= smaller.size:
            return None
        return Regression(propagator, smaller.target, candidates[:safe], base, rung.strings)

    def _solution(self, regression: Regression) -> Trial:
        """The best coefficients for the shots, or the cheapest that suffice for the precision."""
        budget = self.budget
        if budget.shots:
            y = regression.solve(CAUTION * budget.shots)
            return Trial.of(regression.rescale(y, budget.shots), regression)
        least_shots = max(
            (self._rescaling / (2 * self.aim.tolerance(0))) ** 2, budget.free_shots, 1
        )
        trials = []
        for allowance in _ALLOWANCES:
            y = regression.solve(CAUTION * allowance * least_shots)
            trials.append(Trial.of(regression.rescale(y, math.inf), regression))
            if trials[-1].suffices(self.aim):
                return trials[-1]
            if len(trials) > 1 and trials[-1].typical_bias > 0.95 * trials[-2].typical_bias:
                break
        return min(trials, key=lambda trial: trial.error(budget) if trial.cost else math.inf)
