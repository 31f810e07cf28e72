"""Small networks and their resamples, beside R's qgraph and bootnet."""

import functools
import warnings

import numpy as np

import jdspg
from jdspg import inference, selection

from . import peers, timing

# The files, and how many of their first columns are items.
TABLES = {"cesd": 11, "bfi": 25}
FITS, RESAMPLES = 200, 1000
STATISTICS = "c('edge', 'strength', 'expectedInfluence', 'closeness', 'betweenness')"


def beside(name: str, ours: list[float], theirs: tuple | str, each: int = 1) -> None:
    """`ours` has the seconds without refits and with them."""
    ratios = ["", ""] if isinstance(theirs, str) else [f"{theirs[0] / each / x:.1f}x" for x in ours]
    peer = theirs if isinstance(theirs, str) else theirs[0] / each
    timing.row(
        name, timing.cell(peer), *(f"{x:.3g} ({r})" for x, r in zip(ours, ratios, strict=True))
    )


def in_r(package: str, code: str, matrix: np.ndarray, cap: float, setup: str = "") -> tuple | str:
    if not peers.installed(package):
        return "missing"
    return peers.in_r(f"{code}; y <- 0", matrix, cap, f"library({package}); {setup}", threads=1)


def one_fit(name: str, table: np.ndarray, cap: float) -> None:
    C, count = np.asarray(jdspg.covariance(table, standardize=True)), len(table)

    def fits(refit: bool) -> None:
        for _ in range(FITS):
            selection.ebic(C, count, refit=refit, penalize_diagonal=False)

    ours = [timing.timed(fits, refit, repeats=3)[0] / FITS for refit in (False, True)]
    code = f"for (k in 1:{FITS}) EBICglasso(x, {count}, verbose = FALSE)"
    theirs = in_r("qgraph", code, C, cap, "EBICglasso(diag(3) + 1, 99)")
    beside(f"{name}: one EBIC fit", ours, theirs, FITS)


def resamples(name: str, table: np.ndarray, cap: float) -> None:
    networks = [jdspg.fit_network(table, refit=refit) for refit in (False, True)]

    def bootstrap(network: jdspg.Network) -> None:
        spread = inference.bootstrap(network, resamples=RESAMPLES)
        for statistic in ("strength", "expected_influence", "closeness", "betweenness"):
            spread.interval(statistic)

    stability = functools.partial(inference.stability, resamples=RESAMPLES)
    for kind, run in (("nonparametric", bootstrap), ("case", stability)):
        ours = [timing.timed(run, network, repeats=3)[0] for network in networks]
        code = (
            f"bootnet(estimateNetwork(x, 'EBICglasso', verbose = FALSE), {RESAMPLES}, "
            f"type = '{kind}', statistics = {STATISTICS}, verbose = FALSE)"
        )
        beside(f"{name}: {RESAMPLES} resamples, {kind}", ours, in_r("bootnet", code, table, cap))


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("--cap", type=float, default=120, help="seconds for one call of R")
    parser.add_argument("--resampled", nargs="*", default=["cesd"], choices=list(TABLES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", selection.GridEdgeWarning)
    timing.header(["seconds", "R", "`refit=False`", "the default"])
    for name, items in TABLES.items():
        if options.data is None or not (file := options.data / f"{name}.csv").exists():
            print(f"{name}.csv is missing")
            continue
        table = np.genfromtxt(file, delimiter=",", skip_header=1)[:, :items]
        table = table[~np.isnan(table).any(axis=1)]
        one_fit(name, table, options.cap)
        if name in options.resampled:
            resamples(name, table, options.cap)


if __name__ == "__main__":
    main()
