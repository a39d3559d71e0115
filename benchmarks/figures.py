"""Figures 1 and 2 of arXiv 2412.16535: `python -m benchmarks.figures`."""

import argparse
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxprox as jp
from benchmarks import paper_cases as paper
from benchmarks.records import RESULTS, Records


def time_against_delta(records: Records, options: argparse.Namespace) -> Any:
    """Figure 1, with the products beside the time."""
    deltas = np.linspace(0, 1, options.deltas)
    figure, axes = plt.subplots(2, 2, figsize=(8, 5), sharex=True, layout="constrained")
    for d, (top, bottom) in zip((20, 40), axes.T, strict=True):
        cases = [jp.problems.student_t(options.size, d, seed=i) for i in range(options.trials)]
        means = []
        for delta in deltas:
            method = paper.algorithm1(d, 0, delta)
            runs = [paper.run_stepwise(case, method, options.cap) for case in cases]
            seconds, products = (np.mean([run[k] for run in runs]) for k in ("seconds", "products"))
            worst = max(run["residual"] for run in runs)
            records.add(d=d, delta=delta, seconds=seconds, products=products, worst_residual=worst)
            means.append((seconds, products))
        for ax, values, name in zip(
            (top, bottom), np.transpose(means), ("seconds", "products"), strict=True
        ):
            ax.plot(deltas, values, "o-", markersize=3)
            ax.set(ylabel=f"mean {name}", ylim=(0, 1.1 * values.max()))
        top.set_title(f"Algorithm 1, d = {d} dB, n = {options.size}")
        bottom.set_xlabel("delta")
    return figure


def convergence(records: Records, options: argparse.Namespace) -> Any:
    """Figure 2, and the order of convergence that the last steps show."""
    case = jp.problems.student_t(options.size, 80)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for delta in (0.0, 0.5, 0.95):
        states: list[jp.State] = []
        method = paper.algorithm1(80, 0, delta)
        row = paper.run_stepwise(case, method, options.cap, states.append)
        limit = jp.step(case.f, case.g, states[-1])
        distances = np.array([np.linalg.norm(state.x - limit.x) for state in states])
        residuals = np.array([state.residual for state in (*states, limit)])
        left.semilogy(residuals, label=f"delta = {delta}")
        right.semilogy(distances)
        tail = np.log(residuals[-6:])
        records.add(d=80, delta=delta, order=np.polyfit(tail[:-1], tail[1:], 1)[0], **row)
    left.set(xlabel="step", ylabel="residual")
    right.set(xlabel="step", ylabel="distance to the last iterate")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"Algorithm 1, d = 80 dB, n = {options.size}")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2**16)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--deltas", type=int, default=11, help="points of Figure 1")
    parser.add_argument("--cap", type=float, default=200, help="seconds for each run")
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    records = Records(options.out, "figures")
    time_against_delta(records, options).savefig(options.out / "figure1.png", dpi=90)
    convergence(records, options).savefig(options.out / "figure2.png", dpi=90)


if __name__ == "__main__":
    main()
