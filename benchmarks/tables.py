"""Tables 1 and 2 of arXiv 2412.16535: `python -m benchmarks.tables`."""

import argparse
from pathlib import Path
from statistics import mean
from typing import Any

import jax

import jaxprox as jp
from benchmarks import paper_cases as paper
from benchmarks.baselines import gipn, irpnm
from benchmarks.records import RESULTS, Records, print_table
from jaxprox.problems import Instance

METHODS = ("default", "algorithm1", "irpnm", "gipn", "fista")
_PILOT_STEPS = 200


def run_other(name: str, case: Instance, d: int, s: int, cap: float) -> dict[str, Any]:
    """A method other than the default, for about `cap` seconds at most. The paper's has no cap."""
    if name == "algorithm1":
        return paper.run(case, paper.algorithm1(d, s))
    if name == "fista":
        # A compiled loop cannot read a clock, so a short run turns the cap into steps.
        pilot = paper.run(case, jp.methods.ProxGradient(), max_steps=_PILOT_STEPS)
        steps = int(cap * pilot["steps"] / pilot["seconds"])
        return paper.run(case, jp.methods.ProxGradient(), max_steps=steps)
    solve = {"irpnm": irpnm.solve, "gipn": gipn.solve}[name]
    run = solve(case.f, case.g, case.x0, tol=paper.TOL, max_seconds=cap)
    return paper.certified(case, run.x, steps=run.steps, products=run.products, seconds=run.seconds)


def report(rows: list[dict[str, Any]]) -> None:
    columns = ["objective", "residual", "steps", "products", "seconds"]
    means = []
    for (d, s), known in paper.KNOWN.items():
        runs = [r for r in rows if r["case"] == paper.label(d, s) and r["method"] == "default"]
        if runs:
            objective, *rest = (float(mean(run[column] for run in runs)) for column in columns)
            worst, gap = max(run["residual"] for run in runs), objective / known.paper_objective - 1
            paper_figures = [known.paper_objective, f"{gap:+.1%}"]
            means.append([paper.label(d, s), objective, *paper_figures, worst, *rest[1:]])
    header = ["default, mean", "objective", "paper", "difference", "worst residual", *columns[2:]]
    print_table(header, means)
    header = ["case", "method", *columns]
    first_seed = sorted((row for row in rows if row["seed"] == 0), key=lambda row: row["order"])
    print_table(header, [[row[column] for column in header] for row in first_seed])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=paper.FULL_SIZE)
    parser.add_argument("--trials", type=int, default=10, help="seeds for the default method")
    parser.add_argument("--cap", type=float, default=300, help="seconds for each run of a peer")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    records = Records(options.out, "tables")
    for name in options.methods:
        for order, (d, s) in enumerate(jp.problems.CASES):
            if name == "gipn" and s:
                continue  # The paper runs it on Table 1 alone.
            for seed in range(options.trials if name == "default" else 1):
                case = jp.problems.student_t(options.size, d, s, seed)
                row = (
                    paper.run(case)
                    if name == "default"
                    else run_other(name, case, d, s, options.cap)
                )
                records.add(order=order, case=paper.label(d, s), method=name, seed=seed, **row)
    report(records.rows)


if __name__ == "__main__":
    main()
