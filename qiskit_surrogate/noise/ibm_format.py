"""Reading the results of IBM's `NoiseLearner`, as its `RuntimeEncoder` writes them.

The encoder wraps each object as `{"__type__": …, "__value__": …}`, often with the names of a module
and a class. Those names are never looked up: a value is read by the place where it stands.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..files import Inflater, expect, field
from .layer import NoiseLayer, Term
from .qpy import read_instructions
from .sources import make_layer

_NPY_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '([<>]f[48])', 'fortran_order': False, "
    rb"'shape': \((\d{1,12}),\), \} *\n",
    re.DOTALL,
)
_FACTOR = re.compile("[^I]")


def is_ibm_document(document: Any) -> bool:
    """Whether this is a `LayerError`, a list of them, or a whole result."""
    return any(_has(entry, "circuit") for entry in _entries(document))


def read_ibm_document(document: Any) -> tuple[list[NoiseLayer], str | None]:
    """The document's layers, and the device that it names."""
    inflate, layers = Inflater(), []
    for number, entry in enumerate(_entries(document), 1):
        try:
            layers.append(_read_layer(entry, inflate))
        except ValueError as error:
            raise ValueError(f"in layer {number}: {error}") from None
    result = _unwrap(document)
    metadata = result["metadata"] if _has(result, "metadata") else None
    device = metadata["backend"] if metadata and _has(metadata, "backend") else None
    return [layer for layer in layers if layer], device if isinstance(device, str) else None


def _unwrap(value: Any) -> Any:
    return value["__value__"] if _has(value, "__value__") else value


def _has(value: Any, key: str) -> bool:
    return isinstance(value, dict) and key in value


def _entries(document: Any) -> list[Any]:
    content = _unwrap(document)
    content = content["data"] if _has(content, "data") else content
    entries = []
    for entry in content if isinstance(content, list) else [content]:
        if isinstance(entry, list) and len(entry) == 2 and _has(entry[0], "circuit"):
            entry = {**entry[0], "error": entry[1]}  # The service's older form.
        entries.append(_unwrap(entry))
    return entries


def _read_layer(entry: Any, inflate: Inflater) -> NoiseLayer | None:
    qubits = [expect(qubit, int, "a qubit") for qubit in field(entry, "qubits", list)]
    payload = inflate(field(field(entry, "circuit", dict), "__value__", str))
    width, instructions = read_instructions(payload)
    if not width == len(qubits) == len(set(qubits)):
        raise ValueError(f"its circuit has {width} qubits, so 'qubits' must hold {width} numbers.")
    if "error" not in entry:
        raise ValueError("the field 'error' is missing.")
    error = _unwrap(entry["error"])
    terms = None if error is None else _read_terms(error, qubits, inflate)
    steps = [(name, [qubits[index] for index in indices]) for name, indices in instructions]
    return make_layer(steps, terms, qubits, "after")


def _read_terms(error: Any, qubits: list[int], inflate: Inflater) -> list[Term]:
    labels = _unwrap(expect(error, dict, "the field 'error'").get("generators"))
    labels = expect(labels["data"] if _has(labels, "data") else labels, list, "'generators'")
    rates = _read_rates(_unwrap(error.get("rates")), inflate)
    if len(labels) != len(rates):
        raise ValueError(f"it has {len(labels)} generators, but {len(rates)} rates.")
    terms: list[Term] = []
    for label, rate in zip(labels, rates, strict=True):
        letters = expect(label, str, "a generator").lstrip("+-i")  # A phase changes no channel.
        if len(letters) != len(qubits):
            raise ValueError(f"it has {len(qubits)} qubits, but a generator on {len(letters)}.")
        factors = list(_FACTOR.finditer(letters))
        support = [qubits[-1 - factor.start()] for factor in factors]  # Qubit 0 is rightmost.
        terms.append(("".join(factor[0] for factor in factors), support, float(rate)))
    return terms


def _read_rates(rates: Any, inflate: Inflater) -> np.ndarray:
    if not isinstance(rates, str):
        return np.array([expect(rate, float, "a rate") for rate in expect(rates, list, "'rates'")])
    data = inflate(rates)
    header = _NPY_HEADER.match(data)
    if header is None:
        raise ValueError("its rates are not a one-dimensional .npy array of floats.")
    dtype, count = np.dtype(header[1].decode()), int(header[2])
    if len(data) - header.end() != count * dtype.itemsize:
        raise ValueError("its array of rates is cut off or damaged.")
    return np.frombuffer(data, dtype, count, header.end())
