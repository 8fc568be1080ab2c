"""Job files: the round trip, the sample of each version, and damaged files."""

import json
import shutil
from fractions import Fraction
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate, UnitaryGate
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator

from qiskit_surrogate import LayeredNoiseBackend, LayeredNoiseModel, SurrogateEstimator
from qiskit_surrogate.angles.curves import NUM_FEATURES
from qiskit_surrogate.job_file.codec import Reader, digest, encode
from qiskit_surrogate.job_file.pubs import decode_pub, encode_pub
from qiskit_surrogate.options import SurrogateOptions
from qiskit_surrogate.problem.pubs import read_pubs
from tests.estimator.problems import assert_right, depolarising_model, ideal, noisy_aer, trotter
from tests.estimator.service import Service

SAMPLE = Path(__file__).parent / "files" / "job_v1.json"
"""Z0 Z1 + Y2 / 2 on `trotter` at the fields 0.5 and 0.9, saved before its first submission."""
FINISHED = SAMPLE.with_name("job_v1_finished.json")
OBSERVABLE = SparsePauliOp(["IZZ", "YII"], [1, 0.5])
EXACT = [ideal(trotter(field=field), OBSERVABLE) for field in (0.5, 0.9)]
FOREIGN = {"noise_model", "learned", "refined_model", "options", "fit", "under_way"}
EXACT_IN_V3 = {"learned": ideal(trotter(), "IZZ"), "later_rzz": np.cos(3 * 0.3)}
"""IZZ on `trotter`, with its layers learned; and X on |+0⟩ after three rzz(0.3), in a third run."""


def copy_of(sample, folder):
    return Path(shutil.copy(sample, folder))


def test_a_finished_job_gives_the_same_result_from_its_file(tmp_path):
    circuit = trotter(field=Parameter("h"))
    circuit.metadata = {"name": "chain", "odd": {1, 2}, "nan": np.nan}
    circuit.append(UnitaryGate(random_unitary(4, 1)), [0, 2])
    pubs = [(circuit, [["IZZ"], ["III"]], [0.5, 0.9]), (trotter(), []), (trotter(), OBSERVABLE)]
    job = SurrogateEstimator(noisy_aer(), LayeredNoiseModel.ideal(), {"seed": 1}).run(pubs)
    job.save(tmp_path / "job.json")
    backend = noisy_aer()
    again = SurrogateEstimator(backend).resume(tmp_path / "job.json")
    for ours, theirs in zip(job.result(), again.result(), strict=True):
        assert all(np.array_equal(theirs.data[key], value) for key, value in ours.data.items())
        assert ours.metadata | {"circuit_metadata": 0} == theirs.metadata | {"circuit_metadata": 0}
    assert again.result()[0].metadata["circuit_metadata"]["name"] == "chain"
    assert again.result().metadata == job.result().metadata and again.counts() == job.counts()
    assert not backend.calls and [path.name for path in tmp_path.iterdir()] == ["job.json"]


@pytest.mark.parametrize("precision", [1, np.float32(0.25), Fraction(1, 4)])
def test_a_precision_may_be_any_real_number(precision, tmp_path):
    estimator = SurrogateEstimator(AerSimulator(), LayeredNoiseModel.ideal(), {"seed": 1})
    estimator.run([(trotter(), "IZZ")], precision=precision).save(tmp_path / "job.json")
    (result,) = estimator.resume(tmp_path / "job.json").result()
    assert result.metadata["target_precision"] == precision


@pytest.mark.parametrize("seed", range(5))
def test_a_saved_circuit_is_the_same_unitary_at_every_parameter_set(seed):
    rng, (first, second) = np.random.default_rng(seed), (Parameter("a"), Parameter("b"))
    circuit = trotter(field=first * second)
    circuit.append(RZZGate(second), [2, 0])
    circuit.unitary(random_unitary(2, seed), 1)
    circuit.ecr(1, 0)
    values = rng.uniform(-4, 4, (3, 2))
    model = LayeredNoiseModel.ideal()
    (pub,) = read_pubs([(circuit, "ZZZ", values)], None, SurrogateOptions(), model.cut)
    back = decode_pub(json.loads(json.dumps(encode_pub(pub))), Reader(AerSimulator().target))
    assert back.circuit.layers == pub.circuit.layers
    for ours, theirs in zip(values, back.values, strict=True):
        assert Operator(back.circuit.to_circuit(theirs)).equiv(circuit.assign_parameters(ours))


def test_the_sample_of_version_1_is_still_finished(tmp_path):
    service = Service(tmp_path)
    job = SurrogateEstimator(service.device).resume(copy_of(SAMPLE, tmp_path))
    assert_right(job.result()[0].data, EXACT)
    assert service.submitted[0]["options"]["job_tags"][0] == "sample"


def test_the_finished_sample_needs_no_device(tmp_path):
    job = SurrogateEstimator(AerSimulator()).resume(copy_of(FINISHED, tmp_path))
    assert_right(job.result()[0].data, EXACT)


def keys_of(value, path=()):
    """The way to each key, but for those of other formats."""
    if isinstance(value, list):
        return set().union(*(keys_of(item, path) for item in value))
    if not isinstance(value, dict) or FOREIGN.intersection(path):
        return {path}
    return {path}.union(*(keys_of(item, (*path, key)) for key, item in value.items()))


@pytest.mark.parametrize("name", ["learned", "later_rzz"])
def test_the_samples_of_version_3_keep_their_values_and_their_documented_keys(name, tmp_path):
    """The classes' fields are the format. If this fails, the format needs a new version."""
    sample = SAMPLE.with_name(f"job_v3_{name}.json")
    job = SurrogateEstimator(AerSimulator()).resume(copy_of(sample, tmp_path))
    assert_right(job.result()[0].data, EXACT_IN_V3[name])
    job.save(tmp_path / "again.json")
    then, now = (json.loads(path.read_text())["job"] for path in (sample, tmp_path / "again.json"))
    assert keys_of(now) == keys_of(then)
    assert (now["history"], now["experience"]) == (then["history"], then["experience"])
    page = (Path(__file__).parents[2] / "docs" / "job-format.md").read_text("utf-8")
    keys = {key for path in keys_of(now) for key in path}
    assert not {key for key in keys if f"`{key}`" not in page}


def test_an_unfinished_job_is_refused_on_another_backend(tmp_path):
    estimator = SurrogateEstimator(LayeredNoiseBackend(depolarising_model()))
    with pytest.raises(ValueError, match="runs on 'fake_manila'"):
        estimator.resume(copy_of(SAMPLE, tmp_path))


def resume(path):
    return SurrogateEstimator(AerSimulator()).resume(path).result()[0].data.evs


def test_encoding_spacing_the_order_of_keys_and_the_spelling_of_numbers_do_not_matter(tmp_path):
    text = json.dumps(json.loads(FINISHED.read_text(), parse_int=float), indent=2, sort_keys=True)
    (tmp_path / "job.json").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert np.array_equal(resume(tmp_path / "job.json"), resume(copy_of(FINISHED, tmp_path)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: text.replace('"version": 1', '"version": 4', 1), "Upgrade"),
        (lambda text: json.dumps(depolarising_model().to_dict()), "format"),
        (lambda text: text.replace('"learning_shots": 0', '"learning_shots": 7'), "checksum"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, change, message):
    (tmp_path / "bad.json").write_text(change(FINISHED.read_text()))
    with pytest.raises(ValueError, match=rf"bad\.json.*{message}"):
        resume(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["history"], None, "'history' must be a list"),
        (["history", 0, "submissions"], None, "'submissions' must be a list"),
        (["history", 0, "surrogates"], [], "do not match its pubs"),
        (["findings", "surrogates", 0, "methods"], [], "do not match its pubs"),
        (["experience", "angles", "curves", 0, 1, 0], np.zeros(1), "wrong shape"),
        (["experience", "angles", "curves", 0, 1, 0], np.full(NUM_FEATURES, np.nan), "not finite"),
    ],
)
def test_a_file_with_a_right_checksum_must_still_be_whole(place, value, message, tmp_path):
    document = json.loads(SAMPLE.with_name("job_v3_later_rzz.json").read_text())
    reduce(getitem, place[:-1], document["job"])[place[-1]] = encode(value)
    document["sha256"] = digest(document["job"])
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        resume(tmp_path / "bad.json")


def test_no_damaged_byte_changes_the_values_in_silence(tmp_path):
    rng, path = np.random.default_rng(1), tmp_path / "bad.json"
    for _ in range(100):
        data = bytearray(FINISHED.read_bytes().strip())
        data[rng.integers(len(data))] ^= 1 << rng.integers(8)
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"bad\.json"):
            resume(path)


def test_names_in_a_file_are_never_imported_or_called(tmp_path):
    document = json.loads(SAMPLE.read_text())
    document["job"]["options"]["executor"] = "concurrent.futures.ProcessPoolExecutor"
    document["sha256"] = digest(document["job"])
    (tmp_path / "odd.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"odd\.json.*executor"):
        resume(tmp_path / "odd.json")
