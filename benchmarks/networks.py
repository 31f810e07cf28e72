"""Total positivity beside golazo, and the bootstrap beside a loop in R. First calls, both."""

import numpy as np

import jdspg
from jdspg import datasets, inference

from . import fresh, judge, peers, problems, timing

MTP2 = jdspg.Signed(np.inf, 0)
VARIABLES, SAMPLES, RESAMPLES, RHO = 25, 200, 1000, 0.1
# The two sides of the bootstrap take turns, and each counts its median.
ROUNDS = 15


def total_positivity(C: np.ndarray) -> tuple[float, int, int, float]:
    seconds, solution = timing.timed(jdspg.solve, C, MTP2)
    assert solution.converged
    edges = np.count_nonzero(np.triu(solution.precision, 1))
    return seconds, int(solution.iterations), edges, float(solution.objective)


def resample(samples: np.ndarray) -> float:
    return timing.timed(
        lambda: inference.bootstrap(samples, RHO, standardize=True, resamples=RESAMPLES)
    )[0]


def beside(seconds: float, result: tuple | str, cap: float) -> str:
    if isinstance(result, str):
        return result + (f" (≥ {cap / seconds:.0f}x)" if result == "over cap" else "")
    return f"{result[0]:.3g} s ({result[0] / seconds:.1f}x)"


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("--cap", type=float, default=60, help="seconds for one call of R")
    options = parser.parse_args()
    if (stocks := problems.real_covariance("stocks", options.data)) is not None:
        timing.header(
            ["stocks", "seconds", "sweeps", "edges", "golazo", "its objective, less ours"]
        )
        for C in (stocks[:100, :100], stocks):
            seconds, sweeps, edges, objective = fresh.run(total_positivity, C)
            code = "U <- x * 0 + Inf; diag(U) <- 0; "
            code += "y <- golazo::golazo(x, x * 0, U, verbose = FALSE)$K"
            result = peers.in_r(code, C, options.cap) if peers.installed("golazo") else "missing"
            excess = ""
            if not isinstance(result, str):
                X = result[1].reshape(C.shape)
                excess = f"{judge.primal(C, 0 * C, (X + X.T) / 2) - objective:.0e}"
            timing.row(
                len(C),
                f"{seconds:.2g}",
                sweeps,
                edges,
                beside(seconds, result, options.cap),
                excess,
            )

    samples = datasets.sample(datasets.precision("ar2", VARIABLES), SAMPLES, seed=0)
    code = f"""
        draws <- replicate({RESAMPLES}, {{
          X <- glassoFast::glassoFast(cor(x[sample(nrow(x), replace = TRUE), ]), {RHO})$wi
          -cov2cor(X)[upper.tri(X)]
        }})
        y <- c(rowMeans(draws != 0), apply(draws, 1, quantile, c(0.025, 0.5, 0.975)))"""
    ours, in_r, installed = [], [], peers.installed("glassoFast")
    for _ in range(ROUNDS):
        ours.append(fresh.run(resample, samples))
        in_r.append(peers.in_r(code, samples, options.cap) if installed else "missing")
    in_r.sort(key=lambda result: np.inf if isinstance(result, str) else result[0])
    seconds = sorted(ours)[ROUNDS // 2]
    theirs = beside(seconds, in_r[ROUNDS // 2], options.cap)
    print(f"\n{RESAMPLES} resamples: {seconds:.3g} s; glassoFast in R: {theirs}")


if __name__ == "__main__":
    main()
