"""The handle on a run."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult
from qiskit.providers import BackendV2, JobStatus

from ..execution import status_name
from ..files import FilePath
from ..messages import listener, warn
from ..noise import LayeredNoiseModel
from ..paulis import LETTERS
from .results import Findings
from .workflow import Workflow


class Status(str):
    """A status as the runtime spells it, such as "DONE". It equals Qiskit's `JobStatus` too."""

    @property
    def name(self) -> str:
        return str(self)

    def __eq__(self, other: object) -> bool:
        return str(self) == (other.name if isinstance(other, JobStatus) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class SurrogateJob(BasePrimitiveJob[PrimitiveResult[PubResult], Status]):
    """One run of a `SurrogateEstimator`, which may take several jobs on the device.

    Get one from `SurrogateEstimator.run` or `SurrogateEstimator.resume`.
    """

    def __init__(self, workflow: Workflow, *, started: bool):
        super().__init__(workflow.record.job_id)
        self._workflow = workflow
        self._changed = threading.Condition()
        self._ended = False
        self._result: PrimitiveResult[PubResult] | None = None
        self._error: BaseException | None = None
        self._warnings: deque[str] = deque()
        # A daemon, so that a script can save its job and exit while the device's queue moves on.
        name = f"surrogate-job-{self.job_id()}"
        threading.Thread(target=self._work, args=(started,), name=name, daemon=True).start()

    def _work(self, started: bool) -> None:
        listener.set(self._keep_warning)
        result, error = None, None
        try:
            if not started:
                self._workflow.start()
            findings = self._workflow.finish()
            result = findings.result()
            for doubt in findings.doubts():
                warn(doubt)
        except BaseException as caught:
            error = caught
        with self._changed:
            if not self._workflow.cancelled:
                self._result, self._error = result, error
        self._end()

    def _end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _keep_warning(self, message: str) -> None:
        """Warnings are issued by the thread that waits, so that they point at the user's line."""
        with self._changed:
            self._warnings.append(message)
            self._changed.notify_all()

    def result(self, timeout: float | None = None) -> PrimitiveResult[PubResult]:
        """Wait for the result.

        Raises:
            TimeoutError: `timeout` seconds have passed. The job goes on.
            CancelledError: The job was cancelled.
            ValueError: The run was refused, as for passing `max_shots`.
            RuntimeError: A job on the device failed. The message says which.
        """
        self.wait_for_final_state(timeout)
        if self._error is not None:
            raise self._error
        if self._result is None:
            raise CancelledError(
                f"The job {self.job_id()} was cancelled. What has arrived is in job.counts()."
            )
        return self._result

    def wait_for_final_state(self, timeout: float | None = None) -> None:
        """Issue the job's warnings until it has ended in any way, or raise `TimeoutError`."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            with self._changed:
                left = None if deadline is None else deadline - time.monotonic()
                if not self._changed.wait_for(lambda: self._ended or self._warnings, left):
                    raise TimeoutError(f"The job {self.job_id()} did not end in {timeout} seconds.")
                if not self._warnings:
                    return
                message = self._warnings.popleft()
            warn(message)

    def partial_result(self) -> PrimitiveResult[PubResult]:
        """The result from the data that has arrived, with NaN for values that still lack some."""
        record = self._workflow.record
        if record.schedule is None:
            raise RuntimeError("No shots have been scheduled yet, so there is no partial result.")
        return Findings(record, record.schedule).result()

    def counts(self) -> list[dict[str, Any]]:
        """The data that has arrived: one entry for each parameter set and basis, and calibration.

        An entry has `pub` and `parameter_set` (None for a calibration), the measured `qubits`, and
        the `basis` and `counts` on them with `qubits[0]` rightmost. Twirls are undone.
        """
        record, entries = self._workflow.record, []
        experiments = record.schedule.experiments if record.schedule else ()
        for experiment, samples in zip(experiments, record.samples(), strict=False):
            setting = experiment.setting
            bases = setting.bases.tolist() if setting else [[0] * len(experiment.measured)]
            entries += [
                {
                    "pub": experiment.pub if setting else None,
                    "parameter_set": experiment.row if setting else None,
                    "qubits": experiment.measured,
                    "basis": "".join(LETTERS[code or 3] for code in reversed(basis)),
                    "counts": bits.to_counts(),
                }
                for basis, bits in zip(bases, samples, strict=True)
                if bits is not None
            ]
        return entries

    def save(self, path: FilePath) -> None:
        """Write the job to a file, from which `SurrogateEstimator.resume` finishes it.

        The job updates the file whenever it submits or receives something. A backend that cannot
        find its jobs by id, such as a simulator, is waited for first.
        """
        if not self._workflow.device.keeps_jobs:
            self.wait_for_final_state()
        self._workflow.save(Path(os.fspath(path)).absolute())

    def cancel(self) -> bool:
        """Cancel the jobs on the device, and submit no more. Return False if it is too late."""
        with self._changed:
            if self._result is not None:
                return False
            self._workflow.cancelled = True
        try:
            self._workflow.cancel()
        finally:
            self._end()
        return self.cancelled()

    def status(self) -> Status:
        """QUEUED while the device's job is, and else RUNNING, DONE, ERROR or CANCELLED."""
        if self._result is not None:
            return Status("DONE")
        if self._error is not None:
            return Status("ERROR")
        if self._workflow.cancelled:
            return Status("CANCELLED")
        is_queued = status_name(self._workflow.waiting_for) == "QUEUED"
        return Status("QUEUED" if is_queued else "RUNNING")

    def done(self) -> bool:
        return self._result is not None

    def running(self) -> bool:
        return self.status() == "RUNNING"

    def cancelled(self) -> bool:
        return self._workflow.cancelled and self._error is None

    def errored(self) -> bool:
        return self._error is not None

    def error_message(self) -> str | None:
        return None if self._error is None else str(self._error)

    def in_final_state(self) -> bool:
        return self._ended

    def backend(self) -> BackendV2:
        return self._workflow.device.backend

    @property
    def job_ids(self) -> list[str]:
        """The ids of the device's jobs so far, those of learning first."""
        return self._workflow.record.job_ids

    @property
    def runtime_jobs(self) -> list[Any]:
        """Those jobs themselves, as far as the backend keeps them."""
        workflow = self._workflow
        ids = [one for one in self.job_ids if workflow.device.keeps_jobs or one in workflow.jobs]
        return [workflow.job(job_id) for job_id in ids]

    @property
    def noise_model(self) -> LayeredNoiseModel:
        """The model that the run uses, with what it has learned so far."""
        return self._workflow.record.noise_model

    def usage(self) -> float:
        """The QPU seconds that the service has charged for those jobs so far."""
        return float(sum(job.usage() or 0 for job in self.runtime_jobs if hasattr(job, "usage")))

    def __repr__(self) -> str:
        return f"<SurrogateJob {self.job_id()} on {self.backend().name!r}>"
