"""Choosing the method and the engine for one part. The paper's two methods are here."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..bases import Measured
from ..binding.transfer import TransferCircuit
from ..engines import mpo
from ..engines.exact import MAX_QUBITS, ExactEngine
from ..engines.interface import Bias, Engine
from ..engines.sparse import DEFAULT_MAX_STRINGS, SparseEngine
from ..paulis import PauliSum, string_name
from .bias import BiasEstimator
from .fit import fit, refit
from .orders import Order
from .prior import Propagator
from .result import Levers, Part
from .settings import SurrogateSettings

_EXACT_UP_TO = 10
"""`engine="auto"` works exactly on light cones of up to this many qubits."""
_LARGEST_COEFFICIENT = 1e15
_ROUNDING = 1e-24
_NO_LEVERS = Levers(False, False, False)


def resolve_method(settings: SurrogateSettings) -> str:
    """The method that the settings mean. Only the sparse engine can fit."""
    if settings.engine in ("auto", "sparse") or settings.method in ("dca", "apc"):
        return settings.method
    if settings.method == "fit":
        raise ValueError(
            f'method="fit" needs the sparse engine, not engine="{settings.engine}". '
            'Set engine="auto", or take method="dca" or "apc".'
        )
    return "dca"


class Solver:
    """Finds the surrogates of parts on one bound circuit. Its engines serve them all."""

    def __init__(self, circuit: TransferCircuit, settings: SurrogateSettings):
        self._circuit, self._settings = circuit, settings
        self._method = resolve_method(settings)
        self._inverts = self._method in ("dca", "apc")

    def solve(self, order: Order) -> Part:
        """The surrogate that an order asks for.

        Raises:
            ValueError: `max_strings` leaves nothing, or `dca` or `apc` cannot invert the noise.
        """
        target = order.target
        if not target.codes.any():  # Noise leaves the identity alone.
            return Part(target, target, "none", "none", Bias(0, 0), 0)
        with np.errstate(over="ignore", invalid="ignore"):  # The result is checked below.
            if self._inverts:
                part = self._invert(target, order.measured)
            elif order.measured is not None:
                part = refit(self._propagator, order, self._settings)
            else:
                part = self._or_exact_dca(
                    fit(self._propagator, order, self._settings, self._invert)
                )
        if _is_usable(part):
            return part
        if order.earlier is not None and order.measured is None:
            return order.earlier._replace(next_rung=None)
        if order.earlier is not None:
            # Its bases have been paid for. So it stays, with a bias as large as a value can be.
            return order.earlier._replace(bias=Bias(1.0, 0.0), signal_is_lost=True)
        if not part.terms.coeffs.any() and part.discarded_weight and self._settings.max_strings:
            raise ValueError(
                f"With max_strings={self._settings.max_strings}, nothing is left of "
                f"{string_name(target.codes[0])} at the start of the circuit. Raise max_strings."
            )
        if self._inverts:
            remedy = ' Or take method="auto", which never inverts the noise.'
            raise ValueError(too_strong(target.codes[0]) + remedy)
        # One hopeless part must not cost the others their run. It is left as it is, and marked.
        return Part(target, target, "none", "sparse", Bias(1.0, 0.0), 0.0, True, True, _NO_LEVERS)

    def _or_exact_dca(self, fitted: Part) -> Part:
        """Where a fit ends on one term, the exact diagonal element may be the better known."""
        is_lone = len(fitted.terms) == len(fitted.target) == 1 and fitted.method == "fit"
        if self._method != "auto" or not is_lone or fitted.out_of_reach or fitted.signal_is_lost:
            return fitted
        if not fitted.discarded_weight or self._engine_for(fitted.target.codes[0]) != "exact":
            return fitted
        dca = self._invert(fitted.target)._replace(
            levers=fitted.levers, next_rung=fitted.next_rung, effort_left=fitted.effort_left
        )
        return dca if _is_usable(dca) and dca.bias.estimate < fitted.bias.estimate else fitted

    def _invert(self, target: PauliSum, measured: Measured | None = None) -> Part:
        """The terms of the middle-out map's column (APC), or only its diagonal element (DCA)."""
        (string,) = target.codes
        name = self._engine_for(string)
        engine: Engine = getattr(self, f"_{name}")
        if self._method != "apc":
            diagonal, discarded = engine.diagonal(string)
            terms = target * diagonal
            return Part(target, terms, "dca", name, self._bias(name, target, terms), discarded)
        terms, discarded = engine.column(string, self._settings.max_terms)
        is_whole = discarded < _ROUNDING and len(terms) != self._settings.max_terms
        if measured is not None:
            kept = measured.labels(terms.codes) >= 0
            terms, is_whole = terms[kept], is_whole and bool(kept.all())
        bias = Bias(0.0, 0.0) if is_whole else self._bias(name, target, terms)
        return Part(target, terms, "apc", name, bias, discarded)

    def _engine_for(self, target: np.ndarray) -> str:
        if self._settings.engine != "auto":
            return self._settings.engine
        cone = self._circuit.backward_cone(np.flatnonzero(target))
        if self._method == "apc":
            cone = self._circuit.forward_cone(cone)
        if len(cone) <= _EXACT_UP_TO:
            return "exact"
        # The method auto never waits for an MPO, and no MPO can list all terms of a wide column.
        lists_all = self._method == "apc" and not self._settings.max_terms
        if self._method == "auto" or (lists_all and len(cone) > MAX_QUBITS):
            return "sparse"
        return "mpo" if mpo.is_chain(self._circuit) else "sparse"

    def _bias(self, engine: str, target: PauliSum, terms: PauliSum) -> Bias:
        cone = self._circuit.backward_cone(np.union1d(target.support, terms.support))
        if engine != "sparse" and len(cone) <= _EXACT_UP_TO:
            return self._exact.bias(target.codes[0], terms)
        max_strings = self._settings.max_strings or DEFAULT_MAX_STRINGS
        return BiasEstimator(self._propagator, target, terms).estimate(max_strings)

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._circuit)

    @cached_property
    def _sparse(self) -> SparseEngine:
        return SparseEngine(self._circuit, self._settings.max_strings or DEFAULT_MAX_STRINGS)

    @cached_property
    def _exact(self) -> ExactEngine:
        return ExactEngine(self._circuit)

    @cached_property
    def _mpo(self) -> mpo.MpoEngine:
        return mpo.MpoEngine(self._circuit, self._settings.max_bond)


def _is_usable(part: Part) -> bool:
    largest = np.abs(part.terms.coeffs).max(initial=0)
    is_in_range = 1 / _LARGEST_COEFFICIENT < largest < _LARGEST_COEFFICIENT
    return bool(is_in_range and np.isfinite(part.bias).all())


def too_strong(target: np.ndarray) -> str:
    """The message for a string whose noise cannot be undone."""
    return (
        f"The noise on {string_name(target)} is too strong to undo with any number of shots. "
        "Check the model for huge rates, avoid the qubits that have them, or shorten the circuit."
    )
