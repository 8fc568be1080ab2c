"""The stages of a run: learn, schedule, a first round of shots, and a second where needed."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import CancelledError

import numpy as np

from ..planning.limits import Limits, usage_of
from ..planning.noise_source import NoiseSource, usable
from ..planning.plan import Plan, excess_message
from ..planning.schedule import Schedule, make_schedule
from .learning import LearningStage
from .record import Submission
from .results import Findings
from .rounds import Rounds
from .run import Run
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
        self._learning = LearningStage(run, source, resubmit)
        self._rounds = Rounds(run, resubmit)
        self._limits = Limits.of(run.record.options)

    def start(self) -> None:
        """Do all that comes before the first wait: submit the learning, or the first round."""
        if not self.record.learning:
            self._learning.start()
            self._stop_if_cancelled()
        if not self.record.learning:
            self._rounds.submit(self._first_round())

    def finish(self) -> Findings:
        """Wait for the device, and submit what follows from its answers."""
        record = self.record
        self._stop_if_cancelled()
        if record.learning:
            try:
                self._learning.finish()
            finally:
                self._stop_if_cancelled()
        self._take(self._first_round())
        assert record.schedule is not None
        findings = Findings(record, record.schedule)
        if len(record.rounds) == 1:
            twirls = None if record.dry_run else findings.second_round()
            record.rounds.append(self._second_round(record.schedule, twirls) if twirls else [])
            self.run.update_file()
        if record.rounds[1]:
            self._take(record.rounds[1])
            findings = Findings(record, record.schedule)
        return findings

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
            model = record.noise_model = usable(record.noise_model)
            schedule = make_schedule(record.pubs, model, self.device, record.options)
            self._approve(schedule)
            twirls = [experiment.twirls for experiment in schedule.experiments]
            first = lay_out(Requests(record, schedule), twirls, self.device)
            with self.run.lock:
                record.schedule, record.rounds = schedule, [first]
                self.run.update_file()
        return record.rounds[0]

    def _approve(self, schedule: Schedule) -> None:
        """Refuse a first round that passes a limit."""
        record, spent = self.record, self.record.learning_usage
        plan = Plan.of(record.pubs, schedule, self.device.timing, self._limits, learning=spent)
        if self._limits.passed_by(plan.usage):
            kept = " What was learned is kept in estimator.noise_model." if spent.shots else ""
            raise ValueError(excess_message(plan, spent=True) + kept)
        self.run.warn_once_if_long(plan)

    def _second_round(self, schedule: Schedule, twirls: Sequence[np.ndarray]) -> list[Submission]:
        if not any(more.any() for more in twirls):
            return []
        self.record.stopped_by = self._limit_passed_with(schedule, twirls)
        if self.record.stopped_by:
            return []
        return lay_out(Requests(self.record, schedule), twirls, self.device)

    def _limit_passed_with(self, schedule: Schedule, twirls: Sequence[np.ndarray]) -> str | None:
        """The limit that the run would pass with this second round, if any."""
        parts = self.record.pubs, schedule.experiments, self.device.timing
        total = self.record.learning_usage + usage_of(*parts) + usage_of(*parts, twirls)
        return self._limits.passed_by(total)

    def _take(self, submissions: list[Submission]) -> None:
        record = self.record
        assert record.schedule is not None
        # A resumed run may have other limits than those under which the round was laid out.
        if self.run.is_resumed and self._rounds.find(submissions):
            if submissions is record.rounds[0]:
                self._approve(record.schedule)
            elif name := self._limit_passed_with(record.schedule, record.twirls_of(submissions)):
                raise ValueError(
                    f"The second round of shots would pass {self._limits.describe(name)}. Resume "
                    f"with a higher {name}, or use the first round's job.partial_result()."
                )
        self._rounds.take(submissions)
        self._stop_if_cancelled()
