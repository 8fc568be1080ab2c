"""Learning the noise of a circuit's layers on a backend."""

from .learning import Learning, LearningError
from .options import LearningOptions
from .service import ServiceLearning
from .stages import (
    learn_noise,
    learning_cost,
    learning_seconds,
    new_learning,
    resume_learning,
)

__all__ = [
    "Learning",
    "LearningError",
    "LearningOptions",
    "ServiceLearning",
    "learn_noise",
    "learning_cost",
    "learning_seconds",
    "new_learning",
    "resume_learning",
]
