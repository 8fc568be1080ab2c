"""A device's noise, layer by layer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qiskit.circuit import QuantumCircuit

from ..layers import Layer, LayeredCircuit, cut_circuit
from .layer import NoiseLayer


class LayeredNoiseModel:
    """The sparse Pauli-Lindblad noise of each layer of two-qubit gates."""

    def __init__(self, layers: Iterable[NoiseLayer]):
        self._layers = {layer.gates: layer for layer in layers}
        self._is_ideal = False

    @classmethod
    def ideal(cls) -> LayeredNoiseModel:
        """The model in which every layer is free of noise."""
        model = cls(())
        model._is_ideal = True
        return model

    @classmethod
    def coerce(cls, source: Any) -> LayeredNoiseModel:
        """Convert any supported description of layered noise."""
        return source if isinstance(source, cls) else cls(source)

    @property
    def is_ideal(self) -> bool:
        return self._is_ideal

    @property
    def layers(self) -> tuple[NoiseLayer, ...]:
        return tuple(self._layers.values())

    @property
    def qubits(self) -> frozenset[int]:
        """The qubits that some layer's noise was learned on."""
        return frozenset(qubit for layer in self.layers for qubit in layer.qubits)

    def noise_of(self, layer: Layer) -> NoiseLayer | None:
        """The noise of a layer that the model has, or None if the model is ideal."""
        return None if self._is_ideal else self._layers[layer]

    def cut(self, circuit: QuantumCircuit) -> LayeredCircuit:
        """Cut a circuit into this model's layers, or raise `MissingLayerError`."""
        return cut_circuit(circuit, None if self._is_ideal else self._layers.keys())
