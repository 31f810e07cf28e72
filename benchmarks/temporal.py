"""Networks of time series, beside R's graphicalVAR."""

import numpy as np

import jdspg

from . import fresh, peers, timing


def first_call(table: np.ndarray, penalties: tuple, options: dict) -> tuple[float, np.ndarray]:
    """The seconds; and B and X, as R orders their entries."""
    seconds, fit = timing.timed(lambda: jdspg.fit_temporal(table, *penalties, **options))
    assert fit.converged
    return seconds, np.append(fit.coefficients.T, fit.solution.precision)


def beside(name: str, runs: list[tuple], arguments: str, table: np.ndarray, cap: float) -> None:
    """The first of the `runs` does the same work as R."""
    code = f"fit <- graphicalVAR(as.data.frame(x), verbose = FALSE, {arguments}); "
    code += "y <- c(fit$beta[, -1], fit$kappa)"
    theirs = "missing"
    if peers.installed("graphicalVAR"):
        theirs = peers.in_r(code, table, cap, "library(graphicalVAR)", threads=1)
    for k, (label, *call) in enumerate(runs):
        seconds, ours = fresh.run(first_call, *call)
        if isinstance(theirs, str):
            cells = [theirs, f"≥ {cap / seconds:.0f}x" * (theirs == "over cap"), "", ""]
        else:
            apart = [f"{abs(ours - theirs[1]).max():.0e}", np.sum((ours == 0) != (theirs[1] == 0))]
            cells = [
                timing.cell(theirs[0]),
                f"{theirs[0] / seconds:.0f}x",
                *(["", ""] if k else apart),
            ]
        timing.row(f"{name}, {label}", timing.cell(seconds), *cells)


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("--cap", type=float, default=300, help="seconds for one call of R")
    options = parser.parse_args()
    if options.data is None:
        parser.error("it needs --data, with esm.csv and fmri_windows.npz")
    timing.header(["task", "jdspg", "R", "ratio", "largest difference", "entries zero in only one"])
    esm = np.genfromtxt(options.data / "esm.csv", delimiter=",", skip_header=1)[:, 1:]
    when = {"day": esm[:, 0], "time": esm[:, 1]}
    runs = [
        ("`refit=False`", esm[:, 2:], (), when | {"refit": False}),
        ("the default", esm[:, 2:], (), when),
    ]
    beside("`esm`, by EBIC", runs, "dayvar = 'V1', beepvar = 'V2'", esm, options.cap)
    scan = np.load(options.data / "fmri_windows.npz")["samples"].astype(float)
    runs = [("both penalties 0.1", scan, (0.1, 0.1), {})]
    beside("`fmri_windows`", runs, "lambda_kappa = 0.1, lambda_beta = 0.1", scan, options.cap)


if __name__ == "__main__":
    main()
