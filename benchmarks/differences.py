"""`inference.compare`: its time beside NetworkComparisonTest, and its level and power."""

import numpy as np

from jdspg import datasets, inference

from . import fresh, peers, timing

VARIABLES, SIZES, PERMUTATIONS = 25, (300, 300), 1000
ROUNDS, LEVEL = 5, 0.05
# The groups' sizes; what is added to the second's means; and the options.
DESIGNS = {
    "equal sizes": ((200, 200), 0, {}),
    "100 and 400 rows": ((100, 400), 0, {}),
    "100 and 400 rows, means 1 apart": ((100, 400), 1, {}),
    "the same, by EBIC": ((100, 400), 1, {"rho": None}),
    "paired, means 1 apart": ((200, 200), 1, {"paired": True}),
}


def tables(truths: tuple, sizes: tuple, seed: int, paired: bool = False) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    first, second = (rng.standard_normal((size, len(truths[0]))) for size in sizes)
    draws = first, 0.6 * first + 0.8 * second if paired else second
    return [z @ np.linalg.cholesky(np.linalg.inv(X)).T for z, X in zip(draws, truths, strict=True)]


def ours(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    seconds, result = timing.timed(
        lambda: inference.compare(first, second, permutations=PERMUTATIONS, penalize_diagonal=False)
    )
    return seconds, result.structure, result.strength


def beside_r(cap: float) -> None:
    first, second = tables((datasets.precision("ar2", VARIABLES),) * 2, SIZES, 0)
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


def simulate(trials: int) -> None:
    """In the alternative, the second group lacks the edge between the first two variables."""
    truth = datasets.precision("ar2", 8)
    changed = truth.copy()
    changed[0, 1] = changed[1, 0] = 0
    timing.header(
        [
            "design",
            *(
                f"{what}, {test}"
                for what in ("level", "power")
                for test in ("structure", "strength", "edges")
            ),
        ]
    )
    for name, (sizes, shift, options) in DESIGNS.items():
        rates, runs = [], trials // 2 if "rho" in options else trials
        for other, count in ((truth, runs), (changed, runs // 4)):
            found = []
            for seed in range(count):
                first, second = tables((truth, other), sizes, seed, "paired" in options)
                # Among 28 edges, one alone can be found only from 560 permutations on.
                draws = 99 if "rho" in options else 599
                result = inference.compare(
                    first, second + shift, **{"rho": 0.1, **options}, permutations=draws, seed=seed
                )
                edge = result.p_edges.min() if other is truth else result.p_edges[0, 1]
                found.append(np.array([result.p_structure, result.p_strength, edge]) <= LEVEL)
            rates += [f"{rate:.1%}" for rate in np.mean(found, axis=0)]
        timing.row(name, *rates)


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--cap", type=float, default=300, help="seconds for the peer")
    parser.add_argument("--trials", type=int, help="instead, simulate so many pairs of tables")
    options = parser.parse_args()
    simulate(options.trials) if options.trials else beside_r(options.cap)


if __name__ == "__main__":
    main()
