"""The default method beside its peers: `python -m benchmarks.speed`. Needs the `bench` extra.

Times are warm and in float64. Every residual is recomputed from x alone. Where a peer ends short
of the tolerance, its time so far counts, and the ratio is a lower bound (marked >).
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean

import jax
import matplotlib.pyplot as plt

from benchmarks import paper_cases as paper
from benchmarks.records import RESULTS, Records, machine, print_table
from benchmarks.workloads import black_box, hard_faces, logistic, paths, responses, student_t
from benchmarks.workloads.comparison import Comparison


def workloads(size: int) -> dict[str, Callable[[], Iterator[Comparison]]]:
    return {
        "logistic": logistic.compare,
        "batch": logistic.compare_batches,
        "responses": responses.compare,
        "paths": paths.compare,
        "real-paths": paths.compare_on_real_data,
        "hard-faces": hard_faces.compare,
        "cross-validation": paths.compare_cross_validation,
        "black-box": black_box.compare,
        "student-t": lambda: student_t.compare(size),
    }


def speedup(comparison: Comparison) -> float:
    return comparison.peer.seconds / comparison.ours.seconds


def _ratio(value: float, comparisons: list[Comparison]) -> str:
    if any(not each.ours.residual <= each.tol for each in comparisons):
        return "failed"
    return f"{'> ' * any(each.peer.residual > each.tol for each in comparisons)}{value:.3g}"


def report(comparisons: list[Comparison], size: int) -> None:
    header = ["workload", "case", "ours, s", "compile, s", "residual", "peer", "peer, s"]
    print_table(
        [*header, "peer's residual", "ratio"],
        [
            [
                *(c.workload, c.case, c.ours.seconds, c.ours.compile_seconds, c.ours.residual),
                *(c.peer.name, c.peer.seconds, c.peer.residual, _ratio(speedup(c), [c])),
            ]
            for c in comparisons
        ],
    )
    means = []
    for name in dict.fromkeys(c.workload for c in comparisons):
        group = [c for c in comparisons if c.workload == name]
        means.append([name, _ratio(geometric_mean(map(speedup, group)), group), group[0].target])
    fista = [c for c in comparisons if c.peer.name == "FISTA"]
    counts = [(c.ours.products or 0, c.peer.products or 0) for c in fista]
    if fista:
        fewer = geometric_mean(peer / ours for ours, peer in counts[:4])
        means.append(["l1 / FISTA, products", fewer, 3])
    if fista and size == paper.FULL_SIZE:
        pairs = zip(paper.KNOWN.values(), counts, strict=True)
        fewer = geometric_mean(known.irpnm_products / ours for known, (ours, _) in pairs)
        means.append(["all eight / IRPNM, products", fewer, 15])
    print_table(["workload", "geometric mean", "target"], means)
    rows = [[c.case, *pair, c.product_share] for c, pair in zip(fista, counts, strict=True)]
    print_table(["case", "our products", "FISTA's", "share of our time in products"], rows)


def draw(comparisons: list[Comparison], path: Path) -> None:
    figure, ax = plt.subplots(figsize=(8, 1.2 + 0.27 * len(comparisons)), layout="constrained")
    names = [f"{c.workload.split(' /')[0]}, {c.case} vs {c.peer.name}" for c in comparisons]
    ratios = [speedup(c) for c in comparisons]
    colors = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    bars = ax.barh(names, [ratio - 1 for ratio in ratios], left=1, color=colors)
    ax.bar_label(bars, [_ratio(speedup(c), [c]) for c in comparisons], padding=3)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlim=(min(*ratios, 1) / 2, 3 * max(*ratios, 1)), title=machine())
    ax.set_xlabel("peer's time / jaxprox's time (>: the peer ended short of the tolerance)")
    ax.invert_yaxis()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu", help="for all JAX code")
    parser.add_argument("--size", type=int, default=paper.FULL_SIZE, help="of the paper's cases")
    parser.add_argument("--only", nargs="+", choices=list(workloads(0)), default=list(workloads(0)))
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    jax.config.update("jax_platforms", options.device)
    jax.config.update("jax_enable_x64", True)
    records, comparisons = Records(options.out, "speed"), []
    for name in options.only:
        for each in workloads(options.size)[name]():
            comparisons.append(each)
            sides = {"ours": each.ours, "peer": each.peer}
            flat = {f"{side}_{k}": v for side in sides for k, v in sides[side]._asdict().items()}
            records.add(workload=each.workload, case=each.case, ratio=speedup(each), **flat)
    report(comparisons, options.size)
    draw(comparisons, options.out / "speed.png")


if __name__ == "__main__":
    main()
