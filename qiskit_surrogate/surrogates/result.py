"""The surrogate of one observable."""

from __future__ import annotations

from dataclasses import dataclass, field

from qiskit.quantum_info import SparsePauliOp

from ..paulis import PauliSum


@dataclass(frozen=True, eq=False)
class Surrogate:
    """An operator whose value on the noisy device estimates the ideal value of an observable."""

    terms: PauliSum = field(repr=False)
    method: str
    """`dca`, `apc` or `fit`. If the observable's strings differ, their methods joined by `+`."""
    engine: str
    """`exact`, `mpo` or `sparse`, joined in the same way."""
    overhead: float
    """γ: the factor on the standard deviation, against measuring the observable itself."""
    bias_estimate: float
    """The likely size of the bias, if the noise model is true."""
    discarded_weight: float
    """The largest share of an operator's squared norm that the engine's truncation discarded."""

    @property
    def operator(self) -> SparsePauliOp:
        """The surrogate, on the circuit's qubits."""
        return self.terms.to_operator()
