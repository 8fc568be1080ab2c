"""Checking pubs, and cutting their circuits into layers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.object_array import object_array
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import PauliList, SparseObservable

from ..angles import Sensitivities, sensitivities
from ..checked import no_parameters
from ..layers import Layer, LayeredCircuit
from ..options import SurrogateOptions
from ..paulis import PauliSum
from ..refinement.source import Source
from ..surrogates import Budget


class Origin(NamedTuple):
    """Where a part of a pub lies in the pub that the user gave."""

    shape: tuple[int, ...]
    entries: np.ndarray
    """Among its flattened values."""
    rows: np.ndarray
    """Among its parameter sets."""


@dataclass(frozen=True, eq=False)
class Pub:
    """A checked pub. `rows` and `columns` have its shape, and say what each value is of."""

    circuit: LayeredCircuit
    values: np.ndarray
    """``float[sets, parameters]``."""
    observables: tuple[PauliSum, ...]
    rows: np.ndarray
    """Indices into `values`."""
    columns: np.ndarray
    """Indices into `observables`."""
    budget: Budget
    metadata: dict[Any, Any]
    number: int = 0
    """Its place among the user's pubs."""
    origin: Origin | None = None
    """Set if it is only a part of that pub."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def tasks(self) -> list[tuple[int, PauliSum]]:
        """The row and the observable of each flattened value."""
        observables = [self.observables[column] for column in self.columns.flat]
        return list(zip(self.rows.ravel().tolist(), observables, strict=True))

    @cached_property
    def source(self) -> Source:
        """What its copies are drawn from."""
        return Source(self.circuit, self.values)

    @cached_property
    def angle_slopes(self) -> Sensitivities:
        """Those of the flattened values, by the angles of the fractional gates."""
        tasks = self.tasks
        joined = Sensitivities.join(
            [
                sensitivities(self.circuit, values, [tasks[entry][1] for entry in entries])
                for values, entries in zip(self.values, self.entries_by_row, strict=True)
            ]
        )
        return replace(
            joined, matrix=joined.matrix[np.argsort(np.concatenate(self.entries_by_row))]
        )

    def users_entries(self, entries: Sequence[int] | np.ndarray) -> np.ndarray:
        """Where these flattened values are in the pub that the user gave."""
        return np.asarray(entries) if self.origin is None else self.origin.entries[entries]

    @property
    def observed_qubits(self) -> tuple[int, ...]:
        return tuple(sorted({q for terms in self.observables for q in terms.support.tolist()}))

    @cached_property
    def entries_by_row(self) -> list[np.ndarray]:
        """For each set of parameter values, its places among the flattened values."""
        rows = self.rows.ravel()
        ends = np.flatnonzero(np.diff(np.sort(rows))) + 1
        return np.split(np.argsort(rows, kind="stable"), ends) if len(rows) else []

    def light_cones(self) -> Iterator[tuple[int, Layer, np.ndarray]]:
        """From the last layer back: its position, its gates, and the qubits that matter after it.

        Those are ``bool[observables, qubits]``, in one array that is reused.
        """
        cones = np.zeros((len(self.observables), self.circuit.num_qubits), bool)
        for cone, observable in zip(cones, self.observables, strict=True):
            cone[observable.support] = True
        for position, layer in reversed(list(enumerate(self.circuit.layers))):
            yield position, layer, cones
            first, second = np.array([gate.qubits for gate in layer]).T
            cones[:, first] = cones[:, second] = cones[:, first] | cones[:, second]


def parts_of(pubs: Sequence[Pub]) -> list[list[int]]:
    """For each of the user's pubs, the indices of its parts."""
    return [list(group) for _, group in groupby(range(len(pubs)), lambda i: pubs[i].number)]


def whole_array(parts: Sequence[Pub], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """An array of the user's pub's shape, from one over the values of each of its parts."""
    joined = np.concatenate([array.ravel() for array in arrays])
    if not (origins := [part.origin for part in parts if part.origin]):
        return joined.reshape(parts[0].shape)
    order = np.argsort(np.concatenate([origin.entries for origin in origins]))
    return joined[order].reshape(origins[0].shape)


def read_pubs(
    pubs: Iterable[Any],
    precision: float | None,
    options: SurrogateOptions,
    cut: Callable[[QuantumCircuit], LayeredCircuit],
) -> list[Pub]:
    """Check and convert the arguments of `run`. An error in one of several pubs says which."""
    pubs = list(pubs)
    if precision is not None:
        Budget(precision=precision)
    layered: dict[int, LayeredCircuit] = {}

    def cut_once(circuit: QuantumCircuit) -> LayeredCircuit:
        if id(circuit) not in layered:
            layered[id(circuit)] = cut(circuit)
        return layered[id(circuit)]

    checked = []
    for index, pub in enumerate(pubs):
        try:
            checked.append(replace(_read_pub(pub, precision, options, cut_once), number=index))
        except (ValueError, TypeError) as error:
            if len(pubs) > 1:
                error.add_note(f"This is about pub {index}.")
            raise
    return checked


def _read_pub(
    given: Any,
    precision: float | None,
    options: SurrogateOptions,
    cut: Callable[[QuantumCircuit], LayeredCircuit],
) -> Pub:
    if isinstance(given, EstimatorPub):
        given = (given.circuit, given.observables, given.parameter_values, given.precision)
    if not isinstance(given, tuple | list) or not 2 <= len(given) <= 4:
        raise ValueError(
            "A pub is a tuple (circuit, observables, parameter values, precision), whose last two "
            "entries are optional. Give a list of them: estimator.run([(circuit, observable)])."
        )
    circuit, observables, values, pubs_precision = (*given, None, None)[:4]
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"A pub starts with a QuantumCircuit, not a {type(circuit).__name__}.")
    if values is None:
        no_parameters(circuit.parameters)
    if isinstance(observables, ObservablesArray):
        observables = observables.sparse_observables_array()
    observables = object_array(observables, list_types=(PauliList,))
    sums = tuple(PauliSum.coerce(terms, circuit.num_qubits) for terms in observables.flat)

    # Qiskit refuses a zero observable and drops small terms, so it sees stand-ins of that shape.
    stand_ins = np.empty(observables.shape, object)
    stand_ins.fill(SparseObservable.identity(circuit.num_qubits))
    pub = EstimatorPub.coerce((circuit, ObservablesArray(stand_ins, validate=False), values))
    bindings = pub.parameter_values
    table = np.array(bindings.as_array(circuit.parameters), float)
    if not np.isfinite(table).all():
        raise ValueError("A parameter value is NaN or infinite. Give finite numbers.")
    rows, columns = np.broadcast_arrays(
        np.arange(bindings.size).reshape(bindings.shape),
        np.arange(observables.size).reshape(observables.shape),
    )

    precision = precision if pubs_precision is None else pubs_precision
    if precision is None and options.default_shots is not None:
        budget = Budget(shots=options.default_shots)
    else:
        budget = Budget(precision=options.default_precision if precision is None else precision)
    metadata = dict(circuit.metadata) if isinstance(circuit.metadata, Mapping) else {}
    table = table.reshape(bindings.size, circuit.num_parameters)
    return Pub(cut(circuit), table, sums, rows.copy(), columns.copy(), budget, metadata)
