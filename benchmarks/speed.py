"""Time every installed solver to a matrix within 1e-6 (relative) of the optimal objective."""

import functools
import json
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdspg

from . import peers, problems, timing

ACCURACY = 1e-6
TOLERANCES = tuple(10.0**-k for k in range(1, 11))
PEERS = (*peers.R_PEERS, *peers.PYTHON_PEERS)

Attempt = Callable[[float], tuple[float, np.ndarray] | str]


def time_to_accuracy(
    attempt: Attempt,
    accurate: Callable[[np.ndarray], bool],
    tolerances: Iterable[float] = TOLERANCES,
) -> float | str:
    """The seconds at the loosest tolerance that is accurate enough, or why there is none."""
    failures = 0
    for tol in tolerances:
        outcome = attempt(tol)
        if outcome == "fails" and (failures := failures + 1) < 3:
            continue  # a loose tolerance can be the cause
        if isinstance(outcome, str):
            return outcome
        if accurate(outcome[1]):
            return outcome[0]
    return "inaccurate"


def is_accurate(case: problems.Case, lower_bound: float, X: np.ndarray) -> bool:
    return case.objective(X.reshape(case.C.shape)) - lower_bound <= ACCURACY * (
        1 + abs(lower_bound)
    )


def measure(case: problems.Case, available: list[str], cap: float) -> dict:
    data = jax.device_put((case.C, case.rho, case.zeros))
    jax.clear_caches()
    compile_time, default = timing.compiled(
        lambda C, r, z, tol: jdspg.solve(C, r, zeros=z, tol=tol), *data, 1.0
    )
    _, published = timing.compiled(
        lambda C, r, z, eps: jdspg.solve(C, r, zeros=z, method=jdspg.DSPG(epsilon=eps)), *data, 1.0
    )
    # Weak duality, checked in NumPy, bounds the optimum whoever proposed W.
    accurate = functools.partial(is_accurate, case, case.lower_bound(default(*data, 1e-10).W))

    def ours(solve: Callable, tol: float) -> tuple[float, np.ndarray]:
        seconds, solution = timing.timed(solve, *data, tol)
        if seconds < 2 and accurate(np.asarray(solution.precision)):
            seconds, _ = timing.timed(solve, *data, tol, repeats=peers.REPEATS, budget=2)
        return seconds, np.asarray(solution.precision)

    times = {
        "compile": compile_time,
        "jdspg": time_to_accuracy(functools.partial(ours, default), accurate),
    }
    for peer in PEERS:
        attempt = functools.partial(peers.run, peer, case.C, [case.rho], case.zeros, cap=cap)
        times[peer] = time_to_accuracy(attempt, accurate) if peer in available else "missing"
    times["DSPG()"] = time_to_accuracy(functools.partial(ours, published), accurate)
    return times


def fastest_peer(times: dict, cap: float) -> float:
    """A peer that ran and did not get there counts as the cap; NaN if none ran."""
    ran = [times[peer] for peer in PEERS if times[peer] not in ("missing", "no zeros")]
    return min((cap if isinstance(time, str) else time for time in ran), default=np.nan)


def draw(results: dict, cap: float, file: Path) -> None:
    figure, ax = plt.subplots(figsize=(8.5, 4.6), layout="constrained")
    for solver, marker in zip(("jdspg", *PEERS), "Dosv^P", strict=True):
        points = [
            (cap if times[solver] == "over cap" else times[solver], place)
            for place, times in enumerate(results.values())
            if times[solver] == "over cap" or not isinstance(times[solver], str)
        ]
        if points:
            ax.scatter(
                *zip(*points, strict=True), marker=marker, label=solver, alpha=0.85, zorder=3
            )
    ratios = [fastest_peer(times, cap) / times["jdspg"] for times in results.values()]
    names = [f"{name}  ({ratio:.1f}x)" for name, ratio in zip(results, ratios, strict=True)]
    ax.set_yticks(range(len(names)), names)
    for text, ratio in zip(ax.get_yticklabels(), ratios, strict=True):
        text.set_color("firebrick" if ratio < 1 else "black")
    ax.axvline(cap, color="grey", linestyle=":", label="time cap")
    ax.set(xscale="log", xlabel="seconds to 1e-6 relative accuracy")
    ax.set_title("Time by solver (in brackets: fastest peer over jdspg)")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("cases", nargs="*", default=problems.SPEED_SUITE)
    parser.add_argument("--cap", type=float, default=20, help="seconds for one call of a peer")
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    available = [peer for peer in options.peers if peers.installed(peer)]
    print("Peers missing:", ", ".join(peer for peer in PEERS if peer not in available) or "none")

    columns, results = ("jdspg", "compile", "DSPG()", *PEERS), {}
    timing.header(["case", *columns, "fastest peer / jdspg"])
    for name in options.cases:
        if (case := problems.load(name, options.data)) is None:
            timing.row(name, "data missing")
            continue
        times = results[name] = measure(case, available, options.cap)
        cells = (times[c] if isinstance(times[c], str) else f"{times[c]:.3g}" for c in columns)
        timing.row(name, *cells, f"{fastest_peer(times, options.cap) / times['jdspg']:.1f}")

    rivals = {
        "the fastest peer": [(fastest_peer(t, options.cap), t["jdspg"]) for t in results.values()],
        "DSPG()": [
            (t["DSPG()"], t["jdspg"]) for t in results.values() if t["DSPG()"] != "inaccurate"
        ],
    }
    for rival, pairs in rivals.items():
        mean = np.exp(np.mean([np.log(theirs / ours) for theirs, ours in pairs]))
        print(f"\nGeometric mean against {rival}: {mean:.1f}x on {len(pairs)} cases")
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "speed.json").write_text(json.dumps(results, indent=1))
    draw(results, options.cap, options.out / "speed.png")


if __name__ == "__main__":
    main()
