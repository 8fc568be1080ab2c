"""The surrogate of one string, and that of an observable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from ..bases import sampling_cost
from ..engines.interface import Bias
from ..paulis import PauliSum


class StringSurrogate(NamedTuple):
    """The surrogate of one Pauli string."""

    terms: PauliSum
    method: str
    engine: str
    bias: Bias
    discarded_weight: float
    signal_is_lost: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """An operator whose value on the noisy device estimates the ideal value of an observable."""

    observable: PauliSum
    terms: PauliSum
    method: str
    """`dca`, `apc` or `fit`. If the observable's strings differ, their methods joined by `+`."""
    engine: str
    """`exact`, `mpo` or `sparse`, joined in the same way."""
    bias_estimate: float
    """The likely size of the bias, if the noise model is true."""
    discarded_weight: float
    """The largest share of an operator's squared norm that the engine's truncation discarded."""
    model_std: float = 0.0
    """The standard deviation that the model's own uncertainty gives. Zero if it states none."""
    parts: tuple[StringSurrogate, ...] = ()
    """The surrogate of each term of the observable."""

    @classmethod
    def of_sum(cls, observable: PauliSum, parts: Sequence[StringSurrogate]) -> Surrogate:
        """Add up the surrogates of an observable's terms, one for each in their order.

        The terms' `z` add up. Their `β` and `t` add in quadrature.
        """
        scaled = [part.terms * coeff for part, coeff in zip(parts, observable.coeffs, strict=True)]
        biases = np.reshape([part.bias for part in parts], (-1, 3)) * observable.coeffs[:, None]
        typical, at_zero, truncation = biases.T
        bias = Bias(
            float(np.linalg.norm(typical)), at_zero.sum(), float(np.linalg.norm(truncation))
        )
        return cls(
            observable=observable,
            terms=scaled[0] if len(scaled) == 1 else PauliSum.sum(scaled, observable.num_qubits),
            method="+".join(sorted({part.method for part in parts} - {"none"})) or "none",
            engine="+".join(sorted({part.engine for part in parts} - {"none"})) or "none",
            bias_estimate=bias.estimate,
            discarded_weight=max((part.discarded_weight for part in parts), default=0.0),
            parts=tuple(parts),
        )

    @property
    def operator(self) -> SparsePauliOp:
        """The surrogate, on the circuit's qubits."""
        return self.terms.to_operator()

    @cached_property
    def overhead(self) -> float:
        """γ: the factor on the standard deviation, against measuring the observable itself."""
        plain = sampling_cost(self.observable)
        return sampling_cost(self.terms) / plain if plain else 1.0

    def __repr__(self) -> str:
        return (
            f"Surrogate(terms={len(self.terms)}, method={self.method!r}, engine={self.engine!r}, "
            f"overhead={self.overhead:.4g}, bias_estimate={self.bias_estimate:.2g})"
        )
