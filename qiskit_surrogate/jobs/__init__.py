"""The life of a job.

schedule → submissions → results. A `Record` holds how far a run has come, a `Workflow` advances
it, and a job file is a saved record.
"""
