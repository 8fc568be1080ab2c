"""The standard deviations that `NoiseLearnerV3` reports stay with their generators."""

import numpy as np
import pytest
from qiskit_ibm_runtime import NoiseLearnerV3

from qiskit_surrogate import LayeredNoiseModel, SurrogateEstimator, learn_noise
from qiskit_surrogate.learning.boxes import twirled_boxes
from qiskit_surrogate.noise import find_layers
from tests.estimator.problems import depolarising_map
from tests.estimator.service import GATE_ERROR, Service, learned_std
from tests.noise.helpers import layer_circuit

CIRCUIT = layer_circuit(5, (3, 2))
SENT = depolarising_map([(3, 2)], 5, GATE_ERROR).to_sparse_list()


def assert_has_the_stds(model, scale=1.0):
    (layer,) = model.layers
    generators = [(letters, tuple(on)) for letters, on, _ in layer.noise.to_sparse_list()]
    expected = {
        (letters, tuple(on)): scale * learned_std(rate, index)
        for index, (letters, on, rate) in enumerate(SENT)
    }
    assert dict(zip(generators, layer.stds, strict=True)) == pytest.approx(expected)


def test_learn_noise_keeps_them_and_so_does_its_file(tmp_path):
    model = learn_noise(Service(tmp_path).device, CIRCUIT)
    assert_has_the_stds(model)
    model.save(tmp_path / "model.json")
    assert_has_the_stds(LayeredNoiseModel.load(tmp_path / "model.json"))


def test_those_of_a_layer_that_is_learned_in_parts_are_those_of_the_mean(tmp_path):
    service = Service(tmp_path)
    estimator = SurrogateEstimator(service.device, None, {"refine": False})
    estimator.options.max_execution_time = 80
    estimator.run([(CIRCUIT, "IZZII")], precision=0.1).result()
    assert service.programs().count("noise-learner") == 2
    assert_has_the_stds(estimator.noise_model, 1 / np.sqrt(2))


def test_coerce_keeps_them(tmp_path):
    device = Service(tmp_path).device
    boxes = twirled_boxes(device.target, find_layers(CIRCUIT), 5)
    results = NoiseLearnerV3(device).run(boxes).result()
    assert_has_the_stds(LayeredNoiseModel.coerce((boxes, results)))
    assert_has_the_stds(LayeredNoiseModel.coerce(zip(boxes, results, strict=True)))
