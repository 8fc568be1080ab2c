"""Choosing the method that is quickest for a light cone."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from . import stabilizer
from .cone import Cone
from .experiment import Rotations

METHODS = ("automatic", "density_matrix", "stabilizer", "statevector", "matrix_product_state")

# At these widths the state takes 1 GiB.
_MOST_QUBITS = {"density_matrix": 13, "statevector": 26}
_MOST_SECONDS = 3600
# Only a density matrix is exact under negative rates, which is worth this long a wait.
_SECONDS_FOR_EXACTNESS = 60


def choose_method(
    cone: Cone, rotations: Rotations, endings: Sequence[np.ndarray], shots: int, wanted: str
) -> str | ValueError:
    """The method to use, or the error that says why none will do.

    Args:
        cone: What is to be simulated.
        rotations: The single-qubit gates inside it.
        endings: For each distinct measurement basis, the rotations onto it.
        shots: The shots of all bases together.
        wanted: One of `METHODS`.
    """
    width = len(cone.qubits)
    seconds = _rough_seconds(cone, len(rotations.kinds), len(endings), shots)
    possible = [method for method in seconds if width <= _MOST_QUBITS.get(method, width)]
    if not stabilizer.is_clifford(cone, chain(rotations.matrices, *endings)):
        possible.remove("stabilizer")
    if wanted in possible:
        return wanted
    best = min(possible, key=seconds.__getitem__)
    if wanted == "automatic":
        is_affordable = seconds["density_matrix"] <= _SECONDS_FOR_EXACTNESS
        if cone.is_negative and is_affordable and "density_matrix" in possible:
            return "density_matrix"
        if width <= 6 and best != "stabilizer":
            return "density_matrix"
        if seconds[best] <= _MOST_SECONDS:
            return best
    kind = "Clifford" if "stabilizer" in possible else "non-Clifford"
    if wanted != "automatic":
        cause = f"the {wanted} method cannot run that"
    elif np.isfinite(seconds[best]):
        cause = f"{shots:,} shots would take roughly {seconds[best] / 3600:.0f} h as a {best}"
    else:
        cause = f"a statevector holds {_MOST_QUBITS['statevector']} at most"
    return ValueError(
        f"The circuit is too large to simulate: the measured qubits depend on a {kind} circuit of "
        f"{width} qubits, and {cause}. Take fewer shots, a shallower circuit, or part of the "
        f"device with noise_model.restrict(qubits). To try anyway, give the backend "
        f"method={best!r}."
    )


def _rough_seconds(cone: Cone, num_rotations: int, bases: int, shots: int) -> dict[str, float]:
    """Times on one core. Noise is drawn anew in each shot, except in a density matrix."""
    width = len(cone.qubits)
    size = num_rotations + cone.num_gates + cone.num_channels + 1
    amplitudes = 2.0 ** min(width, 99)
    drawing = shots * (1e-6 + width * 2e-8)
    calling_aer = 2e-3 + size * 3e-5
    runs = shots if cone.num_generators else bases
    evolving = runs * (1e-4 + size * (2e-6 + amplitudes * 2e-9))
    instructions = size + cone.num_generators
    return {
        "density_matrix": calling_aer + size * amplitudes**2 * 2e-8,
        "statevector": bases * calling_aer + drawing + evolving,
        "stabilizer": bases * (2e-4 + instructions * 4e-7) + drawing + shots * instructions * 2e-10,
        "matrix_product_state": np.inf,  # It depends on the entanglement, so users must ask for it.
    }
