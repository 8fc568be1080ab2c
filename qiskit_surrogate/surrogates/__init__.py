"""From a layered circuit, its noise and an observable to the surrogate."""

from .result import Surrogate
from .settings import Budget, SurrogateSettings

__all__ = ["Budget", "Surrogate", "SurrogateSettings"]
