"""How many shots each bound circuit needs in each basis.

Shots are counted here as if all twirls behaved alike. Before anything is measured, a term is taken
to have the largest variance that it can have. Later rounds go by what was seen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..history.rounds import SurrogateSummary, shot_rounds
from ..inference.infer import Knowledge
from ..inference.spread import twirl_size
from ..layers import LayeredCircuit
from ..measurement import allocation
from ..measurement.samples import Samples
from ..measurement.setting import Setting
from ..problem.device_options import corrects_readout
from ..problem.problem import Problem
from ..surrogates import Budget

TOLERANCE = 1.1  # A standard deviation may pass the precision by a tenth.
_LAST_AIM = 0.93  # The last round aims below the precision, since variances are only estimates.
_SHARINGS = 3  # Shots and the terms' shares of each basis are adjusted in turn, so many times.
_TRUSTED_SHOTS = 50  # From so many on, a basis's own variance counts more than the whole value's.
_LEAST_MISREADING = 0.1  # The variance that readout is taken to add, whatever is reported.
_CALIBRATION_SHARES = 0.25, 1.0  # Under `default_shots`: its shots, over those of the circuit.
_RINGS = 2  # Of neighbours that hardware reads too, so that other rates can use further terms.


@dataclass(frozen=True, eq=False)
class Demand:
    """What one bound circuit asks for. Its last "basis" is the readout calibration."""

    pub: int
    row: int
    measured: tuple[int, ...]
    setting: Setting
    budget: Budget
    targets: np.ndarray
    """The standard deviation that each value may have. It is infinite if that needs no shots."""
    is_bounded: np.ndarray
    """Whether a value is out of reach, and so gets no more than a bounded number of shots."""
    readout_errors: np.ndarray | None
    """Those of the measured qubits, or None if readout is not corrected."""
    taken: np.ndarray
    """The shots that each basis has had."""
    ratios: np.ndarray | float = 1.0
    """``[values, bases]``: the variance of a shot, over the largest that independent terms have."""
    calibration_sigmas: np.ndarray | None = None
    """For each value, what one shot of the calibration was seen to give."""

    def shots(self, rooms: np.ndarray | float = 1.0, calibrates: bool = True) -> np.ndarray:
        """The further shots of each basis.

        Args:
            rooms: The share of each value's variance that the model's error leaves to them.
            calibrates: Whether the calibration's error must fit into that share too.
        """
        if not len(self.setting.bases):
            return np.zeros(1)
        if self.budget.precision is None:
            shots = allocation.shots_for_total(self._sigmas, self.budget.shots or 0)
            share = np.clip(self.misreading.max(), *_CALIBRATION_SHARES)
            return np.append(shots, (self.readout_errors is not None) * share * shots.sum())
        bound = self._sigmas.sum(axis=1) / math.sqrt(self.budget.bounded().shots or 1)
        targets = np.where(
            self.is_bounded, np.maximum(self.targets, bound), self.targets * rooms**0.5
        )
        shots = self._least_shots(self._sigmas, targets, calibrates)
        if not shots.sum() < 1e150:
            raise ValueError(
                f"Pub {self.pub} would need more than 1e150 shots, far past any max_shots. Its "
                "signal is lost in the noise, or its precision is too fine. Check the model's "
                "rates."
            )
        if not self.taken.any() and 0 < shots[:-1].sum() < self.budget.free_shots:
            shots *= self.budget.free_shots / shots[:-1].sum()
        return shots - self.taken

    @cached_property
    def _sigmas(self) -> np.ndarray:
        """``[values, bases]``: one shot's standard deviation, with terms in all their bases."""
        sigmas = self.setting.norms(self.readout_errors) * self.ratios**0.5
        for _ in range(_SHARINGS if sigmas.shape[1] > 1 and sigmas.any() else 0):
            if self.budget.precision is None:
                shots = allocation.shots_for_total(sigmas, self.budget.shots or 0)
            else:
                shots = self._least_shots(sigmas, self.targets, False)[:-1].clip(max=1e150)
            sigmas = self.setting.shared(shots).norms(self.readout_errors) * self.ratios**0.5
        return sigmas

    @cached_property
    def misreading(self) -> np.ndarray:
        """1 / λ² − 1, for the readout fidelity λ of each value's typical term."""
        read, plain = (
            (self.setting.norms(e) ** 2).sum(axis=1) for e in (self.readout_errors, None)
        )
        return np.maximum(read / plain.clip(1e-300) - 1, _LEAST_MISREADING)

    def _least_shots(self, sigmas: np.ndarray, targets: np.ndarray, calibrates: bool) -> np.ndarray:
        cases = np.column_stack([sigmas, np.zeros(len(sigmas))])
        if calibrates and self.calibration_sigmas is not None:
            cases[:, -1] = self.calibration_sigmas
        elif calibrates and self.readout_errors is not None:
            # A value near zero has the most shot noise. A full one has less, but the calibration's.
            squares = self.setting.sizes**2
            left = np.sqrt(np.maximum(1 - squares / (sigmas.sum(axis=1) ** 2).clip(1e-300), 0))
            full = np.column_stack([left[:, None] * sigmas, np.sqrt(self.misreading * squares)])
            cases, targets = np.vstack([cases, full]), np.tile(targets, 2)
        with np.errstate(over="ignore", invalid="ignore"):
            return allocation.least_shots(cases / targets[:, None], self.taken)


def first_demands(problem: Problem, knowledge: Knowledge) -> list[Demand]:
    demands, errors = [], readout_errors(problem, knowledge)
    for index, pub in enumerate(problem.pubs):
        fits, tasks = knowledge.wanted().surrogates[index], pub.tasks
        qubits = {*pub.observed_qubits, *(q for fit in fits for q in fit.terms.support.tolist())}
        if index in problem.refined_pubs and not problem.device.is_simulator:
            qubits = _with_neighbours(qubits, pub.circuit)
            if pub.source.copied.layers != pub.circuit.layers:  # Echoed copies may read any.
                qubits |= pub.circuit.active_qubits
        measured = tuple(sorted(qubits))
        read_errors = errors[list(measured)] if corrects_readout(problem.options) else None
        for row, entries in enumerate(pub.entries_by_row):
            setting = Setting.build([(fits[e].terms, tasks[e][1]) for e in entries], measured)
            demands.append(
                Demand(
                    *(index, row, measured, setting, pub.budget),
                    targets=np.full(len(entries), pub.budget.precision or np.inf),
                    is_bounded=np.array([fits[entry].out_of_reach for entry in entries]),
                    readout_errors=read_errors,
                    taken=np.zeros(len(setting.bases) + 1),
                    ratios=1 / problem.device.kept_shares[index],
                )
            )
    return demands


def later_demands(
    problem: Problem, knowledge: Knowledge
) -> tuple[list[Demand], tuple[SurrogateSummary, ...]]:
    """Those of the circuits with a value that needs more, and the surrogates that they are for."""
    renewed = knowledge.wanted().renewed if knowledge.fits else frozenset()
    misses = [_misses(problem, knowledge, index) for index in range(len(problem.pubs))]
    if not renewed and not any((miss > TOLERANCE).any() for miss in misses):
        return [], ()
    is_last = len(shot_rounds(knowledge.history)) + 1 == problem.options.max_rounds
    aim = _LAST_AIM if is_last else 1.0
    demands, summaries = [], list(knowledge.surrogates)
    errors = readout_errors(problem, knowledge)
    for index, (pub, miss) in enumerate(zip(problem.pubs, misses, strict=True)):
        is_new = np.array([(index, entry) in renewed for entry in range(len(miss))], bool)
        targets = np.where((miss > 1) | is_new, aim * (pub.budget.precision or 0), np.inf)
        if is_new.any():
            summaries[index] = SurrogateSummary.of(knowledge.wanted().surrogates[index])
        for row, entries in enumerate(pub.entries_by_row):
            if np.isfinite(targets[entries]).any():
                demand = _as_measured(problem, knowledge, (index, row), targets[entries], errors)
                demands.append(
                    _renewed(demand, knowledge, entries) if is_new[entries].any() else demand
                )
    return demands, tuple(summaries)


def readout_errors(problem: Problem, knowledge: Knowledge) -> np.ndarray:
    """Each qubit's, as the latest copies' calibration saw it, or else as it is reported."""
    errors = problem.device.readout_errors.copy()
    for evidence in knowledge.belief.evidence if knowledge.belief else ():
        seen = evidence.qubit_readouts[: len(errors)]
        errors[np.flatnonzero(seen)] = (1 - seen[seen > 0]) / 2
    return errors


def _misses(problem: Problem, knowledge: Knowledge, index: int) -> np.ndarray:
    """Each value's error over its precision. It is zero where no further round would help."""
    values, precision = knowledge.values[index], problem.pubs[index].budget.precision
    if index not in problem.refined_pubs:
        values = replace(values, of_model=0 * values.of_model)
    is_hopeless = values.unresolved | knowledge.surrogates[index].out_of_reach
    return np.where(is_hopeless, 0, values.steady_stds / (precision or np.inf))


def _as_measured(
    problem: Problem,
    knowledge: Knowledge,
    row: tuple[int, int],
    targets: np.ndarray,
    errors: np.ndarray,
) -> Demand:
    """The demand with the variances that the bits so far have shown."""
    held, (setting, estimate, shared) = knowledge.data.rows[row], knowledge.readings[row]
    measured, calibration = held.latest.measured, None
    if corrects_readout(problem.options):
        calibration = knowledge.data.calibrations[measured].samples
    read_errors = None if calibration is None else errors[list(measured)]
    taken = np.array(
        [_worth(bits, knowledge.twirl_spread) for bits in (*held.samples, calibration)]
    )
    seen = estimate.variances[:, :-1]
    largest = shared.norms(read_errors) ** 2 / taken[:-1].clip(1e-9)
    overall = seen.sum(axis=1, keepdims=True) / largest.sum(axis=1, keepdims=True).clip(1e-300)
    trust = (largest > 0) * taken[:-1] / (taken[:-1] + _TRUSTED_SHOTS)
    entries = problem.pubs[row[0]].entries_by_row[row[1]]
    return Demand(
        *(*row, measured, setting, problem.pubs[row[0]].budget, targets),
        is_bounded=np.zeros(len(targets), bool),
        readout_errors=read_errors,
        taken=taken,
        ratios=trust * seen / largest.clip(1e-300) + (1 - trust) * overall,
        calibration_sigmas=np.sqrt(knowledge.values[row[0]].of_calibration[entries] * taken[-1]),
    )


def _renewed(demand: Demand, knowledge: Knowledge, entries: np.ndarray) -> Demand:
    """The same with new surrogates, whose new bases are taken to be as noisy as they can be."""
    terms = [knowledge.wanted().surrogates[demand.pub][entry].terms for entry in entries]
    setting = demand.setting.refitted(terms, demand.measured, demand.taken[:-1])
    added = len(setting.bases) - len(demand.setting.bases)
    return replace(
        demand,
        setting=setting,
        taken=np.insert(demand.taken, -1, np.zeros(added)),
        ratios=np.pad(demand.ratios, ((0, 0), (0, added)), constant_values=1),
    )


def _worth(bits: Samples | None, spread: float) -> float:
    """The number of shots in alike twirls that would tell as much."""
    return 0.0 if bits is None else bits.shots / (1 + twirl_size(bits) * spread)


def _with_neighbours(qubits: set[int], circuit: LayeredCircuit) -> set[int]:
    pairs = {gate.qubits for layer in set(circuit.layers) for gate in layer}
    for _ in range(_RINGS):
        qubits = qubits.union(*(pair for pair in pairs if not qubits.isdisjoint(pair)))
    return qubits
