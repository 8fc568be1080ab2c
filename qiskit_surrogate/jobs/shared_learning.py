"""Learning that is under way, which several runs of one Estimator may wait for."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from ..execution import Gateway
from ..layers import Layer
from ..learning import Learning, LearningError, ServiceLearning
from ..noise import LayeredNoiseModel, Widths
from ..problem.models import covering, extended


class SharedLearning:
    """Learning that several runs may wait for. It is cancelled when the last of them is."""

    def __init__(self, learning: Learning):
        self.learning = learning
        self.users: set[str] = set()
        self._lock, self._submitting = threading.Lock(), threading.Lock()

    def submit(self, gateway: Gateway | None, *args: Any, **kwargs: Any) -> None:
        """`ServiceLearning.submit`, by this run's gateway. Other learning has nothing to submit."""
        if isinstance(self.learning, ServiceLearning) and gateway is not None:
            with self._submitting:
                self.learning.hand_over(gateway)
                self.learning.submit(*args, **kwargs)

    def result(self) -> tuple[LayeredNoiseModel, LearningError | None]:
        """The layers that were learned, and the failure of the others, if any."""
        with self._lock:
            try:
                return self.learning.result(), None
            except LearningError as error:
                return error.noise_model, error


class LearnedLayers:
    """A model that grows as runs learn layers, and the layers being learned. Thread-safe."""

    def __init__(self, model: LayeredNoiseModel | None):
        self.model = model
        self._pending: dict[Layer, SharedLearning] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the model, but neither the lock nor the learning that is under way."""
        return LearnedLayers, (self.model,)

    def unclaimed(self, widths: Widths) -> Widths:
        """Those of these layers that no run has learned or is learning on all their qubits.

        Each is widened to the qubits that it has been learned on, so that it can replace that.
        """
        known = self.widths()
        return {
            layer: qubits | known.get(layer, frozenset())
            for layer, qubits in widths.items()
            if not qubits <= known.get(layer, frozenset())
        }

    def claim(
        self, user: str, widths: Widths, new: Callable[[Widths], Learning]
    ) -> list[SharedLearning]:
        """All learning that these layers wait for. `new` makes that which nobody has begun."""
        with self._lock:
            if unclaimed := self.unclaimed(widths):
                self._pending.update(dict.fromkeys(unclaimed, SharedLearning(new(unclaimed))))
            ready = {layer.gates for layer in covering(self.model, widths).layers}
            waits = [self._pending[layer] for layer in widths if layer not in ready]
            for shared in waits:
                shared.users.add(user)
            return list(dict.fromkeys(waits))

    def take_up(self, user: str, learning: Learning) -> SharedLearning:
        """Claim learning from a job file, which may be one that is under way here already."""
        with self._lock:
            tags = getattr(learning, "tags", None)
            pending = self._pending.values()
            same = (
                other for other in pending if tags and getattr(other.learning, "tags", None) == tags
            )
            shared = next(same, None) or SharedLearning(learning)
            shared.users.add(user)
            known = self.widths()
            for layer, qubits in learning.widths.items():
                if qubits > known.get(layer, frozenset()):
                    self._pending[layer] = shared
            return shared

    def release(self, user: str, shared: SharedLearning, has_ended: bool = False) -> bool:
        """Stop waiting for some learning. Return whether nobody else waits for it."""
        with self._lock:
            shared.users.discard(user)
            if has_ended or not shared.users:
                self._pending = {k: kept for k, kept in self._pending.items() if kept is not shared}
            return not shared.users

    def keep(self, learned: LayeredNoiseModel) -> None:
        """Add newly learned layers to the model."""
        with self._lock:
            if learned.layers:
                self.model = extended(self.model, learned)

    def widths(self) -> Widths:
        """The qubits of each layer, once all learning has ended."""
        with self._lock:
            layers = self.model.layers if self.model is not None else ()
            pending = dict(self._pending)
        known = {layer.gates: frozenset(layer.qubits) for layer in layers}
        for layer, shared in pending.items():
            if (qubits := shared.learning.widths[layer]) > known.get(layer, frozenset()):
                known[layer] = qubits
        return known
