"""Estimating the bias of a surrogate from truncated propagation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..engines.interface import Bias
from ..engines.sparse import Operators, Ranking, Strings
from ..paulis import PauliSum, distinct_strings
from .prior import Propagator, Residual

_UNSEEN_VALUE = 0.15  # A guess at the value of dropped strings, for each unit of their weight.
_MANY_TERMS = 512
"""A fit with more terms follows its own strings so closely that its bias lies in the others. Their
share of the norm then counts, which is the root of their weight."""
_COARSER = 4  # The pass that shows the trend keeps this many times fewer strings.


class _Reading(NamedTuple):
    """What the Z-only strings of a pass add up to, for the circuit's own input."""

    ideal: float
    bias: float
    typical_ideal: float
    typical_bias: float
    discarded_weight: float

    @property
    def order(self) -> float:
        """κ: how many times larger the value is than on a typical bit string."""
        return abs(self.ideal) / self.typical_ideal if self.typical_ideal else 0.0


class BiasEstimator:
    """β₀, z and t for one surrogate of a target.

    β₀ is a sum of squares, so it needs a pass that resamples the small strings. Give that pass as
    `sampled` if it has been made. z comes from a pass that keeps the largest strings, and

    t² = Δz² + (1 + κ²)(β₀ · resampled weight)² + mismatch² · (ΔO² + (0.15 · dropped weight)²),

    where Δ is the change of a value at |0…0⟩ against a pass with a quarter of the strings. The
    second term is for the strings of the bias that were not seen. Where those of the value add up
    with one sign, as on an ordered state, these may do so too. The third guesses how much signal
    the dropped strings carry, and takes them to be mitigated as well as the kept ones.
    """

    def __init__(
        self,
        propagator: Propagator,
        target: PauliSum,
        terms: PauliSum,
        sampled: Residual | None = None,
    ):
        self._propagator, self._sampled = propagator, sampled
        self._operators = _side_by_side(target, terms)
        self._power = 0.5 if len(terms) > _MANY_TERMS else 1.0
        self._readings: dict[int, _Reading] = {}

    def estimate(self, max_strings: int) -> Bias:
        """The estimate from passes with up to `max_strings` strings."""
        if self._sampled is None:
            self._sampled = _carry(self._propagator, self._operators, max_strings, resample=True)
        sampled, mismatch = self._reading_of(self._sampled), self._sampled.mismatch
        fine = self._read(max_strings) if sampled.discarded_weight else sampled
        if not fine.discarded_weight:
            return Bias(fine.typical_bias, fine.bias)
        typical = max(sampled.typical_bias, fine.typical_bias)
        coarse = self._read(max(1, max_strings // _COARSER))
        drift, unsettled = fine.bias - coarse.bias, mismatch * (fine.ideal - coarse.ideal)
        truncation = math.hypot(
            drift,
            math.hypot(1, fine.order) * typical * sampled.discarded_weight**self._power,
            unsettled,
            mismatch * _UNSEEN_VALUE * fine.discarded_weight,
        )
        return Bias(typical, fine.bias, math.copysign(truncation, drift + unsettled))

    def settled(self, max_strings: int, most_strings: float, negligible: float) -> tuple[Bias, int]:
        """The estimate and its strings, which grow fourfold for as long as `t` matters."""
        bias = self.estimate(max_strings)
        while _COARSER * max_strings <= most_strings and abs(bias.truncation) > max(
            negligible, abs(bias.at_zero) / 2
        ):
            max_strings *= _COARSER
            bias = self.estimate(max_strings)
        return bias, max_strings

    def coarser(self, max_strings: int) -> Bias:
        """The estimate that fewer strings would have given."""
        return self.estimate(max(1, max_strings // _COARSER))

    def _read(self, max_strings: int) -> _Reading:
        if max_strings not in self._readings:
            largest = _carry(self._propagator, self._operators, max_strings, resample=False)
            self._readings[max_strings] = self._reading_of(largest)
        return self._readings[max_strings]

    def _reading_of(self, carried: Residual) -> _Reading:
        rows = np.flatnonzero(carried.strings.count_codes()[0] == 0)
        signs = self._propagator.values(carried.strings[rows])
        ideal, residual = signs * carried.ideal[rows], signs * carried.residual[rows]
        sums = ideal.sum(), residual.sum(), np.linalg.norm(ideal), np.linalg.norm(residual)
        return _Reading._make([*map(float, sums), carried.discarded_weight])


def sample_residual(
    propagator: Propagator, target: PauliSum, terms: PauliSum, max_strings: int
) -> Residual:
    """The residual of a surrogate, with a sample in place of its small strings."""
    return _carry(propagator, _side_by_side(target, terms), max_strings, resample=True)


def _side_by_side(target: PauliSum, terms: PauliSum) -> Operators:
    codes, index = distinct_strings(np.vstack([target.codes, terms.codes]))
    ideal, noisy = np.zeros((2, len(codes)))
    ideal[: len(target)], noisy[index[len(target) :]] = target.coeffs, terms.coeffs
    return Operators(Strings.pack(codes), ideal, noisy)


def _carry(
    propagator: Propagator, operators: Operators, max_strings: int, resample: bool
) -> Residual:
    ranking = Ranking(ideal=0.3, noisy=0.7, resample=resample)
    end = propagator.backward(operators, ranking, max_strings)
    return Residual(end.strings, end.ideal, end.ideal - end.noisy, end.discarded_weight)
