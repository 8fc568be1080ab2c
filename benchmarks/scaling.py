"""How time and memory grow with depth, width, terms and parameter sets, and what start-up costs.

    python benchmarks/scaling.py [--small] [--model FILE]

FILE is the model of ibm_strasbourg that docs/speed.md names. The 127-qubit row needs it.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from accuracy_cases import with_rates_times
from isolated import THREAD_LIMITS, Work, measure
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from speed_work import z_on
from tables import print_table

from qiskit_surrogate import LayeredNoiseModel, surrogate_observable
from qiskit_surrogate.bases import group_into_bases
from qiskit_surrogate.examples import ising_circuit, ising_noise, kicked_ising_circuit
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.surrogates import Budget, SurrogateSettings, build_surrogates

SHOTS = Budget(shots=3_000_000)


def building(
    circuit: QuantumCircuit,
    model: LayeredNoiseModel,
    observables: list[SparsePauliOp],
    values: Sequence[Sequence[float]] = ((),),
) -> Work:
    """From the Qiskit circuit to each surrogate and its overhead, at each set of values."""
    surrogate_observable(ising_circuit(3, 0.6, num_qubits=4), "IZII", ising_noise(4), "fit")
    tasks = list(product(range(len(values)), map(PauliSum.coerce, observables)))

    def run() -> list[float]:
        layered, settings = model.cut(circuit), SurrogateSettings()
        found = build_surrogates(layered, model, np.array(values), tasks, SHOTS, settings)
        return [surrogate.overhead for surrogate in found]

    return Work(run)


def layers(count: int, width: int = 20) -> Work:
    circuit = ising_circuit(count // 4, 0.6, num_qubits=width)
    # A tenth of the paper's noise leaves a signal after hundreds of layers.
    model = with_rates_times(ising_noise(width), lambda count: 0.1)
    return building(circuit, model, [z_on([width // 2], width)])


def qubits(count: int) -> Work:
    return layers(24, count)


def both(count: int) -> Work:
    return layers(count // 5, count)


def terms(count: int) -> Work:
    """The energy of an Ising chain with that many terms, after three steps."""
    width = count // 2
    couplings = [("ZZ", [qubit, (qubit + 1) % width], 1) for qubit in range(width)]
    fields = [("X", [qubit], 1) for qubit in range(width)]
    energy = SparsePauliOp.from_sparse_list(couplings + fields, width)
    return building(ising_circuit(3, 0.6, num_qubits=width), ising_noise(width), [energy])


def parameter_sets(count: int) -> Work:
    circuit, tilts = ising_circuit(3, Parameter("tilt")), np.linspace(0.1, 1, count)[:, None]
    return building(circuit, ising_noise(), [z_on([4], 10)], tilts)


def grouping(count: int) -> Work:
    """Random strings on five neighbouring qubits of a thousand."""
    rng, codes = np.random.default_rng(0), np.zeros((count, 1000), np.uint8)
    windows = rng.integers(996, size=(count, 1)) + np.arange(5)
    np.put_along_axis(codes, windows, rng.integers(1, 4, windows.shape), axis=1)
    strings = PauliSum(codes, rng.normal(size=count))
    group_into_bases(strings[:2])
    return Work(lambda: group_into_bases(strings))


def every_z(path: Path, steps: int) -> Work:
    model = LayeredNoiseModel.load(path)
    observables = [z_on([qubit], 127) for qubit in range(127)]
    return building(kicked_ising_circuit(model, steps, np.pi / 8), model, observables)


def start_up(cache: str | None) -> list[float]:
    """Seconds to import the package after Qiskit, and for the first surrogate after that."""
    script = """
import time, qiskit
start = time.process_time()
import qiskit_surrogate
imported = time.process_time()
from qiskit_surrogate.examples import ising_circuit, ising_noise
qiskit_surrogate.surrogate_observable(ising_circuit(2, 0.6), "IIIIIZIIII", ising_noise())
print(imported - start, time.process_time() - imported)
"""
    environment = os.environ | dict.fromkeys(THREAD_LIMITS, "1")
    environment |= {"NUMBA_CACHE_DIR": cache} if cache else {}
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", script], env=environment
    )
    return list(map(float, output.split()))


GROWTH = [
    ("layers, on 20 qubits", layers, (20, 40, 200, 400, 2000), (4,)),
    ("qubits, with 24 layers", qubits, (10, 100, 1000), (4,)),
    ("qubits, with a fifth as many layers", both, (1000,), (20,)),
    ("terms of an energy", terms, (100, 1000), (8,)),
    ("parameter sets", parameter_sets, (100, 1000), (2,)),
    ("strings grouped into bases", grouping, (10_000, 100_000), (10,)),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="a tiny size, to check the script")
    parser.add_argument("--model", type=Path)
    arguments = parser.parse_args()
    rows = [
        [name, f"{count:,}", *measure(prepare, count)[:2]]
        for name, prepare, full, small in GROWTH
        for count in (small if arguments.small else full)
    ]
    if arguments.model:
        steps = 1 if arguments.small else 10
        rows.append(
            [
                f"Z on each of 127 qubits, {steps} steps",
                127,
                *measure(every_z, arguments.model, steps)[:2],
            ]
        )
    print_table("Growth", ["what", "how many", "seconds", "MB"], rows)

    with tempfile.TemporaryDirectory() as empty:
        caches = {"warm": None} if arguments.small else {"cold": empty, "warm": empty}
        rows = [[name, *start_up(cache)] for name, cache in caches.items()]
    print_table("Start-up", ["kernel cache", "import, s", "first surrogate, s"], rows)


if __name__ == "__main__":
    main()
