"""Pauli propagation that keeps the largest strings: any topology, any width."""

from .engine import Carried, Operators, Ranking, SparseEngine
from .strings import Strings

__all__ = ["Carried", "Operators", "Ranking", "SparseEngine", "Strings"]
