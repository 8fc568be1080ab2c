"""The Estimator's noise model, which grows as runs learn new layers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

from ..execution import FAILED, Device, status_name
from ..layers import Layer, LayeredCircuit, cut_circuit
from ..learning import Learning, LearningError
from ..messages import warn
from ..noise import LayeredNoiseModel, Widths
from .pubs import Pub

_SHELF_LIFE = timedelta(days=1)


class SharedLearning:
    """Learning that several runs may wait for. It is cancelled when the last of them is."""

    def __init__(self, learning: Learning):
        self.learning = learning
        self.users: set[str] = set()
        self._lock = threading.Lock()

    def result(self) -> tuple[LayeredNoiseModel, LearningError | None]:
        """The layers that were learned, and the failure of the others, if any."""
        with self._lock:
            try:
                return self.learning.result(), None
            except LearningError as error:
                return error.noise_model, error

    def is_spent(self) -> bool:
        """Whether each of its jobs has either failed or been read."""
        try:
            for job in self.learning.jobs:
                if status_name(job) not in FAILED:
                    job.result()
        except Exception:
            return False
        return True


class NoiseSource:
    """A model that was given, or None, and the layers that are being learned. Thread-safe."""

    def __init__(self, given: LayeredNoiseModel | None):
        self.model = given
        self.was_given = given is not None
        self._pending: dict[Layer, SharedLearning] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the model, but neither the lock nor the learning that is under way."""
        return NoiseSource, (self.model,), {"was_given": self.was_given}

    def cutter(
        self, learn_missing: bool, target: Target
    ) -> Callable[[QuantumCircuit], LayeredCircuit]:
        """How to cut the circuits of one run: into layers that need no further learning."""
        with self._lock:
            model, known = self.model, self._known()
        if model is not None and (model.is_ideal or (self.was_given and not learn_missing)):
            return partial(model.cut, target=target)

        def cut(circuit: QuantumCircuit) -> LayeredCircuit:
            layered = cut_circuit(circuit, known or None, allow_new=True, target=target)
            known.update(dict.fromkeys(layered.layers))
            return layered

        return cut

    def unclaimed(self, widths: Widths) -> Widths:
        """Those of these layers that no run has learned or is learning."""
        with self._lock:
            known = self._known()
        return {layer: qubits for layer, qubits in widths.items() if layer not in known}

    def claim(
        self, user: str, widths: Widths, start: Callable[[Widths], Learning]
    ) -> list[SharedLearning]:
        """All learning that these layers wait for. What nobody is learning yet is started."""
        with self._lock:
            if new := self.unclaimed(widths):
                self._pending.update(dict.fromkeys(new, SharedLearning(start(new))))
            waits = [self._pending[layer] for layer in widths if layer in self._pending]
            for shared in waits:
                shared.users.add(user)
            return list(dict.fromkeys(waits))

    def release(self, user: str, shared: SharedLearning) -> bool:
        """Stop waiting for some learning. Return whether nobody else waits for it."""
        with self._lock:
            shared.users.discard(user)
            if not shared.users:
                self._pending = {k: one for k, one in self._pending.items() if one is not shared}
            return not shared.users

    def keep(self, learned: LayeredNoiseModel) -> None:
        """Add newly learned layers to the model."""
        with self._lock:
            if learned.layers:
                self.model = extended(self.model, learned)

    def _known(self) -> dict[Layer, None]:
        layers = self.model.layers if self.model is not None else ()
        return dict.fromkeys([*(layer.gates for layer in layers), *self._pending])


def extended(model: LayeredNoiseModel | None, other: LayeredNoiseModel | None) -> LayeredNoiseModel:
    """`model`, with those layers of `other` that it lacks."""
    if model is None or not (model.layers or model.is_ideal):
        return LayeredNoiseModel(()) if other is None else other
    known = {layer.gates for layer in model.layers}
    new = [layer for layer in (other.layers if other else ()) if layer.gates not in known]
    if other is None or model.is_ideal or not new:
        return model
    return model.merge(LayeredNoiseModel(new, device=other.device, date=other.date))


def usable(model: LayeredNoiseModel) -> LayeredNoiseModel:
    """Circuits without two-qubit gates have nothing to learn."""
    return model if model.layers else LayeredNoiseModel.ideal()


def missing_layers(pubs: Sequence[Pub], model: LayeredNoiseModel) -> Widths:
    """The layers that the model lacks, each with the active qubits of the circuits that use it."""
    known = {layer.gates for layer in model.layers}
    widths: Widths = {}
    for circuit in () if model.is_ideal else dict.fromkeys(pub.circuit for pub in pubs):
        for layer in dict.fromkeys(circuit.layers):
            if layer not in known:
                widths[layer] = widths.get(layer, frozenset()) | circuit.active_qubits
    return widths


def warn_of_mismatch(model: LayeredNoiseModel, device: Device) -> None:
    """Say so if the model is of another device, or older than the hardware stays the same."""
    name = getattr(device.backend, "simulated_device", device.backend.name)
    # Aer names its copy of a device "aer_simulator_from(name)".
    if name and model.device and name not in (model.device, f"aer_simulator_from({model.device})"):
        warn(
            f"The noise model is of {model.device!r}, but the backend is {name!r}. Unless their "
            "noise is the same, the values will be biased. Learn a model on this backend."
        )
    if model.date and not device.is_simulator and datetime.now(UTC) - model.date > _SHELF_LIFE:
        days = (datetime.now(UTC) - model.date) / timedelta(days=1)
        warn(
            f"The noise model is {days:.1f} days old, and a device's noise drifts within a day. "
            "Learn it again with learn_noise, or set estimator.noise_model = None."
        )
