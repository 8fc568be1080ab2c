"""The figures of `paper.py`. Each function also prints the numbers that docs/paper.md quotes."""

from __future__ import annotations

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from paper_problem import Problem
from paper_runs import estimates, exact_values, exact_variances, mpo_run, off_diagonal, tem_run
from scipy import stats

METHODS = {
    "unmitigated": ("unmitigated", "#7f7f7f", "s"),
    "pec": ("PEC", "#cc79a7", "v"),
    "zne": ("ZNE", "#e69f00", "^"),
    "importance_sampling": ("sampled terms of Y", "#56b4e9", "P"),
    "tem": ("TEM", "#009e73", "D"),
    "mpo_dca": ("DCA (MPO)", "#d55e00", "x"),
    "dca": ("DCA (the paper)", "#d55e00", "x"),
    "auto": ("our default", "#0072b2", "o"),
}


def dynamics(problem: Problem) -> Figure:
    figure, (left, right) = _figure(1, 2, (10, 3.8))
    methods = ("unmitigated", "pec", "tem", "mpo_dca", "auto")
    _draw_values(left, problem, problem.target, methods)
    left.set_ylim(-0.45, 1.1)
    _draw_errors(right, problem, [problem.target], (*methods, "zne"))
    _legend_above(figure, right)
    return figure


def overhead(problem: Problem) -> Figure:
    figure, (ax,) = _figure(1, 1, (6, 4))
    gamma = problem.pec_overheads
    ax.semilogy(problem.depths, gamma, "k--", lw=1, label=r"$\gamma_\mathrm{PEC}$")
    ax.semilogy(problem.depths, gamma**0.5, "k:", lw=1, label=r"$\sqrt{\gamma_\mathrm{PEC}}$")
    plain = estimates(problem, "unmitigated", problem.target)[1]
    for method in ("pec", "importance_sampling", "tem", "auto", "mpo_dca"):
        ratio = estimates(problem, method, problem.target)[1] / plain
        ax.plot(problem.depths, ratio, ls="", **_style(method))
        power = 1 if method == "pec" else 0.5
        _report(f"{method} / γ_PEC^{power}", ratio / gamma**power)
    tem, dca = (estimates(problem, method, problem.target)[1] for method in ("tem", "mpo_dca"))
    deep = problem.steps * 7 // 10
    _report(f"tem / mpo_dca from step {deep}", (tem / dca)[deep - 1 :])
    ax.set_ylabel("standard error / that without mitigation")
    ax.legend()
    return figure


def histogram(problem: Problem) -> Figure:
    figure, axes = _figure(1, 2, (10, 3.6), steps=False)
    for ax, engine in zip(axes, ("mpo", "exact"), strict=True):
        d, others = off_diagonal(problem, engine)
        nonzero = others[np.abs(others) > 1e-13 * d]
        sample = np.random.default_rng(0).choice(nonzero, 20_000)
        bins = np.linspace(-1, 1, 102) * np.quantile(np.abs(nonzero), 0.999)
        density = np.histogram(nonzero, bins)[0] / len(nonzero) / np.diff(bins)
        ax.stairs(density, bins, fill=True, color="#9ecae1", label="off-diagonal elements")
        print(
            f"  {engine}: d {d:.4g}, largest other {np.abs(others).max():.3g}, norm of others "
            f"{np.linalg.norm(others):.3g}, not zero {len(nonzero)} of {len(others)}"
        )
        for name, law, style in (("Cauchy", stats.cauchy, "k"), ("normal", stats.norm, "r--")):
            fitted = law(*law.fit(sample))
            middles = (bins[1:] + bins[:-1]) / 2
            ax.plot(middles, np.diff(fitted.cdf(bins)) / np.diff(bins), style, lw=1, label=name)
            distance = stats.kstest(nonzero, fitted.cdf).statistic
            print(f"    {name}: Kolmogorov-Smirnov distance {distance:.3f}")
        ax.set(yscale="log", ylim=(density[density > 0].min() / 3, density.max() * 3))
        name = "exact" if engine == "exact" else f"MPO, χ = {problem.bond}"
        ax.set(xlabel="coefficient", title=f"{name}: d = {d:.1f} at step {problem.histogram_step}")
    axes[0].set_ylabel("density")
    axes[0].legend(loc="upper left")
    return figure


def dca_and_apc(problem: Problem) -> Figure:
    """With exact noisy values, so these are biases. The whole exact `Y` has none to draw."""
    figure, axes = _figure(2, 3, (11, 6.2))
    late = slice(problem.steps * 2 // 5, None)
    shades = np.linspace(0.25, 0.8, len(problem.bonds))
    for index, (ax, name) in enumerate(zip(axes, problem.heavy, strict=False)):
        exact = exact_values(problem, name)
        curves = {
            "DCA, exact": (
                exact["d"] * exact["noisy"],
                {"c": "k", "ls": "--", "lw": 1, "zorder": 3},
            )
        }
        for bond, shade in zip(problem.bonds, shades, strict=True):
            run = mpo_run(problem, bond)
            dca, apc = run["d"][:, index] * exact["noisy"], run["apc"][:, index]
            curves[f"DCA, χ = {bond}"] = dca, {"c": "#d55e00", "alpha": shade}
            curves[f"APC, χ = {bond}"] = apc, {"c": "#0072b2", "alpha": shade}
        for label, (values, style) in curves.items():
            errors = np.abs(values - exact["ideal"])
            ax.semilogy(
                problem.depths, np.where(errors > 1e-12, errors, np.nan), label=label, **style
            )
            print(
                f"  {name}, {label}: rms from step {late.start + 1} {_rms(errors[late]):.2g} "
                f"(at step {problem.histogram_step}: {errors[problem.histogram_step - 1]:.2g})"
            )
        worst = np.abs(exact["apc"] - exact["ideal"]).max()
        print(f"  {name}, APC, exact: at most {worst:.1g}")
        ax.set_title(f"{_pretty(name)}   (exact APC: at most {worst:.1g})")
        if np.abs(exact["noisy"]).max() < 1e-12:
            ax.text(0.97, 0.03, "DCA: zero by symmetry", ha="right", transform=ax.transAxes)
        ax.set(xlim=(0.5, problem.steps + 0.5), ylim=(1e-5, 0.2), ylabel="|mitigated - ideal|")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")
    axes[-1].set_axis_off()
    exact_d = exact_values(problem, problem.target)["d"]
    for bond in problem.bonds:
        run = mpo_run(problem, bond)
        errors = run["d"][:, 0] / exact_d - 1
        print(
            f"  χ = {bond}: {run['seconds'].sum():.0f} s, discarded {run['discarded'][-1]:.2g}, "
            f"error of d in per cent by step {(100 * errors).round(1).tolist()}"
        )
    return figure


def post_processing(problem: Problem) -> Figure:
    figure, (ax,) = _figure(1, 1, (7, 2.4), steps=False)
    each_shot, merged, dca = tem_run(problem)[2:].sum(axis=1)
    seconds = {
        "TEM, a contraction for each shot (extrapolated)": each_shot,
        "TEM, one for each distinct outcome": merged,
        "DCA": dca,
        "building the MPO, for either": mpo_run(problem, problem.bond)["seconds"].sum(),
    }
    colours = [METHODS[method][1] for method in ("tem", "tem", "dca", "unmitigated")]
    bars = ax.barh(list(seconds), list(seconds.values()), color=colours, log=True)
    ax.bar_label(bars, fmt=lambda value: f"{float(f'{value:.2g}'):,g} s", padding=3)
    ax.invert_yaxis()
    ax.set(xlim=(dca / 5, max(seconds.values()) * 30))
    ax.set_xlabel(f"CPU seconds for all {problem.steps} steps at χ = {problem.bond}")
    for name, value in seconds.items():
        print(f"  {name}: {value:.3g} s")
    return figure


def variance(problem: Problem) -> Figure:
    figure, (ax,) = _figure(1, 1, (6.5, 4))
    exact = exact_variances(problem)
    ax.axhline(1, c="k", lw=1, label="Var(Y) / shots")
    for method in ("pec", "importance_sampling", "tem", "auto", "mpo_dca"):
        ratio = estimates(problem, method, problem.target)[1] ** 2 / exact["bound"]
        ax.semilogy(problem.depths, ratio, ls="", **_style(method))
        _report(method, ratio)
    true = exact["tem_bases"] / exact["bound"]
    _report("tem, exact variance from the drawing of bases", true)
    ax.set_ylabel("variance / quantum Cramér-Rao bound")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def local(problem: Problem) -> Figure:
    figure, axes = _figure(2, 2, (10, 6.2))
    methods = ("unmitigated", "dca", "zne", "auto")
    for ax, name in zip(axes, problem.local, strict=False):
        _draw_values(ax, problem, name, methods)
    _legend_above(figure, axes[0])
    _draw_errors(axes[-1], problem, list(problem.local), methods)
    axes[-1].set_ylabel("root-mean-square error of the three")
    return figure


def overview(problem: Problem) -> Figure:
    figure, axes = _figure(1, 2, (10, 3.6))
    for ax, name in zip(axes, (problem.target, next(iter(problem.local))), strict=True):
        _draw_values(ax, problem, name, ("unmitigated", "zne", "dca", "auto"))
    axes[0].set(ylim=(-0.3, 1), title="A heavy string: the paper's DCA is enough")
    axes[1].set(title="A local observable: the DCA fails, our fit does not")
    axes[1].legend(loc="upper left")
    return figure


FIGURES = {
    draw.__name__: draw
    for draw in (
        dynamics,
        overhead,
        histogram,
        dca_and_apc,
        post_processing,
        variance,
        local,
        overview,
    )
}


def _figure(
    rows: int, columns: int, size: tuple[float, float], steps: bool = True
) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes if steps else ():
        ax.set_xlabel("Trotter step")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return figure, axes


def _legend_above(figure: Figure, ax: Axes) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=6)


def _pretty(name: str) -> str:
    return re.sub(r"\^(\d+)", r"$^{\1}$", name)


def _style(method: str) -> dict[str, object]:
    label, colour, marker = METHODS[method]
    return {"label": label, "color": colour, "marker": marker, "ms": 6 if marker == "x" else 4}


def _draw_values(ax: Axes, problem: Problem, name: str, methods: tuple[str, ...]) -> None:
    ax.plot(problem.depths, exact_values(problem, name)["ideal"], "k", lw=1, label="ideal")
    for method in methods:
        values, stds = estimates(problem, method, name)
        pale = 0.5 if method in ("pec", "zne") else 1
        ax.errorbar(problem.depths, values, stds, ls="", lw=0.8, alpha=pale, **_style(method))
    ax.set_ylabel(f"⟨{_pretty(name)}⟩")


def _draw_errors(ax: Axes, problem: Problem, names: list[str], methods: tuple[str, ...]) -> None:
    for method in methods:
        errors = np.array(
            [estimates(problem, method, n)[0] - exact_values(problem, n)["ideal"] for n in names]
        )
        ax.semilogy(problem.depths, _rms(errors, axis=0), lw=0.5, **_style(method))
        halves = [f"{_rms(half):.2g}" for half in np.array_split(errors, 2, axis=1)]
        print(f"  {method}: rms error in the first and second half of the steps {halves}")
    ax.set_ylabel("|estimate - ideal|")


def _rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=axis))


def _report(name: str, ratios: np.ndarray) -> None:
    print(f"  {name}: {ratios.min():.3g} to {ratios.max():.3g}, median {np.median(ratios):.3g}")
