"""`SurrogateEstimator`, with the plan and the job that it returns, and `refine_noise`."""

from ..jobs.job import SurrogateJob
from ..planning.plan import Plan, PubPlan
from .estimator import SurrogateEstimator
from .refine import refine_noise

__all__ = ["Plan", "PubPlan", "SurrogateEstimator", "SurrogateJob", "refine_noise"]
