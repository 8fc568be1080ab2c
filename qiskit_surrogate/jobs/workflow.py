"""The stages of a run: learn, schedule, a first round of shots, and a second where needed."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np

from ..planning.costing import plan_of
from ..planning.experiments import Experiment
from ..planning.limits import Limits, usage_of
from ..planning.noise_source import NoiseSource
from ..planning.plan import excess_message
from ..planning.start import Opening
from .analysis import Findings, Reader
from .learning import LearningStage
from .record import Submission
from .rounds import Rounds
from .run import Run
from .second_round import SecondRound
from .submissions import Requests, lay_out


class Workflow:
    """Advances a run from whatever stage its record is in.

    Args:
        run: The run.
        source: The Estimator's noise model, which gets what the run learns.
        resubmit: Whether to submit again those jobs of the record that failed.
    """

    def __init__(self, run: Run, source: NoiseSource, resubmit: bool = False):
        self.run, self.record, self.device = run, run.record, run.device
        self._source, self._start = source, run.record.start(run.device, source)
        self._learning = LearningStage(run, source, resubmit)
        self._rounds = Rounds(run, resubmit)
        self._limits = Limits.of(run.record.options)

    def start(self) -> None:
        """Do all that comes before the first wait: submit the learning, or the first round."""
        if not self.record.learning:
            if (opening := self._start.without_learning(self.record.noise_model)) is not None:
                self._open(opening)
            else:
                self._learning.start()
            self._stop_if_cancelled()
        if not self.record.learning:
            self._rounds.submit(self._first_round())

    def finish(self) -> tuple[Reader, Findings]:
        """Wait for the device, and submit what follows from its answers."""
        record = self.record
        self._stop_if_cancelled()
        if record.learning:
            try:
                self._learning.finish()
            finally:
                self._stop_if_cancelled()
        self._take(self._first_round())
        is_late = self.run.is_resumed
        if len(record.rounds) == 1:
            reader = Reader(record, is_late)
            found = reader.findings()
            has_copies = self._add_second_round(reader, found)
            if record.rounds[1]:
                self._take(record.rounds[1])
                reader = Reader(record, is_late)
                found = reader.findings(None if has_copies else found)
        else:
            self._take(record.rounds[1])
            reader = Reader(record, is_late)
            found = reader.findings()
        if found.belief is not None:
            self._source.remember(found.belief)
        if record.analysis is None and found.analysis.model_stds:
            with self.run.lock:
                record.analysis = found.analysis
                self.run.update_file()
        return reader, found

    def take_only(self, opening: Opening) -> None:
        """Get the samples of this first round, and go no further."""
        self._open(opening)
        self._take(self.record.rounds[0])

    def cancel(self) -> list[bool | None]:
        """Submit nothing more, and cancel the jobs. Return what `cancel_job` says of each."""
        self.run.cancelled = True
        if self.device.gateway is not None:
            self.device.gateway.is_stopped = True
        return self._learning.cancel() + self._rounds.cancel()

    def _stop_if_cancelled(self) -> None:
        if self.run.cancelled:
            self.cancel()  # A job may have been submitted since.
            raise CancelledError

    def _first_round(self) -> list[Submission]:
        record = self.record
        if record.schedule is None:
            self._open(self._start.opening(record.noise_model, spent=record.learning_usage))
        return record.rounds[0]

    def _open(self, opening: Opening) -> None:
        record, schedule = self.record, opening.schedule
        self._approve(opening)
        with self.run.lock:
            record.noise_model, record.refining = opening.model, opening.refining
            twirls = [experiment.twirls for experiment in schedule.experiments]
            first = lay_out(Requests(record, schedule), twirls, self.device)
            record.schedule, record.rounds = schedule, [first]
            self.run.update_file()

    def _approve(self, opening: Opening) -> None:
        """Refuse a first round that passes a limit."""
        spent = self.record.learning_usage
        plan = plan_of(self._start, opening, learning=spent)
        if self._limits.passed_by(plan.usage):
            kept = " What was learned is kept in estimator.noise_model." if spent.shots else ""
            raise ValueError(excess_message(plan, spent=True) + kept)
        self.run.warn_once_if_long(plan)

    def _add_second_round(self, reader: Reader, found: Findings) -> bool:
        """Lay it out, empty if none is needed or none fits. Return whether it has copies."""
        record, schedule = self.record, reader.schedule
        more = SecondRound(reader, found, self.device)
        limit = record.stopped_by = self._limit_passed_with(more.experiments, more.twirls)
        if limit and more.has_copies:
            more = SecondRound(reader, found, self.device, adds_copies=False)
            limit = self._limit_passed_with(more.experiments, more.twirls)
        second = []
        if not limit and any(twirls.any() for twirls in more.twirls):
            built = reader.built if record.refining else schedule.built
            schedule = replace(schedule, experiments=tuple(more.experiments), built=built)
            second = lay_out(Requests(record, schedule), more.twirls, self.device)
        with self.run.lock:
            record.schedule = schedule
            record.rounds.append(second)
            self.run.update_file()
        return bool(second) and more.has_copies

    def _limit_passed_with(
        self, experiments: Sequence[Experiment], twirls: Sequence[np.ndarray]
    ) -> str | None:
        """The limit that the run would pass with this second round, if any."""
        if not any(more.any() for more in twirls):
            return None
        parts = self.record.pubs, experiments, self.device.timing
        total = self.record.learning_usage + usage_of(*parts) + usage_of(*parts, twirls)
        return self._limits.passed_by(total)

    def _take(self, submissions: list[Submission]) -> None:
        record = self.record
        assert record.schedule is not None
        # A resumed run may have other limits than those under which the round was laid out.
        if self.run.is_resumed and self._rounds.find(submissions):
            if submissions is record.rounds[0]:
                self._approve(Opening(record.noise_model, record.refining, record.schedule))
            elif name := self._limit_passed_with(
                record.schedule.experiments, record.twirls_of(submissions)
            ):
                raise ValueError(
                    f"The second round of shots would pass {self._limits.describe(name)}. Resume "
                    f"with a higher {name}, or use the first round's job.partial_result()."
                )
        self._rounds.take(submissions)
        self._stop_if_cancelled()
