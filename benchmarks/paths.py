"""A path of 20 penalties, beside the same solves from cold and glasso's and QUIC's paths."""

import functools

import jax
import numpy as np

import jdspg

from . import peers, problems, speed, timing


def measure(name: str, C: np.ndarray, ratio: float, cap: float) -> None:
    rhos = np.asarray(jdspg.rho_grid(C, 20, ratio=ratio))
    data = jax.device_put((C, rhos))
    _, warm = timing.compiled(lambda C, rhos, tol: jdspg.path(C, rhos, tol=tol), *data, 1.0)
    _, cold = timing.compiled(
        lambda C, rhos, tol: jax.vmap(lambda r: jdspg.solve(C, r, tol=tol))(rhos), *data, 1.0
    )
    rounds = [[timing.timed(program, *data, 1e-8) for program in (warm, cold)] for _ in range(2)]
    warm_time, cold_time = np.min([[seconds for seconds, _ in pair] for pair in rounds], axis=0)
    iterations = [int(solutions.iterations.sum()) for _, solutions in rounds[0]]
    cases = [problems.Case(name, C, rho) for rho in rhos]
    bounds = [case.lower_bound(W) for case, W in zip(cases, rounds[0][0][1].W, strict=True)]

    def accurate(matrices: np.ndarray) -> bool:
        return all(map(speed.is_accurate, cases, bounds, np.asarray(matrices)))

    times = [
        speed.time_to_accuracy(
            lambda tol: timing.timed(lambda: warm(*data, tol).precision),
            accurate,
            speed.TOLERANCES[3:],
        )
    ]
    for peer in ("glasso", "QUIC"):
        attempt = functools.partial(peers.run, peer, C, rhos, None, cap=cap)
        times.append(
            speed.time_to_accuracy(attempt, accurate) if peers.installed(peer) else "missing"
        )
    timing.row(
        name,
        f"{warm_time:.1f} s, {iterations[0]}",
        f"{cold_time:.1f} s, {iterations[1]}",
        f"{cold_time / warm_time:.2f}",
        *(time if isinstance(time, str) else f"{time:.1f} s" for time in times),
    )


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument(
        "--ratio", type=float, default=0.05, help="the smallest rho over the largest"
    )
    parser.add_argument("--cap", type=float, default=30, help="seconds for one call of a peer")
    options = parser.parse_args()
    timing.header(
        [
            "data",
            "`path`, iterations",
            "cold, iterations",
            "cold / `path`",
            "`path` to 1e-6",
            "glassopath",
            "QUIC",
        ]
    )
    found = {
        name: C
        for name in ("stocks", "er")
        if (C := problems.real_covariance(name, options.data)) is not None
    }
    for name, C in (
        found or {"random-300 (real data missing)": problems.load("random-300").C}
    ).items():
        measure(name, C, options.ratio, options.cap)


if __name__ == "__main__":
    main()
