import numpy as np
import pytest

from qiskit_surrogate.measurement import parities
from qiskit_surrogate.measurement.parities import mean_parities, moments, readout_offsets
from qiskit_surrogate.measurement.samples import Samples


def plain_parities(bits, flips, supports, offsets):
    """Π s (z - b), shot by shot: float[twirls, shots, strings]."""
    factors = (1 - 2 * flips[:, None, :]) * (1 - 2 * bits - offsets)
    return np.stack([factors[..., support].prod(axis=-1) for support in supports], axis=-1)


@pytest.mark.parametrize("width", [3, 8, 70])
@pytest.mark.parametrize("block", [2**21, 50])
def test_moments_equal_their_plain_definitions(width, block, monkeypatch):
    monkeypatch.setattr(parities, "_BLOCK", block)
    rng = np.random.default_rng(width)
    bits, flips = rng.random((6, 40, width)) < 0.3, rng.random((6, width)) < 0.5
    supports, weights = rng.random((5, width)) < 0.4, rng.normal(size=(5, 2))
    offsets = rng.uniform(-0.1, 0.1, width)
    samples = Samples.join([Samples.from_shots(bits[s], flips[s]) for s in np.s_[:2, 2:]])
    plain = plain_parities(bits, flips, supports, offsets)
    sums, found = plain @ weights, moments(samples, supports, weights, offsets)
    assert mean_parities(samples, supports, offsets) == pytest.approx(plain.mean(axis=(0, 1)))
    assert found.mean == pytest.approx(sums.mean(axis=(0, 1)))
    assert found.shot_variance == pytest.approx(sums.var(axis=1, ddof=1).mean(axis=0) / 240)
    assert found.twirl_variance == pytest.approx(sums.mean(axis=1).var(axis=0, ddof=1) / 6)
    alone = moments(samples, supports, None, offsets)
    assert alone.twirl_variance == pytest.approx(plain.mean(axis=1).var(axis=0, ddof=1) / 6)


def test_counts_keep_qiskits_bit_order_and_undo_the_flips():
    flips = np.zeros((2, 10), bool)
    flips[1, 9] = True
    samples = Samples.from_counts([{0b1: 3, 0b10_0000_0001: 1}, {0b1: 4}], flips)
    assert samples.to_counts() == {"0000000001": 3, "1000000001": 5}


def test_a_device_may_return_fewer_shots_for_some_twirls():
    samples = Samples.from_counts([{0: 30, 1: 10}, {}, {0: 15, 1: 5}], np.zeros((3, 1), bool))
    found = moments(samples, np.ones((1, 1), bool), np.ones((1, 1)), np.zeros(1))
    assert tuple(found)[:3] == pytest.approx((0.5, 0.75 / 58, 0))


def test_shots_that_all_agree_still_have_an_error_bar():
    samples = Samples.from_counts([{0: 50}], np.zeros((1, 1), bool))
    found = moments(samples, np.ones((1, 1), bool), np.array([[2.0]]), np.zeros(1))
    assert (found.mean, np.sqrt(found.shot_variance)) == pytest.approx((2, 2 / 50))


def every_twirl(state, confusion, shots=10**9):
    """All four twirls of two qubits in a computational state, with exact frequencies."""
    flips = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)
    return Samples.from_counts(
        [dict(enumerate(np.round(shots * confusion[state ^ flip]).tolist())) for flip in range(4)],
        flips,
    )


def test_offsets_remove_the_spread_between_twirls():
    one = np.array([[0.99, 0.01], [0.09, 0.91]])
    calibration = every_twirl(0, np.kron(one, one))
    offsets, both = readout_offsets(calibration), np.ones((1, 2), bool)
    assert offsets == pytest.approx([0.08, 0.08])
    with_offsets, without = (
        moments(calibration, both, np.ones((1, 1)), own) for own in (offsets, 0 * offsets)
    )
    assert with_offsets.mean == pytest.approx(0.9**2) == without.mean
    assert with_offsets.twirl_variance < 1e-15 and without.twirl_variance > 1e-3


@pytest.mark.parametrize("state", range(4))
def test_the_correction_is_exact_for_correlated_readout_error(state):
    confusion = 0.8 * np.eye(4) + 0.2 * np.random.default_rng(1).dirichlet(np.ones(4), 4)
    calibration, supports = every_twirl(0, confusion), np.array([[1, 0], [0, 1], [1, 1]], bool)
    offsets = readout_offsets(calibration)
    measured = mean_parities(every_twirl(state, confusion), supports, offsets)
    first, second = 1 - 2 * (state & 1), 1 - (state & 2)
    corrected = measured / mean_parities(calibration, supports, offsets)
    assert corrected == pytest.approx([first, second, first * second], abs=1e-7)
