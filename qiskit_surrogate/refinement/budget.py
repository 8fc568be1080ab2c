"""How many shots the copies are worth.

Let `N` shots of the user's circuits meet the precision ε if the model has no error. If `n` shots
of copies and calibration leave the variance `v ε²`, the whole run takes

    N / (1 - v) + n

shots. A forecast gives `v` on a ladder of `n`, and the cheapest rung wins.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..surrogates.blas import serial_blas
from .belief import Belief
from .copies import Copies
from .evidence import Evidence
from .pool import Aim, Pool
from .readout import Misreading, Reading
from .source import Source
from .uncertainty import WHOLE_PATHS, Forecast, readout_covariances

LEAST_CALIBRATION = 256
_PATHS_PER_QUBIT, _LEAST_PATHS = 25, 400
_SAMPLED = 64, 8  # The values that a forecast follows, if it is whole and if not.
_QUANTILE = 0.9  # The values above it are left to a later round.
_MOST_SHARE = 0.8
_ENOUGH = 0.25  # With less of the allowed variance than this, a check is all that is needed.
_RUNG_RATIO = 1.6
_CALIBRATION_RATIOS = (1 / 8, 1 / 2)  # The calibration's shots, over those of the copies.
_SHARED_RATIOS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 3)
_RESOLVED = 10
"""Even where its error cancels, a readout fidelity must be this many errors above zero."""
_SHOTS_PER_SIZE = 10
"""`N` shots that are all read right still leave a fidelity the error 1 / `N`. That must be small
beside the error that a value may have."""

Layout = Callable[[float, int], tuple[int, int]]
"""From shots and the copies at hand to how many copies run, and the shots of each."""


class Rung(NamedTuple):
    copies: int
    shots_each: int
    calibration_shots: int
    shares: np.ndarray
    """`v` of each value."""

    @property
    def shots(self) -> int:
        return self.copies * self.shots_each + self.calibration_shots

    @property
    def share(self) -> float:
        return float(np.quantile(self.shares, _QUANTILE, method="higher"))

    @property
    def rooms(self) -> np.ndarray:
        """The share of each value's allowed variance that is left to its shots."""
        return np.where(self.shares <= _MOST_SHARE, 1 - self.shares, 0.5)


class Ladder:
    """Copies for some values, at each of several costs.

    Args:
        belief: What is known.
        aims: The values.
        slopes: Their slopes by the rates, over the error that each may have.
        readouts: The expected readout fidelity of each qubit.
        shots: The least and the most shots to consider.
        layout: How the device takes them.
        rng: For the paths.
        efficiency: What one shot is worth where twirls differ,
            1 / (1 + shots per twirl × σ²_twirl / σ²_shot).
        shares_calibration: Whether the values' own terms are read with the copies' calibration.
            A rung's calibration then serves both, and its shares hold the direct error too.
        values: With a shared calibration, each value as its slopes expect it, without its
            constant, and over the error that it may have.
        sizes: Likewise the norm of each observable's coefficients, over that error.
        calibrated: The evidence of earlier rounds that was read with the shared calibration. A
            rung's calibration shots are then those to add.
    """

    def __init__(
        self,
        belief: Belief,
        aims: Sequence[Aim],
        slopes: sparse.csr_array,
        readouts: np.ndarray,
        shots: tuple[float, float],
        layout: Layout,
        rng: np.random.Generator,
        efficiency: float = 1.0,
        shares_calibration: bool = False,
        values: np.ndarray | None = None,
        sizes: np.ndarray | None = None,
        calibrated: Sequence[Evidence] = (),
    ):
        self._layout, self._efficiency, (least, most) = layout, efficiency, shots
        self._model = belief.stds(slopes) ** 2
        self._direct = _DirectErrors.none(len(aims))
        calibrated = belief.among(calibrated) if shares_calibration else ()
        if shares_calibration:
            if values is None or sizes is None:
                raise TypeError("A shared calibration needs the `values` and the `sizes`.")
            self._direct = _DirectErrors.guess(aims, values, sizes, readouts)
        self._calibrated = calibrated[0].misreading.shots if calibrated else 0.0
        wanted = (self._direct.least_shots - self._calibrated) / efficiency
        self._least_calibration = max(min(wanted, most / 2), LEAST_CALIBRATION)
        self.none = Rung(0, 0, 0, self._shares_now(belief, slopes, calibrated))

        table = belief.prior.table
        qubits = len(np.unique(table.a[np.unique(slopes.indices)]))
        paths = max(_PATHS_PER_QUBIT * qubits, _LEAST_PATHS)
        weights = np.sqrt(np.minimum(self.none.shares, 4 * self.none.share)) + 0.1
        if least < most and self.none.share < _ENOUGH:
            self._pool = Pool.draw(aims, weights, paths // 4, layout(least, paths)[0], rng)
            self.rungs = self._checks(least, most)
            return
        self._pool = Pool.draw(aims, weights, paths, max(layout(most, paths)[0], _LEAST_PATHS), rng)
        is_whole = max(self._pool.num_paths, sum(map(len, belief.evidence))) <= WHOLE_PATHS
        if least == most and not is_whole:  # There is nothing to choose.
            self.rungs = self._checks(least, most)
            return
        candidates = self._pool.candidates(table)
        self._needs = self._model + self._direct.variances / (self._calibrated + least)
        ranks = np.linspace(0, len(aims) - 1, _SAMPLED[not is_whole]).round().astype(int)
        self._sampled = np.argsort(self._needs)[np.unique(ranks)]
        self._numbers = np.arange(len(candidates.fixed))
        readings = [self._direct.readings[at] for at in self._sampled if shares_calibration]
        with serial_blas():
            forecast = Forecast(
                belief.state, slopes[self._sampled], candidates, readouts, readings, calibrated
            )
            self.rungs = self._climbed(forecast, least, most)

    @staticmethod
    def cheapest_of(rungs: Sequence[Rung], total: Callable[[Rung], float]) -> Rung:
        """The rung with which the run's `total` of shots is least.

        If no rung meets the precision, it is the first after which more copies gain little.
        """
        if fit := [rung for rung in rungs if rung.share <= _MOST_SHARE]:
            return min(fit, key=total)
        return next(rung for rung in rungs if rung.share <= 1.15 * rungs[-1].share)

    def first_within(self, share: float) -> Rung:
        """The first rung that leaves at most this variance, or that comes near the last one."""
        share = max(share, 1.15 * self.rungs[-1].share)
        return next(rung for rung in self.rungs if rung.share <= share)

    def copies(self, rung: Rung) -> dict[Source, Copies]:
        return self._pool.copies(rung.copies)

    def _shares_now(
        self, belief: Belief, slopes: sparse.csr_array, calibrated: Sequence[Evidence]
    ) -> np.ndarray:
        if not calibrated:
            return self._model
        with serial_blas():
            direct, shared = readout_covariances(
                belief.state, slopes, self._direct.readings, calibrated
            )
        unknown = self._direct.unknown / self._calibrated
        return np.maximum(self._model + direct + 2 * shared, 0) + unknown

    def _checks(self, least: float, most: float) -> list[Rung]:
        """The fewest copies, whose gain is not counted. A shared calibration grows beside them."""
        copies, each, calibration = self._divided(least, _CALIBRATION_RATIOS[0])
        rungs = []
        while True:
            direct = self._direct.variances / (self._calibrated + self._efficiency * calibration)
            shares = self._model + direct
            if self._calibrated:
                shares = np.minimum(shares, self.none.shares)
            rungs.append(Rung(copies, each, calibration, shares))
            calibration = math.ceil(calibration * _RUNG_RATIO)
            if direct.max() < _ENOUGH / 8 or copies * each + calibration > most:
                return rungs

    def _climbed(self, forecast: Forecast, least: float, most: float) -> list[Rung]:
        """Rungs from the least shots up, until next to no variance is left."""
        is_shared = bool(self._direct.readings)
        ratios = _SHARED_RATIOS if is_shared else _CALIBRATION_RATIOS
        tried = [self._rung(min(most, 8 * least), ratio, forecast) for ratio in ratios]
        best = int(np.argmin([rung.share for rung in tried]))
        if forecast.is_whole:
            _, each, calibration, _ = tried[best]
            count, worth = self._layout(most, len(self._pool))[0], self._efficiency
            first = forecast.best_first(count, worth * each, worth * calibration)
            self._pool, self._numbers = self._pool.reordered(first)
        rungs = []
        for total in np.geomspace(least, most, math.ceil(math.log(most / least, _RUNG_RATIO)) + 1):
            # The best size of a shared calibration changes on the way up.
            near = range(max(best - 1, 0), min(best + 2, len(ratios))) if is_shared else [best]
            choices = {at: self._rung(total, ratios[at], forecast) for at in near}
            best = min(choices, key=lambda at: choices[at].share)
            rungs.append(choices[best])
            if rungs[-1].share < _ENOUGH / 8:
                break
        return rungs

    def _divided(self, total: float, ratio: float) -> tuple[int, int, int]:
        """The copies, the shots of each, and those of the calibration."""
        calibration = max(total * ratio / (1 + ratio), self._least_calibration)
        for_copies = max(total - calibration, total / (1 + max(ratio, 1)))
        return *self._layout(for_copies, len(self._pool)), math.floor(calibration)

    def _rung(self, total: float, ratio: float, forecast: Forecast) -> Rung:
        copies, each, calibration = self._divided(total, ratio)
        paths, worth = self._numbers[self._pool.paths_of(copies)], self._efficiency
        sampled = forecast.variances(paths, worth * each, worth * calibration)
        sampled += self._direct.unknown[self._sampled] / (self._calibrated + worth * calibration)
        shares = np.interp(self._needs, self._needs[self._sampled], sampled)
        shares[self._sampled] = sampled
        return Rung(copies, each, calibration, shares)


class _DirectErrors(NamedTuple):
    """What a shared calibration of one shot would add to each value directly."""

    readings: list[Reading]
    """The part of each value that its slopes expect, shared among its terms."""
    unknown: np.ndarray
    """The variance from the rest of its terms' sizes. It is not taken to cancel."""
    variances: np.ndarray
    """From both."""
    least_shots: float

    @classmethod
    def none(cls, count: int) -> _DirectErrors:
        return cls([], np.zeros(count), np.zeros(count), 0.0)

    @classmethod
    def guess(
        cls, aims: Sequence[Aim], values: np.ndarray, sizes: np.ndarray, readouts: np.ndarray
    ) -> _DirectErrors:
        misreading, no_paths = Misreading.of_one_shot(readouts), sparse.csr_array((0, 1))
        readings, (of_a_term, expected) = [], np.zeros((2, len(aims)))
        for at, (aim, value) in enumerate(zip(aims, values, strict=True)):
            shares = aim.terms.coeffs**2 / (aim.terms.coeffs**2).sum()
            readings.append(Reading(sparse.csr_array(aim.terms.codes != 0), value * shares))
            of_a_term[at] = shares @ misreading.variances(readings[-1].supports)
            expected[at] = misreading.of_value(readings[-1], no_paths)[0]
        unknown = np.maximum(np.square(sizes) - np.square(values), 0) * of_a_term
        least = _RESOLVED**2 * float(np.quantile(of_a_term, _QUANTILE, method="higher"))
        least = max(least, _SHOTS_PER_SIZE * float(np.maximum(sizes, np.abs(values)).max()))
        return cls(readings, unknown, expected + unknown, least)
