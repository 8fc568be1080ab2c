"""The Estimator."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike
from qiskit.providers import BackendV2

from ..angles import native_saving
from ..execution import Device, Mode, RunSettings, open_device, resolve_mode
from ..files import FilePath
from ..history.experiments import AngleProbe
from ..history.rounds import LearningRound, learning_usage, shot_rounds
from ..inference.infer import infer, starting_model
from ..job_file.document import LOCAL_OPTIONS, read_record
from ..job_file.record import Record
from ..jobs.job import SurrogateJob
from ..jobs.layout import prepare_circuits
from ..jobs.loop import Loop
from ..jobs.memory import Memory
from ..jobs.run import Run
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..planning.costing import plan_of
from ..planning.decide import first_round
from ..planning.plan import Plan, warn_of_long_run
from ..problem.device_options import run_settings
from ..problem.facts import DeviceFacts
from ..problem.problem import Problem
from ..problem.pubs import parts_of
from .preparation import counted, prepare
from .start import ready_to_learn, with_all_layers


class SurrogateEstimator(BaseEstimatorV2):
    """An Estimator that mitigates noise by measuring a surrogate in place of each observable.

        ⟨observable⟩ on the ideal circuit ≈ Σ_k y_k ⟨Q_k⟩ on the noisy one

    The coefficients `y` come from the circuit and the noise model, and every ⟨Q_k⟩ from shots.
    Each run starts from what the Estimator's earlier runs have found out about the device.

    Args:
        mode: Any `BackendV2`, or a `Session` or `Batch` of IBM's runtime. None takes the session
            of the enclosing `with` block.
        noise_model: Anything that `LayeredNoiseModel.coerce` takes. With None, runs start from
            the backend's calibration data and refine it.
        options: `SurrogateOptions`, a dict of them, or the runtime's `EstimatorOptions`.

    Example:
        >>> from qiskit_surrogate import LayeredNoiseBackend, SurrogateEstimator
        >>> from qiskit_surrogate.examples import ising_circuit, ising_noise
        >>> device = LayeredNoiseBackend(ising_noise(3), readout_error=0.02)
        >>> estimator = SurrogateEstimator(mode=device, options={"seed": 1})  # With no model.
        >>> pub = ising_circuit(4, num_qubits=3, field=0.0), ["IZI", "ZZI"]  # Both are ideally 1.
        >>> data = estimator.run([pub], precision=0.02).result()[0].data
        >>> print(data.raw_evs < 0.9, abs(data.evs - 1) < 3 * data.total_errors)
        [ True  True] [ True  True]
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
        return self._memory.best_model

    @noise_model.setter
    def noise_model(self, model: Any) -> None:
        self._memory = Memory(None if model is None else LayeredNoiseModel.coerce(model))

    @property
    def default_precision(self) -> float:
        """A shortcut to `options.default_precision`."""
        return self.options.default_precision

    @default_precision.setter
    def default_precision(self, precision: float) -> None:
        self.options.default_precision = precision

    @property
    def mode(self) -> Any:
        """The `Session` or `Batch`, or None in job mode."""
        return self._mode.session

    def backend(self) -> BackendV2:
        """The backend on which the circuits run."""
        return self._mode.backend

    def plan(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Plan:
        """What `run` would cost, with each pub's method, overhead and bias. Nothing runs.

        Args:
            pubs: As for `run`.
            precision: As for `run`.

        Returns:
            The plan, which prints as a table. Past `max_shots` or `max_seconds` it is not refused,
            but says what precision is within reach.

        Raises:
            ValueError: A pub is not valid, or its circuit does not fit the backend.
            MissingLayerError: A given model lacks a layer that can be neither guessed nor learned.

        Example:
            >>> from qiskit_surrogate import LayeredNoiseBackend, SurrogateEstimator
            >>> from qiskit_surrogate.examples import ising_circuit, ising_noise
            >>> estimator = SurrogateEstimator(LayeredNoiseBackend(ising_noise(3)), ising_noise(3))
            >>> pubs = [(ising_circuit(4, num_qubits=3, field=0.0), "IZI")]
            >>> coarse, fine = (estimator.plan(pubs, precision=p) for p in (0.01, 0.005))
            >>> round(fine.shots / coarse.shots)
            4
        """
        problem, device = self._prepare(pubs, precision, self._mode)
        knowledge = infer(problem, [])
        first = first_round(problem, knowledge)
        # Probes hold only the circuits' own layers, and are long to build.
        checked = tuple(e for e in first.experiments if not isinstance(e, AngleProbe))
        prepare_circuits(problem, knowledge, replace(first, experiments=checked), device)
        plan = _with_savings(plan_of(problem, knowledge, first), problem, device)
        if not device.is_simulator:
            warn_of_long_run(plan)
        return plan

    def run(
        self,
        pubs: Iterable[EstimatorPubLike],
        *,
        precision: float | None = None,
        dry_run: bool = False,
    ) -> SurrogateJob:
        """Estimate the ideal values of each pub's observables.

        This never waits for the device. On IBM's runtime it has submitted its first jobs when it
        returns; elsewhere even the surrogates are built in the background. It is safe from several
        threads, and takes a copy of the pubs and the options.

        Args:
            pubs: Tuples (circuit, observables, parameter values, precision).
            precision: The standard deviation wanted of the mitigated values of pubs without one.
            dry_run: Whether to have IBM's service check the jobs on its mock of the device, which
                takes no QPU time. The values are then NaN, and nothing is learned. The Open and
                Pay-As-You-Go plans have no such mock.

        Returns:
            The job.

        Raises:
            ValueError: A pub is not valid, its circuit does not fit the backend, or the run would
                pass a limit. The last needs the surrogates, so off IBM's runtime `job.result()`
                raises it. Either way no shot has been taken, apart from those of learning.
            MissingLayerError: A given model lacks a layer that can be neither guessed nor learned.
        """
        return self._start(*self._prepare(pubs, precision, self._mode_of_run(), dry_run))

    def recover(
        self,
        pubs: Iterable[EstimatorPubLike],
        job_ids: Iterable[str],
        *,
        precision: float | None = None,
    ) -> SurrogateJob:
        """Finish a run on IBM's service that has no job file, from any of its jobs or their tag.

        The model and the options must be those of that run, and so must the backend's calibration
        data, on which the shots depend. A run with copies must have been its Estimator's first.

        Args:
            pubs: Those of the run.
            job_ids: The id of any of the run's jobs, or the tag that they share, in a list.
            precision: That of the run.

        Returns:
            The job. It reads what the service has, and submits only the rest.

        Raises:
            ValueError: The jobs ran something else, or version 0.2 or earlier laid them out.
        """
        problem, device = self._prepare(pubs, precision, self._mode_of_run(), False, job_ids)
        return self._start(problem, device, is_resumed=True)

    def resume(self, path: FilePath, *, resubmit: bool = False) -> SurrogateJob:
        """Finish a job from the file that `job.save` wrote, with the options that it had then.

        Its jobs are fetched by their ids. Stages that had not begun are submitted now, and the
        file is kept up to date.

        Args:
            path: The job file.
            resubmit: Whether to pay again for those of its jobs that failed or were cancelled.

        Returns:
            The job.

        Raises:
            ValueError: The file is not a whole job file, or its job still needs another backend.
        """
        record = read_record(path, self.backend().target)
        problem, history = record.problem, record.history
        is_here = problem.backend_name == self.backend().name
        if not is_here and record.findings is None and not _has_all_its_data(record):
            raise ValueError(
                f"The job in {str(path)!r} runs on {problem.backend_name!r}, but this Estimator is "
                f"for {self.backend().name!r}. Resume it on its own backend."
            )
        limits = self.options.changes().keys() & {"max_shots", "max_seconds"}
        for name in (*LOCAL_OPTIONS, *limits):
            setattr(problem.options, name, getattr(self.options, name))
        # A model that this Estimator was given is not mixed with that of the file.
        is_shared = is_here and not self._memory.was_given and not problem.dry_run
        memory = self._memory if is_shared else Memory(None)
        if record.findings is not None or not is_here:
            device = open_device(self._mode, RunSettings())
        else:
            settings = run_settings(problem.options, problem.dry_run)
            device = open_device(self._mode_of_run(), settings)
            problem = replace(problem, device=DeviceFacts.of(device, problem.pubs))
            if not history:
                problem = with_all_layers(problem, device, memory)
            elif problem.unlearned and (problem.dry_run or not history[0].is_read):
                problem = ready_to_learn(problem, device, memory)
        if learning_usage(history).shots:
            memory.layers.keep(starting_model(problem, history))
        for round_ in history:  # A file of version 1 has the shots of learning, but not its time.
            if isinstance(round_, LearningRound) and not (usage := round_.usage).seconds:
                round_.usage = replace(usage, seconds=usage.shots * device.timing.shot_seconds(()))
        run = Run(replace(record, problem=problem), device, memory, is_resumed=True)
        run.path = Path(path).absolute()
        return SurrogateJob(Loop(run, resubmit))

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
    ) -> tuple[Problem, Device]:
        options = SurrogateOptions.coerce(self.options)
        is_blank = self._memory.layers.model is self._memory.experience.belief is None
        if is_blank and options.resilience.layer_noise_model is not None:
            self.noise_model = options.resilience.layer_noise_model
        options.resilience.layer_noise_model = None
        return prepare(pubs, precision, mode, self._memory, options, dry_run, job_ids)

    def _start(self, problem: Problem, device: Device, is_resumed: bool = False) -> SurrogateJob:
        memory = self._memory.detached() if problem.dry_run else self._memory
        loop = Loop(Run(Record(counted(problem, memory)), device, memory, is_resumed))
        if device.submits_at_once:
            try:
                next(loop.steps, None)
            except KeyboardInterrupt:
                if not is_resumed:
                    loop.cancel()  # The caller gets no job with which to reach them.
                raise
        return SurrogateJob(loop)


def _with_savings(plan: Plan, problem: Problem, device: Device) -> Plan:
    """With what a native gate would save the pubs that make ZZ rotations from two `cz`."""
    saving_of, pubs = cache(partial(native_saving, device=device.backend)), []
    for pub, parts in zip(plan, parts_of(problem.pubs), strict=True):
        saving = saving_of(problem.pubs[parts[0]].circuit)
        factor = saving.fewer_shots(pub.overheads.max(initial=1)) if saving else 1.0
        pubs.append(replace(pub, native_saving=factor))
    return replace(plan, pubs=tuple(pubs))


def _has_all_its_data(record: Record) -> bool:
    is_last = len(shot_rounds(record.history)) >= record.problem.options.max_rounds
    return is_last and all(round_.is_read for round_ in record.history)
