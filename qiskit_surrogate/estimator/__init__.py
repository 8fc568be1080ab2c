"""`SurrogateEstimator`, with the plan and the job that it returns."""

from ..jobs.job import SurrogateJob
from ..planning.plan import Plan, PubPlan
from .estimator import SurrogateEstimator

__all__ = ["Plan", "PubPlan", "SurrogateEstimator", "SurrogateJob"]
