"""Dividing a round of shots into jobs that the device takes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np

from ..execution import Device, Request, Runnable
from ..layers import LayeredCircuit
from ..planning.schedule import Schedule
from .record import Record, Share, Submission


class Requests:
    """Says which circuit, values and basis each share of a schedule stands for."""

    def __init__(self, record: Record, schedule: Schedule):
        self._record, self.experiments = record, schedule.experiments
        self._runnables: dict[tuple[LayeredCircuit | None, tuple[int, ...]], Runnable] = {}

    def of(self, submission: Submission) -> list[Request]:
        return [self.request(share) for share in submission.shares]

    def request(self, share: Share) -> Request:
        experiment = self.experiments[share.experiment]
        circuit, values = (
            experiment.circuit(self._record.pubs),
            experiment.values(self._record.pubs),
        )
        if experiment.setting is None:
            basis = np.zeros(len(experiment.measured), np.uint8)
        else:
            basis = experiment.setting.bases[share.basis]
        key = circuit, experiment.measured
        if key not in self._runnables:
            self._runnables[key] = Runnable(circuit, self._record.noise_model, experiment.measured)
        return Request(self._runnables[key], values, basis, share.twirls)


def lay_out(requests: Requests, twirls: Sequence[np.ndarray], device: Device) -> list[Submission]:
    """Fill jobs with these twirls of each experiment and basis, up to the device's limits."""
    shares = [
        Share(experiment, basis, int(count))
        for experiment, counts in enumerate(twirls)
        for basis, count in enumerate(counts)
        if count
    ]
    if device.submits_at_once:
        # The runtime takes a circuit once for all its shares with the same number of twirls.
        order: dict[Runnable, int] = {}
        shares.sort(
            key=lambda one: (
                order.setdefault(requests.request(one).runnable, len(order)),
                one.twirls,
            )
        )

    submissions: list[Submission] = []
    latest: dict[Hashable, tuple[Submission, float]] = {}  # Each open job, and its free share.
    load_of = cache(device.load)
    for share in shares:
        size = requests.experiments[share.experiment].shots_per_twirl
        runnable, left = requests.request(share).runnable, share.twirls
        device.prepare(runnable, requests.request(share).values)
        load, kind = load_of(runnable, size), size if device.mixes_circuits else (runnable, size)
        while left:
            if kind not in latest or latest[kind][1] < load * (1 - 1e-9):
                submissions.append(Submission([], size))
                latest[kind] = submissions[-1], 1.0
            submission, room = latest[kind]
            count = min(left, max(int(room / load + 1e-9), 1))
            submission.shares.append(share._replace(twirls=count))
            latest[kind] = submission, room - count * load
            left -= count
    return submissions
