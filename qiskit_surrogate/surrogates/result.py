"""The surrogate of one part of an observable, and that of the whole."""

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
from .ladder import Rung
from .settings import Budget


class Levers(NamedTuple):
    """What would lower the bias of a fit markedly, to judge by the steps that it took."""

    terms: bool = True
    strings: bool = True
    budget: bool = True
    """More shots, or a finer precision."""


class Part(NamedTuple):
    """The surrogate of one Pauli string, or of neighbouring strings that are fitted jointly."""

    target: PauliSum
    """Those strings, scaled to the sampling cost one. A lone string has the coefficient one."""
    terms: PauliSum
    method: str
    engine: str
    bias: Bias
    discarded_weight: float
    signal_is_lost: bool = False
    out_of_reach: bool = False
    """Whether the precision was given up, for the least total error at `Budget.bounded`."""
    levers: Levers = Levers()
    max_strings: int = 0
    """The strings that the fit kept."""
    tolerance: float = 0.0
    """What the fit held β₀ to, in view of the whole bias estimate. Zero if it was not asked to."""
    next_rung: Rung | None = None
    """Where the fit can go on, if its limits allow that."""
    effort_left: float = 0.0
    """For the rungs above that one."""
    scale: float = 1.0
    """The factor with which `target` is in the observable."""


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """An operator whose value on the noisy device estimates the ideal value of an observable."""

    observable: PauliSum
    """What was asked for."""
    terms: PauliSum
    """The surrogate's terms. `operator` has them as a `SparsePauliOp`."""
    method: str
    """`dca`, `apc` or `fit`. If the observable's parts differ, their methods joined by `+`."""
    engine: str
    """`exact`, `mpo` or `sparse`, joined in the same way."""
    bias_estimate: float
    """The likely size of the bias, if the noise model is true."""
    discarded_weight: float
    """The largest share of an operator's squared norm that the engine's truncation discarded."""
    model_std: float = 0.0
    """The standard deviation that the model's own uncertainty gives. Zero if it states none."""
    parts: tuple[Part, ...] = ()
    """The surrogates of the parts that the observable was split into."""
    out_of_reach: bool = False
    """Whether the precision was given up, for the least total error at a bounded cost."""

    @classmethod
    def of_sum(
        cls, observable: PauliSum, parts: Sequence[Part], budget: Budget | None = None
    ) -> Surrogate:
        """Add up the surrogates of an observable's parts.

        Args:
            observable: The sum of the parts' targets, each times its scale.
            parts: Their surrogates.
            budget: The sum is out of reach if the errors of the parts that are so exceed this
                precision. Without one, any such part marks it.

        Returns:
            The observable's surrogate.
        """
        return cls(
            observable=observable,
            terms=total_terms(parts, observable.num_qubits),
            method="+".join(sorted({part.method for part in parts} - {"none"})) or "none",
            engine="+".join(sorted({part.engine for part in parts} - {"none"})) or "none",
            bias_estimate=total_bias(parts).estimate,
            discarded_weight=max((part.discarded_weight for part in parts), default=0.0),
            parts=tuple(parts),
            out_of_reach=_is_out_of_reach(parts, budget),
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


def total_terms(parts: Sequence[Part], num_qubits: int) -> PauliSum:
    """The terms of a sum, each string once."""
    scaled = [part.terms * part.scale for part in parts]
    return scaled[0] if len(scaled) == 1 else PauliSum.sum(scaled, num_qubits)


def total_bias(parts: Sequence[Part]) -> Bias:
    """That of a sum. The parts' `z` add up, and their `β₀` add in quadrature.

    On an ordered state their `t` have one sign and add up. They count at least in quadrature.
    """
    scales = np.array([part.scale for part in parts])
    typical, at_zero, truncation = np.reshape([part.bias for part in parts], (-1, 3)).T * scales
    unseen = max(abs(truncation.sum()), np.linalg.norm(truncation))
    return Bias(float(np.linalg.norm(typical)), float(at_zero.sum()), float(unseen))


def _is_out_of_reach(parts: Sequence[Part], budget: Budget | None) -> bool:
    marked = [part for part in parts if part.out_of_reach]
    if not marked or len(marked) == len(parts) or budget is None or budget.precision is None:
        return bool(marked)
    bias = np.linalg.norm([part.scale * part.bias.estimate for part in marked])
    cost = sum(abs(part.scale) * sampling_cost(part.terms) for part in marked)
    return bool(np.hypot(bias, budget.bounded().standard_error(cost)) > budget.precision)
