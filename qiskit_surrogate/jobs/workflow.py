"""The stages of a run: learn, schedule, a first round of shots, and a second where needed."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from ..execution import FAILED, Device, status_name
from ..files import FilePath
from ..learning import Cost, Learning, learning_cost, resume_learning, start_learning
from ..messages import progress_bar, warn
from ..noise import Widths
from ..planning.device_options import learner_options, learning_options
from ..planning.noise_source import (
    NoiseSource,
    SharedLearning,
    extended,
    missing_layers,
    usable,
    warn_of_mismatch,
)
from ..planning.plan import Plan, excess_message, make_plan
from ..planning.schedule import Schedule, make_schedule
from .job_file import write_record
from .record import Record, Submission
from .results import Findings
from .submissions import Requests, lay_out


class Workflow:
    """Advances a record from whatever stage it is in. One thread runs it; any may cancel or save.

    Args:
        record: The run.
        device: Where it runs.
        source: The Estimator's noise model, which gets what the run learns.
        resubmit: Whether to submit again those jobs of the record that failed.
    """

    def __init__(self, record: Record, device: Device, source: NoiseSource, resubmit: bool = False):
        self.record, self.device = record, device
        self.jobs: dict[str, Any] = {}
        """The device's job objects, by id."""
        self.waiting_for: Any = None
        self.path: FilePath | None = None
        """The file that is kept up to date."""
        self.cancelled = False
        self._source, self._resubmit = source, resubmit
        self._learning: list[SharedLearning] = []
        self._refusal: Exception | None = None
        # Held from a submission until its id is in the record, so that no saved file misses one.
        self._lock = threading.RLock()

    def start(self) -> None:
        """Do all that comes before the first wait: submit the learning, or the first round."""
        if self.record.learning:
            return
        if missing_layers(self.record.pubs, self.record.noise_model):
            self._start_learning()
        if not self._learning:
            self._submit_all(self._first_round())

    def finish(self) -> Findings:
        """Wait for the device, and submit what follows from its answers."""
        record = self.record
        if record.learning:
            self._finish_learning()
        self._take(self._first_round())
        assert record.schedule is not None
        findings = Findings(record, record.schedule)
        if len(record.rounds) == 1:
            record.rounds.append(self._second_round(record.schedule, findings.second_round()))
            self.update_file()
        if record.rounds[1]:
            self._take(record.rounds[1])
            findings = Findings(record, record.schedule)
        return findings

    def save(self, path: FilePath) -> None:
        with self._lock:
            write_record(path, self.record)
            self.path = path

    def update_file(self) -> None:
        if self.path is not None:
            try:
                self.save(self.path)
            except (OSError, ValueError) as error:
                warn(
                    f"The job file could not be updated ({error}). Call job.save with another "
                    f"path. The jobs so far are {self.record.job_ids}."
                )

    def cancel(self) -> None:
        """Submit nothing more, and cancel the jobs that have not ended."""
        self.cancelled = True
        for shared in list(self._learning):
            if self._source.release(self.record.job_id, shared):
                shared.learning.cancel()
        unread = [one.job_id for one in self.record.submissions if one.samples is None]
        for job_id in filter(None, unread):
            try:
                self.job(job_id).cancel()
            except Exception as error:
                if status_name(self.jobs.get(job_id)) not in ("DONE", *FAILED):
                    warn(f"The job {job_id} could not be cancelled, and may still run: {error}")

    def job(self, job_id: str) -> Any:
        """The device's job object with this id."""
        if job_id not in self.jobs:
            if not self.device.keeps_jobs:
                raise RuntimeError(f"The backend {self.device.backend.name!r} keeps no past jobs.")
            self.jobs[job_id] = self.device.fetch(job_id)
        return self.jobs[job_id]

    def _stop_if_cancelled(self) -> None:
        if self.cancelled:
            self.cancel()  # A job may have been submitted since.
            raise CancelledError

    def _seed(self, *place: int) -> int:
        sequence = np.random.SeedSequence(self.record.seed, spawn_key=place)
        return int(sequence.generate_state(1)[0])

    def _start_learning(self) -> None:
        record, options = self.record, learning_options(self.record.options)
        plan = make_plan(
            record.pubs, record.noise_model, record.options, self.device, self._source, quiet=True
        )
        if record.learning_shots + plan.shots > plan.max_shots:
            raise ValueError(excess_message(plan) + " This is an estimate from calibration data.")

        def start(widths: Widths) -> Learning:
            shots = learning_cost(self.device.backend, widths, options).shots
            runtime_options = learner_options(record.options)
            learning = start_learning(
                self.device.mode,
                widths,
                options,
                seed=self._seed(),
                runtime_options=runtime_options,
            )
            record.learning_shots += shots
            return learning

        self._stop_if_cancelled()
        with self._lock:
            widths = missing_layers(record.pubs, record.noise_model)
            self._learning = self._source.claim(record.job_id, widths, start)
            record.noise_model = extended(record.noise_model, self._source.model)
            record.learning = [shared.learning.to_dict() for shared in self._learning]
            for job in (job for shared in self._learning for job in shared.learning.jobs):
                self.jobs[job.job_id()] = job
                record.learning_ids.append(job.job_id())
            self.update_file()
        self._stop_if_cancelled()

    def _finish_learning(self) -> None:
        record, failure = self.record, None
        self._learning = self._learning or [
            SharedLearning(resume_learning(data, self.device.backend, self.job))
            for data in record.learning
        ]
        try:
            self._stop_if_cancelled()
            for shared in self._learning:
                self.waiting_for = next(iter(shared.learning.jobs), None)
                learned, error = shared.result()
                self._source.keep(learned)
                record.noise_model = extended(record.noise_model, learned)
                failure = failure or error
                warn_of_mismatch(learned, self.device)  # A job may be resumed days later.
        finally:
            self.waiting_for = None
            for shared in self._learning:
                self._source.release(record.job_id, shared)
        waited, self._learning = self._learning, []
        if failure and missing_layers(record.pubs, record.noise_model):
            # A job that is only out of reach for now must not be paid for twice.
            if not (self._resubmit and all(shared.is_spent() for shared in waited)):
                raise failure
            self._resubmit = False
            self._start_learning()
            return self._finish_learning()
        record.learning = []
        self.update_file()

    def _first_round(self) -> list[Submission]:
        record = self.record
        if record.schedule is None:
            model = record.noise_model = usable(record.noise_model)
            schedule = make_schedule(record.pubs, model, self.device, record.options)
            spent = record.learning_shots
            plan = Plan.of(record.pubs, schedule, Cost(0, spent), False, record.options.max_shots)
            if plan.shots > plan.max_shots:
                kept = " What was learned is kept in estimator.noise_model." if spent else ""
                raise ValueError(excess_message(plan, spent) + kept)
            twirls = [experiment.twirls for experiment in schedule.experiments]
            first = lay_out(Requests(record, schedule), twirls, self.device)
            with self._lock:
                record.schedule, record.rounds = schedule, [first]
        return record.rounds[0]

    def _second_round(self, schedule: Schedule, twirls: Sequence[np.ndarray]) -> list[Submission]:
        pairs = zip(schedule.experiments, twirls, strict=True)
        shots = sum(experiment.shots_per_twirl * more.sum() for experiment, more in pairs)
        if self.record.learning_shots + schedule.shots + shots > self.record.options.max_shots:
            return []
        return lay_out(Requests(self.record, schedule), twirls, self.device)

    def _submit_all(self, submissions: Sequence[Submission]) -> None:
        """Queue a round. If the device refuses a job, the earlier ones must still be read."""
        if self._refusal is not None:
            return
        try:
            # A simulator gets one job at a time, so that their circuits do not pile up in memory.
            self._submit(submissions[:1] if self.device.is_simulator else submissions)
        except CancelledError:
            raise
        except Exception as error:
            if not self.record.job_ids:
                raise
            self._refusal = error

    def _submit(self, submissions: Sequence[Submission]) -> None:
        """Submit those jobs that have never been submitted."""
        record = self.record
        assert record.schedule is not None
        requests = Requests(record, record.schedule)
        for submission in (one for one in submissions if one.job_id is None):
            self._stop_if_cancelled()
            seed = self._seed(len(record.job_ids) + 1)
            with self._lock:
                job, submission.flips = self.device.submit(
                    requests.of(submission), submission.shots_per_twirl, seed
                )
                self.jobs[job.job_id()] = job
                submission.job_id = job.job_id()
                self.update_file()
        self._stop_if_cancelled()

    def _take(self, submissions: Sequence[Submission]) -> None:
        """Get the samples of these jobs. If some fail, all the others are still read."""
        unread = [one for one in submissions if one.samples is None]
        if self._resubmit:
            for submission in unread:
                if submission.job_id and self._is_lost(submission.job_id):
                    submission.job_id = None
        failures: dict[str, Exception] = {}
        self._submit_all(unread)
        if self._refusal is not None:
            failures["A job could not be submitted"] = self._refusal
            unread = [one for one in unread if one.job_id]
        total, show = sum(one.shots for one in unread), self.record.options.progress
        with progress_bar(total, "Measuring", "shot", show) as bar:
            for submission in unread:
                self._submit([submission])
                try:
                    self._read(submission)
                except Exception as error:
                    failures[f"Job {submission.job_id} failed"] = error
                self._stop_if_cancelled()
                bar.update(submission.shots)
        if failures:
            done = any(one.samples is not None for one in self.record.submissions)
            reasons = " ".join(f"{what}: {str(why).rstrip('.')}." for what, why in failures.items())
            kept = "The other jobs' data is in job.partial_result() and job.counts(). " * done
            raise RuntimeError(
                f"{reasons} Nothing was submitted again. {kept}To take only the missing shots, "
                "call job.save(path) and estimator.resume(path, resubmit=True)."
            ) from next(iter(failures.values()))

    def _is_lost(self, job_id: str) -> bool:
        return not self.device.keeps_jobs or status_name(self.job(job_id)) in FAILED

    def _read(self, submission: Submission) -> None:
        assert self.record.schedule is not None and submission.job_id is not None
        requests = Requests(self.record, self.record.schedule).of(submission)
        self.waiting_for = self.job(submission.job_id)
        try:
            samples = self.device.read(self.waiting_for, requests, submission.flips)
        finally:
            self.waiting_for = None
        if not all(found.shots for found in samples):
            raise RuntimeError("it returned no shots for some of its circuits.")
        with self._lock:
            submission.samples, submission.flips = samples, None
            if self.device.is_simulator and not self.device.submits_at_once:
                del self.jobs[submission.job_id]  # It holds all its circuits.
            self.update_file()
