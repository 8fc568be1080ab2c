"""Test the claims of arXiv:2602.05916: draw its figures, and print the numbers behind them.

    python benchmarks/paper.py [--small] [--output FOLDER] [--cache FOLDER]

Results are kept in the cache folder, so a second run only draws. Empty it after changing the code.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib
from paper_figures import FIGURES
from paper_problem import Problem
from PIL import Image

SMALL = {"num_qubits": 4, "steps": 4, "shots": 60_000, "circuits": 30, "histogram_step": 3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="4 qubits and 4 steps, in seconds")
    parser.add_argument("--output", type=Path, default=Path("build/paper/figures"))
    parser.add_argument("--cache", type=Path, default=Path("build/paper/cache"))
    parser.add_argument("--bonds", type=int, nargs="+", help="bond dimensions for DCA against APC")
    parser.add_argument("--only", choices=FIGURES, nargs="+", help="draw only these figures")
    arguments = parser.parse_args()

    problem = Problem(arguments.cache / "full")
    if arguments.small:
        problem = Problem(arguments.cache / "small", **SMALL, bond=16, bonds=(4, 16))
    if arguments.bonds:
        problem = replace(problem, bonds=tuple(sorted(arguments.bonds)))
    matplotlib.rcParams.update({"font.size": 9, "axes.spines.top": False})
    matplotlib.rcParams.update({"axes.spines.right": False, "legend.frameon": False})
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.only or FIGURES:
        print(f"\n{name}")
        path = arguments.output / f"{name}.png"
        FIGURES[name](problem).savefig(path, dpi=100)
        with Image.open(path) as image:
            few_colours = image.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
        few_colours.save(path, optimize=True)


if __name__ == "__main__":
    main()
