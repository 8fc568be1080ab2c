"""The circuit that copies play, and the paths that they can follow through it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..binding.template import CircuitTemplate
from ..binding.transfer import TransferCircuit
from ..layers import LayeredCircuit
from ..noise import LayeredNoiseModel
from ..paulis import PauliSum
from .echo import Echo, without_parameters
from .paths import Path, Walker

_SAMPLED_PATHS = 8

Drawer = Callable[[PauliSum, int, np.random.Generator], Iterator[Path]]
"""From a surrogate's terms and a count to so many paths."""


class Source:
    """A circuit with its sets of parameter values."""

    def __init__(self, circuit: LayeredCircuit, values: np.ndarray):
        self.circuit, self._values = circuit, values
        self._template = CircuitTemplate(circuit, LayeredNoiseModel.ideal())
        self.whole, self.first_layer = self, 0
        self._stretches: dict[range, Source] = {}

    def bind(self, row: int) -> TransferCircuit:
        return self._template.bind(self._values[row])

    @cached_property
    def copied(self) -> LayeredCircuit:
        """The circuit that its copies play, without parameters. Turns replace its single gates.

        It has the circuit's own layers, in their order if all gates are Clifford. Layers with
        fractional gates come in pairs, of which the second undoes those gates: see `echo`.
        """
        return without_parameters(self._echo.played, self._values[0])

    @cached_property
    def gates(self) -> TransferCircuit:
        """`copied` as arrays."""
        if self._echo.played is self.circuit:
            return self.bind(0)
        return CircuitTemplate(self.copied, LayeredNoiseModel.ideal()).bind()

    def drawer(self, row: int) -> Drawer:
        """Draws paths through `copied` that meet the noise as those of the circuit do.

        No string grows in an echo. So with echoes, half of the paths take a string that a path of
        the circuit has somewhere on its way, and hold it without turns. They may end on qubits
        that the value does not measure.
        """
        in_circuit = Walker(self.bind(row))
        if self._echo.played is self.circuit:
            return in_circuit.paths
        cliffords = self._seen_by_paths.bind(self._values[row])
        turning = Walker(cliffords)
        if self._echo.is_plain:
            return turning.paths
        holding = Walker(replace(cliffords, singles=np.zeros_like(cliffords.singles)))

        def draw(terms: PauliSum, count: int, rng: np.random.Generator) -> Iterator[Path]:
            held = int(rng.binomial(count, 0.5))
            yield from holding.paths_from(in_circuit.strings(terms, held, rng), rng)
            yield from turning.paths(terms, count - held, rng)

        return draw

    def stretch(self, first: int, count: int) -> Source:
        """So many of the layers of `copied`, from the first on."""
        if count == len(self.copied.layers):
            return self
        layers = range(first, first + count)
        if layers not in self._stretches:
            self._stretches[layers] = Stretch(self, layers)
        return self._stretches[layers]

    def halves(self, row: int, terms: PauliSum) -> tuple[Source, ...]:
        """Two stretches in which the terms' paths meet equal noise, or itself if it has none."""
        depth = len(self.circuit.layers)
        if depth < 2 or self._echo.played is not self.circuit:
            return (self,)
        paths = self.drawer(row)(terms, _SAMPLED_PATHS, np.random.default_rng(0))
        cut = int(np.clip(np.median(np.concatenate([path[:, 0] for path in paths])), 1, depth - 1))
        return self.stretch(0, cut), self.stretch(cut, depth - cut)

    @cached_property
    def _echo(self) -> Echo:
        return Echo.of(self.circuit, self._values)

    @cached_property
    def _seen_by_paths(self) -> CircuitTemplate:
        return CircuitTemplate(self._echo.without_echoes, LayeredNoiseModel.ideal())

    @cached_property
    def family(self) -> tuple[object, ...]:
        """Circuits that differ only in single-qubit gates are one family, and share copies.

        So are those that differ in the angles of echoed gates, within the same layers of a model.
        """
        gates = self.gates
        layers = [
            (one.pairs.tobytes(), one.matrices.astype(np.int8).tobytes()) for one in gates.layers
        ]
        return gates.num_qubits, self.copied.layers, *(layers[index] for index in gates.order)


class Stretch(Source):
    """Some successive layers of a source that has no echoes.

    The exponents of a path's stretches add up to its own. What is measured or prepared at a cut is
    divided out by the readout calibration, or else cancels between the two sides.
    """

    def __init__(self, whole: Source, layers: range):
        played, span = whole.copied, slice(layers.start, layers.stop)
        opening = () if layers.start else played.singles[0]  # A slot's delays are played once.
        singles = (opening, *played.singles[1:][span])
        circuit = LayeredCircuit(
            played.num_qubits, singles, played.gates[span], played.layers[span], (), ()
        )
        super().__init__(circuit, np.zeros((1, 0)))
        self.whole, self.first_layer, self._layers = whole, layers.start, layers

    def drawer(self, row: int) -> Drawer:
        return partial(Walker(self.whole.bind(row)).stretches, self._layers)
