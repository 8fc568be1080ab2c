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
from .lending import Loan
from .settings import Budget


class Levers(NamedTuple):
    """What would lower the bias of a fit markedly, to judge by the steps that it took."""

    terms: bool = True
    strings: bool = True
    budget: bool = True
    """More shots, or a finer precision."""


class StringSurrogate(NamedTuple):
    """The surrogate of one Pauli string."""

    terms: PauliSum
    method: str
    engine: str
    bias: Bias
    discarded_weight: float
    signal_is_lost: bool = False
    out_of_reach: bool = False
    """Whether the precision was given up, for the least total error at `Budget.bounded`."""
    levers: Levers = Levers()
    loan: Loan | None = None
    """For nearby parameter values. `build_surrogates` takes it out."""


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
    out_of_reach: bool = False
    """Whether the precision was given up, for the least total error at a bounded cost."""

    @classmethod
    def of_sum(
        cls, observable: PauliSum, parts: Sequence[StringSurrogate], budget: Budget | None = None
    ) -> Surrogate:
        """Add up the surrogates of an observable's terms, one for each in their order.

        The terms' `z` add up. Their `β` and `t` add in quadrature. The sum is out of reach if
        the errors of the terms that are so exceed the budget's precision.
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
            out_of_reach=_is_out_of_reach(observable.coeffs, parts, budget),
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


def _is_out_of_reach(
    coeffs: np.ndarray, parts: Sequence[StringSurrogate], budget: Budget | None
) -> bool:
    marked = [(coeff, part) for coeff, part in zip(coeffs, parts, strict=True) if part.out_of_reach]
    if not marked or len(marked) == len(parts) or budget is None or budget.precision is None:
        return bool(marked)
    bias = np.linalg.norm([coeff * part.bias.estimate for coeff, part in marked])
    cost = sum(abs(coeff) * sampling_cost(part.terms) for coeff, part in marked)
    return bool(np.hypot(bias, budget.bounded().standard_error(cost)) > budget.precision)
