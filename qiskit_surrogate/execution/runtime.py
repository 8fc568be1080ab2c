"""IBM's devices, sessions, batches and fake backends, through the runtime's `Executor`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Delay, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix
from qiskit_ibm_runtime import Executor, IBMBackend, QuantumProgram
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from qiskit_ibm_runtime.options_models import ExecutorOptions
from samplomatic import Tag
from samplomatic.utils import get_annotation

from ..layers import FRACTIONAL, Layer, LayeredCircuit
from ..measurement.samples import Samples
from ..messages import warn
from ..noise import LayeredNoiseModel, NoiseLayer
from . import validation
from .checks import cannot_twirl, check_target, distinct_gates
from .connection import patiently, wait_for
from .device import Device, Request, Runnable, RunSettings
from .gateway import Gateway
from .local import simulator_of
from .mixing import Group, Item, program_items
from .program import BoxedCircuit
from .program_results import contents_of, samples_of
from .timing import MAX_SECONDS, Timing

# The service's limits on one job, and on one circuit.
MAX_EXECUTIONS = 10_000_000
MAX_TWO_QUBIT_GATES = 5_000_000
MAX_PAYLOAD_BYTES = 300e6

_SMALL_DEVICE = 16  # Up to here, local mode builds the noise of a whole fake backend in no time.
# What a template and its samplex take for each slot, and a parameter's value in base64.
_SLOT_BYTES, _VALUE_BYTES = 650, 11


class RuntimeDevice(Device):
    """Sends each circuit once as a template, and lets the runtime draw its twirls."""

    submits_at_once = True

    def __init__(self, backend: BackendV2, session: Any, settings: RunSettings):
        super().__init__(backend, settings)
        self.keeps_jobs = isinstance(backend, IBMBackend)
        self.is_simulator = not self.keeps_jobs
        # Local mode gives all circuits of a job the same seed, which would correlate their shots.
        self.mixes_circuits = not self.is_simulator
        self._options = ExecutorOptions(**settings.executor)
        if self.keeps_jobs:
            validation.check_rep_delay(self._options.execution.rep_delay, backend)
            tags = self._options.environment.job_tags
            self.gateway = Gateway(backend, session, tags, settings.dry_run)
        if settings.run_options:
            warn(
                f"run_options has no effect on {backend.name!r}, whose jobs go through IBM's "
                "runtime. Its options are under execution and environment."
            )
        if self.is_simulator and settings.twirl_pulses:
            warn(
                "twirling.enable_pulses has no effect in the runtime's local mode. To simulate it, "
                "give AerSimulator.from_backend(backend) as the mode, outside a session."
            )
        self._boxed: dict[Hashable, BoxedCircuit] = {}
        self._instructions: dict[Hashable, int] = {}

    def _bare_timing(self) -> Timing:
        if not isinstance(self.backend, IBMBackend | FakeBackendV2):
            return Timing()
        options = self._options
        return job_timing(self.backend, options.execution.rep_delay, options.max_execution_time)

    @cached_property
    def faulty_qubits(self) -> frozenset[int]:
        return validation.faulty_qubits(self.backend) if self.keeps_jobs else frozenset()

    def check(self, circuit: LayeredCircuit, values: np.ndarray) -> None:
        check_target(circuit, self.backend, singles=True)
        self._warn_of_open_delays(circuit, "it is left out")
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
            if len(gate.qubits) == 2 and gate.operation.name not in ("cx", "cz", "ecr", "rzz"):
                raise cannot_twirl(gate, "cx, cz, ecr and rzz")
        self.settings.checks.check_target(self.backend, sorted(circuit.active_qubits))

    def prepare(self, runnable: Runnable, values: np.ndarray) -> None:
        if not self.keeps_jobs:
            return
        if self.setup_load(runnable) + self.load(runnable, 0) > 1:
            raise ValueError(
                f"With its twirls, the circuit takes more than the {MAX_PAYLOAD_BYTES / 1e6:g} MB "
                "that the service allows for a job. Shorten it, or twirl fewer qubits with "
                "noise_model.restrict(qubits)."
            )
        self._box(runnable, values)

    def load(self, runnable: Runnable, shots: int) -> float:
        seconds = shots * self.timing.shot_seconds(runnable.circuit.layers)
        # IBM's limit on instructions is one on a job. Each twirl is counted as a circuit of it.
        instructions = self._instructions.get(_shape(runnable), 0) / validation.MAX_INSTRUCTIONS
        payload = _payload(runnable, self.backend.num_qubits)[1] / MAX_PAYLOAD_BYTES
        limits = self.timing.load(shots, seconds), shots / MAX_EXECUTIONS, instructions
        return max(*limits, payload * self.keeps_jobs)

    def setup_load(self, runnable: Runnable) -> float:
        # A template for each of two patterns of pulses, and one for the job's smallest item.
        templates = (2 + self.twirls_pulses) * self.keeps_jobs
        return templates * _payload(runnable, self.backend.num_qubits)[0] / MAX_PAYLOAD_BYTES

    def submit(
        self,
        requests: Sequence[Request],
        shots: int,
        seed: int,
        tag: str = "",
        max_seconds: float | None = None,
    ) -> tuple[Any, None]:
        program, qubits = self._program(requests, shots, np.random.default_rng(seed))
        options = self._options.model_copy(deep=True)
        if max_seconds is not None and math.isfinite(max_seconds):
            most = options.max_execution_time or MAX_SECONDS
            options.max_execution_time = max(min(math.ceil(max_seconds), most), 1)

        def send(mode: Any, tags: list[str]) -> Any:
            options.environment.job_tags = tags
            return Executor(mode, options).run(program, dry_run=self.settings.dry_run)

        options.simulator.seed_simulator = seed % 2**31 if self.is_simulator else None
        if self.gateway is not None:
            return self.gateway.submit(send, tag), None
        backend = self.backend
        if isinstance(backend, FakeBackendV2) and backend.num_qubits > _SMALL_DEVICE:
            backend = simulator_of(backend, qubits)
        return Executor(backend, options).run(program), None

    def read(
        self,
        job: Any,
        requests: Sequence[Request],
        flips: list[np.ndarray] | None,
        is_mixed: bool = True,
    ) -> list[Samples]:
        if self.keeps_jobs:
            wait_for(job)
        result = patiently(job.result) if self.keeps_jobs else job.result()
        if result is None:
            raise RuntimeError("the service returned no data. A private job can be read only once.")
        checked = [self._checked_qubits(request.runnable) for request in requests]
        return samples_of(result, requests, checked, has_times=not self.is_simulator)

    def fetch(self, job_id: str) -> Any:
        return patiently(lambda: self.backend.service.job(job_id))

    def _program(
        self, requests: Sequence[Request], shots: int, rng: np.random.Generator
    ) -> tuple[QuantumProgram, set[int]]:
        """The program, which notes whose each twirl is, and the qubits that it uses."""
        members: dict[BoxedCircuit, list[int]] = {}
        for index, (runnable, values, *_) in enumerate(requests):
            members.setdefault(self._box(runnable, values), []).append(index)
        boxes, twirls = list(members), np.array([request.twirls for request in requests])
        groups = [
            Group(
                np.array(own),
                twirls[own],
                *_payload(requests[own[0]].runnable, self.backend.num_qubits),
            )
            for own in members.values()
        ]
        twirls_pulses = self.twirls_pulses and not self.is_simulator
        if self.is_simulator:  # One item for a circuit, since all items get the same seed.
            items = [_one_item(index, groups[index], box) for index, box in enumerate(boxes)]
        else:
            items = program_items(groups, twirls_pulses)

        program = QuantumProgram(shots=shots, passthrough_data=contents_of(items))
        pairs: dict[tuple[int, int], list[QuantumCircuit]] = {}
        for item in items:
            boxed, rows = boxes[item.group], [requests[index] for index in item.rows]
            template = boxed.template
            if twirls_pulses:
                if (key := (item.group, item.pattern // 2)) not in pairs:
                    pairs[key] = boxed.complementary_templates(rng)
                template = pairs[key][item.pattern % 2]
            bases = np.array([request.basis for request in rows])
            arguments = boxed.arguments(
                rows, self._checked_qubits(rows[0].runnable).widened(bases), rng
            )
            shape = item.passes, len(rows)
            program.append_samplex_item(template, boxed.samplex, arguments, shape=shape)
        return program, {qubit for boxed in boxes for qubit in boxed.qubits}

    @cached_property
    def _tags(self) -> dict[Layer, str]:
        """The tags by which local mode knows the layers of `simulator.layer_noise_model`.

        Of the boxes with the same gates the widest counts, as it does in a model.
        """
        tags: dict[Layer, str] = {}
        given = self._options.simulator.layer_noise_model or ()
        for box, noise in sorted(given, key=lambda pair: -len(pair[0].qubits)):
            tag = get_annotation(box.operation, Tag)
            for layer in LayeredNoiseModel.coerce([(box, noise)]).layers if tag else ():
                tags.setdefault(layer.gates, tag.ref)
        return tags

    def _box(self, runnable: Runnable, values: np.ndarray) -> BoxedCircuit:
        if (shape := _shape(runnable)) not in self._boxed:
            wide = replace(runnable, measured=self._checked_qubits(runnable).read)
            wide = _spare(wide, self.faulty_qubits)
            twirls = self.twirls_gates, self.settings.twirl_measurement or runnable.is_copy
            boxed = BoxedCircuit(wide, values, self.backend.num_qubits, *twirls, self._tags)
            boxed.template = self._finished(
                runnable, _delays_in_dt(boxed.template, self.backend.target)
            )
            if self.keeps_jobs:
                validation.check_template(boxed.template, self.backend)
                self._instructions[shape] = validation.instructions_per_qubit(boxed.template)
            self._boxed[shape] = boxed
        return self._boxed[shape]


def job_timing(backend: BackendV2, rep_delay: float | None, max_seconds: int | None) -> Timing:
    """The timing under the service's limits on a job, and the user's `max_execution_time`."""
    return Timing.of(backend, rep_delay, MAX_EXECUTIONS, min(MAX_SECONDS, max_seconds or math.inf))


def _delays_in_dt(template: QuantumCircuit, target: Target) -> QuantumCircuit:
    """A delay's unit is lost on the way to the service, which reads every length as `dt`."""
    step = math.lcm(target.pulse_alignment, target.acquire_alignment)
    for place, instruction in enumerate(template.data if target.dt else ()):
        if instruction.name == "delay" and (delay := instruction.operation).unit != "dt":
            length = step * round(apply_prefix(delay.params[0], delay.unit) / target.dt / step)
            template.data[place] = instruction.replace(operation=Delay(length))
    return template


def _shape(runnable: Runnable) -> Hashable:
    """All that a template depends on. Rates do not count, so it can be built before learning."""
    noises = map(runnable.noise_model.noise_of, dict.fromkeys(runnable.circuit.layers))
    widths = tuple(one and one.qubits for one in noises)
    return runnable.circuit, runnable.measured, runnable.is_copy, widths


def _spare(runnable: Runnable, faulty: frozenset[int]) -> Runnable:
    """The same circuit, with no twirls on those faulty qubits that it does not use itself."""
    spared = faulty - runnable.circuit.active_qubits - set(runnable.measured)
    if not spared & runnable.noise_model.qubits:
        return runnable
    noises = filter(None, map(runnable.noise_model.noise_of, set(runnable.circuit.layers)))
    layers = [NoiseLayer.from_terms(one.gates, (), set(one.qubits) - spared) for one in noises]
    return replace(runnable, noise_model=LayeredNoiseModel(layers))


def _payload(runnable: Runnable, device_qubits: int) -> tuple[float, float]:
    """At most, the bytes of its template, and those of the arguments of one twirl."""
    circuit, slots, gates = runnable.circuit, len(runnable.measured), 0
    for layer, count in Counter(circuit.layers).items():
        noise = runnable.noise_model.noise_of(layer)
        slots += count * min(len(noise.qubits) if noise else 2 * len(layer), device_qubits)
        gates += count * sum(gate.kind in FRACTIONAL for gate in layer)
    has_values = runnable.is_copy or gates or circuit.parameters
    return _SLOT_BYTES * slots, _VALUE_BYTES * (3 * slots + gates) if has_values else 0


def _one_item(index: int, group: Group, boxed: BoxedCircuit) -> Item:
    """All twirls of a group in few rows. Where gates may be mirrored, each needs its own."""
    passes = 1 if boxed.has_fractional_gates else math.gcd(*group.twirls.tolist())
    return Item(index, 0, np.repeat(group.requests, group.twirls // passes), passes)
