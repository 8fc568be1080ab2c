"""The model's share of a value's error, now and after more copies.

To first order, a value's error is `g·u`, where `u` are the prior's effects. The paths' exponents
are linear in `u` too. So values and paths are jointly Gaussian, and paths with the covariance `K`
and the noise `N` leave a value the variance

    V - C (K + N)⁻¹ Cᵀ,

where `C` is its covariance with them. That needs no data, so it also forecasts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .evidence import calibration_stds, misreadings
from .gaussian import Gram, solved
from .prior import Prior
from .update import Problem, Widths

WHOLE_PATHS = 1_000
"""Among more paths than these, each value heeds only those that say most about it."""
_NEAREST = 500


class Candidates(NamedTuple):
    """Paths that have not been measured. Each has a row."""

    visits: sparse.csr_array
    supports: sparse.csr_array
    fixed: np.ndarray


class State(NamedTuple):
    """What is known of the rates, and the paths that it rests on."""

    prior: Prior
    rates: np.ndarray
    widths: Widths
    seen: Problem | None


class _Block(NamedTuple):
    """Some values and some candidates, given the paths that have been measured."""

    values: np.ndarray
    paths: np.ndarray
    variances: np.ndarray
    cross: np.ndarray
    kernel: np.ndarray


def variances_now(state: State, slopes: sparse.csr_array) -> np.ndarray:
    """The variance of each value, given its slope by each rate."""
    if state.seen is None:
        return (slopes @ state.prior.columns).power(2) @ state.widths.variances
    none = sparse.csr_array((0, state.prior.cells.shape[0]))
    return _Joint(state, slopes, none).block(np.arange(slopes.shape[0])).variances


class Forecast:
    """The variances of some values, were some of the candidates measured.

    Args:
        state: What is known.
        slopes: The slope of each value by each rate.
        candidates: The paths.
        readouts: The expected readout fidelity of each qubit.
    """

    def __init__(
        self, state: State, slopes: sparse.csr_array, candidates: Candidates, readouts: np.ndarray
    ):
        visits, self._supports, fixed = candidates
        exponents = (visits @ (state.prior.table.exponents @ state.rates) + fixed).clip(0, 12)
        self._readouts = readouts[: self._supports.shape[1]]
        self._signals = np.exp((self._supports @ np.log(self._readouts)).clip(-12) - exponents)
        self._unmodelled = state.widths.unmodelled * exponents**2
        joint, values = _Joint(state, slopes, visits), np.arange(slopes.shape[0])
        self.is_whole = visits.shape[0] <= WHOLE_PATHS and joint.num_seen <= WHOLE_PATHS
        groups = [values] if self.is_whole else values[:, None]
        self._blocks = [joint.block(own, is_whole=self.is_whole) for own in groups]

    def variances(self, paths: np.ndarray, shots: float, calibration_shots: float) -> np.ndarray:
        """After these paths have had `shots` each."""
        found, noise = [], self._noise(shots)
        for block in self._blocks:
            own = np.flatnonzero(np.isin(block.paths, paths))
            kernel = block.kernel[np.ix_(own, own)] + np.diag(noise[block.paths[own]])
            kernel += self._misread(block.paths[own], calibration_shots)
            cross = block.cross[:, own]
            gains = (cross.T * solved(kernel, cross.T)).sum(axis=0) if len(own) else 0
            found.append(np.maximum(block.variances - gains, 0))
        return np.concatenate(found)

    def best_first(self, count: int, shots: float, calibration_shots: float) -> np.ndarray:
        """Paths, each the one that lowers the sum of the squared variances most after those before.

        Only for a forecast that `is_whole`.
        """
        (block,) = self._blocks
        kernel = block.kernel + self._misread(block.paths, calibration_shots)
        variances, cross = block.variances.copy(), block.cross.copy()
        own = kernel.diagonal() + self._noise(shots)
        steps, chosen = np.zeros((min(count, len(own)), len(own))), list[int]()
        for done, step in enumerate(steps):
            gains = variances @ cross**2 / own
            gains[chosen] = -np.inf
            chosen.append(path := int(gains.argmax()))
            root = np.sqrt(own[path])
            step[:] = (kernel[path] - steps[:done, path] @ steps[:done]) / root
            moved = cross[:, path] / root
            variances = np.maximum(variances - moved**2, 0)
            cross -= np.outer(moved, step)
            own = np.maximum(own - step**2, 1e-30)
        return np.array(chosen, int)

    def _noise(self, shots: float) -> np.ndarray:
        chances = 1 - self._signals**2 + 2 / shots
        return chances / (shots * self._signals**2) + self._unmodelled

    def _misread(self, paths: np.ndarray, shots: float) -> np.ndarray:
        stds = calibration_stds(self._readouts, shots)
        errors = misreadings(self._supports[paths], self._readouts, stds).toarray()
        return errors @ errors.T


class _Joint:
    """The covariances of values, of the paths seen so far, and of further paths."""

    def __init__(self, state: State, slopes: sparse.csr_array, visits: sparse.csr_array):
        self._prior, rates, self._widths, self._seen = state
        self._noise = np.zeros(0)
        if (seen := self._seen) is not None:
            self._noise = seen.linearised(seen.exponents(rates), self._widths)[1]
            visits = sparse.vstack([seen.visits, visits], "csr")
        self.num_seen, self._visits = len(self._noise), visits
        effects = slopes @ self._prior.columns
        self._variances = effects.power(2) @ self._widths.variances
        self._pulls = effects @ sparse.diags_array(self._widths.variances) @ self._prior.cells.T

    def block(self, values: np.ndarray, is_whole: bool = True) -> _Block:
        cross = (self._pulls[values] @ self._visits.T).toarray()
        old, new = np.split(np.arange(cross.shape[1]), [self.num_seen])
        if not is_whole:
            closeness = np.abs(cross[0]) / np.sqrt(1 + self._visits.sum(axis=1).clip(0))
            old, new = (np.sort(own[np.argsort(-closeness[own])[:_NEAREST]]) for own in (old, new))
        rows = self._visits[np.append(old, new)] @ self._prior.cells
        kernel, size = Gram(rows)(self._widths.variances), len(old)
        variances, further, among = self._variances[values], cross[:, new], kernel[size:, size:]
        if self._seen is not None and size:
            ages, misread = self._seen.ages[old], self._seen.misread[old]
            known = (
                kernel[:size, :size] + np.diag(self._noise[old]) + (misread @ misread.T).toarray()
            )
            if ages.any():
                known += np.outer(ages, ages) * Gram(rows[:size])(self._prior.drift)
            links = np.vstack([cross[:, old], kernel[size:, :size]])
            weights, count = solved(known, links.T), len(values)
            variances = np.maximum(
                variances - (links[:count].T * weights[:, :count]).sum(axis=0), 0
            )
            explained = links @ weights[:, count:]
            further, among = further - explained[:count], among - explained[count:]
        return _Block(values, new - self.num_seen, variances, further, among)
