"""The Estimator."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike
from qiskit.providers import BackendV2

from ..execution import Device, Mode, RunSettings, open_device, resolve_mode
from ..files import FilePath
from ..jobs.job import SurrogateJob
from ..jobs.job_file import LOCAL_OPTIONS, read_record
from ..jobs.record import Record
from ..jobs.run import Run
from ..jobs.workflow import Workflow
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..planning.costing import make_plan
from ..planning.device_options import run_settings
from ..planning.limits import Usage
from ..planning.noise_source import NoiseSource
from ..planning.plan import Plan, warn_of_long_run
from .preparation import prepare


class SurrogateEstimator(BaseEstimatorV2):
    """An Estimator that mitigates noise by measuring a surrogate in place of each observable.

        ⟨observable⟩ on the ideal circuit ≈ Σ_k y_k ⟨Q_k⟩ on the noisy one

    The coefficients `y` come from the circuit and the noise model, and every ⟨Q_k⟩ from shots.

    Args:
        mode: A backend, or a `Session` or `Batch` of IBM's runtime.
        noise_model: Anything that `LayeredNoiseModel.coerce` takes. With None, runs start from
            the backend's calibration data and refine it, or learn layers where that is cheap.
        options: `SurrogateOptions`, a dict of them, or the runtime's `EstimatorOptions`.
    """

    def __init__(
        self,
        mode: Any = None,
        noise_model: Any = None,
        options: SurrogateOptions | Mapping[str, Any] | None = None,
    ):
        self._mode = resolve_mode(mode)
        self.noise_model = noise_model
        self.options = options

    @property
    def options(self) -> SurrogateOptions:
        """The options. A change affects the runs that start after it."""
        return self._options

    @options.setter
    def options(self, options: SurrogateOptions | Mapping[str, Any] | None) -> None:
        self._options = SurrogateOptions.coerce(options)

    @property
    def noise_model(self) -> LayeredNoiseModel | None:
        """The given model with the layers learned since, or, if none was given, the refined one.

        Setting it, even to None, forgets what earlier runs have found.
        """
        return self._source.best_model

    @noise_model.setter
    def noise_model(self, model: Any) -> None:
        self._source = NoiseSource(None if model is None else LayeredNoiseModel.coerce(model))

    @property
    def default_precision(self) -> float:
        return self.options.default_precision

    @default_precision.setter
    def default_precision(self, precision: float) -> None:
        self.options.default_precision = precision

    @property
    def mode(self) -> Any:
        """The `Session` or `Batch`, or None in job mode."""
        return self._mode.session

    def backend(self) -> BackendV2:
        return self._mode.backend

    def plan(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Plan:
        """What `run` would cost, with each pub's method, overhead and bias. Nothing runs."""
        record, device, source = self._prepare(pubs, precision, self._mode)
        plan = make_plan(record.start(device, source), record.noise_model)
        warn_of_long_run(plan, device)
        return plan

    def run(
        self,
        pubs: Iterable[EstimatorPubLike],
        *,
        precision: float | None = None,
        dry_run: bool = False,
    ) -> SurrogateJob:
        """Estimate the ideal values of each pub's observables.

        The job never waits for the device. On IBM's runtime it has submitted its first jobs when
        this returns; elsewhere even the surrogates are built in the background.

        Args:
            pubs: Tuples (circuit, observables, parameter values, precision).
            precision: The standard deviation wanted of the mitigated values of pubs without one.
            dry_run: Whether to have IBM's service check the jobs on its mock of the device, which
                takes no QPU time. The values are then NaN, and nothing is learned.
        """
        record, device, source = self._prepare(pubs, precision, self._mode_of_run(), dry_run)
        return _start(Run(record, device), source)

    def recover(
        self,
        pubs: Iterable[EstimatorPubLike],
        job_ids: Iterable[str],
        *,
        precision: float | None = None,
    ) -> SurrogateJob:
        """Finish a run on IBM's service that has no job file, from any of its jobs or their tag.

        Its pubs, precision, model and options must be the same, and so must the backend's
        calibration data, on which the shots depend. Jobs that do not match are refused.
        """
        record, device, source = self._prepare(pubs, precision, self._mode_of_run(), False, job_ids)
        return _start(Run(record, device, is_resumed=True), source)

    def resume(self, path: FilePath, *, resubmit: bool = False) -> SurrogateJob:
        """Finish a job from the file that `job.save` wrote, with the options that it had then.

        Its jobs are fetched by their ids. Stages that had not begun are submitted now, and the
        file is kept up to date.

        Args:
            path: The job file.
            resubmit: Whether to pay again for those of its jobs that failed or were cancelled.
        """
        record = read_record(path, self.backend().target)
        is_here = record.backend_name == self.backend().name
        if not is_here and not record.is_complete:
            raise ValueError(
                f"The job in {str(path)!r} runs on {record.backend_name!r}, but this Estimator is "
                f"for {self.backend().name!r}. Resume it on its own backend."
            )
        for name in LOCAL_OPTIONS:
            setattr(record.options, name, getattr(self.options, name))
        for name in self.options.changes().keys() & {"max_shots", "max_seconds"}:
            setattr(record.options, name, getattr(self.options, name))
        if record.is_complete:
            device = open_device(self._mode, RunSettings())
        else:
            device = open_device(self._mode_of_run(), run_settings(record.options, record.dry_run))
        if not (learned := record.learning_usage).seconds:  # A file of version 1 has shots alone.
            seconds = learned.shots * device.timing.shot_seconds(())
            record.learning_usage = Usage(learned.shots, seconds)
        # A model that this Estimator was given is not mixed with that of the file.
        is_shared = is_here and not self._source.was_given and not record.dry_run
        source = self._source if is_shared else NoiseSource(None)
        if learned.shots:
            source.keep(record.noise_model)
        run = Run(record, device, is_resumed=True)
        run.path = Path(path).absolute()
        return SurrogateJob(Workflow(run, source, resubmit), started=record.schedule is not None)

    def _mode_of_run(self) -> Mode:
        """As with the runtime's Estimator, a run joins the `with Session(...)` block around it."""
        return self._mode if self._mode.session is not None else resolve_mode(self.backend())

    def _prepare(
        self,
        pubs: Iterable[EstimatorPubLike],
        precision: float | None,
        mode: Mode,
        dry_run: bool = False,
        job_ids: Iterable[str] | None = None,
    ) -> tuple[Record, Device, NoiseSource]:
        options = SurrogateOptions.coerce(self.options)
        if (
            self._source.model is self._source.belief is None
            and options.resilience.layer_noise_model is not None
        ):
            self.noise_model = options.resilience.layer_noise_model
        options.resilience.layer_noise_model = None
        record, device = prepare(pubs, precision, mode, self._source, options, dry_run, job_ids)
        return record, device, copy.copy(self._source) if record.dry_run else self._source


def _start(run: Run, source: NoiseSource) -> SurrogateJob:
    workflow = Workflow(run, source)
    if run.device.submits_at_once:
        try:
            workflow.start()
        except KeyboardInterrupt:
            if not run.is_resumed:
                workflow.cancel()  # The caller gets no job with which to reach them.
            raise
    return SurrogateJob(workflow, started=run.device.submits_at_once)
