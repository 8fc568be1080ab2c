"""Learning in stages: cost, start, and finish, in this process or another."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import PauliLindbladMap

from ..execution import resolve_mode
from ..files import expect, field
from ..layers import describe_layer
from ..messages import brief, require
from ..noise import LayeredNoiseModel, NoiseLayer, Widths, find_layers
from .boxes import check_learnable, twirled_boxes
from .decays import warn_of_lost_decays
from .local import BASES, count_circuits, learn_locally, protocols
from .options import LearningOptions

Options = LearningOptions | Mapping[str, Any] | None


class Cost(NamedTuple):
    """What learning takes on the device."""

    circuits: int
    shots: int


class LearningError(RuntimeError):
    """A learning job failed. `noise_model` holds the layers of the jobs that did not."""

    noise_model: LayeredNoiseModel


def learn_noise(
    backend: Any,
    circuits: QuantumCircuit | Iterable[QuantumCircuit],
    options: Options = None,
    *,
    seed: int | None = None,
) -> LayeredNoiseModel:
    """Learn the noise of exactly these circuits' layers, on their active qubits.

    IBM's service learns with `NoiseLearnerV3` (extra `ibm`), and any other backend with
    qiskit-noise-learning (extra `learn`). At the defaults a layer takes about 221,000 shots.

    Args:
        backend: A backend, a `Session` or a `Batch`.
        circuits: One circuit or several, transpiled for that backend.
        options: A dict of `num_randomizations`, `shots_per_randomization` and `layer_pair_depths`.
        seed: Makes learning on a simulator reproducible. It defaults to the simulator's own.
    """
    widths = find_layers(circuits, target=resolve_mode(backend).backend.target)
    learning = start_learning(backend, widths, options, seed=seed)
    try:
        return learning.result()
    except KeyboardInterrupt as interrupt:
        if learning.jobs:
            interrupt.add_note(f"The learning jobs {_ids(learning.jobs)} were not cancelled.")
        raise


def learning_cost(backend: Any, widths: Widths, options: Options = None) -> Cost:
    """The circuits and shots that learning these layers would take. Nothing runs."""
    backend, options = resolve_mode(backend).backend, LearningOptions.coerce(options)
    check_learnable(backend.target, widths)
    if _is_on_service(backend):
        circuits = len(widths) * _circuits_of_a_layer(options)
    else:
        circuits = count_circuits(backend, widths, options)
    return Cost(circuits, circuits * options.shots_per_randomization)


def start_learning(
    mode: Any,
    widths: Widths,
    options: Options = None,
    *,
    seed: int | None = None,
    runtime_options: Mapping[str, Any] | None = None,
) -> Learning:
    """Submit the learning jobs to IBM's service. Other backends run when the result is asked for.

    Args:
        mode: A backend, a `Session` or a `Batch`.
        widths: The layers, from `find_layers`.
        options: The size of the experiment.
        seed: For simulators.
        runtime_options: Further options of `NoiseLearnerV3`, such as `environment`.
    """
    backend, options = resolve_mode(mode).backend, LearningOptions.coerce(options)
    check_learnable(backend.target, widths)
    if seed is None:
        seed = getattr(backend.options, "seed_simulator", None)
    learning = Learning(backend, widths, options, seed, datetime.now(UTC))
    if widths and _is_on_service(backend):
        learning._submit(mode, runtime_options or {})
    elif widths:
        protocols()
    return learning


def resume_learning(data: Any, backend: BackendV2, fetch: Callable[[str], Any]) -> Learning:
    """The inverse of `Learning.to_dict`. `fetch` gives the runtime job of an id."""
    layers = LayeredNoiseModel.from_dict(field(data, "layers", dict))
    if layers.date is None:
        raise ValueError("the date of its learning is missing.")
    learning = Learning(
        backend,
        {layer.gates: frozenset(layer.qubits) for layer in layers.layers},
        LearningOptions.coerce(field(data, "options", dict)),
        field(data, "seed", int, optional=True),
        layers.date,
    )
    ids = [expect(job_id, str, "a job id") for job_id in field(data, "job_ids", list)]
    learning._jobs = [fetch(job_id) for job_id in ids]
    learning._layers_per_job = max(field(data, "layers_per_job", int), 1)
    return learning


class Learning:
    """Noise that is being learned. Get one from `start_learning` or `resume_learning`."""

    def __init__(
        self,
        backend: BackendV2,
        widths: Widths,
        options: LearningOptions,
        seed: int | None,
        started: datetime,
    ):
        self._backend, self._widths, self._options = backend, dict(widths), options
        self._seed, self._started = seed, started
        self._device = getattr(backend, "simulated_device", None) or backend.name
        self._jobs: list[Any] = []
        self._layers_per_job = 1
        self._refusal: Exception | None = None
        self._cancelled = False
        self._model: LayeredNoiseModel | None = None

    @property
    def jobs(self) -> tuple[Any, ...]:
        """The jobs on IBM's service. Other backends have none."""
        return tuple(self._jobs)

    def cancel(self) -> None:
        """Cancel the jobs that have not ended."""
        self._cancelled = True
        for job in self._jobs:
            try:
                job.cancel()
            except Exception:
                if not job.in_final_state():
                    raise

    def result(self) -> LayeredNoiseModel:
        """Wait for the model of the learned layers. Nothing is ever submitted again."""
        if self._model is None:
            on_service = self._jobs or _is_on_service(self._backend)
            self._model = self._collect() if on_service else self._learn_here()
            warn_of_lost_decays(self._model, self._options)
        return self._model

    def to_dict(self) -> dict[str, Any]:
        """All that another process needs to finish, in plain JSON types."""
        layers = [NoiseLayer.from_terms(gates, (), width) for gates, width in self._widths.items()]
        return {
            "layers": LayeredNoiseModel(layers, device=self._device, date=self._started).to_dict(),
            "options": self._plain_options(),
            "seed": None if self._seed is None else int(self._seed),
            "job_ids": [job.job_id() for job in self._jobs],
            "layers_per_job": self._layers_per_job,
        }

    def _plain_options(self) -> dict[str, Any]:
        depths = list(self._options.layer_pair_depths)
        return asdict(self._options) | {"layer_pair_depths": depths}

    def _shares(self) -> list[Widths]:
        """The layers of each job."""
        items, size = list(self._widths.items()), self._layers_per_job
        return [dict(items[start : start + size]) for start in range(0, len(items), size)]

    def _submit(self, mode: Any, runtime_options: Mapping[str, Any]) -> None:
        runtime = require("qiskit_ibm_runtime.noise_learner_v3", "ibm")
        from ..execution.runtime import MAX_EXECUTIONS

        shots = _circuits_of_a_layer(self._options) * self._options.shots_per_randomization
        self._layers_per_job = MAX_EXECUTIONS // shots
        if self._layers_per_job < 1:
            raise ValueError(
                f"Learning one layer would pass the {MAX_EXECUTIONS:,} shots that a job may hold. "
                "Lower num_randomizations or shots_per_randomization."
            )
        learner = runtime.NoiseLearnerV3(mode, {**runtime_options, **self._plain_options()})
        target = self._backend.target
        for boxes in [twirled_boxes(target, share, target.num_qubits) for share in self._shares()]:
            try:
                self._jobs.append(learner.run(boxes))
            except Exception as error:
                if not self._jobs:
                    raise
                # The earlier jobs are paid for. `result` reports the layers that are missing.
                self._refusal = error
                return

    def _collect(self) -> LayeredNoiseModel:
        layers, dates, failures = [], [], []
        cause = self._refusal
        for index, share in enumerate(self._shares()):
            named = brief((f"({describe_layer(layer)})" for layer in share), 2)
            if index >= len(self._jobs):
                failures.append(f"The job for {named} could not be submitted.")
                continue
            job = self._jobs[index]
            try:
                layers += _noise_layers(share, job.result().to_pauli_lindblad_maps())
            except Exception as error:
                failures.append(f"Learning job {job.job_id()}, for {named}, failed: {error}")
                cause = error
            else:
                dates.append(_finished(job) or self._started)
        model = LayeredNoiseModel(
            layers, device=self._device, date=min(dates, default=self._started)
        )
        if failures:
            failure = LearningError(
                " ".join(failures) + f" Nothing was submitted again. The {len(layers)} layers that "
                "were learned are in this error's noise_model."
            )
            failure.noise_model = model
            raise failure from cause
        return model

    def _learn_here(self) -> LayeredNoiseModel:
        learned: dict[Any, NoiseLayer] = {}
        groups = learn_locally(self._backend, self._widths, self._options, self._seed)
        while not self._cancelled and (group := next(groups, None)):
            learned.update((layer.gates, layer) for layer in _noise_layers(*group))
        if self._cancelled:
            raise CancelledError("Learning was cancelled.")
        layers = [learned[gates] for gates in self._widths]
        return LayeredNoiseModel(layers, device=self._device, date=datetime.now(UTC))


def _noise_layers(widths: Widths, maps: Sequence[PauliLindbladMap]) -> list[NoiseLayer]:
    """Pair layers with learned maps, whose qubits are those of the width in ascending order."""
    if [noise.num_qubits for noise in maps] != [len(qubits) for qubits in widths.values()]:
        raise ValueError("its results do not match the layers that were submitted.")
    return [
        NoiseLayer(gates, noise.apply_layout(sorted(width), max(width) + 1), tuple(sorted(width)))
        for (gates, width), noise in zip(widths.items(), maps, strict=True)
    ]


def _finished(job: Any) -> datetime | None:
    """When the service finished a job, which after a long queue is well after its submission."""
    try:
        return datetime.fromisoformat(job.metrics()["timestamps"]["finished"]).astimezone(UTC)
    except Exception:  # The learned noise is worth more than its exact date.
        return None


def _circuits_of_a_layer(options: LearningOptions) -> int:
    return BASES * len(options.layer_pair_depths) * options.num_randomizations


def _is_on_service(backend: BackendV2) -> bool:
    runtime = sys.modules.get("qiskit_ibm_runtime")
    return runtime is not None and isinstance(backend, runtime.IBMBackend)


def _ids(jobs: Iterable[Any]) -> str:
    return ", ".join(job.job_id() for job in jobs)
