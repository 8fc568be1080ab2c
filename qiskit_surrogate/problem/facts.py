"""What planning needs to know of a device, as plain numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..execution import Device, Runnable, Timing
from ..layers import Gate
from ..noise import LayeredNoiseModel
from ..noise.gate_errors import reported_error
from .pubs import Pub

_NO_LIMIT = 10**15


@dataclass(frozen=True, eq=False)
class DeviceFacts:
    readout_errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """As reported for each qubit, or zero."""
    kept_shares: tuple[float, ...] = ()
    """For each pub, the share of its shots that is expected to pass the leakage checks."""
    circuit_cost: float = 1.0
    """How many shots cost as much as one more circuit."""
    timing: Timing = field(default_factory=Timing)
    gate_errors: dict[Gate, float] = field(default_factory=dict)
    """As reported for the pubs' gates."""
    twirl_sizes: tuple[int, int] = (1, _NO_LIMIT)
    """The fewest and the most shots of one circuit."""
    is_simulator: bool = False
    has_pauli_noise: bool = False
    twirls_anything: bool = True
    reports_errors: bool = True

    @classmethod
    def of(cls, device: Device, pubs: Sequence[Pub]) -> DeviceFacts:
        circuits, target = dict.fromkeys(pub.circuit for pub in pubs), device.backend.target
        gates = {gate for circuit in circuits for layer in set(circuit.layers) for gate in layer}
        width = max((circuit.num_qubits for circuit in circuits), default=0)
        most = (device.shots_per_circuit(_NO_LIMIT, circuit.layers) for circuit in circuits)
        return cls(
            readout_errors=device.readout_errors(range(width)),
            kept_shares=tuple(_kept_share(device, pub) for pub in pubs),
            circuit_cost=device.circuit_cost,
            timing=device.timing,
            gate_errors={gate: reported_error(target, gate) or 0.0 for gate in gates},
            twirl_sizes=(device.shots_per_circuit(1, ()), min(most, default=_NO_LIMIT)),
            is_simulator=device.is_simulator,
            has_pauli_noise=getattr(device.backend, "has_pauli_noise", False),
            twirls_anything=device.twirls_gates or device.settings.twirl_measurement,
            reports_errors=device.reports_errors,
        )

    def allowed_size(self, shots: float) -> int:
        """The nearest number of shots that one twirl may have."""
        return max(int(min(shots, self.twirl_sizes[1])), self.twirl_sizes[0])


def _kept_share(device: Device, pub: Pub) -> float:
    if not any(device.settings.checks) or not (observed := pub.observed_qubits):
        return 1.0
    weight = max(np.count_nonzero(terms.codes, axis=1).max(initial=0) for terms in pub.observables)
    return device.kept_share(Runnable(pub.circuit, LayeredNoiseModel.ideal(), observed), weight)
