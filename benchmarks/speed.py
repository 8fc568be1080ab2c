"""Our time, error and peak memory beside the peers', in one run and on one core each.

    python benchmarks/speed.py [--small] [--model FILE] [--only NAME ...]

FILE is the model of ibm_strasbourg that docs/speed.md names. The 127-qubit rows need it.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import speed_work as work
from isolated import Measurement, measure
from tables import print_table


class Sizes(NamedTuple):
    width: int = 10
    depths: tuple[int, ...] = (6, 12)
    peer_terms: int = 1000
    kicks: int = 8
    strings: int = 100_000
    threshold: float = 1e-3
    paper_steps: int = 18
    max_bond: int = 64


SMALL = Sizes(4, (1,), 20, 3, 100, 0.05, 2, 8)
Row = tuple[str, str, Measurement, Measurement]  # The work, the peer, and ours and theirs.


def against_pna(sizes: Sizes, model: Path | None) -> Iterator[Row]:
    limits = dict.fromkeys(("max_err_terms", "max_obs_terms"), sizes.peer_terms)
    for steps in sizes.depths:
        theirs = measure(work.surrogate, "pna", sizes.width, steps, limits)
        for name, options in [
            ("Default surrogate", {}),
            ("At precision 1/64", {"precision": 1 / 64}),
        ]:
            ours = measure(work.surrogate, "ours", sizes.width, steps, options)
            yield f"{name}, {steps} steps", "qiskit-addon-pna", ours, theirs


def against_propagators(sizes: Sizes, model: Path | None) -> Iterator[Row]:
    if model is None:
        return
    converged = measure(work.kernel, "ours", model, sizes.kicks, 40 * sizes.strings).value

    def run(tool: str, size: float) -> Measurement:
        result = measure(work.kernel, tool, model, sizes.kicks, size)
        return result._replace(value=float(np.sqrt(np.mean((result.value - converged) ** 2))))

    ours, theirs = run("ours", sizes.strings), run("pauli-prop", sizes.strings)
    yield f"Sparse kernel, {sizes.strings:,} strings", "pauli-prop", ours, theirs
    theirs = run("monoprop", sizes.threshold)
    for strings in (sizes.strings * 2**power // 4 for power in range(7)):
        ours = run("ours", strings)
        if ours.value <= theirs.value:
            break
    yield f"Sparse kernel, {strings:,} strings", f"monoprop, cut at {sizes.threshold}", ours, theirs


def against_quimb(sizes: Sizes, model: Path | None) -> Iterator[Row]:
    ours, theirs = (
        measure(work.diagonal, tool, sizes.width, sizes.paper_steps, sizes.max_bond)
        for tool in ("mpo", "quimb")
    )
    yield f"MPO, χ = {sizes.max_bond}", "whole layers in quimb", ours, theirs


def against_aer(sizes: Sizes, model: Path | None) -> Iterator[Row]:
    width, deep, shallow = sizes.width, sizes.paper_steps, sizes.depths[0]
    ours = measure(work.diagonal, "exact", width, deep)._replace(value=None)
    yield (
        f"Exact d, {deep} steps",
        "Aer's density matrix",
        ours,
        measure(work.density_matrix, width, deep),
    )
    ours, theirs = (
        measure(work.estimator, width, shallow),
        measure(work.density_matrix, width, shallow),
    )
    yield f"Estimator.run, {shallow} steps", "Aer's density matrix", ours, theirs


COMPARISONS = {
    "pna": against_pna,
    "kernel": against_propagators,
    "mpo": against_quimb,
    "aer": against_aer,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="a tiny size, to check the script")
    parser.add_argument("--model", type=Path)
    parser.add_argument("--only", nargs="+", choices=COMPARISONS, default=list(COMPARISONS))
    arguments = parser.parse_args()
    rows = []
    for name in arguments.only:
        for task, peer, *both in COMPARISONS[name](
            SMALL if arguments.small else Sizes(), arguments.model
        ):
            seconds, megabytes, errors = zip(*both, strict=True)
            errors = ["" if error is None else float(error) for error in errors]
            rows.append([task, peer, seconds[1] / seconds[0], *seconds, *errors, *megabytes])
    columns = [f"{who} {what}" for what in ("s", "error", "MB") for who in ("our", "their")]
    print_table("Speed", ["work", "against", "times faster", *columns], rows)


if __name__ == "__main__":
    main()
