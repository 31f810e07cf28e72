"""Rerun Tables 1 to 4 and the gene-data sweep of the paper. Finished rows are kept and skipped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jdspg
from jdspg import metrics

from . import problems, timing


class Row(NamedTuple):
    """A setting, then what the paper reports for it."""

    table: int
    model: str
    n: int
    density: float
    rho: float
    objective: float
    gap: float
    iterations: int
    recovery: str  # entropy loss, quadratic loss, sensitivity, specificity


ROWS = [
    Row(1, "random", 1000, 0.1, 5 / 1000, -648.85805752, 6.1e-5, 89, "0.18 0.022 0.90 0.88"),
    Row(1, "random", 3000, 0.1, 4 / 3000, -4440.85648991, 9.7e-5, 62, "0.013 0.20 0.82 0.85"),
    Row(1, "random", 5000, 0.1, 3 / 5000, -9576.24150224, 1.5e-4, 57, "0.19 0.010 0.82 0.81"),
    Row(1, "random", 1000, 0.9, 0.15 / 1000, -3584.93243464, 1.2e-6, 33, "0.094 0.015 0.50 0.53"),
    Row(
        1, "random", 3000, 0.9, 0.125 / 3000, -13012.61749049, 8.2e-6, 26, "0.083 0.0081 0.49 0.54"
    ),
    Row(1, "random", 5000, 0.9, 0.1 / 5000, -23487.45518427, 5.3e-6, 26, "0.090 0.0065 0.53 0.49"),
    Row(2, "random", 1000, 0.1, 5 / 1000, -631.25522377, 1.4e-4, 144, "0.17 0.021 0.93 0.92"),
    Row(2, "random", 3000, 0.1, 3 / 3000, -4582.28297352, 6.5e-5, 126, "0.16 0.012 0.92 0.88"),
    Row(2, "random", 5000, 0.1, 3 / 5000, -9489.67203718, 5.3e-5, 96, "0.18 0.0097 0.85 0.89"),
    Row(2, "random", 1000, 0.9, 0.1 / 1000, -3625.96768067, 7.2e-7, 42, "0.13 0.019 0.64 0.69"),
    Row(2, "random", 3000, 0.9, 0.07 / 3000, -13178.75746518, 4.9e-7, 35, "0.14 0.011 0.67 0.67"),
    Row(2, "random", 5000, 0.9, 0.07 / 5000, -23644.31706813, 8.3e-6, 29, "0.12 0.0079 0.64 0.68"),
    Row(3, "full", 2000, 0, 0.1, 2189.07471338, 0.33, 20, "0.0079 0.0021 - -"),
    Row(4, "ar1", 2000, 0, 0.1, 3707.57716442, 0.33, 2001, "0.031 0.23 1.00 1.00"),
    Row(4, "ar2", 2000, 0, 0.1, 3029.94934978, 3.3e-3, 55, "0.044 0.0058 1.00 1.00"),
    Row(4, "ar3", 2000, 0, 0.03, 2552.71613399, 5.5e-3, 78, "0.018 0.0044 1.00 1.00"),
    Row(4, "ar4", 2000, 0, 0.01, 2340.10866746, 5.0e-4, 73, "0.056 0.0084 1.00 1.00"),
    Row(4, "decay", 2000, 0, 0.1, 2253.67375651, 1.1e-3, 14, "0.015 0.0036 0.00 1.00"),
    Row(4, "star", 2000, 0, 0.1, 2204.50539735, 1.9e-4, 82, "0.0048 0.45 0.33 1.00"),
    Row(4, "circle", 2000, 0, 0.05, 3519.14112855, 0.070, 1094, "0.029 0.26 1.00 1.00"),
]
GENES = ("lymph", "er", "leukemia")
SWEEP = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)
# The paper counts an entry of X as non-zero above this.
THRESHOLD = 0.05


def run(case: problems.Case, method: jdspg.DSPG | None = None) -> dict:
    arguments = jax.device_put((case.C, case.rho, case.zeros))
    _, solve = timing.compiled(
        lambda C, rho, z: jdspg.solve(C, rho, zeros=z, method=method), *arguments
    )
    seconds, solution = timing.timed(solve, *arguments)
    X = np.asarray(solution.precision)
    objective = case.objective(X)
    result = {
        "status": jdspg.Status(int(solution.status)).name,
        "objective": objective,
        "gap": objective - case.lower_bound(solution.W),
        "iterations": int(solution.iterations),
        "seconds": seconds,
        "non-zeros": int(np.count_nonzero(X)),
        "large": int(np.sum(abs(X) >= THRESHOLD)),
    }
    if case.truth is not None and method is None:
        losses = [loss(case.truth, X) for loss in (metrics.entropy_loss, metrics.quadratic_loss)]
        rates = [
            rate(case.truth, X, threshold=threshold)
            for threshold in (THRESHOLD, 0)
            for rate in (metrics.sensitivity, metrics.specificity)
        ]
        result["recovery"] = [float(value) for value in losses + rates]
    return result


def run_row(row: Row, shrink: int) -> dict:
    rho = row.rho * (shrink if row.model == "random" else 1)
    case = problems.synthetic(row.model, row.n // shrink, rho, row.table in (2, 4), row.density)
    result = {"default": run(case)}
    if row.n <= 2000 and row.model not in ("ar1", "circle"):
        result["DSPG"] = run(case, jdspg.DSPG(epsilon=1e-5))
    return result


def label(row: Row) -> str:
    return f"{row.table}: {row.model} {row.density or ''}".strip() + f", {row.n}"


def report(results: dict) -> None:
    def summary(result: dict | None) -> str:
        if result is None:
            return "not run"
        # The paper's rule ends in `STALLED` if the gap is then above the default `tol`.
        status = "" if result["status"] in ("CONVERGED", "STALLED") else f" {result['status']}"
        return f"{result['iterations']}, {result['gap']:.0e}, {result['seconds']:.1f} s{status}"

    timing.header(
        ["table: model, n", "objective", "paper's", "default", "`DSPG(epsilon=1e-5)`", "paper's"]
    )
    for row in ROWS:
        ours = results[label(row)]
        objectives = f"{ours['default']['objective']:.3f}", f"{row.objective:.3f}"
        runs = (
            summary(ours["default"]),
            summary(ours.get("DSPG")),
            f"{row.iterations}, {row.gap:.0e}",
        )
        timing.row(label(row), *objectives, *runs)
    timing.header(
        ["table: model, n", "losses", "paper's", "rates above 0.05", "paper's", "rates, exact"]
    )
    for row in ROWS:
        values, theirs = results[label(row)]["default"]["recovery"], row.recovery.split()
        losses = ", ".join(f"{value:.2g}" for value in values[:2])
        rates = [f"{value:.2f}".replace("nan", "-") for value in values[2:]]
        pairs = (", ".join(pair) for pair in (theirs[:2], rates[:2], theirs[2:], rates[2:]))
        timing.row(label(row), losses, *pairs)


def draw_sweep(results: dict, names: list[str], file: Path) -> None:
    figure, axes = plt.subplots(
        2,
        len(names),
        figsize=(3.4 * len(names), 5),
        sharex=True,
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for (top, bottom), name in zip(axes.T, names, strict=True):
        points = [results[f"{name}-{rho}"] for rho in SWEEP]
        top.semilogy(SWEEP, [point["seconds"] for point in points], "o-")
        bottom.semilogy(SWEEP, [point["non-zeros"] for point in points], "o-", label="all")
        bottom.semilogy(SWEEP, [point["large"] for point in points], "s--", label="at least 0.05")
        top.set_title(name)
        bottom.set_xlabel("rho")
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("non-zeros of X")
    axes[1, 0].legend()
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--shrink", type=int, default=1, help="divide every n by this, for a trial")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    file = options.out / f"paper-{options.shrink}.json"
    results = json.loads(file.read_text()) if file.exists() else {}

    genes = [name for name in GENES if problems.real_covariance(name, options.data) is not None]
    print("Gene data missing:", ", ".join(sorted(set(GENES) - set(genes))) or "none")
    jobs: dict[str, Callable[[], dict]] = {
        label(row): lambda row=row: run_row(row, options.shrink)
        for row in sorted(ROWS, key=lambda r: r.n)
    }
    for name in (f"{gene}-{rho}" for gene in genes for rho in SWEEP):
        jobs[name] = lambda name=name: run(problems.load(name, options.data))
    pending = [name for name in jobs if name not in results]
    for name in (bar := tqdm(pending, initial=len(jobs) - len(pending), total=len(jobs))):
        bar.set_description(name)
        results[name] = jobs[name]()
        # An interruption must not leave half a file.
        file.with_suffix(".new").write_text(json.dumps(results, indent=1))
        file.with_suffix(".new").replace(file)
    report(results)
    if genes:
        draw_sweep(results, genes, options.out / "gene_sweep.png")


if __name__ == "__main__":
    main()
