"""`inference.compare`: its time beside NetworkComparisonTest."""

import numpy as np

from jdspg import datasets, inference

from . import fresh, peers, timing

VARIABLES, SIZES, PERMUTATIONS = 25, (300, 300), 1000
ROUNDS = 5


def ours(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    seconds, result = timing.timed(
        lambda: inference.compare(first, second, permutations=PERMUTATIONS, penalize_diagonal=False)
    )
    return seconds, result.structure, result.strength


def beside_r(cap: float) -> None:
    root = np.linalg.cholesky(np.linalg.inv(datasets.precision("ar2", VARIABLES)))
    noise = np.random.default_rng(0).standard_normal((sum(SIZES), VARIABLES))
    first, second = np.split(noise @ root.T, SIZES[:1])
    timing.header(["", "seconds", "structure", "strength"])
    # The peer's one long call evens out the machine's noise, and this median does so for ours.
    runs = [fresh.run(ours, first, second) for _ in range(ROUNDS)]
    timing.row("jdspg", *map(timing.cell, np.median(runs, axis=0)))
    code = f"""
        r <- NCT(x[1:{SIZES[0]}, ], x[-(1:{SIZES[0]}), ], it = {PERMUTATIONS},
                 test.edges = TRUE, progressbar = FALSE)
        y <- c(r$nwinv.real, r$glstrinv.real)"""
    result, peer = "missing", "NetworkComparisonTest"
    if peers.installed(peer):
        result = peers.in_r(code, np.vstack([first, second]), cap, f"library({peer})", threads=1)
    timing.row(
        peer, *map(timing.cell, [result] if isinstance(result, str) else [result[0], *result[1]])
    )


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--cap", type=float, default=300, help="seconds for the peer")
    beside_r(parser.parse_args().cap)


if __name__ == "__main__":
    main()
