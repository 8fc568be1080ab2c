"""Giving each basis its shots, in twirls of sizes that jobs can share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..execution import Device
from ..measurement import allocation
from ..measurement.setting import Setting
from ..options import SurrogateOptions
from ..surrogates import Budget
from .device_options import corrects_readout
from .experiments import Experiment, Surrogates
from .pubs import Pub

_CALIBRATION_SHARE = (0.25, 1.0)  # Its shots, over those of the largest experiment that it serves.
_CALIBRATION_TWIRLS = 16  # With these, a qubit goes without both flips once in 30,000 times.


@dataclass(frozen=True, eq=False)
class _Demand:
    """An experiment whose shots are known, but not yet divided into twirls."""

    experiment: Experiment
    budget: Budget
    sigmas: np.ndarray
    shots: np.ndarray
    calibration_shots: float

    def total(self) -> float:
        """With a calibration whose fewest twirls may take half of the circuit's shots."""
        return self.shots.sum() + max(self.calibration_shots, self.shots.sum() / 2)


def with_shots(
    experiments: Sequence[Experiment],
    pubs: Sequence[Pub],
    surrogates: Sequence[Surrogates],
    rooms: Mapping[int, np.ndarray],
    device: Device,
    options: SurrogateOptions,
) -> list[Experiment]:
    """The experiments with the twirls that their pubs' budgets ask for, and their calibrations.

    `rooms` has, for the refined pubs, the share of each value's variance that is left to the shots.
    """
    demands, entries = [], [pub.entries_by_row() for pub in pubs]
    for one in experiments:
        assert one.setting is not None
        own, room = entries[one.pub][one.row], rooms.get(one.pub)
        demands.append(
            _demand(
                one,
                one.setting,
                pubs[one.pub].budget,
                device.readout_errors(one.measured) if corrects_readout(options) else None,
                None if room is None else room[own],
                surrogates[one.pub].out_of_reach.ravel()[own],
            )
        )
    found = _divide_into_twirls(demands, pubs, device, options)
    if corrects_readout(options):
        found += _calibrations(demands, found, device, options)
    return found


def _demand(
    experiment: Experiment,
    setting: Setting,
    budget: Budget,
    errors: np.ndarray | None,
    rooms: np.ndarray | None,
    out_of_reach: np.ndarray,
) -> _Demand:
    sigmas = setting.norms(errors)
    plain = (setting.norms() ** 2).sum()
    share = (sigmas**2).sum() / plain - 1 if plain else 0.0
    if budget.precision is None:
        shots = allocation.shots_for_total(sigmas, budget.shots or 0)
    else:
        scales = np.ones(setting.size) if rooms is None else np.where(out_of_reach, 1, rooms**-0.5)
        sigmas *= scales[:, None]
        bound = budget.precision * math.sqrt(budget.bounded().shots or 1)
        sigmas[out_of_reach] /= np.maximum(sigmas[out_of_reach].sum(axis=1) / bound, 1)[:, None]
        with np.errstate(over="ignore"):
            shots = allocation.shots_for_precision(sigmas, budget.precision)
    if not shots.sum() < 1e150:
        raise ValueError(
            f"Pub {experiment.pub} would need more than 1e150 shots, far past any max_shots. Its "
            "signal is lost in the noise, or its precision is too fine. Check the model's rates."
        )
    # With a readout fidelity λ, a calibration of N (1 - λ²) / λ² shots adds at most the variance
    # that the measurement's own N shots have to spare.
    calibration = shots.sum() * float(np.clip(share, *_CALIBRATION_SHARE))
    found = _Demand(experiment, budget, sigmas, shots, calibration)
    if rooms is None or budget.precision is None or share <= _CALIBRATION_SHARE[0]:
        return found
    # Where gates cost far more signal than readout, it is cheaper to let the calibration add a
    # little variance, as if it were one more basis. Its error scales with the value alone.
    sizes = np.sqrt(np.bincount(setting.owners, setting.raw_coeffs**2, setting.size))
    return min(found, _as_a_basis(found, np.sqrt(share) * sizes * scales), key=_Demand.total)


def _as_a_basis(demand: _Demand, of_calibration: np.ndarray) -> _Demand:
    """The demand whose calibration has, for each value, this standard deviation in one shot."""
    both = np.column_stack([demand.sigmas, of_calibration])
    shots = allocation.shots_for_precision(both, demand.budget.precision or 1)
    growth = both.sum(axis=1) / np.maximum(demand.sigmas.sum(axis=1), 1e-300)
    sigmas = demand.sigmas * np.sqrt(growth)[:, None]
    return replace(demand, sigmas=sigmas, shots=shots[:-1], calibration_shots=float(shots[-1]))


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
    if demand.experiment.shots and not device.is_simulator:
        return demand.experiment.shots_per_twirl  # The copies have this size, to share its jobs.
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
    largest: dict[tuple[int, ...], tuple[float, int]] = {}
    for demand, experiment in zip(demands, experiments, strict=True):
        if experiment.shots:
            own = demand.calibration_shots, experiment.shots_per_twirl
            largest[experiment.measured] = max(largest.get(experiment.measured, own), own)
    return [
        calibration_of(measured, max(shots, 8 * allocation.LEAST_SHOTS), size, device, options)
        for measured, (shots, size) in largest.items()
    ]


def calibration_of(
    measured: tuple[int, ...], shots: float, size: int, device: Device, options: SurrogateOptions
) -> Experiment:
    """A calibration with at least these shots, in twirls of `size` if that wastes few."""
    least = options.resilience.measure_noise_learning.num_randomizations
    least = least if isinstance(least, int) else _CALIBRATION_TWIRLS
    if least * size > 4 * shots:  # A job of its own is cheaper than so many long twirls.
        size = device.shots_per_circuit(math.ceil(shots / least), ())
    return Experiment(measured, size, np.maximum(np.ceil([shots / size]), least))
