"""Shots for many experiments, from as few simulations as possible."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import aer
from .cone import Cone, light_cone
from .experiment import Body, Experiment

_CACHED_STATES, _CACHED_BYTES = 16, 2**28
_lock = threading.Lock()

Readout = Callable[[Sequence[int]], np.ndarray]
"""Gives P(read 1 | 0) and P(read 0 | 1) of some qubits, as (qubits, 2)."""


class Outcomes(NamedTuple):
    """Distinct rows of bits, a column for each measured qubit, and how often each was seen."""

    bits: np.ndarray
    counts: np.ndarray
    method: str


class StateCache:
    """The latest density matrices, so that a second round of shots costs no second evolution."""

    def __init__(self) -> None:
        self._states: dict[tuple[Body, tuple[int, ...]], np.ndarray] = {}

    def state(self, batch: _Batch) -> np.ndarray:
        """The state of the batch's qubits, with one axis (row bit, column bit) for each."""
        key = batch.body, batch.qubits
        with _lock:
            state = self._states.pop(key, None)
        if state is None:
            count = len(batch.qubits)
            matrix = aer.density_matrix(batch.cone, batch.qubits).reshape((2,) * 2 * count)
            axes = [axis for q in reversed(range(count)) for axis in (q, q + count)]
            state = matrix.transpose(axes).reshape((4,) * count)
        with _lock:
            self._states[key] = state
            while (
                len(self._states) > _CACHED_STATES
                or sum(kept.nbytes for kept in self._states.values()) > _CACHED_BYTES
            ):
                del self._states[next(iter(self._states))]
        return state


class _Batch(NamedTuple):
    """Experiments that share a body, and the qubits that any of them measures."""

    body: Body
    qubits: tuple[int, ...]
    cone: Cone
    method: str
    experiments: list[Experiment]


def sample(
    experiments: Sequence[Experiment],
    shots: int,
    method: str,
    readout: Readout,
    cache: StateCache,
    rng: np.random.Generator,
) -> list[Outcomes]:
    """Take `shots` shots of each experiment. If one is too large, none is run."""
    outcomes: dict[Experiment, Outcomes] = {}
    for batch in list(_batches(experiments, shots, method)):
        if batch.method == "density_matrix":
            state = cache.state(batch)
            for experiment in batch.experiments:
                chances = _probabilities(state, batch.qubits, experiment, readout)
                counts = rng.multinomial(shots, chances)
                seen = np.flatnonzero(counts)
                bits = (seen[:, None] >> np.arange(len(experiment.qubits))[::-1]) & 1
                outcomes[experiment] = Outcomes(bits.astype(bool), counts[seen], batch.method)
        else:
            outcomes.update(_sample_trajectories(batch, shots, readout, rng))
    return [outcomes[experiment] for experiment in experiments]


def _batches(experiments: Sequence[Experiment], shots: int, wanted: str) -> Iterator[_Batch]:
    """One batch for each body if a density matrix serves it, else one for each set of qubits."""
    by_body: dict[Body, dict[tuple[int, ...], list[Experiment]]] = {}
    for experiment in experiments:
        by_body.setdefault(experiment.body, {}).setdefault(experiment.qubits, []).append(experiment)

    def plan(body: Body, group: list[Experiment]) -> _Batch | ValueError:
        qubits = tuple(sorted({qubit for experiment in group for qubit in experiment.qubits}))
        cone = light_cone(body, qubits)
        endings = [members[0].rotations for members in _by_basis(group)]
        method = aer.choose_method(cone, endings, shots * len(group), wanted)
        return _Batch(body, qubits, cone, method, group) if isinstance(method, str) else method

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


def _probabilities(
    state: np.ndarray, qubits: Sequence[int], experiment: Experiment, readout: Readout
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
    batch: _Batch, shots: int, readout: Readout, rng: np.random.Generator
) -> Iterator[tuple[Experiment, Outcomes]]:
    errors = readout(batch.qubits)
    for members in _by_basis(batch.experiments):
        rotations, seed = members[0].rotations, int(rng.integers(2**62))
        drawn = aer.trajectories(
            batch.cone, batch.qubits, rotations, batch.method, shots * len(members), seed
        )
        for experiment, bits in zip(members, np.split(drawn, len(members)), strict=True):
            bits = bits ^ ((_axes(experiment.rotations) * _axes(rotations)).sum(axis=1) < 0)
            for column, (up, down) in zip(bits.T, errors, strict=True):
                if up or down:
                    column ^= rng.random(shots) < np.where(column, down, up)
            packed = np.packbits(bits, axis=1)
            rows = packed.view(f"V{packed.shape[1]}").ravel()
            _, first, counts = np.unique(rows, return_index=True, return_counts=True)
            yield experiment, Outcomes(bits[first], counts, batch.method)


def _by_basis(experiments: Sequence[Experiment]) -> list[list[Experiment]]:
    """Group the experiments that differ only by flips of their bits, as twirls of one do."""
    groups: dict[tuple[tuple[int, ...], bytes], list[Experiment]] = {}
    for experiment in experiments:
        axes = _axes(experiment.rotations)
        lines = np.rint(1e9 * axes[:, :, None] * axes[:, None, :]).astype(np.int64)
        groups.setdefault((experiment.qubits, lines.tobytes()), []).append(experiment)
    return list(groups.values())


def _axes(rotations: np.ndarray) -> np.ndarray:
    """The Bloch vector of U†|0⟩ for each rotation U: the state that is read as 0."""
    zero, one = rotations[:, 0].conj().T
    coherence = 2 * zero.conj() * one
    return np.stack([coherence.real, coherence.imag, abs(zero) ** 2 - abs(one) ** 2], axis=1)
