"""The noise model."""

from .calibration import Widths, calibrated_layers, find_layers, native_order
from .layer import NoiseLayer
from .model import LayeredNoiseModel

__all__ = [
    "LayeredNoiseModel",
    "NoiseLayer",
    "Widths",
    "calibrated_layers",
    "find_layers",
    "native_order",
]
