"""The paper's engine: the middle-out map itself, as a matrix product operator."""

from .chain import is_chain
from .engine import MpoEngine
from .operator import MiddleOutMpo

__all__ = ["MiddleOutMpo", "MpoEngine", "is_chain"]
