"""The life of a job.

schedule → submissions → results. A `Record` holds how far a run has come, and a job file is a saved
record. A `Workflow` advances it, through the `LearningStage` and the `Rounds`.
"""
