"""How much the later rounds may add to a run.

The first round is planned for the model, and for terms that are independent. A value's shots grow
as exp(2x) with the exponent `x` by which noise damps it. So they are taken up by the error that
the belief allows `x`, and by what worse readout, correlated terms and the twirls can add.
"""

from __future__ import annotations

import numpy as np

from ..history.experiments import Measurement
from ..history.rounds import ShotRound
from ..inference.infer import Knowledge
from ..problem.device_options import corrects_readout
from ..problem.problem import Problem
from .demands import readout_errors

_DEVIATIONS = 0.6
"""Of the exponent. Calibration data has a very wide prior, so a few more would make the range too
wide to plan by. These cover transmons with 1.4 times their reported errors, and leakage on top."""
_MOST_CORRELATION = 3.0  # The variance of a sum, over that of independent terms.
_MARGINS = 1.35, 1.3  # For copies and twirls, before and after a run has seen how they do.


def headroom(problem: Problem, knowledge: Knowledge, first: ShotRound) -> float:
    """How many times the first round's shots the whole run is unlikely to pass."""
    if problem.options.max_rounds == 1 or first.limited_by or problem.dry_run:
        return 1.0
    is_seasoned = problem.experience.twirl_spread is not None
    errors = readout_errors(problem, knowledge) * corrects_readout(problem.options)
    of_rates = {}
    if (belief := knowledge.belief) is not None:
        for index, slopes in knowledge.wanted().slopes.items():
            of_rates[index] = np.exp((2 * _DEVIATIONS * belief.stds(slopes.typical)).clip(max=50))
    shots, growths = [1e-9], [1.0]
    for experiment in first.experiments:
        if not isinstance(experiment, Measurement) or not experiment.shots:
            continue
        pub, setting = problem.pubs[experiment.pub], experiment.setting
        entries, read = pub.entries_by_row[experiment.row], errors[list(experiment.measured)]
        costs = setting.norms(read).sum(axis=1) ** 2
        growth = setting.norms(read if is_seasoned else (2 * read).clip(max=0.45)).sum(axis=1) ** 2
        growth *= of_rates[experiment.pub][entries] if experiment.pub in of_rates else 1
        raw = np.abs(setting.raw_coeffs) * (setting.labels >= 0)
        alike, apart = (np.bincount(setting.owners, part, setting.size) for part in (raw, raw**2))
        growth *= np.clip(alike**2 / apart.clip(1e-300), 1, _MOST_CORRELATION)
        is_open = ~first.surrogates[experiment.pub].out_of_reach[entries]
        shots.append(experiment.shots)
        growths.append(1.0)
        if pub.budget.precision and is_open.any():
            largest = growth[is_open].max() / costs[is_open].max().clip(1e-300)
            growths[-1] = _MARGINS[is_seasoned] * max(largest, 1)
    return float(np.average(growths, weights=shots))
