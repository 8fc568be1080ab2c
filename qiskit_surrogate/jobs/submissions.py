"""Dividing a round of shots into jobs that the device takes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..execution import Device, Request, Runnable
from ..planning.experiments import Schedule
from .record import Record, Share, Submission

_TURNS = 4


class _Need(NamedTuple):
    """What one twirl of a share asks of a job."""

    shots: int
    kind: Hashable
    """Shares of one kind may be in the same job."""
    load: float


class Requests:
    """Says which circuit, values and basis each share of a schedule stands for."""

    def __init__(self, record: Record, schedule: Schedule):
        self._record, self.experiments = record, schedule.experiments
        self._runnables: dict[int, Runnable] = {}

    def of(self, submission: Submission) -> list[Request]:
        return [self.request(share) for share in submission.shares]

    def request(self, share: Share) -> Request:
        experiment = self.experiments[share.experiment]
        if experiment.setting is None:
            basis = np.zeros(len(experiment.measured), np.uint8)
        else:
            basis = experiment.setting.bases[share.basis]
        pubs, model = self._record.pubs, self._record.noise_model
        if share.experiment not in self._runnables:
            self._runnables[share.experiment] = experiment.runnable(pubs, model)
        values = experiment.values(pubs, share.basis)
        return Request(self._runnables[share.experiment], values, basis, share.twirls)


def lay_out(requests: Requests, twirls: Sequence[np.ndarray], device: Device) -> list[Submission]:
    """Fill jobs with these twirls of each experiment and basis, up to the device's limits."""
    shares = [
        Share(experiment, basis, int(count))
        for experiment, counts in enumerate(twirls)
        for basis, count in enumerate(counts)
        if count
    ]
    order: dict[Runnable, int] = {}

    def rank(share: Share) -> tuple[int, int]:
        """The runtime takes a circuit once for all its shares with the same number of twirls."""
        return order.setdefault(requests.request(share).runnable, len(order)), share.twirls

    if device.submits_at_once:
        shares.sort(key=rank)
    load_of = cache(device.load)
    needs: dict[tuple[int, int], _Need] = {}
    for share in shares:
        size = requests.experiments[share.experiment].shots_per_twirl
        runnable, values, *_ = requests.request(share)
        device.prepare(runnable, values)
        kind = size if device.mixes_circuits else (runnable, size)
        needs[share[:2]] = _Need(size, kind, load_of(runnable, size))
    has_copies = any(requests.experiments[one.experiment].copies is not None for one in shares)
    if device.is_simulator or not has_copies:
        return _filled(shares, needs)

    by_kind: dict[Hashable, list[Share]] = {}
    for share in shares:
        by_kind.setdefault(needs[share[:2]].kind, []).append(share)
    submissions = [job for own in by_kind.values() for job in _alike(own, needs)]
    for submission in submissions:
        if device.submits_at_once:  # The runtime takes turns among the circuits of a job by itself.
            submission.shares.sort(key=rank)
        else:
            submission.shares = [one for hand in _dealt(submission.shares, _TURNS) for one in hand]
    return submissions


def _filled(shares: Sequence[Share], needs: Mapping[tuple[int, int], _Need]) -> list[Submission]:
    """Each job is filled before the next of its kind is begun."""
    submissions: list[Submission] = []
    latest: dict[Hashable, tuple[Submission, float]] = {}  # Each open job, and its free share.
    for share in shares:
        (size, kind, load), left = needs[share[:2]], share.twirls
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


def _alike(shares: Sequence[Share], needs: Mapping[tuple[int, int], _Need]) -> list[Submission]:
    """Few jobs of one kind, each with an equal part of every experiment."""
    count = max(math.ceil(sum(one.twirls * needs[one[:2]].load for one in shares) - 1e-9), 1)
    while True:
        parts = [_filled(hand, needs) for hand in _dealt(shares, count)]
        if all(len(jobs) <= 1 for jobs in parts):
            return [job for jobs in parts for job in jobs]
        count += 1 + count // 20


def _dealt(shares: Sequence[Share], hands: int) -> list[list[Share]]:
    """The same twirls in so many parts that are alike, so that all circuits see the same drift."""
    parts: list[list[Share]] = [[] for _ in range(hands)]
    dealt = 0
    for share in shares:
        each, rest = divmod(share.twirls, hands)
        for turn in range(min(share.twirls, hands)):
            parts[(dealt + turn) % hands].append(share._replace(twirls=each + (turn < rest)))
        dealt += rest
    return parts
