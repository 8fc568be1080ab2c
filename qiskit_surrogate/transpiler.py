"""Marking a circuit's layers with barriers, as a transpiler pass and as a scheduling plugin."""

from __future__ import annotations

from typing import Any

from qiskit.circuit import Barrier, Measure
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, PassManagerConfig, TransformationPass
from qiskit.transpiler.preset_passmanagers.builtin_plugins import DefaultSchedulingPassManager
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePlugin

from .layers import Placed
from .layers.scheduling import cut_into_few_layers
from .noise import LayeredNoiseModel

__all__ = ["AlignLayers"]


class AlignLayers(TransformationPass):
    """Put a barrier on each side of every layer of two-qubit gates. Run it after optimisation.

    The circuit must be unitary, and may end in measurements. Boxes and composite gates are opened,
    which may change the global phase.

    Args:
        noise_model: The model whose layers to use, or anything that `LayeredNoiseModel.coerce`
            takes. Without one, the pass looks for a cut with few distinct layers.
    """

    def __init__(self, noise_model: Any = None):
        super().__init__()
        self._model = LayeredNoiseModel.coerce(
            LayeredNoiseModel.ideal() if noise_model is None else noise_model
        )

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """The aligned circuit, or a `MissingLayerError` if the model's layers cannot make it."""
        circuit = dag_to_circuit(dag, copy_operations=False)
        cut = cut_into_few_layers(circuit) if self._model.is_ideal else self._model.cut(circuit)
        aligned, bits = dag.copy_empty_like(), dag.qubits
        fenced = tuple(sorted(cut.active_qubits.union(qubit for qubit, _ in cut.measurements)))
        barrier = Placed(Barrier(len(fenced)), fenced)
        steps = list(cut.singles[0])
        for gates, singles in zip(cut.gates, cut.singles[1:], strict=True):
            steps += [barrier, *gates, barrier, *singles]
        for operation, qubits in steps:
            aligned.apply_operation_back(operation, [bits[qubit] for qubit in qubits])
        for qubit, clbit in cut.measurements:
            aligned.apply_operation_back(Measure(), [bits[qubit]], [dag.clbits[clbit]])
        return aligned


class SurrogateLayersPlugin(PassManagerStagePlugin):
    """`scheduling_method="surrogate_layers"`: `AlignLayers`, then the default stage's work."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        stage = PassManager(AlignLayers())
        stage += DefaultSchedulingPassManager().pass_manager(
            pass_manager_config, optimization_level
        )
        return stage
