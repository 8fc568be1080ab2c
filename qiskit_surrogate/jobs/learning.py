"""Executing a round of learning."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from ..execution import MAX_SECONDS
from ..history.rounds import LearningRound
from ..inference.infer import Knowledge, starting_model
from ..learning import Learning, new_learning, resume_learning
from ..noise import Widths
from ..planning.decide import first_round
from ..problem.device_options import learner_options, learning_options
from ..problem.limits import Usage
from ..problem.models import covering, extended, learning_cost_of, missing_layers, warn_of_mismatch
from ..problem.problem import Problem
from .run import Run
from .shared_learning import SharedLearning

_ROOM = 2.1  # Learning fills a job to half of its time, so a tighter cap would split it.


class LearningJobs:
    """Starts learning, or joins that of other runs. What is learned goes to the Estimator too.

    Args:
        run: The run. Learning that its history has under way is taken up again.
        resubmit: Whether to submit again those learning jobs that failed.
    """

    def __init__(self, run: Run, resubmit: bool):
        self._run, self._layers, self._resubmit = run, run.memory.layers, resubmit
        device, options = run.device, _options_within_limit(run.problem)
        self._shared = [
            self._layers.take_up(
                run.problem.run_id,
                resume_learning(data, device.backend, run.job, device.gateway, options),
            )
            for round_ in run.history
            if isinstance(round_, LearningRound)
            for data in round_.under_way
        ]

    def send(self, round_: LearningRound, knowledge: Knowledge) -> None:
        """Submit the learning that nobody has submitted yet, if the whole run is likely to fit."""
        run, note = self._run, partial(self._note, round_)
        if round_.is_read:
            return
        if round_.under_way:
            for shared in self._shared:
                approve = partial(self._approve_again, round_, knowledge, shared.learning.widths)
                with run.lock:
                    shared.submit(run.device.gateway, self._resubmit, note, approve)
            return
        run.approve(round_.forecast or first_round(run.problem, knowledge, True), knowledge)
        if run.cancelled:
            return
        with run.lock:
            widths = run.problem.unlearned
            self._shared = self._layers.claim(
                run.problem.run_id, widths, partial(self._new, round_)
            )
            round_.learned = covering(self._layers.model, widths)
            if round_ not in run.history:
                run.history.append(round_)
            note()
            try:
                for shared in self._shared:
                    shared.submit(run.device.gateway, note=note)
            except Exception:
                self._release(self._shared)
                raise

    def collect(self, round_: LearningRound) -> None:
        """Wait for the layers. Learning that is only out of sight stays claimed."""
        run, problem, failure, ended = self._run, self._run.problem, None, []
        if round_.is_read:
            return
        try:
            for shared in list(self._shared):
                run.waiting_for = next(iter(shared.learning.jobs), None)
                ended.append(shared)
                learned, error = shared.result()
                if error is not None and not error.is_final:
                    ended.pop()
                self._layers.keep(learned)
                round_.learned = extended(round_.learned, covering(learned, problem.unlearned))
                failure = failure or error
                # A job may be resumed days later.
                warn_of_mismatch(learned, run.device, bool(problem.refined_pubs))
        finally:
            run.waiting_for = None
            self._release(ended)
        if failure and missing_layers(problem.pubs, starting_model(problem, [round_])):
            flag = ", resubmit=True" if failure.is_final else ""
            failure.add_note(f"To go on, call job.save(path) and estimator.resume(path{flag}).")
            raise failure
        round_.under_way, round_.is_read = [], True
        run.update_file()

    def cancel(self) -> list[bool | None]:
        """Cancel the learning that no other run waits for."""
        user = self._run.problem.run_id
        alone = [shared for shared in list(self._shared) if self._layers.release(user, shared)]
        return [outcome for shared in alone for outcome in shared.learning.cancel()]

    def _new(self, round_: LearningRound, widths: Widths) -> Learning:
        problem, device = self._run.problem, self._run.device
        learning = new_learning(
            *(device.backend, widths, learning_options(problem.options), problem.seed_of()),
            *(device.gateway, _options_within_limit(problem)),
        )
        round_.usage += learning_cost_of(device, widths, problem.options)
        return learning

    def _approve_again(
        self, round_: LearningRound, knowledge: Knowledge, widths: Widths, share: float
    ) -> None:
        """Before a resumed run submits learning, of which this share was paid for once already."""
        run = self._run
        whole = learning_cost_of(run.device, widths, run.problem.options)
        usage = round_.usage + Usage(round(share * whole.shots), share * whole.seconds)
        knowledge = replace(knowledge, history=[replace(round_, usage=usage)])
        run.approve(first_round(run.problem, knowledge, is_provisional=True), knowledge)
        round_.usage = usage

    def _note(self, round_: LearningRound) -> None:
        round_.under_way = [shared.learning.to_dict() for shared in self._shared]
        for shared in self._shared:
            self._run.jobs.update((job.job_id(), job) for job in shared.learning.jobs)
            round_.job_ids = list(dict.fromkeys(round_.job_ids + shared.learning.job_ids))
        self._run.update_file()

    def _release(self, ended: list[SharedLearning]) -> None:
        for shared in ended:
            self._layers.release(self._run.problem.run_id, shared, has_ended=True)
        self._shared = [shared for shared in self._shared if shared not in ended]


def _options_within_limit(problem: Problem) -> dict[str, Any]:
    """The learner's options, with `max_seconds` as a cap that the service enforces on each job."""
    options = learner_options(problem.options)
    if (limit := problem.limits.max_seconds) is not None:
        cap = math.ceil(max(limit, _ROOM * problem.learning_usage.seconds))
        options["max_execution_time"] = min(cap, options.get("max_execution_time", MAX_SECONDS))
    return options
