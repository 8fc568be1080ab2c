"""Updating the rates from the paths' parities.

A path's fidelity is `m = exp(-x)`, and its exponent `x` is linear in the effects of the prior. So
each Gauss-Newton step is a Gaussian problem. Between the steps, the widths of the prior's parts
move toward those under which the data is likeliest, by MacKay's rule:

    width² = Σ û² / Σ γ,

where γ is the share of an effect's variance that the data can see. The same rule on single effects
gives the prior heavy tails, so that a gate which has died does not drag its neighbours along.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .evidence import Evidence, misreadings
from .gaussian import DENSE_ROWS, Equations
from .prior import Prior

_STEPS, _PROBES = 8, 16
_TRUST = 2.0
"""The usual width of a part counts as this many well-measured effects."""
_TAILS = 3.0
"""The degrees of freedom of Student's distribution, for the parts that have outliers."""
_UNMODELLED = 0.02
"""The usual share of a path's exponent that no generator explains."""
_LEAST_RATE = -0.002
"""Small negative rates only offset others. Lower ones are held at zero."""


@dataclass(frozen=True, eq=False)
class Widths:
    """How far the device is from the model."""

    variances: np.ndarray
    """That of each effect of the prior."""
    parts: np.ndarray
    """The squared width of each part."""
    unmodelled: float = _UNMODELLED**2

    @classmethod
    def usual(cls, prior: Prior) -> Widths:
        return cls(prior.variances, prior.widths**2)


@dataclass(frozen=True, eq=False)
class Posterior:
    rates: np.ndarray
    spread: np.ndarray
    """``[modes, rates]``, with the covariance spreadᵀ · spread."""
    widths: Widths


class Problem:
    """The equations of some evidence.

    Args:
        prior: The prior.
        evidence: What the copies measured.
        drifts: For each piece of evidence, how far the device may have moved since, as a share of
            a day's drift.
        held: Rates that are to be zero.
    """

    def __init__(
        self,
        prior: Prior,
        evidence: Sequence[Evidence],
        drifts: Sequence[float],
        held: np.ndarray | None = None,
    ):
        self.prior, table = prior, prior.table
        traces = [one.traced(table) for one in evidence]
        self._shots = np.concatenate([one.shots for one in evidence])
        used = self._shots > 0
        self._shots = self._shots[used]
        self._readouts = np.concatenate([one.readouts for one in evidence])[used]
        pairs = zip(evidence, traces, strict=True)
        self._means = np.concatenate([one.parities * own.signs for one, own in pairs])[used]
        # No rates give a negative parity. One that chance cannot explain is read as no signal.
        self._means[self._means * self._readouts < -2.5 / np.sqrt(self._shots)] = 0
        self.visits = sparse.vstack([own.visits for own in traces], "csr")[used]
        self._fixed = np.concatenate([own.fixed for own in traces])[used]
        self.start = self.exponents(table.rates)
        self.ages = np.repeat(np.sqrt(drifts), [one.copies.num_paths for one in evidence])[used]
        """The root of each path's drift."""
        errors = [
            misreadings(one.copies.supports, one.qubit_readouts, one.readout_stds)
            for one in evidence
        ]
        self.misread = sparse.block_diag(errors, "csr")[used]
        """What each error of readout calibration, of unit variance, adds to each path."""
        self._held = np.zeros(0, int) if held is None else held
        self._others = np.append(prior.drift, np.ones(self.misread.shape[1]))

    @cached_property
    def _equations(self) -> Equations:
        """Their effects are the prior's, the drift since older evidence, and calibration errors."""
        aged = sparse.diags_array(self.ages) @ self.visits
        aged.eliminate_zeros()
        paths = sparse.hstack([self.visits, aged, self.misread])
        left = sparse.block_diag([paths, sparse.eye_array(len(self._held))], "csr")
        cells, errors = self.prior.cells, sparse.eye_array(self.misread.shape[1])
        blocks = [
            [cells, None, None],
            [None, cells if aged.nnz else sparse.csr_array(cells.shape), None],
            [None, None, errors],
            [self.prior.columns[self._held], None, None],
        ]
        return Equations(left, sparse.block_array(blocks, format="csr"))

    @cached_property
    def _own(self) -> np.ndarray:
        """The effects of the prior that some path meets."""
        return self._equations.seen[self._equations.seen < len(self.prior.part)]

    @property
    def is_dense(self) -> bool:
        return len(self._shots) <= DENSE_ROWS

    def exponents(self, rates: np.ndarray) -> np.ndarray:
        return self.visits @ (self.prior.table.exponents @ rates) + self._fixed

    def linearised(
        self, exponents: np.ndarray, widths: Widths
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each path's measured exponent, its variance, and the size of what may be unmodelled.

        A step is taken from the predicted fidelity, or from the nearest one that the data allows.
        """

        def variance(fidelities: np.ndarray) -> np.ndarray:
            chances = 1 - np.minimum(fidelities * self._readouts, 1) ** 2 + 2 / self._shots
            return chances / (self._shots * self._readouts**2)

        margin = 3 * np.sqrt(variance(self._means) + 4 / self._shots**2)
        near = np.exp(-np.clip(exponents, -1, 12)).clip(self._means - margin, self._means + margin)
        near = np.where(
            self._means + margin < margin / 3,
            np.minimum(margin / 3, np.exp(-exponents.clip(-1, 12))),
            near,
        )
        sizes = np.log(near) ** 2
        noise = variance(near) / near**2 + widths.unmodelled * sizes
        return -np.log(near) - (self._means - near) / near, noise, sizes

    def solve(
        self,
        widths: Widths,
        steps: int,
        rng: np.random.Generator,
        start: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Widths]:
        """The rates and widths after some steps, from the rates `start` if they are given."""
        exponents = self.start if start is None else self.exponents(start)
        probes = self._probes((_PROBES if self.is_dense else _PROBES // 2) * (steps > 1), rng)
        for step in range(steps):
            data, noise, sizes = self.linearised(exponents, widths)
            effects, weights = self._likeliest(widths, noise, data, probes)
            exponents = self.start + self._equations.times(effects[:, 0])[: len(noise)]
            if step < steps - 1:
                widths = self._refitted(widths, effects, weights[: len(noise)], sizes)
        change = np.zeros(len(self.prior.part))
        change[self._own] = effects[: len(self._own), 0]
        return self.prior.table.rates + self.prior.columns @ change, widths

    def spread(
        self, widths: Widths, exponents: np.ndarray, modes: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws from the posterior's spread, each over the root of their number."""
        probes = self._probes(modes, rng)
        data, noise, _ = self.linearised(exponents, widths)
        effects, _ = self._likeliest(widths, noise, data, probes)
        draws = rng.standard_normal((len(self.prior.part), modes), np.float32)
        draws[self._own] = probes[0][: len(self._own)]
        draws *= np.sqrt(widths.variances)[:, None]
        draws[self._own] -= effects[: len(self._own), 1:]
        return (self.prior.columns @ draws).T * modes**-0.5

    def _probes(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Effects and noise of unit variance, from which data is simulated."""
        sizes = len(self._equations.seen), len(self._shots) + len(self._held)
        effects, noise = (rng.standard_normal((size, count), np.float32) for size in sizes)
        return effects, noise

    def _likeliest(
        self,
        widths: Widths,
        noise: np.ndarray,
        data: np.ndarray,
        probes: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The effects and weights for the data, and after them for each probe."""
        variances = np.append(widths.variances, self._others)[self._equations.seen]
        noise = np.append(noise, np.full(len(self._held), (_LEAST_RATE / 4) ** 2))
        data = np.append(data - self.start, -self.prior.table.rates[self._held])
        simulated = self._equations.times(np.sqrt(variances)[:, None] * probes[0])
        simulated += np.sqrt(noise)[:, None] * probes[1]
        return self._equations.likeliest(variances, noise, np.column_stack([data, simulated]))

    def _refitted(
        self, widths: Widths, effects: np.ndarray, weights: np.ndarray, sizes: np.ndarray
    ) -> Widths:
        prior, own = self.prior, self._own
        part, found, variances = prior.part[own], effects[: len(own)] ** 2, widths.variances[own]
        seen = np.minimum(found[:, 1:].mean(axis=1) / variances, 1.5)
        squares = np.bincount(part, found[:, 0] * widths.parts[part] / variances, len(prior.widths))
        parts = (_TRUST * prior.widths**2 + squares) / (
            _TRUST + np.bincount(part, seen, len(squares))
        )
        parts = np.where(prior.is_fitted, parts, prior.widths**2)
        variances = parts[prior.part]
        tails = (_TAILS + found[:, 0] / parts[part]) / (_TAILS + seen)
        variances[own] *= np.where(prior.has_outliers[part], tails, 1)

        shares = widths.unmodelled * sizes @ weights**2
        unmodelled = (_TRUST * _UNMODELLED**2 + widths.unmodelled * shares[0]) / (
            _TRUST + shares[1:].mean()
        )
        return Widths(variances, parts, unmodelled)


def update(
    prior: Prior,
    evidence: Sequence[Evidence],
    drifts: Sequence[float],
    rng: np.random.Generator,
    earlier: Posterior | None = None,
) -> Posterior:
    """The rates after this evidence. An `earlier` posterior that still fits saves most steps."""
    widths, start = (earlier.widths, earlier.rates) if earlier else (Widths.usual(prior), None)
    problem = Problem(prior, evidence, drifts)
    rates, widths = problem.solve(widths, 2 if earlier else _STEPS, rng, start)
    is_layer = prior.table.layer != prior.table.preparation
    held = np.zeros(0, int)
    for _ in range(2):
        if not len(low := np.flatnonzero(is_layer & (rates < _LEAST_RATE))):
            break
        held = np.union1d(held, low)
        problem = Problem(prior, evidence, drifts, held)
        rates, widths = problem.solve(widths, 1, rng, rates)
    modes = int(np.clip(2**19 // len(prior.table), 32, 128 if problem.is_dense else 48))
    return Posterior(rates, problem.spread(widths, problem.exponents(rates), modes, rng), widths)
