"""IBM's devices, sessions, batches and fake backends, through the runtime's `Executor`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import Executor, IBMBackend, QuantumProgram
from qiskit_ibm_runtime.executor.dynamical_decoupling import generate_dd_pass_manager
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from qiskit_ibm_runtime.options_models import DynamicalDecouplingOptions, ExecutorOptions
from samplomatic import Tag
from samplomatic.utils import get_annotation

from ..layers import Layer, LayeredCircuit
from ..measurement.samples import Samples
from ..messages import warn
from ..noise import LayeredNoiseModel
from .checks import cannot_twirl, check_target, distinct_gates, gate_angles
from .device import Device, Request, Runnable, RunSettings
from .local import simulator_of
from .program import REGISTER, BoxedCircuit

# The service's limits on one job, and on one circuit.
MAX_EXECUTIONS = 10_000_000
MAX_SECONDS = 3 * 3600
MAX_TWO_QUBIT_GATES = 5_000_000

_TIME_MARGIN = 2  # Loading circuits takes time too, which we cannot estimate.
_USUAL_REP_DELAY = 250e-6
_SMALL_DEVICE = 16  # Up to here, local mode builds the noise of a whole fake backend in no time.
_SMALL_PAYLOAD = 2**17  # Numbers that may be sent twice, to save sending a circuit twice.


class RuntimeDevice(Device):
    """Sends each circuit once as a template, and lets the runtime draw its twirls."""

    submits_at_once = True

    def __init__(self, backend: BackendV2, session: Any, settings: RunSettings):
        super().__init__(backend, settings)
        self.keeps_jobs = isinstance(backend, IBMBackend)
        self.is_simulator = not self.keeps_jobs
        # Local mode gives all circuits of a job the same seed, which would correlate their shots.
        self.mixes_circuits = not self.is_simulator
        self._session, self._session_was_open = session, _is_open(session)
        self._options = ExecutorOptions(**settings.executor)
        self._decoupling = None
        if settings.decoupling is not None:
            options = DynamicalDecouplingOptions(**settings.decoupling)
            self._decoupling = generate_dd_pass_manager(backend, options)
        self._boxed: dict[Runnable, BoxedCircuit] = {}

    @property
    def mode(self) -> Any:
        if self._session_was_open and not _is_open(self._session):
            self._session, self._session_was_open = None, False
            if self.keeps_jobs:
                warn(
                    "The session or batch was closed before this run had submitted all its jobs, "
                    "so the rest go to the same backend in job mode. To keep them in the session, "
                    "call job.result() inside its `with` block."
                )
        return self.backend if self._session is None else self._session

    def check(self, circuit: LayeredCircuit, values: np.ndarray) -> None:
        check_target(circuit, self.backend, singles=True)
        if circuit.had_resets and not self._options.execution.init_qubits:
            raise ValueError(
                "The circuit's resets are left out, because qubits are taken to start in |0⟩. "
                "With execution.init_qubits=False they do not. Set that option to True."
            )
        if (count := sum(map(len, circuit.gates))) > MAX_TWO_QUBIT_GATES:
            raise ValueError(
                f"The circuit has {count:,} two-qubit gates, and the service takes at most "
                f"{MAX_TWO_QUBIT_GATES:,}. Shorten it."
            )
        if not all(name in self.backend.target for name in ("rz", "sx")):
            raise ValueError(
                f"The runtime twirls with rz and sx, which the backend {self.backend.name!r} "
                "lacks. Use a backend that has them."
            )
        for gate in distinct_gates(circuit.gates) if self.twirls_gates else ():
            if gate.operation.name not in ("cx", "cz", "ecr"):
                raise cannot_twirl(gate)
        for operation, qubits in (gate for gates in circuit.gates for gate in gates):
            if operation.name == "rzz":
                angles = gate_angles(operation, circuit.parameters, values)
                if ((angles < 0) | (angles > np.pi / 2 + 1e-10)).any():
                    raise ValueError(
                        f"The rzz on {list(qubits)} has an angle outside [0, π/2], which IBM's "
                        "devices do not take. Bind the circuit, then transpile it for the backend."
                    )

    def load(self, runnable: Runnable, shots: int) -> float:
        seconds = self._options.execution.rep_delay or _USUAL_REP_DELAY
        seconds += self._longest["measure"] + sum(
            2 * self._longest["sx"] + max(self._longest[gate.name] for gate in layer)
            for layer in runnable.circuit.layers
        )
        return shots * max(1 / MAX_EXECUTIONS, _TIME_MARGIN * seconds / MAX_SECONDS)

    def submit(self, requests: Sequence[Request], shots: int, seed: int) -> tuple[Any, None]:
        program, qubits = QuantumProgram(shots=shots), set()
        for runnable, group in groupby(requests, key=lambda request: request.runnable):
            alike = list(group)
            boxed = self._box(runnable, alike[0].values)
            qubits.update(boxed.qubits)
            for run, block in _blocks(alike, boxed.num_parameters):
                rows = [request for request in run for _ in range(request.twirls // block)]
                values = np.array([request.values for request in rows])
                arguments = boxed.arguments(values, np.array([request.basis for request in rows]))
                program.append_samplex_item(
                    boxed.template, boxed.samplex, arguments, shape=(len(rows), block)
                )
        options = self._options.model_copy(deep=True)
        options.simulator.seed_simulator = seed % 2**31 if self.is_simulator else None
        mode = self.mode
        if isinstance(mode, FakeBackendV2) and mode.num_qubits > _SMALL_DEVICE:
            mode = simulator_of(mode, qubits)
        return Executor(mode, options).run(program), None

    def read(
        self, job: Any, requests: Sequence[Request], flips: list[np.ndarray] | None
    ) -> list[Samples]:
        result = job.result()
        if result is None:
            raise RuntimeError("the service returned no data. A private job can be read only once.")
        twirls = _twirls_of(result)
        samples = []
        for request in requests:
            own = [twirl for _, twirl in zip(range(request.twirls), twirls, strict=False)]
            if len(own) < request.twirls or own[0][1].shape != request.basis.shape:
                raise RuntimeError("its results do not match the circuits that were submitted.")
            bits, flipped = (np.array(part, bool) for part in zip(*own, strict=True))
            samples.append(Samples.from_shots(bits, flipped))
        return samples

    def fetch(self, job_id: str) -> Any:
        return self.backend.service.job(job_id)

    @cached_property
    def _longest(self) -> dict[str, float]:
        """The longest duration of each of the backend's instructions."""
        return {
            name: max((getattr(one, "duration", None) or 0.0 for one in places.values()), default=0)
            for name, places in self.backend.target.items()
        }

    @cached_property
    def _tags(self) -> dict[Layer, str]:
        """The tags by which local mode knows the layers of `simulator.layer_noise_model`."""
        tags = {}
        for box, noise in self._options.simulator.layer_noise_model or ():
            tag = get_annotation(box.operation, Tag)
            for layer in LayeredNoiseModel.coerce([(box, noise)]).layers if tag else ():
                tags[layer.gates] = tag.ref
        return tags

    def _box(self, runnable: Runnable, values: np.ndarray) -> BoxedCircuit:
        if runnable not in self._boxed:
            twirls = self.twirls_gates, self.settings.twirl_measurement
            boxed = BoxedCircuit(runnable, values, self.backend.num_qubits, *twirls, self._tags)
            if self._decoupling is not None:
                boxed.template = self._decoupling.run(boxed.template)
            self._boxed[runnable] = boxed
        return self._boxed[runnable]


def _is_open(session: Any) -> bool:
    return session is not None and getattr(session, "_active", True)


def _blocks(requests: list[Request], parameters: int) -> Iterator[tuple[list[Request], int]]:
    """Split requests into program items, whose rows all have the same number of twirls."""
    twirls = [request.twirls for request in requests]
    common = math.gcd(*twirls)
    if sum(twirls) // common * parameters <= _SMALL_PAYLOAD:
        yield requests, common
    else:
        for count, run in groupby(requests, key=lambda request: request.twirls):
            yield list(run), count


def _twirls_of(result: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The ``[shots, bits]`` and the flips of every twirl of a program, in order."""
    for item in result:
        *_, shots, width = item[REGISTER].shape
        bits = item[REGISTER].reshape(-1, shots, width)
        flips = item.get(f"measurement_flips.{REGISTER}", np.zeros((len(bits), width), bool))
        yield from zip(bits, flips.reshape(-1, width), strict=True)
