"""The noise model."""

from .layer import NoiseLayer
from .model import LayeredNoiseModel

__all__ = ["LayeredNoiseModel", "NoiseLayer"]
