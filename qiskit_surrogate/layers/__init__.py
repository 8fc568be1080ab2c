"""Cutting a circuit into layers of two-qubit gates."""

from .circuit import LayeredCircuit, Placed
from .cutting import MissingLayerError, cut_circuit
from .gates import Gate, Layer, describe_layer
from .native import named_gate
from .operations import bound, has_free_angle, is_standard

__all__ = [
    "Gate",
    "Layer",
    "LayeredCircuit",
    "MissingLayerError",
    "Placed",
    "bound",
    "cut_circuit",
    "describe_layer",
    "has_free_angle",
    "is_standard",
    "named_gate",
]
