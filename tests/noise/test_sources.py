import numpy as np
import pytest
import qiskit_aer.noise
import samplomatic
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate as QiskitGate
from qiskit.quantum_info import Operator, PauliList, QubitSparsePauliList
from qiskit_ibm_runtime.results import NoiseLearnerV3Result, NoiseLearnerV3Results
from qiskit_ibm_runtime.results.noise_learner import (
    LayerError,
    NoiseLearnerResult,
    PauliLindbladError,
)
from samplomatic import InjectNoise, Twirl
from samplomatic.transpiler import generate_boxing_pass_manager
from samplomatic.utils import find_unique_box_instructions

from qiskit_surrogate import LayeredNoiseModel, MissingLayerError, SurrogateWarning
from qiskit_surrogate.layers import Gate
from tests.noise.helpers import layer_circuit, noise_map, rates_of

pytestmark = pytest.mark.filterwarnings("error::qiskit_surrogate.messages.SurrogateWarning")
coerce = LayeredNoiseModel.coerce


def layer_error(qubits=(7, 2, 5), error=True):
    noise = PauliLindbladError(PauliList(["IIX", "ZYI"]), [0.01, 0.02])
    return LayerError(layer_circuit(3, (0, 2), name="ecr"), qubits, noise if error else None)


def boxed(site="after", dressing="left"):
    """A box whose own qubits are in the order 4, 1, 3."""
    circuit = QuantumCircuit(5)
    annotations = [Twirl(dressing=dressing), InjectNoise("a", site=site)]
    circuit.box(layer_circuit(3, (0, 1)), [4, 1, 3], [], annotations=annotations)
    return circuit


@pytest.mark.parametrize(
    "noise",
    [
        noise_map(4, ("XZ", [0, 2], 0.01), ("Y", [1], 0.02)),
        qiskit_aer.noise.PauliLindbladError(["IZIX", "IIYI"], [0.01, 0.02]),
        PauliLindbladError(PauliList(["IZIX", "-IIYI"]), [0.01, 0.02]),
    ],
    ids=["qiskit", "aer", "runtime"],
)
def test_a_circuit_is_paired_with_any_kind_of_noise(noise):
    pair = (layer_circuit(4, (1, 0)), noise)
    for source in ([pair], pair, iter([list(pair)]), (pair, pair)):
        (layer,) = coerce(source).layers
        assert layer.gates == {Gate("cx", (1, 0))}
        assert rates_of(layer) == {"X0 Z2": 0.01, "Y1": 0.02}
        assert (layer.qubits, layer.site) == ((0, 1, 2), "after")


def test_a_layer_errors_qubits_may_be_unsorted():
    result = NoiseLearnerResult([layer_error()], {"backend": "ibm_somewhere"})
    as_dict = {"data": result.data, "metadata": result.metadata}
    for source in (result, as_dict, result.data, result[0]):
        (layer,) = coerce(source).layers
        assert layer.gates == {Gate("ecr", (7, 5))}
        assert rates_of(layer) == {"X7": 0.01, "Y2 Z5": 0.02}
        assert layer.qubits == (2, 5, 7)
    assert coerce(result).device == coerce(as_dict).device == "ibm_somewhere"


def test_boxes_are_paired_in_every_way():
    circuit, noise = boxed(), noise_map(3, ("X", [0], 0.01), ("ZY", [1, 2], 0.02))
    generators = [QubitSparsePauliList(generator) for generator in noise.generators()]
    learned = NoiseLearnerV3Results([NoiseLearnerV3Result.from_generators(generators, noise.rates)])
    boxes = find_unique_box_instructions(circuit)
    models = [
        coerce([(circuit[0], noise)]),
        coerce([(circuit, noise)]),
        coerce(boxes, [noise]),
        coerce(boxes, learned),
        coerce(zip(boxes, learned, strict=True)),
        coerce((boxes, learned.to_dict(boxes))),
        coerce(circuit.compose(circuit), {"a": noise}),
    ]
    for model in models:
        (layer,) = model.layers
        assert layer.gates == {Gate("cx", (4, 1))}
        assert rates_of(layer) == {"X1": 0.01, "Z3 Y4": 0.02}
        assert layer.qubits == (1, 3, 4)


@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize("local", range(3))
def test_order_and_site_are_where_samplomatic_injects_the_noise(site, local):
    circuit, noise = boxed(site), noise_map(3, ("Y", [local], 20.0))  # Y in half of the samples.
    with circuit.box([Twirl(dressing="right")]):
        circuit.noop(1, 3, 4)
    template, samplex = samplomatic.build(circuit)
    inputs = samplex.inputs().bind(pauli_lindblad_maps={"a": noise})
    drawn = samplex.sample(inputs, num_randomizations=12, rng=1)["parameter_values"]

    (layer,) = coerce([(circuit[0], noise)]).layers
    ((_, (qubit,), _),) = layer.noise.to_sparse_list()
    clean, error = layer_circuit(5, (4, 1)), QuantumCircuit(5)
    error.y(qubit)
    faulty = clean.compose(error, front=layer.site == "before")
    seen = {
        tuple(overlap(template.assign_parameters(row), ours) for ours in (clean, faulty))
        for row in drawn
    }
    assert seen == {(1, 0), (0, 1)}


def overlap(one, other):
    return round(abs(np.vdot(Operator(one).data, Operator(other).data)) / 32, 3)


def test_the_site_can_be_given():
    noise = noise_map(3, ("X", [0], 0.01))
    assert coerce(boxed("before"), {"a": noise}).layers[0].site == "before"
    assert coerce(boxed(), {"a": noise}, site="before").layers[0].site == "before"
    assert coerce(coerce([layer_error()]), site="before").layers[0].site == "before"
    with pytest.raises(ValueError, match="'after' or 'before'"):
        coerce([layer_error()], site="left")


def test_the_boxing_pass_and_its_measurement_box():
    circuit = QuantumCircuit(3)
    for pair in [(0, 1), (1, 2), (0, 1)]:
        circuit.sx(pair)
        circuit.cz(*pair)
    circuit.measure_all()
    circuit = generate_boxing_pass_manager(inject_noise_targets="all").run(circuit)
    boxes = find_unique_box_instructions(circuit)
    assert any(box.clbits for box in boxes)
    model = coerce(boxes, [noise_map(len(box.qubits), ("X", [0], 0.01)) for box in boxes])
    assert [layer.gates for layer in model.layers] == [{Gate("cz", (0, 1))}, {Gate("cz", (1, 2))}]
    assert len(model.cut(circuit).layers) == 3


def test_a_layer_without_an_error_is_missing_and_not_ideal():
    with pytest.warns(SurrogateWarning, match=r"ecr on \[0, 2\]\) has no learned error"):
        model = coerce([layer_error((0, 1, 2), error=False), layer_error()])
    assert len(model.layers) == 1
    with pytest.raises(MissingLayerError):
        model.cut(layer_circuit(3, (0, 2), name="ecr"))
    with pytest.warns(SurrogateWarning, match="has no learned error"):
        assert coerce(boxed(), {"another": noise_map(3)}).layers == ()


def test_the_same_layer_twice_needs_the_same_noise():
    one, two = ("X", [0], 0.01), ("Z", [1], 0.02)
    first = (layer_circuit(2, (0, 1), name="cz"), noise_map(2, one, two))
    again = (layer_circuit(2, (1, 0), name="cz"), noise_map(2, two, one, ("Y", [0], 0.0)))
    assert len(coerce([first, again]).layers) == 1
    with pytest.raises(ValueError, match=r"cz on \[0, 1\]\) is given twice, with different"):
        coerce([first, (first[0], noise_map(2, one))])


def test_negative_rates_are_kept_with_a_warning():
    with pytest.warns(SurrogateWarning, match="negative rates"):
        model = coerce([(layer_circuit(2, (0, 1)), noise_map(2, ("X", [0], -1e-4)))])
    assert rates_of(model.layers[0]) == {"X0": -1e-4}


@pytest.mark.parametrize("rate", [np.nan, np.inf, -np.inf, 1e3, 1e308, -50.0])
def test_rates_that_mean_nothing_are_refused(rate):
    with pytest.raises(ValueError, match=r"cx on \[0, 1\].*generator Z on \[1\].*finite number"):
        coerce([(layer_circuit(2, (0, 1)), noise_map(2, ("Z", [1], rate)))])


def test_single_qubit_gates_between_gates_and_noise_draw_a_warning():
    dressed = QuantumCircuit(2)
    dressed.h(0)
    dressed.cx(0, 1)
    dressed.x(1)
    assert len(coerce([(dressed, noise_map(2))]).layers) == 1
    with pytest.warns(SurrogateWarning, match=r"h on \[0\] before"):
        coerce([(dressed, noise_map(2))], site="before")
    with pytest.warns(SurrogateWarning, match=r"h on \[0\] after"):
        coerce([(dressed.reverse_ops(), noise_map(2))])


def test_custom_gates_keep_their_name_and_wrapped_layers_are_opened():
    circuit = QuantumCircuit(6)
    circuit.append(QiskitGate("mine", 2, []), [5, 4])
    circuit.append(layer_circuit(4, (0, 1), (2, 3)).to_gate(), [3, 2, 1, 0])
    (layer,) = coerce([(circuit, noise_map(6))]).layers
    assert layer.gates == {Gate("mine", (5, 4)), Gate("cx", (3, 2)), Gate("cx", (1, 0))}


def test_a_box_on_another_register_needs_its_circuit():
    circuit = QuantumCircuit(QuantumRegister(1, "a"), QuantumRegister(2, "b"))
    with circuit.box([InjectNoise("a")]):
        circuit.cx(1, 2)
    with pytest.raises(ValueError, match="whole circuit"):
        coerce([(circuit[0], noise_map(2))])
    assert coerce(circuit, {"a": noise_map(2)}).layers[0].gates == {Gate("cx", (1, 2))}


@pytest.mark.parametrize(
    ("source", "kind", "words"),
    [
        (None, TypeError, "from a NoneType"),
        (noise_map(2), TypeError, "which layer"),
        (qiskit_aer.noise.NoiseModel(), TypeError, "from a NoiseModel"),
        (layer_circuit(2, (0, 1)), TypeError, "from a QuantumCircuit"),
        ([(noise_map(2), layer_circuit(2))], TypeError, r"\(PauliLindbladMap, QuantumCircuit\)"),
        ([(layer_circuit(3, (0, 1)), noise_map(2))], ValueError, "on 3 qubits has noise on 2"),
        ([(layer_circuit(3, (0, 1), (1, 2)), noise_map(3))], ValueError, "share the qubits 1"),
        ([(layer_circuit(2, (0, 1), (0, 1)), noise_map(2))], ValueError, "a gate twice"),
        ([(layer_circuit(3, (0, 1, 2), name="ccx"), noise_map(3))], ValueError, "holds ccx"),
        ((boxed(), [noise_map(3)] * 2), ValueError, "1 boxes but 2 maps"),
        ([layer_error((1, 1, 2))], ValueError, "one physical qubit for each"),
    ],
)
def test_other_sources_are_explained(source, kind, words):
    with pytest.raises(kind, match=words):
        coerce(source)
