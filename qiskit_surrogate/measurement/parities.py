"""Means and variances of weighted parities, with the offsets of asymmetric readout taken out.

Let ``z_i = ±1`` be the recorded bit of qubit ``i`` and ``s_i = ±1`` its random flip. A string with
support ``S`` is measured by

    g_S = Π_{i in S} s_i (z_i - b_i).

Averaged over the flips, ``g_S`` has the mean ``λ_S ⟨Z_S⟩`` for any offsets ``b`` and any readout
error, correlated or not, and ``λ_S`` is the mean of the same ``g_S`` on an empty circuit. With
``b = 0`` this is the usual twirled parity, whose mean jumps from twirl to twirl by the asymmetry
``b_i = p(0|1) - p(1|0)`` of each qubit. Subtracting that asymmetry removes the jumps, so a few
dozen twirls serve any precision.

With leakage checks, each string has its own shots: those in which none of its bits is spoiled.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..jit import in_place_kernel
from .samples import Samples

_BLOCK = 2**19  # Entries of the largest array that is held at one time.
_LARGEST_OFFSET = 0.9  # Below 1, so that z - b keeps the sign of z.


class Moments(NamedTuple):
    """The mean of each sum of parities, and two estimates of the variance of that mean."""

    mean: np.ndarray
    shot_variance: np.ndarray  # From the shots within each twirl.
    twirl_variance: np.ndarray  # From the spread between twirls, which includes the shot noise.
    by_twirl: np.ndarray  # [twirls, sums]: what each twirl adds to the error of the mean.


def readout_offsets(calibration: Samples) -> np.ndarray:
    """``b_i = (⟨z_i⟩ when not flipped + ⟨z_i⟩ when flipped) / 2``, on the empty circuit."""
    width = calibration.flips.shape[1]
    shots, sums = np.zeros((2, 2, width))
    for rows in _row_blocks(calibration, width):
        signs = 1.0 - 2.0 * calibration.recorded_bits(rows)
        flipped = calibration.flips[calibration.twirls[rows]]
        is_kept = ~calibration.spoiled_bits(rows)
        for side, chosen in enumerate((~flipped & is_kept, flipped & is_kept)):
            shots[side] += calibration.counts[rows] @ chosen
            sums[side] += calibration.counts[rows] @ (chosen * signs)
    offsets = np.where(shots.all(axis=0), (sums / np.maximum(shots, 1)).mean(axis=0), 0.0)
    return np.clip(offsets, -_LARGEST_OFFSET, _LARGEST_OFFSET)


def mean_parities(
    samples: Samples, supports: np.ndarray | sparse.csr_array, offsets: np.ndarray
) -> np.ndarray:
    """Return the mean of ``g_S`` for each row ``S`` of ``bool[strings, bits]``."""
    total = np.zeros(supports.shape[0])
    for rows, values in _parities(samples, supports, offsets):
        total += samples.counts[rows] @ values
    return total / np.maximum(kept_shots(samples, supports), 1)


def kept_shots(samples: Samples, supports: np.ndarray | sparse.csr_array) -> np.ndarray:
    """For each string, the number of shots that passed the leakage checks."""
    kept = np.full(supports.shape[0], float(samples.shots))
    if samples.spoiled is not None:
        for rows in _row_blocks(samples, max(*supports.shape, 1)):
            kept -= samples.counts[rows] @ _is_spoiled(samples, rows, supports)
    return kept


def moments(
    samples: Samples,
    supports: np.ndarray | sparse.csr_array,
    weights: np.ndarray | None,
    offsets: np.ndarray,
) -> Moments:
    """Return the moments of ``Σ_S weights[S, j] g_S`` for each column ``j``, or of each ``g_S``.

    The sum is taken shot by shot, so the variances hold the covariance of the strings.
    """
    sizes, shots = np.bincount(samples.twirls, samples.counts)[:, None], samples.shots
    twirls = np.count_nonzero(sizes)
    norms = np.ones(supports.shape[0]) if weights is None else (weights**2).sum(axis=0)
    sums, squares = np.zeros((len(sizes), len(norms))), np.zeros(len(norms))
    if samples.spoiled is not None:
        means = mean_parities(samples, supports, offsets)
        kept = np.maximum(kept_shots(samples, supports), 1) / shots
    for rows, parities in _parities(samples, supports, offsets):
        if samples.spoiled is not None:  # To first order, each shot moves a kept mean by this.
            parities = means + ~_is_spoiled(samples, rows, supports) * (parities - means) / kept
        values = parities if weights is None else parities @ weights
        weighted = values * samples.counts[rows, None]
        present, starts = np.unique(samples.twirls[rows], return_index=True)
        sums[present] += np.add.reduceat(weighted, starts)
        squares += (weighted * values).sum(axis=0)

    mean = sums.sum(axis=0) / shots
    if shots > twirls:
        per_shot = (squares - (sums**2 / np.maximum(sizes, 1)).sum(axis=0)) / (shots - twirls)
    else:
        per_shot = (squares - shots * mean**2) / max(shots - 1, 1)
    # Shots that all agree show only that other outcomes are rarer than about one in `shots`.
    shot_variance = np.maximum(per_shot, norms / shots) / shots
    by_twirl = (sums - sizes * mean) / shots
    if twirls == 1:
        return Moments(mean, shot_variance, shot_variance, by_twirl)
    # For twirls of equal size, this is the variance of their means over their number.
    spread = (by_twirl**2).sum(axis=0) * twirls / (twirls - 1)
    return Moments(mean, shot_variance, spread, by_twirl)


def _is_spoiled(
    samples: Samples, rows: slice, supports: np.ndarray | sparse.csr_array
) -> np.ndarray:
    """``bool[rows, strings]``."""
    return (supports @ samples.spoiled_bits(rows).T.astype(np.float32)).T > 0


def _parities(
    samples: Samples, supports: np.ndarray | sparse.csr_array, offsets: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of rows with their ``g_S``, ``float[rows, strings]``. Spoiled ones are 0."""
    count, (strings, bits) = supports.shape[0], supports.nonzero()
    used, members = np.unique(bits.astype(np.int64), return_inverse=True)
    starts = np.searchsorted(strings, np.arange(count + 1))
    flips = np.packbits(samples.flips, axis=1, bitorder="little")
    for rows in _row_blocks(samples, max(count, len(used), 1)):
        recorded, flipped = samples.outcomes[rows].T.copy(), flips[samples.twirls[rows]].T.copy()
        factors, values = (np.empty((size, recorded.shape[1])) for size in (len(used), count))
        _factors(recorded, flipped, used, offsets[used], factors)
        if samples.spoiled is not None:
            factors[samples.spoiled_bits(rows)[:, used].T] = 0
        _products(factors, starts, members, values)
        yield rows, values.T


@in_place_kernel
def _factors(
    recorded: np.ndarray, flips: np.ndarray, bits: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """``s_i (z_i - b_i)`` for each of the `bits`, from arrays of ``uint8[bytes, rows]``."""
    for at in range(len(bits)):
        byte, mask, offset = bits[at] // 8, 1 << bits[at] % 8, offsets[at]
        for row in range(out.shape[1]):
            factor = (-1.0 if recorded[byte, row] & mask else 1.0) - offset
            out[at, row] = -factor if flips[byte, row] & mask else factor


@in_place_kernel
def _products(
    factors: np.ndarray, starts: np.ndarray, members: np.ndarray, out: np.ndarray
) -> None:
    """Each string's product of the factors `members[starts[string] : starts[string + 1]]`."""
    for string in range(len(out)):
        product = out[string]
        for row in range(len(product)):
            product[row] = 1.0
        for at in range(starts[string], starts[string + 1]):
            factor = factors[members[at]]
            for row in range(len(product)):
                product[row] *= factor[row]


def _row_blocks(samples: Samples, columns: int) -> Iterator[slice]:
    step = max(1, _BLOCK // columns)
    return (slice(start, start + step) for start in range(0, len(samples.counts), step))
