"""Cutting a circuit into layers of two-qubit gates."""

from .circuit import LayeredCircuit, Placed, has_free_angle
from .cutting import MissingLayerError, cut_circuit
from .gates import Gate, Layer, describe_layer

__all__ = [
    "Gate",
    "Layer",
    "LayeredCircuit",
    "MissingLayerError",
    "Placed",
    "cut_circuit",
    "describe_layer",
    "has_free_angle",
]
