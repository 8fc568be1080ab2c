"""The surrogates of all the pubs of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from statistics import median_low

from ..bases import sampling_cost
from ..messages import brief, warn
from ..noise import LayeredNoiseModel
from ..options import SurrogateOptions
from ..surrogates import Hints, Surrogate, build_surrogates, find_slopes
from .copies import Refining
from .experiments import Built
from .pubs import Pub

_OUTLIER = 10  # A value whose overhead is this many times that of the run's median string,
_SHARE = 1 / 20  # and that would take this share of `max_shots`, is given up.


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
    usual = cache(partial(_usual_overhead, surrogates))
    built = []
    for at, (pub, model, found) in enumerate(zip(pubs, models, surrogates, strict=True)):
        if (dear := _give_up_outliers(pub, model, found, usual, options)) and not quiet:
            warn(
                f"In pub {at}, the values {brief(dear)} would take far more shots than most "
                "others. They get the least total error at a bounded cost, and are marked in "
                "out_of_reach. To pay for their precision, raise max_shots."
            )
        slopes = None
        if at in beliefs:
            tasks = [(row, one.terms) for (row, _), one in zip(pub.tasks, found, strict=True)]
            table = beliefs[at].prior.table
            slopes = find_slopes(pub.circuit, model, table, pub.values, tasks, options)
        built.append(Built(found, slopes))
    return tuple(built)


def _usual_overhead(surrogates: Sequence[Sequence[Surrogate]]) -> float:
    parts = (part for own in surrogates for one in own for part in one.parts)
    return max(median_low(sampling_cost(part.terms) for part in parts), 1)


def _give_up_outliers(
    pub: Pub,
    model: LayeredNoiseModel,
    found: list[Surrogate],
    usual: Callable[[], float],
    options: SurrogateOptions,
) -> list[int]:
    """Replace the surrogates that would eat the run's shots. Return the places of those now marked.

    A sum that is out of reach gets bounded shots, so all its strings must be fitted for those.
    """
    if (precision := pub.budget.precision) is None:
        return []

    def is_dear(one: Surrogate) -> bool:
        if one.out_of_reach:
            return not all(part.out_of_reach for part in one.parts)
        if one.overhead <= _OUTLIER or one.overhead <= _OUTLIER * usual():
            return False
        return sampling_cost(one.terms) > precision * math.sqrt(_SHARE * options.max_shots)

    if not (dear := [index for index, one in enumerate(found) if is_dear(one)]):
        return []
    new = [index for index in dear if not found[index].out_of_reach]
    tasks, budget = pub.tasks, pub.budget.bounded()
    tasks = [tasks[index] for index in dear]
    again = build_surrogates(pub.circuit, model, pub.values, tasks, budget, options, quiet=True)
    for index, one in zip(dear, again, strict=True):
        found[index] = replace(one, out_of_reach=True)
    return new
