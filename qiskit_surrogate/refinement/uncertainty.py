"""The model's share of a value's error, now and after more copies.

To first order, a value's error is `g·u`, where `u` are the prior's effects. The paths' exponents
are linear in `u` too. So values and paths are jointly Gaussian, and paths with the covariance `K`
and the noise `N` leave a value the variance

    V - W Cᵀ,        W = C (K + N)⁻¹,

where `C` is its covariance with them. That needs no data, so it also forecasts.

A value's own terms may be divided by the same readout calibration as the paths. If that comes out
too high, the terms are too small, but the paths are too, and so the rates too large. With the
variance `R` of the direct error, and its covariance `D` with the paths, the two together are

    V - W Cᵀ + R + 2 W Dᵀ,

where the last term is negative, since more noise means a smaller value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .equations import PathEquations
from .evidence import Evidence
from .gaussian import Gram, solved
from .prior import Prior
from .readout import Misreading, Reading
from .update import FittedWidths, Solver

WHOLE_PATHS = 1_000
"""Among more paths than these, each value heeds only those that say most about it."""
_NEAREST = 500
_SIMULATED_CALIBRATIONS = 64


class Candidates(NamedTuple):
    """Paths that have not been measured. Each has a row."""

    visits: sparse.csr_array
    supports: sparse.csr_array
    fixed: np.ndarray


class State(NamedTuple):
    """What is known of the rates, and the paths that it rests on."""

    prior: Prior
    rates: np.ndarray
    widths: FittedWidths
    seen: PathEquations | None

    @property
    def noise(self) -> np.ndarray:
        """The variance of each seen path's own noise."""
        if self.seen is None:
            return np.zeros(0)
        return self.seen.linearised(self.seen.exponents(self.rates), self.widths.unmodelled)[1]


class _Block(NamedTuple):
    """Some values and some further paths, given the paths that are settled."""

    values: np.ndarray
    paths: np.ndarray
    variances: np.ndarray
    cross: np.ndarray
    kernel: np.ndarray
    weights: np.ndarray
    """`W`, of the settled paths."""


def variances_now(state: State, slopes: sparse.csr_array) -> np.ndarray:
    """The variance of each value, given its slope by each rate."""
    if state.seen is None:
        return (slopes @ state.prior.columns).power(2) @ state.widths.variances
    return _Joint(state, slopes).block(np.arange(slopes.shape[0])).variances


def readout_covariances(
    state: State, slopes: sparse.csr_array, readings: Sequence[Reading], news: Sequence[Evidence]
) -> tuple[np.ndarray, np.ndarray]:
    """`R` and `W Dᵀ` of each value, whose terms were read with the calibration of `news`."""
    seen, misreading = state.seen, news[0].misreading
    assert seen is not None
    is_read = seen.paths_of(news)
    if seen.is_dense:
        weights = _Joint(state, slopes).block(np.arange(slopes.shape[0])).weights[:, is_read]
        direct, links = _direct_errors(misreading, readings, seen.supports[is_read])
        return direct, (weights * links).sum(axis=1)
    # Too many paths for `W`: see how both errors follow simulated errors of calibration. That
    # counts what cancels qubit by qubit, which for heavy parities is less than all.
    shape = len(misreading.stds), _SIMULATED_CALIBRATIONS
    draws = np.random.default_rng(0).standard_normal(shape)
    errors = is_read[:, None] * (misreading.factors(seen.supports) @ draws)
    through_rates = slopes @ Solver(seen).response(state.rates, state.widths, errors)
    each_qubit = sparse.eye_array(shape[0], format="csr")
    direct, links = _direct_errors(misreading, readings, each_qubit)
    by_qubit = links / np.maximum(misreading.stds, 1e-30)
    simulated = by_qubit @ draws
    # The draws' own variance is divided out, so that errors which cancel do so exactly.
    luck = (simulated**2).mean(axis=1) / np.maximum((by_qubit**2).sum(axis=1), 1e-300)
    return direct, (through_rates * simulated).mean(axis=1) / np.maximum(luck, 1e-30)


class Forecast:
    """The variances of some values, were some of the candidates measured.

    Args:
        state: What is known.
        slopes: The slope of each value by each rate.
        candidates: The paths.
        readouts: The expected readout fidelity of each qubit.
        readings: Those of the values, if they share the paths' calibration. The variances then
            hold its direct error too.
        calibrated: Evidence that has been read with that calibration so far. It gains from the
            calibration's further shots.
    """

    def __init__(
        self,
        state: State,
        slopes: sparse.csr_array,
        candidates: Candidates,
        readouts: np.ndarray,
        readings: Sequence[Reading] = (),
        calibrated: Sequence[Evidence] = (),
    ):
        visits, self._supports, fixed = candidates
        exponents = (visits @ (state.prior.table.exponents @ state.rates) + fixed).clip(0, 12)
        self._readouts = readouts[: self._supports.shape[1]]
        self._signals = np.exp((self._supports @ np.log(self._readouts)).clip(-12) - exponents)
        self._shots_so_far = calibrated[0].misreading.shots if calibrated else 0.0
        self._taken_noise = np.zeros(0)
        # Paths that await a better calibration count as candidates that are always taken.
        is_taken = None
        if calibrated and state.seen is not None:
            is_taken = state.seen.paths_of(calibrated)
            self._taken_noise, supports = state.noise[is_taken], state.seen.supports[is_taken]
            supports.resize(supports.shape[0], len(self._readouts))
            visits = sparse.vstack([visits, state.seen.visits[is_taken]], "csr")
            self._supports = sparse.vstack([self._supports, supports], "csr")
        self._taken = np.arange(len(fixed), visits.shape[0])
        # What no generator explains of a path is the same each time that it is measured.
        self._unmodelled = np.pad(state.widths.unmodelled * exponents**2, (0, len(self._taken)))
        joint, values = _Joint(state, slopes, visits, is_taken), np.arange(slopes.shape[0])
        self.is_whole = max(len(fixed), len(state.noise)) <= WHOLE_PATHS
        groups = [values] if self.is_whole else values[:, None]
        self._blocks = [joint.block(group, is_whole=self.is_whole) for group in groups]
        # All errors of calibration fall alike with its shots, so they are found once, for one.
        unit = Misreading.of_one_shot(self._readouts)
        self._misread = [
            unit.covariance(self._supports[block.paths], self._supports[block.paths])
            for block in self._blocks
        ]
        none = [Reading(self._supports[:0], np.zeros(0))]
        self._direct = [
            _direct_errors(
                unit,
                [readings[value] for value in block.values] if readings else none,
                self._supports[block.paths],
            )
            for block in self._blocks
        ]

    def variances(self, paths: np.ndarray, shots: float, calibration_shots: float) -> np.ndarray:
        """After these paths have had `shots` each, as often as they are listed."""
        repeats = np.bincount(np.append(paths, self._taken), minlength=len(self._unmodelled))
        noise = self._shot_noise(shots) / repeats.clip(1) + self._unmodelled
        variances, calibration_shots = [], self._total(calibration_shots)
        for block, misread, (direct, links) in zip(
            self._blocks, self._misread, self._direct, strict=True
        ):
            chosen = np.flatnonzero(repeats[block.paths])
            among, cross = np.ix_(chosen, chosen), block.cross[:, chosen]
            kernel = block.kernel[among] + misread[among] / calibration_shots
            kernel += np.diag(noise[block.paths[chosen]])
            weights = solved(kernel, cross.T).T if len(chosen) else cross
            gains = (weights * (cross - 2 * links[:, chosen] / calibration_shots)).sum(axis=1)
            variances.append(np.maximum(block.variances + direct / calibration_shots - gains, 0))
        return np.concatenate(variances)

    def best_first(self, count: int, shots: float, calibration_shots: float) -> np.ndarray:
        """Paths, each the one that lowers the sum of the squared variances most after those before.

        A path comes again where more shots of it tell more than a new one would. Only for a
        forecast that `is_whole`.
        """
        (block,), (misread,) = self._blocks, self._misread
        kernel = block.kernel + misread / self._total(calibration_shots) + np.diag(self._unmodelled)
        variances, cross = block.variances.copy(), block.cross.copy()
        unknown, taken = kernel.diagonal() + self._shot_noise(shots), len(self._taken)
        steps, chosen = np.zeros((taken + count, len(unknown))), list[int]()
        for done, step in enumerate(steps):
            gains = (variances @ cross**2 / unknown)[: len(self._signals)]
            chosen.append(path := int(self._taken[done] if done < taken else gains.argmax()))
            root = np.sqrt(unknown[path])
            step[:] = (kernel[path] - steps[:done, path] @ steps[:done]) / root
            moved = cross[:, path] / root
            variances = np.maximum(variances - moved**2, 0)
            cross -= np.outer(moved, step)
            unknown = np.maximum(unknown - step**2, 1e-30)
        return np.array(chosen[taken:], int)

    def _shot_noise(self, shots: float) -> np.ndarray:
        chances = 1 - self._signals**2 + 2 / shots
        return np.append(chances / (shots * self._signals**2), self._taken_noise)

    def _total(self, calibration_shots: float) -> float:
        return max(self._shots_so_far + calibration_shots, 1)


def _direct_errors(
    misreading: Misreading, readings: Sequence[Reading], paths: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """`R` of each value, and `D` as ``[values, paths]``."""
    direct, links = zip(*(misreading.of_value(reading, paths) for reading in readings), strict=True)
    return np.array(direct), np.array(links)


class _Joint:
    """The covariances of values, of the settled paths, and of further paths.

    The settled paths are those seen so far, but for any that are `reopened`.
    """

    def __init__(
        self,
        state: State,
        slopes: sparse.csr_array,
        further: sparse.csr_array | None = None,
        reopened: np.ndarray | None = None,
    ):
        self._prior, _, self._widths, self._seen = state
        self._noise = state.noise
        self._settled = (
            np.arange(len(self._noise)) if reopened is None else np.flatnonzero(~reopened)
        )
        visits = [] if self._seen is None else [self._seen.visits[self._settled]]
        self._visits = sparse.vstack(visits if further is None else [*visits, further], "csr")
        effects = slopes @ self._prior.columns
        self._variances = effects.power(2) @ self._widths.variances
        self._pulls = effects @ sparse.diags_array(self._widths.variances) @ self._prior.cells.T

    def block(self, values: np.ndarray, is_whole: bool = True) -> _Block:
        cross = (self._pulls[values] @ self._visits.T).toarray()
        old, new = np.split(np.arange(cross.shape[1]), [len(self._settled)])
        if not is_whole:
            closeness = np.abs(cross[0]) / np.sqrt(1 + self._visits.sum(axis=1).clip(0))
            old, new = (np.sort(at[np.argsort(-closeness[at])[:_NEAREST]]) for at in (old, new))
        rows = self._visits[np.append(old, new)] @ self._prior.cells
        kernel, size, count = Gram(rows)(self._widths.variances), len(old), len(values)
        variances, further, among = self._variances[values], cross[:, new], kernel[size:, size:]
        weights = np.zeros((size, count))
        if self._seen is not None and size:
            paths = self._settled[old]
            known = kernel[:size, :size] + self._seen.shared_covariance(paths)
            links = np.vstack([cross[:, old], kernel[size:, :size]])
            weights = solved(known + np.diag(self._noise[paths]), links.T)
            gains = (links[:count].T * weights[:, :count]).sum(axis=0)
            variances, explained = np.maximum(variances - gains, 0), links @ weights[:, count:]
            further, among = further - explained[:count], among - explained[count:]
        paths = new - len(self._settled)
        return _Block(values, paths, variances, further, among, weights[:, :count].T)
