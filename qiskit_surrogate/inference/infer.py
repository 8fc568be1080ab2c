"""From a run's history to what it knows: the copies update the rates, and the surrogates follow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from ..angles import AngleBelief
from ..history.experiments import AngleProbe, CopySet
from ..history.rounds import History, LearningRound, ShotRound, SurrogateSummary
from ..measurement.samples import Samples
from ..noise import LayeredNoiseModel, RateTable
from ..problem.models import extended, missing_layers
from ..problem.problem import Problem
from ..refinement.belief import Belief
from ..refinement.copies import Copies
from ..refinement.evidence import Evidence
from ..refinement.source import Source
from ..surrogates import Slopes, model_stds
from . import surrogates
from .pooling import Data, Qubits, Row, pool
from .spread import measured_spread, usual_spread
from .surrogates import Fits
from .values import Reading, Values, read, settings_of, values_of
from .waits import variances_from_waits


@dataclass(frozen=True, eq=False)
class Knowledge:
    history: History
    model: LayeredNoiseModel
    """As given, learned or guessed. Calibration data stands in for layers still to be learned."""
    prior: Belief | None
    """What was known of the rates when the run began, if it refines them."""
    belief: Belief | None
    twirl_spread: float
    """σ²_twirl / σ²_shot."""
    angles: AngleBelief
    corrections: AngleBelief
    """The errors of angle that are taken off. They stay fixed once the pubs have been measured."""
    wanted: Callable[[], Fits]
    """The surrogates that a further round would be planned for. They are built on first use."""

    # The rest is empty until a round has measured the pubs.
    data: Data = field(default_factory=Data)
    news: Mapping[tuple[Source, Qubits], Evidence] = field(default_factory=dict)
    """What this run's copies have measured, by their circuit and the qubits that they read."""
    fits: Fits | None = None
    """The surrogates that the bits are read with, if they differ from those planned."""
    surrogates: tuple[SurrogateSummary, ...] = ()
    readings: Mapping[Row, Reading] = field(default_factory=dict)
    values: tuple[Values, ...] = ()
    slopes: Mapping[int, sparse.csr_array] = field(default_factory=dict)
    """Those of each refined pub's values by the rates."""


def infer(problem: Problem, history: History, earlier: Knowledge | None = None) -> Knowledge:
    """What the history says. `earlier`, the knowledge before its last round, saves work."""
    if not history or isinstance(latest := history[-1], LearningRound):
        return _before_any_shot(problem, history)
    earlier = earlier or infer(problem, history[:-1])
    if not any(experiment.twirls.size for experiment in latest.experiments) and earlier.values:
        return replace(earlier, history=history)
    data = pool(history, with_samples=not problem.dry_run)
    knowledge = _with_angles(problem, replace(earlier, history=history, data=data), latest)
    if latest.is_probing:
        return replace(knowledge, corrections=knowledge.angles)
    knowledge = _with_rates(problem, knowledge, latest)
    if problem.copies_alone:
        return knowledge
    return _with_values(problem, _with_surrogates(problem, knowledge, earlier, latest))


def under_model(problem: Problem, knowledge: Knowledge, model: LayeredNoiseModel) -> Knowledge:
    """The same bits under another model, which is taken as it is."""
    if problem.dry_run:
        return knowledge
    planned, pubs = knowledge.fits or knowledge.wanted(), range(len(problem.pubs))
    fits = surrogates.refit(problem, planned, pubs, model, knowledge.data)
    unrefined = replace(knowledge, model=model, prior=None, belief=None, fits=fits)
    return _with_values(replace(problem, refined_pubs=tuple(pubs)), unrefined)


def starting_model(problem: Problem, history: History) -> LayeredNoiseModel:
    """The layers that were given, guessed or learned so far."""
    model = problem.model
    for round_ in history:
        model = extended(model, round_.learned) if isinstance(round_, LearningRound) else model
    return model


def _before_any_shot(problem: Problem, history: History) -> Knowledge:
    model = starting_model(problem, history)
    missing = missing_layers(problem.pubs, model)
    if stand_ins := [layer for layer in problem.stand_ins if layer.gates in missing]:
        model = LayeredNoiseModel([*model.layers, *stand_ins])
    belief, remembered = None, problem.experience.belief
    if problem.refined_pubs:
        belief = Belief(model) if remembered is None else remembered.at(model, problem.started)
    model = model if model.layers else LayeredNoiseModel.ideal()
    wanted = cache(partial(surrogates.build, problem, model, belief))
    angles = problem.experience.angles.at(problem.started)
    return Knowledge(history, model, belief, belief, usual_spread(problem), angles, angles, wanted)


def _with_angles(problem: Problem, knowledge: Knowledge, latest: ShotRound) -> Knowledge:
    if not any(isinstance(experiment, AngleProbe) for experiment in latest.experiments):
        return knowledge
    experiments, samples = zip(*knowledge.data.probes, strict=True)
    probes = [experiment.probe for experiment in experiments]
    return replace(
        knowledge, angles=knowledge.angles.after(probes, samples, latest.date or problem.started)
    )


def _with_rates(problem: Problem, knowledge: Knowledge, latest: ShotRound) -> Knowledge:
    """All copies of the run count as one piece of news, whichever round they were in."""
    has_copies = any(isinstance(experiment, CopySet) for experiment in latest.experiments)
    if knowledge.prior is None or not has_copies:
        return knowledge
    groups: dict[tuple[Source, Qubits], list[tuple[Copies, list[Samples | None]]]]
    groups = defaultdict(list)
    for copy_set, samples in knowledge.data.copies:
        groups[copy_set.source(problem.pubs), copy_set.measured].append((copy_set.copies, samples))
    news = {}
    for (source, measured), parts in groups.items():
        if (calibration := knowledge.data.calibrations.get(measured)) is not None:
            copies = Copies.join([part[0] for part in parts])
            samples = [bits for part in parts for bits in part[1]]
            news[source, measured] = Evidence.read(
                copies, source.copied.layers, source.gates, measured, samples, calibration
            )
    belief = knowledge.prior.after(list(news.values()), latest.date or problem.started)
    return replace(knowledge, belief=belief, news=news)


def _with_surrogates(
    problem: Problem, knowledge: Knowledge, earlier: Knowledge, latest: ShotRound
) -> Knowledge:
    knowledge, belief = replace(knowledge, surrogates=latest.surrogates), knowledge.belief
    if belief is None or not belief.evidence or problem.dry_run:
        return knowledge
    planned, data = earlier.wanted(), knowledge.data
    if belief is earlier.belief and earlier.fits is not None and not planned.renewed:
        return knowledge
    fits = surrogates.refit(problem, planned, problem.refined_pubs, belief.refined, data)
    fits = surrogates.with_fresh_slopes(problem, fits, belief)
    wanted = cache(partial(surrogates.renew, problem, fits, planned, belief, data))
    return replace(knowledge, fits=fits, wanted=wanted)


def _with_values(problem: Problem, knowledge: Knowledge) -> Knowledge:
    data, fits, summaries = knowledge.data, knowledge.fits, list(knowledge.surrogates)
    settings = {row: row_data.latest.setting for row, row_data in data.rows.items()}
    if fits is not None:
        settings |= settings_of(problem, data, fits, problem.refined_pubs)
        for index in problem.refined_pubs:
            summaries[index] = SurrogateSummary.of(fits.surrogates[index])
    readings = read(problem, data, settings)
    knowledge = replace(knowledge, readings=readings, surrogates=tuple(summaries))
    estimates = {row: reading.estimate for row, reading in readings.items()}
    values = [values_of(problem, index, estimates) for index in range(len(problem.pubs))]
    slopes = {}
    for index, plain in enumerate(() if problem.dry_run else values):
        if (belief := knowledge.belief) is not None and index in problem.refined_pubs:
            kept = (fits or knowledge.wanted()).slopes[index]
            slopes[index] = _completed(problem, readings, index, kept, plain)
            correlations = _readout_correlations(problem, knowledge, index, slopes[index])
            waits = variances_from_waits(
                problem, knowledge.history, index, readings, slopes[index], belief.prior
            )
            plain = replace(plain, of_drift=plain.of_drift + waits)
            values[index] = plain.with_model_error(belief.stds(slopes[index]), correlations)
        elif (model := knowledge.model).is_uncertain:
            fitted, table = (fits or knowledge.wanted()).surrogates[index], RateTable.of(model)
            kept = surrogates.slopes_of(problem, index, fitted, model, table)
            stated = model_stds(_completed(problem, readings, index, kept, plain), table)
            values[index] = plain.with_model_error(stated)
        if index in problem.probed_pubs:
            left = knowledge.angles.stds(problem.pubs[index].angle_slopes, knowledge.corrections)
            values[index] = replace(values[index], of_angles=left**2)
    spread = measured_spread(problem, data, estimates)
    return replace(knowledge, values=tuple(values), slopes=slopes, twirl_spread=spread)


def _completed(
    problem: Problem, readings: Mapping[Row, Reading], index: int, slopes: Slopes, values: Values
) -> sparse.csr_array:
    """The measured values show how much of each the slopes' truncation has dropped."""
    varying = values.evs.copy()
    for row, entries in enumerate(problem.pubs[index].entries_by_row):
        varying[entries] -= readings[index, row].setting.constants
    return slopes.completed(varying)


def _readout_correlations(
    problem: Problem, knowledge: Knowledge, index: int, slopes: sparse.csr_array
) -> np.ndarray:
    """Between each value's errors from the model and from the calibration that the copies share."""
    pub, measured = problem.pubs[index], knowledge.data.rows[index, 0].latest.measured
    news = [piece for (_, on), piece in knowledge.news.items() if on == measured]
    if knowledge.belief is None or not news:
        return np.zeros(pub.rows.size)
    parts = {}
    for row, entries in enumerate(pub.entries_by_row):
        _, found, setting = knowledge.readings[index, row]
        for owner, entry in enumerate(entries.tolist()):
            terms = np.flatnonzero((setting.owners == owner) & (found.contributions != 0))
            supports = np.zeros((len(terms), pub.circuit.num_qubits), bool)
            supports[:, list(measured)] = setting.supports[terms]
            parts[entry] = supports, found.contributions[terms]
    return knowledge.belief.readout_correlations(slopes, [parts[e] for e in sorted(parts)], news)
