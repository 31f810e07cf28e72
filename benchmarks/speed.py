"""Time every installed solver to a matrix within 1e-6 (relative) of the optimal objective."""

import functools
import json
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdspg

from . import fresh, peers, problems, timing

ACCURACY = 1e-6
TOLERANCES = tuple(10.0**-k for k in range(1, 11))
PEERS = (*peers.R_PEERS, *peers.PYTHON_PEERS)
OURS = ("warm", "first call")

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


@jax.jit
def solve(C: jax.Array, rho: float, zeros: jax.Array | None, tol: float) -> jdspg.Solution:
    return jdspg.solve(C, rho, zeros=zeros, tol=tol)


def judge_of(case: problems.Case, solve: Callable) -> Callable[[np.ndarray], bool]:
    # Weak duality, checked in NumPy, bounds the optimum whoever proposed W.
    return functools.partial(is_accurate, case, case.lower_bound(solve(1e-10).W))


def loosest(
    solve: Callable,
    accurate: Callable[[np.ndarray], bool],
    answer: Callable = lambda s: s.precision,
) -> tuple[float, float | str]:
    """Our loosest tolerance that is accurate enough, and the seconds at it."""
    for tol in TOLERANCES:
        seconds, solution = timing.timed(solve, tol)
        if accurate(np.asarray(answer(solution))):
            if seconds < 2:
                time.sleep(0.2)  # NumPy's threads spin for a while after the judge's work
                seconds, _ = timing.timed(solve, tol, repeats=peers.REPEATS, budget=2)
            return tol, seconds
    return tol, "inaccurate"


def first_call(C: np.ndarray, rho: float, zeros: np.ndarray | None, tol: float) -> float:
    return timing.timed(lambda: jdspg.solve(C, rho, zeros=zeros, tol=tol))[0]


def measure(
    case: problems.Case, available: list[str], cap: float, published: bool, race: bool
) -> dict:
    data = jax.device_put((case.C, case.rho, case.zeros))
    default = functools.partial(solve, *data)
    accurate = judge_of(case, default)
    tol, warm = loosest(default, accurate)
    times = {"warm": warm, "first call": fresh.run(first_call, case.C, case.rho, case.zeros, tol)}
    limit = cap
    for peer in PEERS:
        attempt = functools.partial(peers.run, peer, case.C, [case.rho], case.zeros, cap=limit)
        tolerances = TOLERANCES[:1] if peer == "pyhuge" else TOLERANCES
        outcome = (
            time_to_accuracy(attempt, accurate, tolerances) if peer in available else "missing"
        )
        times[peer] = "slower" if outcome == "over cap" and limit < cap else outcome
        if race and not isinstance(outcome, str):
            limit = outcome
    if published:
        _, paper = timing.compiled(
            lambda C, r, z, eps: jdspg.solve(C, r, zeros=z, method=jdspg.DSPG(epsilon=eps)),
            *data,
            1.0,
        )
        times["DSPG()"] = loosest(functools.partial(paper, *data), accurate)[1]
    return times


def ratio(times: dict, column: str, cap: float) -> tuple[float, bool]:
    """The fastest peer's time over ours; and whether no peer got there, so that it is a bound."""
    ran = [times[peer] for peer in PEERS if times[peer] not in ("missing", "no zeros")]
    fastest = min((cap if isinstance(time, str) else time for time in ran), default=np.nan)
    return fastest / times[column], fastest >= cap


def mean(ratios: list[tuple[float, bool]]) -> tuple[float, bool]:
    values, bounds = zip(*ratios, strict=True)
    return np.exp(np.log(values).mean()), any(bounds)


def show(value: float, is_bound: bool) -> str:
    return "\N{GREATER-THAN OR EQUAL TO} " * is_bound + f"{value:.1f}x"


def draw(results: dict, cap: float, file: Path) -> None:
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 4.2), sharey=True, sharex=True, layout="constrained"
    )
    for ax, column in zip(axes, OURS, strict=True):
        ratios = [ratio(times, column, cap) for times in results.values()]
        values = np.array([value for value, _ in ratios])
        bars = ax.barh(list(results), values - 1, left=1, color=np.where(values < 1, "C3", "C0"))
        ax.bar_label(
            bars,
            [show(*pair) for pair in ratios],
            padding=3,
        )
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(xscale="log", xlabel="fastest peer's time over jdspg's, to 1e-6 accuracy")
        ax.set_title(f"{column.capitalize()}: {show(*mean(ratios))} in geometric mean")
    every = [ratio(times, column, cap)[0] for times in results.values() for column in OURS]
    # A bar's label stands beyond its end.
    axes[0].set_xlim(min(every) / 2 if min(every) < 1 else None, 3 * max(every))
    axes[0].xaxis.set_major_formatter("{x:g}x")
    axes[0].invert_yaxis()
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("cases", nargs="*", default=problems.SPEED_SUITE)
    parser.add_argument("--cap", type=float, default=20, help="seconds for one call of a peer")
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--published", action="store_true", help="time DSPG() too")
    parser.add_argument("--race", action="store_true", help="cap each peer at the best so far")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    available = [peer for peer in options.peers if peers.installed(peer)]
    print("Peers missing:", ", ".join(peer for peer in PEERS if peer not in available) or "none")

    columns, results = (*OURS, *["DSPG()"] * options.published, *PEERS), {}
    timing.header(["case", *columns, "ratio, warm", "ratio, first call"])
    for name in options.cases:
        if (case := problems.load(name, options.data)) is None:
            timing.row(name, "data missing")
            continue
        times = results[name] = measure(
            case, available, options.cap, options.published, options.race
        )
        cells = (times[c] if isinstance(times[c], str) else f"{times[c]:.3g}" for c in columns)
        timing.row(name, *cells, *(show(*ratio(times, column, options.cap)) for column in OURS))

    for column in OURS:
        ratios = [ratio(times, column, options.cap) for times in results.values()]
        print(f"\nGeometric mean, {column}: {show(*mean(ratios))}")
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "speed.json").write_text(json.dumps(results, indent=1))
    draw(results, options.cap, options.out / "speed.png")


if __name__ == "__main__":
    main()
