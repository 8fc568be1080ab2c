"""What earlier runs have found of the rates, as a job file holds it."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
from scipy import sparse

from ..binding.transfer import Damping, TransferCircuit, TransferLayer
from ..files import field
from ..layers import Layer
from ..noise import LayeredNoiseModel
from ..problem.problem import Problem
from ..refinement.belief import Belief
from ..refinement.changes import Surprise
from ..refinement.copies import Copies
from ..refinement.evidence import Evidence
from ..refinement.update import Posterior
from .codec import Reader, encode, encode_fields


def encode_belief(belief: Belief, problem: Problem) -> dict[str, Any]:
    # The fit carries over only to a run with the very same layers, so that must not be lost.
    is_same = set(belief.model.layers) == set(problem.model.layers)
    pairs = zip(belief.evidence, belief.drifts, strict=True)
    return {
        "noise_model": None if is_same else encode(belief.model),
        "earlier": [_encode_evidence(piece) | {"drift": drift} for piece, drift in pairs],
        "clock": encode(belief.clock),
        "fit": belief.posterior and _encode_fit(belief),
    }


def decode_belief(entry: Any, problem: Problem, read: Reader) -> Belief:
    earlier = field(entry, "earlier", list)
    belief = Belief(
        read(LayeredNoiseModel | None, entry, "noise_model") or problem.model,
        tuple(_decode_evidence(piece, read) for piece in earlier),
        tuple(field(piece, "drift", float) for piece in earlier),
        problem.started,
        read(datetime | None, entry, "clock") or problem.started,
    )
    fit = field(entry, "fit", dict, optional=True)
    return belief if fit is None else _with_fit(belief, fit, read)


def _encode_fit(belief: Belief) -> dict[str, Any]:
    """Each run's fit starts from the one before, so the evidence alone would give a nearby one."""
    return {
        "layers": encode([layer.gates for layer in belief.model.layers]),
        "prior": belief.prior.names,
        "posterior": encode(belief.posterior),
        "surprises": [
            {
                "evidence": [at for at, old in enumerate(belief.evidence) if old in run.evidence],
                "arrays": encode([run.residuals, run.covariance, *_sparse_parts(run.rows)]),
            }
            for run in belief.surprises
        ],
    }


def _with_fit(belief: Belief, entry: Any, read: Reader) -> Belief:
    """A fit under a prior of another shape is left out, and is then made anew from the evidence."""
    layers = {layer.gates: layer for layer in belief.model.layers}
    model = belief.model.with_layers(layers[gates] for gates in read(list[Layer], entry, "layers"))
    prior, posterior = replace(belief, model=model).prior, read(Posterior, entry, "posterior")
    shape = len(posterior.rates), len(posterior.widths.variances)
    if shape != prior.columns.shape or field(entry, "prior", list) != prior.names:
        return belief
    surprises = []
    for run in field(entry, "surprises", list):
        residuals, covariance, data, *places = read(list[np.ndarray], run, "arrays")
        rows = sparse.coo_array((data, places), shape=(len(residuals), shape[1])).tocsr()
        evidence = tuple(belief.evidence[at] for at in field(run, "evidence", list))
        surprises.append(Surprise(evidence, residuals, covariance, rows))
    fitted = replace(belief, model=model, surprises=tuple(surprises))
    vars(fitted).update(prior=prior, posterior=posterior)
    return fitted


def _sparse_parts(matrix: sparse.csr_array) -> list[np.ndarray]:
    entries = matrix.tocoo()
    return [entries.data, entries.row.astype(np.int64), entries.col.astype(np.int64)]


def _encode_evidence(evidence: Evidence) -> dict[str, Any]:
    circuit = evidence.circuit
    names = dict(zip(circuit.order.tolist(), evidence.layers, strict=True))
    layers = [
        {"gates": encode(names[index]), **encode_fields(layer, "damping", "noise_first")}
        for index, layer in enumerate(circuit.layers)
    ]
    rest = encode_fields(evidence, "layers", "circuit")
    return rest | {"order": circuit.order.tolist(), "layers": layers}


def _decode_evidence(entry: Any, read: Reader) -> Evidence:
    copies, layers = read(Copies, entry, "copies"), field(entry, "layers", list)
    order, shape = np.array(field(entry, "order", list), np.int64), copies.turns.shape[1:]
    none = Damping.from_map(None, shape[1])
    gates = [read.record(TransferLayer, part, damping=none, noise_first=False) for part in layers]
    circuit = TransferCircuit(np.eye(4)[None], np.zeros(shape, np.int32), tuple(gates), order)
    names = [read(Layer, layer, "gates") for layer in layers]
    played = tuple(names[index] for index in order)
    return read.record(Evidence, entry, copies=copies, layers=played, circuit=circuit)
