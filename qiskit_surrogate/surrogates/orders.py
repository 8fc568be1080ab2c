"""What is asked of each part of a sum, so that the sum meets its budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bases import Measured, sampling_cost
from ..paulis import PauliSum
from .ladder import EFFORT
from .result import Part, total_bias, total_terms
from .settings import Budget
from .splitting import Summand
from .trial import Aim

GOAL = 0.6
"""A surrogate grows until its whole bias estimate is below this share of the standard error."""
_FIRST_SHARE = 0.4
"""β₀ is first held to this share of it, which leaves some room for `z` and `t`."""
_MARGIN, _LARGEST_STEP = 0.8, 4  # On the β₀ that would just do, and on the factor that it falls by.


class Order(NamedTuple):
    """What is asked of one part's surrogate."""

    target: PauliSum
    aim: Aim
    effort: float = EFFORT
    """Its share of the limit on the time."""
    earlier: Part | None = None
    """A surrogate to start from."""
    measured: Measured | None = None
    """The bases that were measured for the earlier surrogate, to which the new one must keep."""

    def going_on(self, earlier: Part, tolerance: float, measured: Measured | None = None) -> Order:
        """The order to start from an earlier surrogate, and to hold β₀ to `tolerance`."""
        aim = self.aim._replace(limit=tolerance)
        return self._replace(aim=aim, earlier=earlier, measured=measured)


def share_out(observable: PauliSum, summands: Sequence[Summand], budget: Budget) -> list[Order]:
    """The order for each target T_j of Σ_j c_j T_j.

    Independent biases would add up to ‖c‖₂ times that of one target, and equal ones to ‖c‖₁
    times. The budgets, which weigh bias against shots, take the geometric mean. The first aims
    take the biases to be independent, since `finer_tolerances` will see if they are not.
    """
    sizes = np.array([abs(scale) * target.codes.any() for scale, target in summands])
    linear, quadratic = float(sizes.sum()), float(np.linalg.norm(sizes))
    if not linear:
        return [Order(target, Aim(budget)) for _, target in summands]
    shots = budget.shots or budget.free_shots
    if shots and len(summands) > 1:
        shots = max(1, round(shots * linear * quadratic / sampling_cost(observable) ** 2))
    orders, leeway = [], _FIRST_SHARE * math.sqrt(linear / quadratic)
    for size, (_, target) in zip(sizes.tolist(), summands, strict=True):
        if budget.precision is None:
            share = Budget(shots=shots)
        else:
            precision = budget.precision * math.sqrt(quadratic / (size or linear)) / linear
            share = Budget(min(precision, 1.0), free_shots=shots)
        orders.append(Order(target, Aim(share, leeway), EFFORT * size / linear))
    return orders


def finer_tolerances(parts: Sequence[Part], budget: Budget) -> dict[int, float]:
    """The parts that must go on for their sum to meet the budget, each with the β₀ to reach.

    On an ordered state the bias is several times β₀, and falls about as β₀ does. So the whole
    estimate says how far β₀ must fall. It has no other say in the coefficients.

    With given shots no precision was promised, and a further rung for all parts of a sum takes
    four times as long. They then go on only if the bias would exceed the shot noise.
    """
    if not (estimate := total_bias(parts).estimate):
        return {}
    cost = 0.0 if budget.precision else sampling_cost(total_terms(parts, parts[0].terms.num_qubits))
    share = GOAL if budget.precision or len(parts) == 1 else 1
    if estimate <= (goal := share * budget.standard_error(cost)):
        return {}
    can_grow = np.array([part.next_rung is not None or part.method == "dca" for part in parts])
    stuck = total_bias([part for part, grows in zip(parts, can_grow, strict=True) if not grows])
    if stuck.estimate > max(goal, _MARGIN * estimate) or not can_grow.any():
        return {}
    shares = np.array([abs(part.scale) * part.bias.estimate for part in parts])
    matters = can_grow & (shares > shares[can_grow].mean() / 2)
    factor = max(_MARGIN * goal / estimate, 1 / _LARGEST_STEP)
    return {
        at: factor * parts[at].bias.typical
        for at in np.flatnonzero(matters).tolist()
        if parts[at].bias.typical
    }
