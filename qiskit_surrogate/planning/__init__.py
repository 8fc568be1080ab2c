"""From pubs, options and a noise model to the schedule of a run, and to its cost."""
