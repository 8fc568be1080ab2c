"""Submitting and reading the jobs of a round, each once."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

from ..execution import FAILED, Unreachable, cancel_job, has_failed, status_name
from ..execution.connection import patiently
from ..messages import progress_bar
from .job_file import fingerprint
from .record import Submission
from .run import Run
from .submissions import Requests


class Rounds:
    """Takes submissions of the record to the device, whatever circuits they hold.

    Args:
        run: The run.
        resubmit: Whether to submit again those jobs that failed.
    """

    def __init__(self, run: Run, resubmit: bool):
        self._run, self._resubmit = run, resubmit
        self._refusal: Exception | None = None
        self._looked_for: set[Submission] = set()

    def find(self, submissions: Sequence[Submission]) -> bool:
        """Look for jobs that an earlier process sent. Return whether any is still to be sent."""
        run, unread = self._run, [one for one in submissions if one.samples is None]
        try:
            for submission in (one for one in unread if one not in self._looked_for):
                self._looked_for.add(submission)
                if self._resubmit and submission.job_id and self._is_lost(submission.job_id):
                    submission.job_id = None
                if submission.job_id is None:
                    job = patiently(partial(self._job, submission))
                    if job is not None and not (self._resubmit and has_failed(job)):
                        self._keep(submission, job)
        except Exception as error:
            self._refusal = error  # With no answer, sending could mean paying twice.
        return not run.cancelled and any(one.job_id is None for one in unread)

    def submit(self, submissions: Sequence[Submission]) -> None:
        """Queue a round. If the device refuses a job, the earlier ones must still be read."""
        run = self._run
        if not self.find(submissions) or self._refusal is not None:
            return
        try:
            # A simulator gets one job at a time, so that their circuits do not pile up in memory.
            for submission in submissions[:1] if run.device.is_simulator else submissions:
                self._submit(submission)
        except Exception as error:
            if not run.record.job_ids and not isinstance(error, Unreachable):
                raise
            self._refusal = error

    def take(self, submissions: Sequence[Submission]) -> None:
        """Get the samples of these jobs. If some fail, all the others are still read."""
        run, unread = self._run, [one for one in submissions if one.samples is None]
        failures: dict[str, Exception] = {}
        self.submit(unread)
        if self._refusal is not None and not all(one.job_id for one in unread):
            failures["A job could not be submitted"] = self._refusal
            unread = [one for one in unread if one.job_id]
        total, show = sum(one.shots for one in unread), run.record.options.progress
        any_failed = False
        title = "Measuring and refining" if run.record.refining else "Measuring"
        with progress_bar(total, title, "shot", show) as bar:
            for submission in unread:
                self._submit(submission)
                if run.cancelled:
                    return
                try:
                    self._read(submission)
                except Exception as error:
                    job = run.jobs.get(submission.job_id or "")
                    failed = not run.device.keeps_jobs or has_failed(job)
                    any_failed |= failed
                    what = "failed" if failed else "could not be read"
                    failures[f"Job {submission.job_id} {what}"] = error
                bar.update(submission.shots)
        if failures and not run.cancelled:
            reasons = " ".join(f"{what}: {str(why).rstrip('.')}." for what, why in failures.items())
            raise RuntimeError(
                f"{reasons} Nothing was submitted again. {self._way_on(any_failed)}".rstrip()
            ) from next(iter(failures.values()))
        self._refusal = None  # It cost this round nothing, so it need not hold up the next.

    def cancel(self) -> list[bool | None]:
        """Cancel the jobs that have not been read, also those of which only the tag is known."""
        record, gateway = self._run.record, self._run.device.gateway
        outcomes = [
            cancel_job(one.job_id or f"tagged {self._tag(one)}", partial(self._job, one))
            for one in record.submissions
            if one.samples is None and (one.job_id or gateway)
        ]
        return outcomes + (gateway.cancel_unknown(record.job_ids) if gateway else [])

    def _way_on(self, any_failed: bool) -> str:
        record = self._run.record
        if record.refining and record.refining.copies_alone:
            return ""  # The caller of refine_noise has no job.
        done = any(one.samples is not None for one in record.submissions)
        return "The other jobs' data is in job.partial_result() and job.counts(). " * done + (
            "To get only what is missing, call job.save(path) and "
            f"estimator.resume(path{', resubmit=True' * any_failed})."
        )

    def _tag(self, submission: Submission) -> str:
        """Its checksum covers the pubs, the seed, and what each share measures."""
        record, gateway = self._run.record, self._run.device.gateway
        if gateway is None:
            return ""
        assert record.schedule is not None
        stage, own = next(
            pair for pair in zip("AB", record.rounds, strict=False) if submission in pair[1]
        )
        shares = [
            (
                tuple(map(int, share)),
                tuple(map(int, request.runnable.measured)),
                request.basis.tolist(),
            )
            for share, request in zip(submission.shares, self._requests.of(submission), strict=True)
        ]
        contents: tuple[Any, ...] = (
            fingerprint(record),
            record.seed,
            submission.shots_per_twirl,
            shares,
        )
        if copies := [one for one in self._requests.of(submission) if one.runnable.is_copy]:
            contents += (zlib.crc32(b"".join(one.values.tobytes() for one in copies)),)
        return gateway.tag(f"{stage}{own.index(submission)}", contents)

    @property
    def _requests(self) -> Requests:
        assert self._run.record.schedule is not None
        return Requests(self._run.record, self._run.record.schedule)

    def _job(self, submission: Submission) -> Any:
        """Its job by id, or else by tag, or None."""
        if submission.job_id is not None:
            return self._run.job(submission.job_id)
        gateway = self._run.device.gateway
        return gateway and gateway.find(self._tag(submission))

    def _is_lost(self, job_id: str) -> bool:
        if not self._run.device.keeps_jobs:
            return True
        return patiently(partial(status_name, self._run.job(job_id))) in FAILED

    def _keep(self, submission: Submission, job: Any) -> None:
        with self._run.lock:
            self._run.jobs[job.job_id()] = job
            submission.job_id = job.job_id()
            self._run.update_file()

    def _submit(self, submission: Submission) -> None:
        run = self._run
        if submission.job_id is None and not run.cancelled:
            requests, seed = self._requests.of(submission), run.seed(len(run.record.job_ids) + 1)
            with run.lock:
                job, submission.flips = run.device.submit(
                    requests, submission.shots_per_twirl, seed, self._tag(submission)
                )
                self._keep(submission, job)

    def _read(self, submission: Submission) -> None:
        run = self._run
        assert submission.job_id is not None
        run.waiting_for = job = run.job(submission.job_id)
        try:
            samples = run.device.read(job, self._requests.of(submission), submission.flips)
        finally:
            run.waiting_for = None
        if not all(found.shots for found in samples):
            raise RuntimeError("it returned no shots for some of its circuits.")
        with run.lock:
            submission.samples, submission.flips = samples, None
            if run.device.is_simulator and not run.device.submits_at_once:
                del run.jobs[submission.job_id]  # It holds all its circuits.
            run.update_file()
