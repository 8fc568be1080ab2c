"""A provider's own gate stays whole, however it came into the circuit, if it is that gate."""

import io
import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import ECRGate, RXXGate, RZGate, SXGate
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator

from qiskit_surrogate import LayeredNoiseModel, SurrogateEstimator, SurrogateOptions
from qiskit_surrogate.job_file.codec import Reader
from qiskit_surrogate.job_file.pubs import decode_pub, encode_pub
from qiskit_surrogate.layers import cut_circuit
from qiskit_surrogate.problem.pubs import read_pubs
from tests.estimator.problems import assert_right, ideal

THETA = Parameter("theta")


def ms_body(phase):
    """The Mølmer-Sørensen gate, with a phase on its first qubit. It is Clifford at right angles."""
    body = QuantumCircuit(2, name="ms")
    body.rz(-phase, 0)
    body.rxx(np.pi / 2, 0, 1)
    body.rz(phase, 0)
    return body


class Defined(Gate):
    def __init__(self, phase):
        super().__init__("ms", 2, [phase])

    def _define(self):
        self.definition = ms_body(self.params[0])


class ByMatrix(Gate):
    def __init__(self, phase):
        super().__init__("ms", 2, [phase])

    def __array__(self, dtype=None, copy=None):
        return Operator(ms_body(float(self.params[0]))).data


def generic(phase):
    return ms_body(phase).to_gate()


class Ions(BackendV2):
    """A device that goes by names alone, and refuses what its target lacks."""

    max_circuits = None

    def __init__(self, gate):
        super().__init__(name="ions")
        self._target = Target(num_qubits=2)
        for single in (RZGate(THETA), SXGate(), Measure()):
            self._target.add_instruction(single, {(0,): None, (1,): None})
        self._target.add_instruction(gate, {(0, 1): InstructionProperties(error=1e-9)})

    @property
    def target(self):
        return self._target

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, seed_simulator=None)

    def run(self, circuits, **options):
        played = [circuit.copy_empty_like() for circuit in circuits]
        for circuit, copy in zip(circuits, played, strict=True):
            assert set(circuit.count_ops()) <= {*self.target, "barrier"}
            for step in circuit.data:
                if step.name == "ms":
                    copy.compose(ms_body(float(step.params[0])), step.qubits, inplace=True)
                else:
                    copy.append(step)
        return AerSimulator().run(played, **options)


def twice(make, phases=(np.pi / 2, np.pi)):
    circuit = QuantumCircuit(2)
    for phase in phases:
        circuit.ry(0.7, 0)
        circuit.append(make(phase), [0, 1])
    return circuit


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def nested(circuit):
    outer = QuantumCircuit(2)
    outer.append(circuit.to_gate(), [0, 1])
    return outer


def through_qasm3(circuit):
    return qasm3.loads(qasm3.dumps(circuit))


LOADERS = {
    "built": lambda circuit: circuit,
    "nested": lambda circuit: nested(nested(circuit)),
    "qpy": lambda circuit: through_qpy(nested(circuit)),
    "qasm2": lambda circuit: qasm2.loads(
        qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    ),
    "qasm3": through_qasm3,
}


def names(layered):
    return [operation.name for gates in layered.gates for operation, _ in gates]


@pytest.mark.parametrize("listed", [Defined, ByMatrix, generic])
@pytest.mark.parametrize(
    ("written", "loader"),
    [*((Defined, loader) for loader in LOADERS), (ByMatrix, "qpy"), (ByMatrix, "qasm2")],
)
def test_the_devices_gate_stays_whole(listed, written, loader):
    layered = cut_circuit(LOADERS[loader](twice(written)), target=Ions(listed(THETA)).target)
    assert names(layered) == ["ms", "ms"]
    assert Operator(layered.to_circuit()).equiv(twice(Defined))


@pytest.mark.parametrize("loader", [LOADERS["qasm2"], through_qasm3])
def test_a_standard_gate_that_a_file_defines_anew_is_recognised(loader):
    circuit = QuantumCircuit(2)
    circuit.ecr(0, 1)
    layered = cut_circuit(loader(circuit), target=Ions(ECRGate()).target)
    assert layered.gates[0][0].operation == ECRGate()


class Other(Defined):
    """It is the device's gate only where the phase is zero."""

    def _define(self):
        self.definition = ms_body(-self.params[0])


@pytest.mark.parametrize("phase", [0.3, Parameter("phase")])
def test_another_gate_of_that_name_is_opened_even_if_the_model_has_the_name(phase):
    target = Ions(Defined(THETA)).target
    known = cut_circuit(twice(Defined), target=target).layers
    layered = cut_circuit(twice(Other, [phase]), known, allow_new=True, target=target)
    assert "ms" not in names(layered)
    assert Operator(layered.to_circuit([0.3])).equiv(twice(Other, [0.3]))


@pytest.mark.parametrize("listed", [Defined, ByMatrix, generic])
def test_the_estimator_runs_it_and_its_job_can_be_resumed(listed, tmp_path):
    backend, circuit = Ions(listed(THETA)), LOADERS["qpy"](twice(Defined))
    estimator = SurrogateEstimator(backend, LayeredNoiseModel.from_backend(backend, circuit))
    estimator.options.seed = 1
    job = estimator.run([(circuit, ["YZ", "XY", "ZI"])], precision=0.03)
    assert_right(job.result()[0].data, [ideal(circuit, one) for one in ("YZ", "XY", "ZI")])
    job.save(tmp_path / "job.json")
    resumed = estimator.resume(tmp_path / "job.json")
    assert np.array_equal(resumed.result()[0].data.evs, job.result()[0].data.evs)


@pytest.mark.parametrize("listed", [Defined, ByMatrix, generic, "at a fixed angle"])
def test_a_job_file_gives_the_gate_back_at_each_parameter_set(listed):
    if callable(listed):
        target, circuit = Ions(listed(THETA)).target, twice(Defined, [2 * THETA, 0.4])
    else:
        target, body = Target(num_qubits=2), QuantumCircuit(2, name="ms")
        target.add_instruction(RXXGate(np.pi / 2), name="ms")
        body.rxx(np.pi / 2, 0, 1)
        circuit = twice(lambda _: body.to_gate())
        circuit.rx(THETA, 1)
    values = np.array([[0.1], [0.9]])
    (pub,) = read_pubs(
        [(circuit, "ZZ", values)], 0.1, SurrogateOptions(), lambda c: cut_circuit(c, target=target)
    )
    back = decode_pub(json.loads(json.dumps(encode_pub(pub))), Reader(target))
    assert names(back.circuit) == ["ms", "ms"]
    for ours, theirs in zip(values, back.values, strict=True):
        assert Operator(back.circuit.to_circuit(theirs)).equiv(circuit.assign_parameters(ours))
