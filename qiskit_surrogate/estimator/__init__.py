"""`SurrogateEstimator`, its plan and its job.

pubs → (learning) → schedule → submissions → results. A `Record` holds how far a run has come, a
`Workflow` advances it, and a job file is a saved record.
"""

from .estimator import SurrogateEstimator
from .job import SurrogateJob
from .plan import Plan, PubPlan

__all__ = ["Plan", "PubPlan", "SurrogateEstimator", "SurrogateJob"]
