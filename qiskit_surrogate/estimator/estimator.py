"""The Estimator."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike
from qiskit.providers import BackendV2

from ..execution import Device, RunSettings, open_device, resolve_mode
from ..files import FilePath
from ..jobs.job import SurrogateJob
from ..jobs.job_file import LOCAL_OPTIONS, read_record
from ..jobs.record import Record
from ..jobs.workflow import Workflow
from ..learning import learning_cost
from ..messages import warn
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..planning.device_options import learning_options, run_seed, run_settings
from ..planning.noise_source import NoiseSource, extended, missing_layers, warn_of_mismatch
from ..planning.plan import Plan, make_plan
from ..planning.pubs import read_pubs


class SurrogateEstimator(BaseEstimatorV2):
    """An Estimator that mitigates noise by measuring a surrogate in place of each observable.

        ⟨observable⟩ on the ideal circuit ≈ Σ_k y_k ⟨Q_k⟩ on the noisy one

    The coefficients `y` come from the circuit and the noise model, and every ⟨Q_k⟩ from shots.

    Args:
        mode: A backend, or a `Session` or `Batch` of IBM's runtime.
        noise_model: Anything that `LayeredNoiseModel.coerce` takes. With None, each layer's noise
            is learned on the backend when it first occurs, which costs shots.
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
        """The given model, with the layers learned since. Set it to None to learn afresh."""
        return self._source.model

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
        record, device, source = self._prepare(pubs, precision)
        return make_plan(
            record.pubs, record.noise_model, record.options, device, source, quiet=False
        )

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> SurrogateJob:
        """Estimate the ideal values of each pub's observables.

        The job never waits for the device. On IBM's runtime it has submitted its first jobs when
        this returns; elsewhere even the surrogates are built in the background.

        Args:
            pubs: Tuples (circuit, observables, parameter values, precision).
            precision: The standard deviation wanted of the mitigated values of pubs without one.
        """
        workflow = Workflow(*self._prepare(pubs, precision))
        if workflow.device.submits_at_once:
            try:
                workflow.start()
            except KeyboardInterrupt:
                workflow.cancel()  # The caller gets no job with which to reach them.
                raise
        return SurrogateJob(workflow, started=workflow.device.submits_at_once)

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
        if "max_shots" in self.options.changes():
            record.options.max_shots = self.options.max_shots
        settings = RunSettings() if record.is_complete else run_settings(record.options)
        device = open_device(self._mode, settings)
        # A model that this Estimator was given is not mixed with that of the file.
        source = self._source if is_here and not self._source.was_given else NoiseSource(None)
        if record.learning_shots:
            source.keep(record.noise_model)
        workflow = Workflow(record, device, source, resubmit)
        workflow.path = Path(path).absolute()
        return SurrogateJob(workflow, started=record.schedule is not None)

    def _prepare(
        self, pubs: Iterable[EstimatorPubLike], precision: float | None
    ) -> tuple[Record, Device, NoiseSource]:
        """Check all that is cheap to check."""
        options = SurrogateOptions.coerce(self.options)
        if self.noise_model is None and options.resilience.layer_noise_model is not None:
            self.noise_model = options.resilience.layer_noise_model
        options.resilience.layer_noise_model = None
        source, backend = self._source, self.backend()
        device = open_device(self._mode, run_settings(options))
        checked = read_pubs(
            pubs, precision, options, source.cutter(options.learn_missing, backend.target)
        )
        for pub in checked:
            device.check(pub.circuit, pub.values)
        model = extended(source.model, None)
        if widths := missing_layers(checked, model):
            learning_cost(
                backend, widths, learning_options(options)
            )  # Refuses what it cannot learn.
            if options.dynamical_decoupling.enable and device.submits_at_once:
                warn(
                    "Noise is learned without dynamical decoupling, so the model may overstate the "
                    "noise of idle qubits in the decoupled circuit. Compare with a run without it."
                )
        warn_of_mismatch(model, device)
        if device.twirls_gates and options.twirling.num_randomizations == 1:
            warn(
                "With one randomization the spread between gate twirls cannot be seen, so stds "
                "covers shot noise alone. Unless the device's noise is Pauli noise, raise "
                "twirling.num_randomizations."
            )
        seed = run_seed(options, backend)
        return (
            Record(str(uuid.uuid4()), backend.name, options, seed, checked, model),
            device,
            source,
        )
