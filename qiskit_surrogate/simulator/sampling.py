"""Shots for many experiments, from as few simulations as possible."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..messages import warn
from . import aer, stabilizer
from .cone import Cone, light_cone
from .errors import PreparationError, ReadoutError
from .experiment import Body, Experiment, Rotations
from .methods import choose_method
from .recent import Recent


class Outcomes(NamedTuple):
    """Distinct rows of bits, a column for each measured qubit, and how often each was seen."""

    bits: np.ndarray
    counts: np.ndarray
    method: str


class _Batch(NamedTuple):
    """Experiments that share a body, and the qubits that any of them measures."""

    body: Body
    qubits: tuple[int, ...]
    cone: Cone
    rotations: Rotations
    method: str
    experiments: list[Experiment]


def sample(
    experiments: Sequence[Experiment],
    shots: int,
    method: str,
    preparation: PreparationError,
    readout: ReadoutError,
    states: Recent[np.ndarray],
    rng: np.random.Generator,
) -> list[Outcomes]:
    """Take `shots` shots of each experiment. If one is too large, none is run.

    The latest density matrices are kept in `states`, so that more shots cost no second evolution.
    """
    outcomes: dict[Experiment, Outcomes] = {}
    for batch in list(_batches(experiments, shots, method, preparation)):
        if batch.method == "density_matrix":
            state = states.get((batch.body, batch.qubits), partial(_state, batch))
            for experiment in batch.experiments:
                chances = _probabilities(state, batch.qubits, experiment, readout)
                counts = rng.multinomial(shots, chances)
                seen = np.flatnonzero(counts)
                bits = (seen[:, None] >> np.arange(len(experiment.qubits))[::-1]) & 1
                outcomes[experiment] = Outcomes(bits.astype(bool), counts[seen], batch.method)
        else:
            outcomes.update(_sample_trajectories(batch, shots, readout, rng))
    return [outcomes[experiment] for experiment in experiments]


def _batches(
    experiments: Sequence[Experiment], shots: int, wanted: str, preparation: PreparationError
) -> Iterator[_Batch]:
    """One batch for each body if a density matrix serves it, else one for each set of qubits."""
    by_body: dict[Body, dict[tuple[int, ...], list[Experiment]]] = {}
    for experiment in experiments:
        by_body.setdefault(experiment.body, {}).setdefault(experiment.qubits, []).append(experiment)

    def plan(body: Body, group: list[Experiment]) -> _Batch | ValueError:
        qubits = tuple(sorted({qubit for experiment in group for qubit in experiment.qubits}))
        cone = light_cone(body.skeleton, qubits, preparation)
        rotations = cone.inside(body.rotations)
        endings = [members[0].rotations for members in _by_basis(group)]
        method = choose_method(cone, rotations, endings, shots * len(group), wanted)
        if isinstance(method, ValueError):
            return method
        return _Batch(body, qubits, cone, rotations, method, group)

    def dense_size(batch: _Batch | ValueError) -> float:
        is_dense = isinstance(batch, _Batch) and batch.method == "density_matrix"
        return 4.0 ** len(batch.cone.qubits) if isinstance(batch, _Batch) and is_dense else np.inf

    for body, groups in by_body.items():
        parts = [plan(body, group) for group in groups.values()]
        if len(parts) > 1:
            whole = plan(body, [experiment for group in groups.values() for experiment in group])
            # Small cones that lie far apart are better left apart.
            if dense_size(whole) < max(4**7, 1 + sum(dense_size(part) for part in parts)):
                parts = [whole]
        for part in parts:
            if isinstance(part, ValueError):
                raise part
            yield part


def _state(batch: _Batch) -> np.ndarray:
    """The state of the batch's qubits, with one axis (row bit, column bit) for each."""
    count = len(batch.qubits)
    matrix = aer.density_matrix(batch.cone, batch.rotations, batch.qubits)
    axes = [axis for q in reversed(range(count)) for axis in (q, q + count)]
    return matrix.reshape((2,) * 2 * count).transpose(axes).reshape((4,) * count)


def _probabilities(
    state: np.ndarray, qubits: Sequence[int], experiment: Experiment, readout: ReadoutError
) -> np.ndarray:
    """The chance of each outcome, with the experiment's first qubit as the highest bit."""
    # effects[q, b] · ρ = ⟨b|U ρ U†|b⟩ on qubit q, and the readout then mixes the two values of b.
    rotations, (up, down) = experiment.rotations, readout(experiment.qubits).T
    effects = np.einsum("qbr,qbc->qbrc", rotations, rotations.conj()).reshape(-1, 2, 4)
    effects = np.moveaxis(np.array([[1 - up, down], [up, 1 - down]]), 2, 0) @ effects
    effect_on = dict(zip(experiment.qubits, effects, strict=True))
    trace = np.array([[1, 0, 0, 1]], complex)
    for qubit in qubits:  # Each pass consumes the first axis, and adds its outcome as the last.
        state = state.reshape(4, -1).T @ effect_on.get(qubit, trace).T
    chances = state.real.ravel().clip(min=0)
    return chances / chances.sum()


def _sample_trajectories(
    batch: _Batch, shots: int, readout: ReadoutError, rng: np.random.Generator
) -> Iterator[tuple[Experiment, Outcomes]]:
    if batch.cone.is_negative:
        warn(
            "The model's negative rates give errors a negative probability. The "
            f"{batch.method} method cannot draw those, and leaves them out."
        )
    on_aer = partial(aer.trajectories, method=batch.method)
    draw = stabilizer.trajectories if batch.method == "stabilizer" else on_aer
    errors = readout(batch.qubits).tolist()
    for members in _by_basis(batch.experiments):
        ending, seed = members[0].rotations, int(rng.integers(2**62))
        drawn = draw(batch.cone, batch.rotations, batch.qubits, ending, shots * len(members), seed)
        axes = _axes(np.array([experiment.rotations for experiment in members]))
        flips = (axes * axes[0]).sum(axis=2) < 0
        bits = drawn.reshape(len(members), shots, -1) ^ flips[:, None]
        for column, (up, down) in zip(bits.T, errors, strict=True):
            if up or down:
                column ^= rng.random(column.shape) < np.where(column, down, up)
        for experiment, own in zip(members, bits, strict=True):
            yield experiment, Outcomes(*_distinct_rows(own), batch.method)


def _distinct_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of bits, and how often each occurs."""
    width = bits.shape[1]
    words = -(-width // 64)
    padded = np.zeros((len(bits), 8 * words), np.uint8)
    padded[:, : -(-width // 8)] = np.packbits(bits, axis=1)
    rows = padded.view(np.uint64 if words == 1 else f"V{8 * words}").ravel()
    distinct, counts = np.unique(rows, return_counts=True)
    packed = distinct.view(np.uint8).reshape(len(counts), -1)
    return np.unpackbits(packed, axis=1, count=width).view(bool), counts


def _by_basis(experiments: Sequence[Experiment]) -> list[list[Experiment]]:
    """Group the experiments that differ only by flips of their bits, as twirls of one do."""
    if len(experiments) == 1:
        return [list(experiments)]
    groups: dict[tuple[tuple[int, ...], bytes], list[Experiment]] = {}
    for experiment in experiments:
        axes = _axes(experiment.rotations)
        lines = np.rint(1e9 * axes[:, :, None] * axes[:, None, :]).astype(np.int64)
        groups.setdefault((experiment.qubits, lines.tobytes()), []).append(experiment)
    return list(groups.values())


def _axes(rotations: np.ndarray) -> np.ndarray:
    """The Bloch vector of U†|0⟩ for each rotation U: the state that is read as 0."""
    zero, one = rotations[..., 0, 0].conj(), rotations[..., 0, 1].conj()
    coherence = 2 * zero.conj() * one
    return np.stack([coherence.real, coherence.imag, abs(zero) ** 2 - abs(one) ** 2], axis=-1)
