"""Growing a fit, rung by rung, and all the limits on its terms and strings."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..bases import Measured
from ..engines.sparse import SparseEngine
from ..paulis import distinct_strings
from .lending import Loan
from .regression import Regression
from .settings import Budget, SurrogateSettings
from .trial import CAUTION, Trial
from .validation import validate

USUAL_STRINGS = 5_000
STRINGS_PER_TERM = 30
"""With fewer kept strings than this for each term, the fit would follow the truncation."""
MARKED = 0.7
"""A fourfold limit is worth advising if it leaves less than this share of the bias."""

_LADDER = (8, 32, 96, 256, 512, 2048)
_SOME_TERMS, _USUAL_TERMS, _MORE_TERMS, _MOST_TERMS = 96, 256, 512, 1024
_EARLY_STRINGS = 3_000
_MODEL_ERROR = 0.05
"""Rates that are all off by this share leave about the same share of the unmitigated bias."""
_MOSTLY_SAMPLED = 0.9  # A discarded weight.
_STALLED, _SLOWED = 0.97, 0.85
"""A rung that leaves this share of the total error is the last. The second holds once the bias is
below the shot noise."""
_STALE, _FOREIGN = 1.04, 1.5
"""Lent candidates whose `share_left` has grown by this factor are renewed, or left unused."""


class Climb:
    """The fit of one string so far. It starts from the best multiple of the coefficients `y`."""

    def __init__(
        self,
        engine: SparseEngine,
        regression: Regression,
        y: np.ndarray,
        budget: Budget,
        settings: SurrogateSettings,
        measured: Measured | None = None,
    ):
        self._engine, self._settings, self._measured = engine, settings, measured
        self.regression, self.budget = regression, budget
        self.best = Trial.of(regression.rescale(y, budget.shots or math.inf), regression)
        self.gains_by_terms = True
        self.solutions = [self.best.y]
        self._latest = self.best
        self._rescaling = regression.rescale(np.eye(1, regression.size)[0], math.inf)[0]
        self._unmitigated = Trial.of(np.ones(1), regression).typical_bias
        self._rung, self._has_stalled = regression.size, False
        self._lent_share: float | None = None

    @property
    def is_done(self) -> bool:
        return self.best.suffices(self.budget) or not self._rescaling

    @property
    def is_mostly_sampled(self) -> bool:
        return self.regression.carried.discarded_weight > _MOSTLY_SAMPLED

    def rungs(self) -> Iterator[tuple[int, int]]:
        """The numbers of terms and of strings to try next, for as long as they are worth it.

        The early rungs mostly serve to find candidates, and make do with fewer strings.
        """
        settings, shots = self._settings, self.budget.shots
        top = settings.max_terms or (
            _MOST_TERMS if shots and not settings.max_strings else _MORE_TERMS
        )
        for count in [*(count for count in _LADDER if count < top), top]:
            if self.is_done or (shots and not settings.max_terms and not self._is_worth(count)):
                return
            if count > self._rung or count == top == 1:
                least = _EARLY_STRINGS if count < top else USUAL_STRINGS * (1 if shots else 4)
                yield count, settings.max_strings or max(least, STRINGS_PER_TERM * count)

    def _is_worth(self, count: int) -> bool:
        """Each doubling of the terms takes about three times as long, so it needs a reason.

        A bias below what an error of the model would leave is none. Where the strings are mostly
        samples, the larger sample that comes with more terms is a second one.
        """
        if self.best.typical_bias < _MODEL_ERROR * self._unmitigated and count > _USUAL_TERMS:
            return False
        return self.is_mostly_sampled or (count <= _MORE_TERMS and not self._has_stalled)

    def step(self, count: int, max_strings: int) -> bool:
        """Fit on up to `count` candidates and `max_strings` strings. False if that is no more."""
        smaller, self._rung = self.regression, count
        larger = self._grow(smaller, self._latest.y, count, max_strings)
        if larger is None:
            self.gains_by_terms &= bool(smaller.carried.discarded_weight)
            return False
        last, before = (Trial.of(one.y, larger) for one in (self._latest, self.best))
        self.solve(larger)
        latest, self._lent_share = self._latest, None
        if larger.size > smaller.size and larger.size >= _USUAL_TERMS:
            marked = MARKED ** math.log(larger.size / smaller.size, 4)
            self.gains_by_terms = latest.typical_bias < marked * before.typical_bias
        if self.budget.shots and larger.size >= _SOME_TERMS:
            is_small = latest.typical_bias < self.budget.standard_error(latest.cost)
            left = _SLOWED if is_small else _STALLED
            self._has_stalled = latest.error(self.budget) > left * last.error(self.budget)
            self.gains_by_terms &= not self._has_stalled or self.is_mostly_sampled
        return larger.size > smaller.size

    def solve(self, regression: Regression, found: Trial | None = None) -> None:
        """Go on with a regression, and take its solution if that is better than the best."""
        if self._measured is not None:
            regression.shares = self._measured.shares(regression.candidates)
        self.regression, self._latest = regression, found or self._solution(regression)
        self.solutions.append(self._latest.y)
        self.best = Trial.of(self.best.y, regression)
        if self._latest.beats(self.best, self.budget):
            self.best = self._latest

    def borrow(self, loan: Loan) -> None:
        """Skip to the rung of a loan, unless its candidates do not serve here.

        If they leave more of the bias than when they were chosen, the least of them are replaced.
        """
        known = loan.share_left * self.best.typical_bias
        regression = Regression(self._engine, loan.candidates, loan.max_strings, known_bias=known)
        if regression.carried.discarded_weight and regression.size > _safe(loan.max_strings):
            return
        found, share = self._solution(regression), loan.share_left
        if not found.suffices(self.budget):
            left = self._share_left(found, regression)
            if left > _FOREIGN * share:
                return
            if left > _STALE * share:
                largest = np.argsort(-np.abs(found.y[1:]), kind="stable")[: 2 * loan.rung // 3]
                kept = np.append(0, largest + 1)
                renewed = self._grow(regression, found.y, loan.rung, loan.max_strings, kept)
                if renewed is not None:
                    regression, found = renewed, self._solution(renewed)
                share = self._share_left(found, regression)
        self.solve(regression, found)
        self._rung, self._lent_share, self.gains_by_terms = loan.rung, share, loan.gains_by_terms
        self._has_stalled = loan.stalled_at == self.budget

    def lend(self) -> Loan | None:
        """A fit on samples lends nothing: it is a blend of all its rungs."""
        used = np.flatnonzero(self.best.y)
        if len(used) < 2 or self.is_mostly_sampled:
            return None
        return Loan(
            self.regression.candidates[np.union1d(0, used)],
            self._rung,
            self.regression.max_strings,
            self._lent_share or self._share_left(self.best, self.regression),
            self.gains_by_terms,
            self.budget if self._has_stalled else None,
        )

    def validate(self) -> None:
        """Where the strings are mostly samples, blend the solutions on a new sample."""
        if self.is_mostly_sampled and np.count_nonzero(self.best.y) > 1:
            size = self._settings.max_strings or max(4 * USUAL_STRINGS, self.regression.max_strings)
            self.regression, self.best = validate(
                self._engine, self.regression, self.solutions, self.budget, size
            )

    def _share_left(self, found: Trial, regression: Regression) -> float:
        return found.typical_bias / (Trial.of(self.solutions[0], regression).typical_bias or 1.0)

    def _grow(
        self,
        regression: Regression,
        y: np.ndarray,
        count: int,
        max_strings: int,
        kept: np.ndarray | slice = slice(None),
    ) -> Regression | None:
        """The regression on the `kept` candidates and promising ones, if it offers more."""
        candidates = earlier = regression.candidates[kept]
        is_truncated, safe = bool(regression.carried.discarded_weight), _safe(max_strings)
        count = min(count, safe) if is_truncated else count
        if count > len(earlier):
            fresh = regression.promising(y, (2 if self._measured is None else 8) * count)
            if self._measured is not None:
                fresh = fresh[self._measured.labels(fresh) >= 0]
            candidates = distinct_strings(np.vstack([earlier, fresh]))[0][:count]
        gains_strings = is_truncated and max_strings > regression.max_strings
        if len(candidates) == len(earlier) and not gains_strings:
            return None
        known = regression.residual(y).typical
        larger = Regression(self._engine, candidates, max_strings, known_bias=known)
        if not larger.carried.discarded_weight or len(candidates) <= safe:
            return larger
        if safe <= regression.size:
            return None
        return Regression(self._engine, candidates[:safe], max_strings, known_bias=known)

    def _solution(self, regression: Regression) -> Trial:
        """The best coefficients for the shots, or the cheapest that suffice for the precision."""
        budget = self.budget
        if budget.shots:
            y = regression.solve(CAUTION * budget.shots)
            return Trial.of(regression.rescale(y, budget.shots), regression)
        trials, least_shots = [], (self._rescaling / budget.standard_error(0)) ** 2
        for allowance in (1, 4, 16, 64, 256):
            y = regression.solve(CAUTION * allowance * least_shots)
            trials.append(Trial.of(regression.rescale(y, math.inf), regression))
            if trials[-1].suffices(budget):
                return trials[-1]
            if len(trials) > 1 and trials[-1].typical_bias > 0.95 * trials[-2].typical_bias:
                break
        return min(trials, key=lambda trial: trial.error(budget) if trial.cost else math.inf)


def _safe(max_strings: int) -> int:
    """The most candidates for a truncated pass."""
    return max(1, max_strings // STRINGS_PER_TERM)
