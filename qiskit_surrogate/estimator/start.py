"""Where a run's rates start from, and which of its pubs have them refined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from qiskit.providers import BackendV2

from ..angles import needs_probes
from ..execution import Device
from ..execution.checks import untwirlable_gates
from ..jobs.memory import Memory
from ..messages import warn
from ..noise import LayeredNoiseModel, calibrated_layers
from ..options import SurrogateOptions
from ..problem.guesses import with_guesses
from ..problem.limits import Usage
from ..problem.models import learning_cost_of, missing_layers
from ..problem.problem import Problem
from ..problem.pubs import Pub


def may_refine(
    options: SurrogateOptions, model: LayeredNoiseModel | None, backend: BackendV2
) -> bool:
    """Whether refinement is asked for, or can help and is not ruled out."""
    if options.refine is not None:
        return options.refine
    is_exact = model is not None and (
        model.is_ideal or (hasattr(type(backend), "has_exactly") and backend.has_exactly(model))
    )
    return not is_exact and options.method not in ("dca", "apc")


def pubs_to_refine(pubs: Sequence[Pub], options: SurrogateOptions) -> tuple[int, ...]:
    """Those with values to measure, and with two-qubit gates that a copy can keep."""
    chosen, others = [], cache(untwirlable_gates)
    for index, pub in enumerate(pubs):
        if (gates := others(pub.circuit)) and options.refine:
            raise ValueError(
                f"refine=True needs Clifford or fractional gates, but pub {pub.number} has "
                f"{gates[0].operation.name} on {list(gates[0].qubits)}. Transpile the circuit to "
                "cx, cz or ecr, or leave refine unset."
            )
        if pub.circuit.layers and not gates and any(terms.support.size for _, terms in pub.tasks):
            chosen.append(index)
    return tuple(chosen)


def pubs_to_probe(
    pubs: Sequence[Pub], device: Device, model: LayeredNoiseModel | None, refines: bool
) -> tuple[int, ...]:
    """Those with fractional gates, unless their noise is known to be Pauli noise, or none."""
    is_ideal = model is not None and model.is_ideal and not refines
    if is_ideal or not device.twirls_gates or getattr(device.backend, "has_pauli_noise", False):
        return ()
    return tuple(
        index
        for index, pub in enumerate(pubs)
        if pub.rows.size and pub.observed_qubits and needs_probes(pub.circuit, pub.values)
    )


def with_all_layers(problem: Problem, device: Device, memory: Memory) -> Problem:
    """The problem with guesses for the layers that its model lacks, or ready to learn them."""
    model, guesses = problem.model, memory.guesses() if problem.refined_pubs else []
    if _must_learn(problem, memory):
        problem = ready_to_learn(problem, device, memory)
        guesses = [layer for layer in guesses if layer.gates not in problem.unlearned]
    elif problem.refined_pubs:
        is_ideal = model.is_ideal
        model = LayeredNoiseModel(()) if is_ideal else model
        if widths := missing_layers(problem.pubs, model):
            whole = memory.layers.model
            model = with_guesses(model, widths, device.backend, whole, guesses, is_ideal)
        problem = replace(problem, new_guesses=len(widths), guessed_from_model=memory.was_given)
    # Earlier guesses stay in the model, so that what their copies measured is kept.
    known = {layer.gates for layer in model.layers}
    if others := [layer for layer in guesses if layer.gates not in known]:
        model = model.with_layers([*model.layers, *others])
    return replace(problem, model=model)


def ready_to_learn(problem: Problem, device: Device, memory: Memory) -> Problem:
    """With the cost of learning, and with calibration data to plan by until it is done."""
    widths, options = problem.unlearned, problem.options
    new = memory.layers.unclaimed(widths)
    usage = learning_cost_of(device, new, options) if new else Usage()
    if options.dynamical_decoupling.enable and device.submits_at_once:
        warn(
            "Noise is learned without dynamical decoupling, so the model may overstate the "
            "noise of idle qubits in the decoupled circuit. Compare with a run without it."
        )
    rough = calibrated_layers(device.backend, widths | new, quiet=True)
    stand_ins = tuple(replace(layer, is_guess=False) for layer in rough)
    return replace(problem, stand_ins=stand_ins, learning_usage=usage)


def _must_learn(problem: Problem, memory: Memory) -> bool:
    """Layers are learned where the user asks for that, or where no copies will check a guess."""
    options = problem.options
    if not problem.unlearned or not memory.learns(options.learn_missing):
        return False
    others = [pub for index, pub in enumerate(problem.pubs) if index not in problem.refined_pubs]
    is_asked = options.learn_missing or options.resilience.layer_noise_learning.changes()
    return bool(is_asked or missing_layers(others, problem.model))
