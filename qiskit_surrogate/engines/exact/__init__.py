"""The exact engine, which holds all 4ⁿ coefficients of an operator."""

from .dense import MAX_QUBITS, DenseOperator, noisy_state
from .engine import ExactEngine

__all__ = ["MAX_QUBITS", "DenseOperator", "ExactEngine", "noisy_state"]
