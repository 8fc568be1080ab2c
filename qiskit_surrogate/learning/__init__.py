"""Learning the noise of a circuit's layers on a backend."""

from .options import LearningOptions
from .stages import (
    Cost,
    Learning,
    LearningError,
    learn_noise,
    learning_cost,
    resume_learning,
    start_learning,
)

__all__ = [
    "Cost",
    "Learning",
    "LearningError",
    "LearningOptions",
    "learn_noise",
    "learning_cost",
    "resume_learning",
    "start_learning",
]
