"""Each value with its error bars, from the bits and the surrogates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..measurement.estimate import Estimate, estimate
from ..measurement.setting import Setting
from ..problem.device_options import corrects_readout
from ..problem.problem import Problem
from .pooling import Data, Row
from .surrogates import Fits


class Reading(NamedTuple):
    """What the bits of one bound circuit say of its observables."""

    setting: Setting
    estimate: Estimate
    shared: Setting
    """The setting with each term in all bases that fit it. The estimate is of this."""


@dataclass(frozen=True, eq=False)
class Values:
    """The flattened values of one pub, and the parts of their variance."""

    evs: np.ndarray
    raw_evs: np.ndarray
    raw_variances: np.ndarray
    kept_fractions: np.ndarray
    unresolved: np.ndarray
    of_shots: np.ndarray
    """From the circuit's shots and twirls."""
    of_calibration: np.ndarray
    of_drift: np.ndarray
    of_model: np.ndarray
    of_angles: np.ndarray
    of_alike_twirls: np.ndarray
    """What `of_shots + of_calibration` would be if all twirls behaved alike."""

    @property
    def steady_stds(self) -> np.ndarray:
        """The error that more shots can lower."""
        return np.sqrt(self.of_shots + self.of_calibration + self.of_model)

    @property
    def stds(self) -> np.ndarray:
        return np.sqrt(self.steady_stds**2 + self.of_drift + self.of_angles)

    def with_model_error(self, stds: np.ndarray, correlations: np.ndarray | float = 0.0) -> Values:
        """The copies share the circuits' calibration, whose error then partly cancels."""
        apart = stds**2 + self.of_calibration
        cross = 2 * correlations * stds * np.sqrt(self.of_calibration)
        factor = 1 + np.divide(cross, apart, out=np.zeros(len(apart)), where=apart > 0)
        return replace(
            self,
            of_model=factor * stds**2,
            of_calibration=factor * self.of_calibration,
            of_alike_twirls=self.of_alike_twirls
            * np.minimum(
                (self.of_shots + factor * self.of_calibration)
                / (self.of_shots + self.of_calibration).clip(1e-300),
                1,
            ),
        )


def read(problem: Problem, data: Data, settings: Mapping[Row, Setting]) -> dict[Row, Reading]:
    readings, is_corrected = {}, corrects_readout(problem.options)
    for row, setting in settings.items():
        row_data = data.rows[row]
        calibration = data.calibrations.get(row_data.latest.measured) if is_corrected else None
        shots = row_data.shots[: len(setting.bases)]
        shared = setting.shared(shots)
        found = estimate(shared, row_data.samples[: len(shots)], calibration)
        if is_corrected and calibration is None and len(shots):
            # Until the calibration has arrived, only the raw values are known.
            found.evs[:] = found.variances[:] = found.shot_variances[:] = np.nan
        readings[row] = Reading(setting, found, shared)
    return readings


def settings_of(
    problem: Problem, data: Data, fits: Fits, pubs: Iterable[int]
) -> dict[Row, Setting]:
    """These pubs' surrogates, laid out in the bases that were measured."""
    settings = {}
    for index in pubs:
        for row, entries in enumerate(problem.pubs[index].entries_by_row):
            row_data = data.rows[index, row]
            terms = [fits.surrogates[index][entry].terms for entry in entries]
            setting, qubits = row_data.latest.setting, row_data.latest.measured
            settings[index, row] = setting.refitted(terms, qubits, row_data.expected_shots)
    return settings


def values_of(problem: Problem, index: int, estimates: Mapping[Row, Estimate]) -> Values:
    """One pub's values, still without the model's error."""
    pub = problem.pubs[index]
    rows = [estimates[index, row] for row in range(len(pub.entries_by_row))]
    order = np.argsort(np.concatenate([*pub.entries_by_row, []]))

    def joined(part: Callable[[Estimate], np.ndarray]) -> np.ndarray:
        return np.concatenate([*map(part, rows), []])[order]

    return Values(
        evs=joined(lambda row: row.evs),
        raw_evs=joined(lambda row: row.raw_evs),
        raw_variances=joined(lambda row: row.raw_variances),
        kept_fractions=joined(lambda row: row.kept_fractions),
        unresolved=joined(lambda row: row.unresolved) > 0,
        of_shots=joined(lambda row: row.variances[:, :-1].sum(axis=1)),
        of_calibration=joined(lambda row: row.variances[:, -1]),
        of_drift=joined(lambda row: row.drift_variances),
        of_model=joined(lambda row: 0 * row.evs),  # NaN for a value that is missing.
        of_angles=joined(lambda row: 0 * row.evs),
        of_alike_twirls=joined(lambda row: row.shot_variances.sum(axis=1)),
    )
