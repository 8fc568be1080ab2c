"""What the stages of a run share."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from ..execution import Device
from ..files import FilePath
from ..messages import warn
from ..planning.plan import Plan, warn_of_long_run
from .job_file import write_record
from .record import Record


class Run:
    """A record, its device and its file. One thread advances it; any may cancel or save."""

    def __init__(self, record: Record, device: Device, is_resumed: bool = False):
        self.record, self.device, self.is_resumed = record, device, is_resumed
        if device.gateway is not None:
            device.gateway.run_id, device.gateway.is_resumed = record.job_id, is_resumed
        self.jobs: dict[str, Any] = {}
        """The device's job objects, by id."""
        self.waiting_for: Any = None
        self.path: FilePath | None = None
        """The file that is kept up to date."""
        self.cancelled = False
        self.lock = threading.RLock()
        """Held from a submission until its id is in the record, so that no saved file misses it."""
        self._has_warned = False

    def job(self, job_id: str) -> Any:
        """The device's job object with this id."""
        if job_id not in self.jobs:
            if not self.device.keeps_jobs:
                raise RuntimeError(f"The backend {self.device.backend.name!r} keeps no past jobs.")
            self.jobs[job_id] = self.device.fetch(job_id)
        return self.jobs[job_id]

    def seed(self, *place: int) -> int:
        sequence = np.random.SeedSequence(self.record.seed, spawn_key=place)
        return int(sequence.generate_state(1)[0])

    def warn_once_if_long(self, plan: Plan) -> None:
        if not self._has_warned and not self.record.dry_run:
            self._has_warned = warn_of_long_run(plan, self.device)

    def save(self, path: FilePath) -> None:
        with self.lock:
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
