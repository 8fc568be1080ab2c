"""Which gates and qubits make a pub dear, or spoil it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..history.rounds import SurrogateSummary
from ..layers import Gate, describe_layer
from ..messages import brief, warn
from ..noise import LayeredNoiseModel, RateTable
from ..noise.gate_errors import DEAD_ERROR, gate_errors
from ..problem.problem import Problem
from ..problem.pubs import Pub
from ..surrogates import SurrogateSettings, find_slopes

_DEAREST = 16  # The values that stand for a pub.
_DEAR_OVERHEAD = 5


class Cause(NamedTuple):
    """A source of noise, and its share of the logarithm of a pub's overhead."""

    name: str
    """That of a gate, or `idle` or `crosstalk`."""
    qubits: tuple[int, ...]
    share: float


def causes_of_overhead(pub: Pub, model: LayeredNoiseModel, overheads: np.ndarray) -> list[Cause]:
    """The largest first. Each counts by how much it damps the paths of the dearest values."""
    if model.is_ideal or not pub.circuit.layers or not overheads.size:
        return []
    dearest, table = np.argsort(-overheads)[:_DEAREST], RateTable(model)
    tasks, ideal = pub.tasks, LayeredNoiseModel.ideal()
    chosen = [tasks[index] for index in dearest]
    slopes = find_slopes(pub.circuit, ideal, table, pub.values, chosen, SurrogateSettings())
    weights = np.maximum(overheads[dearest], 1) ** 2
    dampings = -(weights @ slopes.typical) * table.rates
    gates = [{q: gate for gate in layer.gates for q in gate.qubits} for layer in model.layers]
    sums = Counter[tuple[str, tuple[int, ...]]]()
    for rate in np.flatnonzero((dampings > 0) & (table.layer != table.preparation)):
        a, b = int(table.a[rate]), int(table.b[rate])
        if table.has_gate[rate]:
            sums[gates[table.layer[rate]][a]] += dampings[rate]
        else:
            sums[("idle", (a,)) if a == b else ("crosstalk", (a, b))] += dampings[rate]
    total = sums.total()
    return [Cause(*cause, float(part / total)) for cause, part in sums.most_common()]


def dead_gates(problem: Problem, model: LayeredNoiseModel) -> dict[Gate, float]:
    """The errors of the pubs' useless gates. A backend may report more than a channel can have."""
    used = {layer for pub in problem.pubs for layer in pub.circuit.layers}
    layers = [layer for layer in model.layers if layer.gates in used]
    errors = gate_errors(layer for layer in layers if layer.noise.rates.sum() > DEAD_ERROR)
    dead = sorted(gate for gate, error in errors.items() if error > DEAD_ERROR)
    return {gate: max(errors[gate], problem.device.gate_errors.get(gate, 0)) for gate in dead}


@contextmanager
def naming_dead_gates(pubs: Sequence[Pub], dead: dict[Gate, float]) -> Iterator[None]:
    """Add them to a refusal, since they are its likely cause."""
    try:
        yield
    except ValueError as error:
        for pub in pubs if dead else ():
            if message := dead_gate_message(pub, dead, np.ones(pub.rows.size, bool)):
                raise ValueError(f"{error} {message}") from None
        raise


def warn_of_dead_gates(
    pubs: Sequence[Pub], surrogates: Sequence[SurrogateSummary], dead: dict[Gate, float]
) -> None:
    """For each pub, name those that make some value dear, biased or hopeless."""
    for pub, summary in zip(pubs, surrogates, strict=True) if dead else ():
        is_poor = summary.out_of_reach | (summary.overheads > _DEAR_OVERHEAD)
        is_poor |= summary.bias_estimates > pub.budget.standard_error(1.0)
        if message := dead_gate_message(pub, dead, is_poor):
            warn(message)


def dead_gate_message(pub: Pub, dead: dict[Gate, float], is_poor: np.ndarray) -> str | None:
    """About the dead gates in the light cones of those flattened values that are poor."""
    columns = np.unique(pub.columns.ravel()[is_poor])
    met, is_spoiled = set(), np.zeros(len(columns), bool)
    for _, layer, cones in pub.light_cones():
        for gate in layer & dead.keys():
            if (meets := cones[columns, gate.qubits[0]] | cones[columns, gate.qubits[1]]).any():
                met.add(gate)
                is_spoiled |= meets
    if not met:
        return None
    named = brief(f"{describe_layer([gate])} (error {dead[gate]:.2g})" for gate in sorted(met))
    which = (
        f"observables {brief(columns[is_spoiled])}" if len(pub.observables) > 1 else "observable"
    )
    return (
        f"In pub {pub.number}, dead gates spoil the {which}: {named}. Transpile around them, with "
        "target=qiskit_surrogate.transpiler.usable_target(backend, noise_model) in place of the "
        "backend. The noise model is optional."
    )
