"""From a layered circuit, its noise and an observable to the surrogate."""

from .api import middle_out_mpo, surrogate_observable
from .build import build_surrogates
from .result import Surrogate
from .settings import Budget, SurrogateSettings

__all__ = [
    "Budget",
    "Surrogate",
    "SurrogateSettings",
    "build_surrogates",
    "middle_out_mpo",
    "surrogate_observable",
]
