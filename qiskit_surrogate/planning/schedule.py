"""From pubs and a noise model to the circuits, bases and shots of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..execution import Device, Runnable
from ..layers import LayeredCircuit
from ..measurement import allocation
from ..measurement.setting import Setting
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..surrogates import Budget, Surrogate, build_surrogates
from .device_options import corrects_readout
from .pubs import Pub

_CALIBRATION_SHARE = (0.25, 1.0)  # Its shots, over those of the largest experiment that it serves.
_CALIBRATION_TWIRLS = 16  # With these, a qubit goes without both flips once in 30,000 times.


@dataclass(frozen=True, eq=False)
class Experiment:
    """One bound circuit with its bases, or the empty circuit that calibrates readout."""

    measured: tuple[int, ...]
    shots_per_twirl: int
    twirls: np.ndarray
    """The twirls of the first round in each basis."""
    setting: Setting | None = None
    """None for a calibration, which has one basis."""
    pub: int = -1
    row: int = 0
    """The row of the pub's parameter values. The setting has the pub's values on that row."""

    @property
    def shots(self) -> int:
        return self.shots_per_twirl * int(self.twirls.sum())

    def circuit(self, pubs: Sequence[Pub]) -> LayeredCircuit:
        if self.setting is None:
            return _empty_circuit(max(self.measured) + 1)
        return pubs[self.pub].circuit

    def values(self, pubs: Sequence[Pub]) -> np.ndarray:
        """The values of the circuit's parameters."""
        return np.zeros(0) if self.setting is None else pubs[self.pub].values[self.row]


@cache
def _empty_circuit(num_qubits: int) -> LayeredCircuit:
    return LayeredCircuit(num_qubits, ((),), (), (), (), ())


@dataclass(frozen=True, eq=False)
class Surrogates:
    """What is reported of a pub's surrogates, in arrays of its shape."""

    methods: np.ndarray
    engines: np.ndarray
    overheads: np.ndarray
    bias_estimates: np.ndarray

    @classmethod
    def of(cls, found: Sequence[Surrogate], shape: tuple[int, ...]) -> Surrogates:
        return cls(
            np.array([one.method for one in found], str).reshape(shape),
            np.array([one.engine for one in found], str).reshape(shape),
            np.array([one.overhead for one in found], float).reshape(shape),
            np.array([one.bias_estimate for one in found], float).reshape(shape),
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    """The first round of a run. Pubs that read the same qubits share one calibration."""

    experiments: tuple[Experiment, ...]
    surrogates: tuple[Surrogates, ...]

    @property
    def shots(self) -> int:
        return sum(experiment.shots for experiment in self.experiments)

    def calibrations(self) -> dict[tuple[int, ...], int]:
        """The index of the calibration of each set of measured qubits."""
        return {one.measured: i for i, one in enumerate(self.experiments) if one.setting is None}

    def by_pub(self) -> list[list[int]]:
        """The indices of each pub's experiments."""
        found: list[list[int]] = [[] for _ in self.surrogates]
        for index, experiment in enumerate(self.experiments):
            if experiment.setting is not None:
                found[experiment.pub].append(index)
        return found


@dataclass(frozen=True, eq=False)
class _Demand:
    """An experiment whose shots are known, but not yet divided into twirls."""

    experiment: Experiment
    budget: Budget
    sigmas: np.ndarray
    shots: np.ndarray
    calibration_shots: float


def entries_by_row(pub: Pub) -> list[np.ndarray]:
    """For each set of parameter values, its places among the pub's flattened values."""
    rows = pub.rows.ravel()
    return np.split(np.argsort(rows, kind="stable"), np.flatnonzero(np.diff(np.sort(rows))) + 1)


def make_schedule(
    pubs: Sequence[Pub],
    noise_model: LayeredNoiseModel,
    device: Device,
    options: SurrogateOptions,
    *,
    quiet: bool = False,
) -> Schedule:
    """Build every surrogate, and give each basis the shots that its pub's budget asks for.

    The device builds and checks what it will send, so that none of that is left for later.
    """
    demands, summaries = [], []
    for index, pub in enumerate(pubs):
        observables = [pub.observables[column] for column in pub.columns.flat]
        tasks = list(zip(pub.rows.ravel().tolist(), observables, strict=True))
        found = build_surrogates(
            pub.circuit, noise_model, pub.values, tasks, pub.budget, options, quiet=quiet
        )
        summaries.append(Surrogates.of(found, pub.shape))

        sums = [*pub.observables, *(surrogate.terms for surrogate in found)]
        measured = tuple(sorted({qubit for terms in sums for qubit in terms.support.tolist()}))
        errors = device.readout_errors(measured) if corrects_readout(options) else None
        for row, entries in enumerate(entries_by_row(pub) if tasks else ()):
            setting = Setting.build([(found[i].terms, observables[i]) for i in entries], measured)
            experiment = Experiment(measured, 1, np.zeros(0), setting, index, row)
            demands.append(_demand(experiment, setting, pub.budget, errors))

    experiments = _divide_into_twirls(demands, pubs, device, options)
    if corrects_readout(options):
        experiments += _calibrations(demands, experiments, device, options)
    for one in (experiment for experiment in experiments if experiment.shots):
        device.prepare(Runnable(one.circuit(pubs), noise_model, one.measured), one.values(pubs))
    return Schedule(tuple(experiments), tuple(summaries))


def _demand(
    experiment: Experiment, setting: Setting, budget: Budget, errors: np.ndarray | None
) -> _Demand:
    sigmas = setting.norms(errors)
    if budget.precision is None:
        shots = allocation.shots_for_total(sigmas, budget.shots or 0)
    else:
        with np.errstate(over="ignore"):
            shots = allocation.shots_for_precision(sigmas, budget.precision)
    if not shots.sum() < 1e150:
        raise ValueError(
            f"Pub {experiment.pub} would need more than 1e150 shots, far past any max_shots. Its "
            "signal is lost in the noise, or its precision is too fine. Check the model's rates."
        )
    # With a readout fidelity λ, a calibration of N (1 - λ²) / λ² shots adds at most the variance
    # that the measurement's own N shots have to spare.
    plain = (setting.norms() ** 2).sum()
    share = (sigmas**2).sum() / plain - 1 if plain else 0.0
    calibration = shots.sum() * float(np.clip(share, *_CALIBRATION_SHARE))
    return _Demand(experiment, budget, sigmas, shots, calibration)


def _divide_into_twirls(
    demands: Sequence[_Demand], pubs: Sequence[Pub], device: Device, options: SurrogateOptions
) -> list[Experiment]:
    active = [demand for demand in demands if len(demand.shots)]
    sizes = [
        device.shots_per_circuit(
            _shots_per_twirl(demand, device, options), demand.experiment.circuit(pubs).layers
        )
        for demand in active
    ]
    size_of = dict(zip(active, allocation.common_sizes(sizes), strict=True))
    experiments = []
    for demand in demands:
        size, precision = size_of.get(demand, 1), demand.budget.precision
        if not len(demand.shots):  # A multiple of the identity.
            twirls = np.zeros(0)
        elif precision is None:
            twirls = allocation.twirls_for_total(demand.shots, size)
        else:
            twirls = allocation.twirls_for_precision(demand.sigmas, precision, size)
            twirls *= math.ceil(allocation.LEAST_SHOTS / (size * twirls.sum()))
        experiments.append(replace(demand.experiment, shots_per_twirl=size, twirls=twirls))
    return experiments


def _shots_per_twirl(demand: _Demand, device: Device, options: SurrogateOptions) -> int:
    size, twirls = options.twirling.shots_per_randomization, options.twirling.num_randomizations
    if isinstance(size, int):
        return size
    total, bases = float(demand.shots.sum()), len(demand.shots)
    if isinstance(twirls, int):
        twirls = max(twirls, bases)
    elif not device.twirls_gates and not device.settings.twirl_measurement:
        twirls = 2 * bases - 1
    elif device.is_simulator:
        twirls = max(32, 2 * bases)
    else:
        # Twirls are cheap on hardware, and its coherent errors average out only over many.
        twirls = max(64, 2 * bases, math.isqrt(int(total)) // 2)
    return allocation.shots_per_twirl(total, twirls, exact=demand.budget.precision is None)


def _calibrations(
    demands: Sequence[_Demand],
    experiments: Sequence[Experiment],
    device: Device,
    options: SurrogateOptions,
) -> list[Experiment]:
    """One calibration for each set of measured qubits, in the job of the largest that it serves."""
    least = options.resilience.measure_noise_learning.num_randomizations
    least = least if isinstance(least, int) else _CALIBRATION_TWIRLS
    largest: dict[tuple[int, ...], tuple[float, int]] = {}
    for demand, experiment in zip(demands, experiments, strict=True):
        if experiment.shots:
            own = demand.calibration_shots, experiment.shots_per_twirl
            largest[experiment.measured] = max(largest.get(experiment.measured, own), own)
    calibrations = []
    for measured, (shots, size) in largest.items():
        shots = max(shots, 8 * allocation.LEAST_SHOTS)
        if least * size > 4 * shots:  # A job of its own is cheaper than so many long twirls.
            size = device.shots_per_circuit(math.ceil(shots / least), ())
        calibrations.append(Experiment(measured, size, np.maximum(np.ceil([shots / size]), least)))
    return calibrations
