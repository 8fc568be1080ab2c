"""The surrogates of all the pubs of a run."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median_low

import numpy as np

from ..bases import sampling_cost
from ..messages import brief, warn
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..surrogates import Hints, Surrogate, build_surrogates, find_slopes
from .copies import Refining
from .experiments import Built
from .pubs import Pub

_OUTLIER = 10  # A value whose overhead is this many times the run's median one is given up,
_SHARE = 1 / 20  # if it would also take this share of `max_shots`.


def build_pubs(
    pubs: Sequence[Pub],
    noise_model: LayeredNoiseModel,
    refining: Refining | None,
    options: SurrogateOptions,
    quiet: bool,
    hints: Hints | None = None,
) -> tuple[Built, ...]:
    """The surrogates of each pub. Those of a refined one are for the likeliest rates so far."""
    beliefs = dict.fromkeys(refining.pubs, refining.belief) if refining else {}
    models = [beliefs[at].refined if at in beliefs else noise_model for at in range(len(pubs))]
    surrogates = [
        build_surrogates(
            pub.circuit, model, pub.values, pub.tasks, pub.budget, options, quiet=quiet, hints=hints
        )
        for pub, model in zip(pubs, models, strict=True)
    ]
    usual = max(median_low([one.overhead for own in surrogates for one in own] or [1]), 1)
    built = []
    for at, (pub, model, found) in enumerate(zip(pubs, models, surrogates, strict=True)):
        if (dear := _give_up_outliers(pub, model, found, usual, options)) and not quiet:
            warn(
                f"In pub {at}, the values {brief(dear)} would take far more shots than the run's "
                "others. They get the least total error at a bounded cost, and are marked in "
                "out_of_reach. To pay for their precision, run them alone, or raise max_shots."
            )
        slopes = None
        if at in beliefs:
            tasks = [(row, one.terms) for (row, _), one in zip(pub.tasks, found, strict=True)]
            table = beliefs[at].prior.table
            slopes = find_slopes(pub.circuit, model, table, pub.values, tasks, options)
        built.append(Built(found, slopes))
    return tuple(built)


def _give_up_outliers(
    pub: Pub,
    model: LayeredNoiseModel,
    found: list[Surrogate],
    usual: float,
    options: SurrogateOptions,
) -> list[int]:
    """Replace the surrogates that would eat the run's shots, and return their places."""
    if pub.budget.precision is None:
        return []
    most = pub.budget.precision * np.sqrt(_SHARE * options.max_shots)
    dear = [
        index
        for index, one in enumerate(found)
        if not one.out_of_reach
        and one.overhead > _OUTLIER * usual
        and sampling_cost(one.terms) > most
    ]
    if dear:
        tasks, budget = [pub.tasks[index] for index in dear], pub.budget.bounded()
        again = build_surrogates(pub.circuit, model, pub.values, tasks, budget, options, quiet=True)
        for index, one in zip(dear, again, strict=True):
            parts = [part._replace(out_of_reach=True) for part in one.parts]
            found[index] = Surrogate.of_sum(one.observable, parts)
    return dear
