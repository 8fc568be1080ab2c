"""The copies that a round could take, and how many of them pay."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..history.experiments import CopySet, Experiment
from ..history.rounds import measuring_rounds
from ..inference.infer import Knowledge
from ..paulis import PauliSum
from ..problem.problem import Problem
from ..refinement.budget import Ladder, Rung
from ..refinement.pool import Aim
from .demands import Demand, readout_errors
from .twirls import CopyOrder, experiments_for, twirl_sizes

_MOST_SHOTS = 200_000, 2  # Copies take at most so many, on top of this multiple of the circuits'.
_MOST_FOR_SHOTS = 4  # Under `default_shots`, they take at most this multiple.
_CHECK = 384, 0.2  # They take at least so many, and this share of the largest circuit's shots.
_HEAVY = 1.0  # The readout of a heavy parity at least doubles its variance.
_FAINT = 5  # From this overhead on, two halves of a heavy path take fewer shots than the whole.
_UNREPORTED_READOUT = 0.015
_MOST_COPIES = 400
_CHEAP = 10  # A circuit is cheap beside this many times the shots that it costs.
_REPEATED = 4  # Where circuits are dear, only every so many copies get a second twirl.
_MOST_SIMULATED = 64  # Where a circuit costs a simulation, unless its shots take far longer.


class _Served(NamedTuple):
    """The values of one demand that copies can serve. Numbers are over the error allowed."""

    places: np.ndarray
    """Among the demand's values."""
    aims: list[Aim]
    slopes: sparse.csr_array
    values: np.ndarray
    """As expected or measured, without their constants."""
    sizes: np.ndarray
    """The norms of the observables."""


class CopyMenu:
    """Copies for the values of these demands whose pubs are refined, at several costs."""

    def __init__(self, problem: Problem, knowledge: Knowledge, demands: Sequence[Demand]):
        self._problem, self._knowledge = problem, knowledge
        self._served = _served_values(problem, knowledge, demands)
        self._measured: dict[object, set[int]] = defaultdict(set)
        for demand in self._served:
            self._measured[problem.pubs[demand.pub].source.family].update(demand.measured)
        self._ladder: Ladder | None = None
        if not self._served:
            return

        further = [demand.shots() for demand in demands]
        shots = {d: float(more[:-1].sum()) for d, more in zip(demands, further, strict=True)}
        largest = max(self._served, key=shots.__getitem__)
        self._size = twirl_sizes(problem, knowledge, demands, further)[demands.index(largest)]
        worth = problem.device.kept_shares[largest.pub] / (1 + self._size * knowledge.twirl_spread)
        taken = sum(demand.taken[:-1].sum() for demand in demands) / worth
        needed = taken + sum(shots.values()) / worth
        least = max(_CHECK[0], _CHECK[1] * shots[largest] / worth)
        most = least + _MOST_FOR_SHOTS * needed
        if has_precision := any(demand.budget.precision for demand in self._served):
            copied = sum(copy_set.shots for copy_set, _ in knowledge.data.copies)
            most = max(_MOST_SHOTS[0] + _MOST_SHOTS[1] * needed - copied, 2 * least)
        if problem.copies_alone:
            least = most = problem.copies_alone

        self._ladder = ladder = self._new_ladder(least, most, worth)
        rungs = ladder.rungs
        if taken and problem.device.is_simulator:  # Hardware may change while a round waits.
            rungs = [ladder.none, *rungs]

        def total(rung: Rung) -> float:
            beside = self.shots_beside(self._served, rung)
            return rung.shots + sum(more.sum() for more in beside) / worth

        self._best = ladder.cheapest_of(rungs, total) if has_precision else ladder.first_within(0.5)

    def shots_beside(self, demands: Iterable[Demand], rung: Rung | None = None) -> list[np.ndarray]:
        """The demands' further shots, beside this rung's copies or the best ones."""
        shots, start = [], 0
        for demand in demands:
            rooms = np.ones(demand.setting.size)
            if (served := self._served.get(demand)) is not None:
                end = start + len(served.aims)
                rooms[served.places], start = (rung or self._best).rooms[start:end], end
            shots.append(demand.shots(rooms, calibrates=not (served and self._shares_calibration)))
        return shots

    def part(self, scale: float) -> CopyOrder:
        """The most copies that take no more than this part of the best ones' shots."""
        if self._ladder is None:
            return [], {}
        rungs = self._ladder.rungs
        if affordable := [rung for rung in rungs if rung.shots <= scale * self._best.shots]:
            return self._order(affordable[-1])
        least, part = rungs[0], scale * self._best.shots / rungs[0].shots
        copies, calibration = int(part * least.copies), int(part * least.calibration_shots)
        return self._order(least._replace(copies=copies, calibration_shots=calibration))

    def alone(self) -> tuple[Experiment, ...]:
        """A round of nothing but copies, within the problem's shots for them."""
        if self._ladder is None:
            raise ValueError(
                "The noise leaves no signal of these observables to refine it by. Shorten the "
                "circuit, or avoid the qubits with huge rates."
            )
        (rung,), shots = self._ladder.rungs, self._problem.copies_alone or 0
        while True:
            experiments = experiments_for(self._problem, self._knowledge, [], [], self._order(rung))
            if (excess := sum(experiment.shots for experiment in experiments) - shots) <= 0:
                return experiments
            if rung.copies == 1:
                raise ValueError(f"Copies on this device take more than shots={shots:,}. Raise it.")
            rung = rung._replace(copies=max(rung.copies - math.ceil(excess / rung.shots_each), 1))

    @cached_property
    def _shares_calibration(self) -> bool:
        """Whether one calibration is sized for both, counting on its error to cancel in part.

        That pays for heavy parities. For light ones it is just made as large as either needs.
        """

        def is_shared(demand: Demand) -> bool:
            source = self._problem.pubs[demand.pub].source
            ends = self._measured[source.family]
            if source.copied.layers != source.circuit.layers:  # Echoed paths may end anywhere.
                ends = ends | source.circuit.active_qubits
            is_heavy = demand.budget.precision and _is_heavy(demand).any()
            return bool(is_heavy) and ends == set(demand.measured)

        return not self._problem.copies_alone and all(map(is_shared, self._served))

    def _new_ladder(self, least: float, most: float, efficiency: float) -> Ladder:
        problem, knowledge = self._problem, self._knowledge
        assert knowledge.belief is not None
        _, aims, slopes, values, sizes = zip(*self._served.values(), strict=True)
        errors = readout_errors(problem, knowledge)
        # A plan draws the same paths as the run that follows it.
        place = problem.experience.runs, len(measuring_rounds(knowledge.history))
        measured = next(iter(self._served)).measured
        read = [news for (_, on), news in knowledge.news.items() if on == measured]
        return Ladder(
            knowledge.belief,
            list(chain.from_iterable(aims)),
            sparse.vstack(slopes, "csr"),
            readouts=1 - 2 * np.where(errors > 0, errors, _UNREPORTED_READOUT),
            shots=(least, most),
            layout=self._layout,
            rng=np.random.default_rng([problem.options.seed or 0, *place]),
            efficiency=efficiency,
            shares_calibration=self._shares_calibration,
            values=np.concatenate(values),
            sizes=np.concatenate(sizes),
            calibrated=read,
        )

    def _order(self, rung: Rung) -> CopyOrder:
        if self._ladder is None or not rung.copies:
            return [], {}
        pubs = {self._problem.pubs[index].source: index for index in self._problem.refined_pubs}
        copy_sets, served, size = [], Counter[tuple[int, ...]](), self._twirl_size(rung.shots_each)
        for source, copies in self._ladder.copies(rung).items():
            measured = tuple(sorted(self._measured[source.whole.family].union(copies.measured)))
            twirls = np.full(len(copies), float(rung.shots_each // size))
            if not self._problem.device.has_pauli_noise:
                twirls[::_REPEATED] = twirls[::_REPEATED].clip(2)  # These show the spread.
            copy_sets.append(
                CopySet(measured, size, twirls, pubs[source.whole], copies, source.first_layer)
            )
            served[measured] += len(copies)
        return copy_sets, {
            on: rung.calibration_shots * count / rung.copies for on, count in served.items()
        }

    def _twirl_size(self, shots: float) -> int:
        """For a copy with these shots. On hardware it is that of the circuits."""
        device, twirling = self._problem.device, self._problem.options.twirling
        if not device.is_simulator or twirling.shots_per_randomization != "auto":
            return self._size
        return device.allowed_size(math.ceil(shots / self._least_twirls(shots)))

    def _least_twirls(self, shots: float) -> int:
        """Two show the spread between twirls, wherever it may matter."""
        device = self._problem.device
        is_dear = device.is_simulator and shots < _CHEAP * device.circuit_cost
        is_steady = device.has_pauli_noise or (is_dear and shots * self._knowledge.twirl_spread < 1)
        return 1 if is_steady else 2

    def _layout(self, shots: float, at_hand: int) -> tuple[int, int]:
        """How many copies share these shots, and the shots of each."""
        device = self._problem.device
        most = _MOST_COPIES
        if device.is_simulator and not device.has_pauli_noise:
            most = min(max(_MOST_SIMULATED, int(shots / (_CHEAP * device.circuit_cost))), most)
        count = min(math.isqrt(int(shots)), most, at_hand)
        size = self._twirl_size(shots / count)
        twirls = max(math.ceil(shots / count / size - 0.25), self._least_twirls(shots / count))
        return min(max(round(shots / (twirls * size)), 1), at_hand), twirls * size


def _served_values(
    problem: Problem, knowledge: Knowledge, demands: Sequence[Demand]
) -> dict[Demand, _Served]:
    served, slopes = {}, dict(knowledge.slopes)
    for demand in (demand for demand in demands if demand.pub in problem.refined_pubs):
        pub, fits, setting = problem.pubs[demand.pub], knowledge.wanted(), demand.setting
        entries = pub.entries_by_row[demand.row]
        surrogates = [fits.surrogates[demand.pub][entry] for entry in entries]
        terms = [_varying_part(fit.terms) for fit in surrogates]
        biases = np.array([fit.bias_estimate for fit in surrogates])
        errors = np.maximum(demand.targets, demand.is_bounded * biases)
        if demand.budget.precision is None:  # The model may add as much error as the shots.
            errors = math.sqrt(2) * demand.budget.standard_error(1) * setting.norms().sum(axis=1)
        places = np.flatnonzero(np.isfinite(errors) & np.array([*map(len, terms)], bool))
        if not len(places):
            continue
        if demand.pub not in slopes:
            slopes[demand.pub] = fits.slopes[demand.pub].completed()
        values = fits.slopes[demand.pub].values[entries]
        if knowledge.values:
            values = knowledge.values[demand.pub].evs[entries] - setting.constants
        is_halved = np.array([fit.overhead > _FAINT for fit in surrogates]) & _is_heavy(demand)
        is_halved &= pub.circuit.active_qubits <= set(demand.measured)  # A half may end on any.
        served[demand] = _Served(
            places,
            [Aim(pub.source, demand.row, terms[at], bool(is_halved[at])) for at in places],
            sparse.diags_array(1 / errors[places]) @ slopes[demand.pub][entries[places]],
            values[places] / errors[places],
            setting.sizes[places] / errors[places],
        )
    return served


def _is_heavy(demand: Demand) -> np.ndarray:
    return (demand.misreading > _HEAVY) & (demand.readout_errors is not None)


def _varying_part(terms: PauliSum) -> PauliSum:
    return terms[np.flatnonzero(terms.codes.any(axis=1) & (terms.coeffs != 0))]
