"""A simulated device with a layered noise model. It uses Aer and Stim, and none of our engines."""

from .backend import LayeredNoiseBackend

__all__ = ["LayeredNoiseBackend"]
