"""Building the surrogates of many observables at many parameter values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from ..bases import Measured, sampling_cost
from ..binding.template import CircuitTemplate
from ..engines.interface import Bias
from ..layers import LayeredCircuit
from ..messages import progress_bar
from ..noise import LayeredNoiseModel
from ..paulis import PauliSum
from . import advice
from .blas import serial_blas
from .lending import Hints, Loan, Offer, Offers, fingerprints, nearest, position
from .methods import StringSolver, resolve_method, too_strong
from .parallel import run_all
from .result import StringSurrogate, Surrogate
from .settings import Budget, SurrogateSettings


class _Order(NamedTuple):
    """What is asked of one string's surrogate."""

    budget: Budget
    earlier: tuple[StringSurrogate, Measured] | None
    """A surrogate under other rates, and the bases that the new one must keep to."""


_Wanted = dict[int, dict[bytes, _Order]]
"""For each set of parameter values, the strings wanted."""
_Limit = Callable[[], AbstractContextManager[None]]
_Solved = dict[tuple[int, bytes], StringSurrogate]
_LONGEST_CHAIN = 50
_OFFERS = 4
"""A fit chooses among the loans of this many fits before it."""


class _Piece(NamedTuple):
    """Some strings at some sets of parameter values, which are solved in turn."""

    rows: list[tuple[int, np.ndarray, dict[bytes, _Order]]]
    offers: Offers


def build_surrogates(
    circuit: LayeredCircuit,
    noise_model: LayeredNoiseModel,
    parameter_values: np.ndarray,
    tasks: Sequence[tuple[int, PauliSum]],
    budget: Budget,
    settings: SurrogateSettings,
    *,
    quiet: bool = False,
    earlier: Sequence[tuple[Sequence[StringSurrogate], Measured]] | None = None,
    hints: Hints | None = None,
) -> list[Surrogate]:
    """One surrogate for each task. A string that tasks share is solved once.

    Args:
        circuit: The circuit, cut into the model's layers.
        noise_model: The model.
        parameter_values: One row for each set of values of the circuit's parameters.
        tasks: A row of `parameter_values`, and an observable.
        budget: The precision or the shots of each task.
        settings: The method, the engine and their limits.
        quiet: Whether to leave out the warnings.
        earlier: For each task, the surrogates of its strings under other rates, and the bases
            that were measured for them. The new surrogates then keep to those bases.
        hints: Where the calls for one circuit at nearby values lend each other candidate terms.
    """
    resolve_method(settings)
    observables = {observable for _, observable in tasks}
    if not quiet and earlier is None:
        advice.check_qubits(circuit, noise_model, observables)
    shares = {observable: _share_out(observable, budget) for observable in observables}
    wanted: _Wanted = {}
    for task, (row, observable) in enumerate(tasks):
        strings = wanted.setdefault(row, {})
        for term, (string, share) in enumerate(shares[observable].items()):
            order = _Order(share, (earlier[task][0][term], earlier[task][1]) if earlier else None)
            strings[string] = max(order, strings.get(string, order), key=_tightness)

    template = CircuitTemplate(circuit, noise_model)
    if hints is None or earlier is not None or not wanted:
        solved, _ = _solve_all(template, parameter_values, wanted, settings, {})
    else:
        shape, angles = fingerprints(template.bind(parameter_values[min(wanted)]), parameter_values)
        kind, call = (shape, settings.max_terms, settings.max_strings), (angles, budget)
        offers = hints.offers(kind, call)
        solved, offers = _solve_all(template, parameter_values, wanted, settings, offers)
        hints.keep(kind, call, offers)
    measured = [part for (_, string), part in solved.items() if any(string)]
    if measured and earlier is None and all(part.method == "none" for part in measured):
        raise ValueError(too_strong(measured[0].terms.codes[0]))
    parts = [[solved[row, string] for string in shares[observable]] for row, observable in tasks]
    surrogates = [
        Surrogate.of_sum(task[1], own, budget) for task, own in zip(tasks, parts, strict=True)
    ]
    if not quiet:
        advice.check_results(surrogates, budget, settings)
    return surrogates


def _share_out(observable: PauliSum, budget: Budget) -> dict[bytes, Budget]:
    """The budget of each string of Σ_j c_j P_j, were its coefficient one.

    Independent biases would add up to ‖c‖₂ times that of one string, and equal ones to ‖c‖₁
    times. The strings of a real observable lie in between, so take the geometric mean.
    """
    measured = observable.codes.any(axis=1)
    sizes = np.abs(observable.coeffs)
    linear, quadratic = sizes[measured].sum(), np.linalg.norm(sizes[measured])
    budgets = [budget] * len(observable)
    if measured.any() and budget.precision:
        precisions = budget.precision * np.sqrt(quadratic / sizes) / linear
        budgets = [Budget(precision=min(precision, 1.0)) for precision in precisions]
    elif measured.any() and budget.shots:
        shots = budget.shots * linear * quadratic / sampling_cost(observable) ** 2
        budgets = [Budget(shots=max(1, round(shots)))] * len(observable)
    return {codes.tobytes(): own for codes, own in zip(observable.codes, budgets, strict=True)}


def _tightness(order: _Order) -> float:
    return -order.budget.standard_error(1.0)


def _solve_all(
    template: CircuitTemplate,
    values: np.ndarray,
    wanted: _Wanted,
    settings: SurrogateSettings,
    offers: Offers,
) -> tuple[_Solved, Offers]:
    total = sum(map(len, wanted.values()))
    inverts = resolve_method(settings) in ("dca", "apc")
    # One MPO serves all strings of a circuit, so they stay together where one may be built.
    may_use_mpo = inverts and settings.engine in ("auto", "mpo")
    # Chains of rows lend within themselves. Their length must not depend on the threads.
    length = 1 if inverts else int(np.clip(total // 16, 1, min(_LONGEST_CHAIN, len(wanted) or 1)))
    size = max(total, 1) if may_use_mpo else int(np.clip(total // (32 * length), 1, 32))
    pieces = list(_cut_into_pieces(values, wanted, offers, length, size))

    # Workers need neither the executor nor the rest of an Estimator's options.
    needed = ("method", "engine", "max_terms", "max_strings", "max_bond")
    own = SurrogateSettings(**{name: getattr(settings, name) for name in needed})
    # Only BLAS can spread a lone MPO over the cores.
    limit_blas: _Limit = nullcontext if may_use_mpo and len(pieces) == 1 else serial_blas
    shared = template, own, limit_blas
    solved: _Solved = {}
    latest: Offers = {}
    with (
        limit_blas(),
        progress_bar(total, "Building surrogates", "string", settings.progress) as bar,
    ):
        for part, offered in run_all(
            _solve_piece, shared, pieces, settings.executor, settings.num_threads
        ):
            solved |= part
            latest |= offered
            bar.update(len(part))
    return solved, latest


def _cut_into_pieces(
    values: np.ndarray, wanted: _Wanted, offers: Offers, length: int, size: int
) -> Iterator[_Piece]:
    """Pieces of up to `length` rows and `size` strings."""
    rows = list(wanted)
    for first in range(0, len(rows), length):
        chain = rows[first : first + length]
        strings = list(dict.fromkeys(string for row in chain for string in wanted[row]))
        for at in range(0, len(strings), size):
            own = strings[at : at + size]
            orders = [{one: wanted[row][one] for one in own if one in wanted[row]} for row in chain]
            yield _Piece(
                [(row, values[row], part) for row, part in zip(chain, orders, strict=True) if part],
                {string: offers.get(string, []) for string in own},
            )


def _solve_piece(
    shared: tuple[CircuitTemplate, SurrogateSettings, _Limit], piece: _Piece
) -> tuple[_Solved, Offers]:
    template, settings, limit_blas = shared
    solved, offers = {}, dict(piece.offers)
    with limit_blas():  # Again, since this may be another process.
        for row, values, orders in piece.rows:
            circuit = template.bind(values)
            solver, here = StringSolver(circuit, settings), position(circuit)
            for string, order in orders.items():
                found = _solve_string(solver, string, order, nearest(offers[string], here))
                solved[row, string] = found._replace(loan=None)
                if found.loan:
                    offers[string] = [*offers[string], Offer(here, found.loan)][-_OFFERS:]
    return solved, offers


def _solve_string(
    solver: StringSolver, string: bytes, order: _Order, loan: Loan | None
) -> StringSurrogate:
    target = np.frombuffer(string, np.uint8).copy()
    if not target.any():  # Noise leaves the identity alone.
        return StringSurrogate(PauliSum.of_string(target), "none", "none", Bias(0, 0), 0)
    if order.earlier is not None:
        return solver.solve_again(target, order.budget, *order.earlier)
    return solver.solve(target, order.budget, loan)
