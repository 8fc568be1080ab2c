"""More shots where the first round fell short: for the circuits, the copies, or both."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..execution import Device
from ..measurement.allocation import further_shots
from ..planning.copies import MOST_SHOTS, Offer
from ..planning.experiments import Experiment
from .analysis import Findings, Reader

TOLERANCE = 1.1  # A standard deviation may pass the precision by a tenth.
_AIM = 0.9  # The second round aims below the precision, since variances are only estimates.
_LEAST_COPIES = 0.25  # Their shots, over those of the first round's.


class SecondRound:
    """The run's experiments with any new copies at their end, and the twirls to add to each."""

    def __init__(self, reader: Reader, found: Findings, device: Device, adds_copies: bool = True):
        self._reader, self._found = reader, found
        self.experiments = list(reader.schedule.experiments)
        self.twirls = [np.zeros(len(one.twirls)) for one in self.experiments]
        self._missed = {
            index: missed
            for index, pub in enumerate(reader.record.pubs)
            if found.estimates and pub.budget.precision and (missed := self._misses(index)).any()
        }
        rooms = self._add_copies(device) if adds_copies else {}
        for index, missed in self._missed.items():
            self._add_shots(index, missed, rooms.get(index, np.ones(len(missed))))

    @property
    def has_copies(self) -> bool:
        return len(self.experiments) > len(self._reader.schedule.experiments)

    def _aim(self, index: int) -> float:
        return _AIM * (self._reader.record.pubs[index].budget.precision or 0)

    def _misses(self, index: int) -> np.ndarray:
        """The values that miss their precision, and that more shots can be expected to help."""
        reader, found = self._reader, self._found
        stds = reader.of_pub(index, found, "stds")
        if index in found.slopes:
            stds = np.hypot(stds, found.analysis.model_stds[index])
        is_hopeless = reader.of_pub(index, found, "unresolved") > 0
        is_hopeless |= found.analysis.surrogates[index].out_of_reach.ravel()
        return (stds > TOLERANCE / _AIM * self._aim(index)) & ~is_hopeless

    def _add_copies(self, device: Device) -> dict[int, np.ndarray]:
        """Return the share of each value's variance that they leave to the shots."""
        reader, found, record = self._reader, self._found, self._reader.record
        slopes = {at: own for at, own in found.slopes.items() if at in self._missed}
        if not slopes or found.belief is None or record.refining is None:
            return {}
        errors = {at: np.where(self._missed[at], self._aim(at), np.inf) for at in slopes}
        offer = Offer(
            record.pubs, reader.built, slopes, errors, self.experiments, device, record.options
        )
        if not offer.aims:
            return {}
        needed = taken = 0.0
        for index in slopes:
            ratios = (reader.of_pub(index, found, "stds") / errors[index]) ** 2
            for at, own in zip(
                reader.by_pub[index], record.pubs[index].entries_by_row(), strict=True
            ):
                if self._missed[index][own].any():
                    taken += self.experiments[at].shots
                    needed += self.experiments[at].shots * ratios[own].max()
        copied = sum(one.shots for one in self.experiments if one.copies is not None)
        least = max(_LEAST_COPIES * copied, offer.least)
        most = max(MOST_SHOTS[0] + MOST_SHOTS[1] * max(needed, taken) - copied, 2 * least)
        ladder = offer.ladder(found.belief, least, most, record.refining.rng(record.options, 1))
        rung = ladder.cheapest(needed, taken)
        calibrations = reader.schedule.calibrations(of_copies=True)
        for one in offer.experiments(ladder, rung):
            if one.pub < 0 and one.measured in calibrations:
                self._raise(calibrations[one.measured], np.array([one.shots]))
            else:
                self.experiments.append(replace(one, twirls=0 * one.twirls))
                self.twirls.append(one.twirls)
        return offer.rooms(rung)

    def _add_shots(self, index: int, missed: np.ndarray, rooms: np.ndarray) -> None:
        reader, calibrations = self._reader, self._reader.schedule.calibrations()
        for at, own in zip(
            reader.by_pub[index], reader.record.pubs[index].entries_by_row(), strict=True
        ):
            if missed[own].any():
                calibration = calibrations.get(self.experiments[at].measured)
                taken = np.append(
                    reader.shots(at), 0 if calibration is None else reader.shots(calibration)
                )
                variances = self._found.estimates[at].variances / rooms[own, None]
                wanted = further_shots(variances[missed[own]], taken, self._aim(index))
                self._raise(at, wanted[:-1])
                if calibration is not None:
                    self._raise(calibration, wanted[-1:])

    def _raise(self, index: int, shots: np.ndarray) -> None:
        experiment: Experiment = self.experiments[index]
        self.twirls[index] = np.maximum(
            self.twirls[index], np.ceil(shots / experiment.shots_per_twirl)
        )
