"""Measuring the observable itself: as it is, or at several strengths of noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..checked import integer, one_of, positive
from ..noise import LayeredNoiseModel
from .shots import Estimate, Task, measure_terms
from .simulators import open_simulator


def unmitigated(
    circuit: QuantumCircuit,
    observable: Any,
    noise_model: Any,
    *,
    shots: int,
    seed: int | None = None,
    simulator: str = "aer",
) -> Estimate:
    """The observable's value on the noisy circuit."""
    task = Task.coerce(circuit, observable, noise_model)
    device = open_simulator(simulator, task.model, np.random.default_rng(seed))
    value, std = measure_terms(device, task.circuit, task.terms, integer(2)("shots", shots))
    return Estimate(task.offset + value, std)


def zne(
    circuit: QuantumCircuit,
    observable: Any,
    noise_model: Any,
    *,
    shots: int,
    factors: Sequence[float] = (1.0, 1.5, 2.0),
    extrapolation: str = "exponential",
    seed: int | None = None,
    simulator: str = "aer",
) -> Estimate:
    """Zero-noise extrapolation: fit v(g) = v(0) exp(-c g) to values at `g` times all rates.

    The amplification is exact, which no device offers.

    Args:
        factors: The values of `g`, which share the shots equally.
        extrapolation: `linear`, or `exponential`. That falls back on a line unless all values
            have one sign, each by two standard errors.
    """
    one_of("exponential", "linear")("extrapolation", extrapolation)
    factors = [positive("Each of factors", factor) for factor in factors]
    if len(set(factors)) < 2:
        raise ValueError(f"To extrapolate, give at least two different factors, not {factors}.")
    each = integer(2 * len(factors))("shots", shots) // len(factors)
    task, rng = Task.coerce(circuit, observable, noise_model), np.random.default_rng(seed)
    devices = [open_simulator(simulator, _amplified(task.model, g), rng) for g in factors]
    found = [measure_terms(device, task.circuit, task.terms, each) for device in devices]
    values, stds = np.transpose(found)

    # The intercept of a least-squares line is this combination of the points.
    weights = np.linalg.pinv(np.vander(factors, 2))[1]
    if extrapolation == "exponential" and (values * np.sign(values[0]) > 2 * stds).all():
        value = np.sign(values[0]) * np.exp(weights @ np.log(np.abs(values)))
        slopes = weights * value / values
    else:
        value, slopes = weights @ values, weights
    return Estimate(task.offset + float(value), float(np.linalg.norm(slopes * stds)))


def _amplified(model: LayeredNoiseModel, factor: float) -> LayeredNoiseModel:
    layers = [replace(layer, noise=layer.noise.scale_rates(factor)) for layer in model.layers]
    return model if model.is_ideal else LayeredNoiseModel(layers)
