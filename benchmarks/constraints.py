"""Constrained problems beside CVXPY: seconds to an objective and a violation of 1e-6."""

import importlib.util
import multiprocessing
import resource
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path

import jax
import numpy as np
from scipy import sparse

import jdspg

from . import fresh, judge, stiff, timing

ACCURACY = 1e-6
# The tolerances to try, in turn. An interior-point method's last digits are cheap.
PEERS = {"SCS": (1e-4, 1e-6, 1e-8), "CLARABEL": (1e-8,)}
MEMORY_CAP = 12 * 2**30
CASES = {**stiff.SMALL, **stiff.SUITE}


def alone(name: str, problem: stiff.Problem) -> None:
    """One plain call, for problems that are beyond the peers."""
    seconds, solution = timing.timed(problem.solve)
    assert solution.converged
    edges = np.count_nonzero(np.triu(solution.precision, 1))
    status = jdspg.Status(int(solution.status)).name
    figures = f"{seconds:.3g}", f"{problem.error(solution):.0e}"
    timing.row(name, status, edges, solution.iterations, *figures)


def ours(name: str) -> tuple[float, float, int, float]:
    """The first plain call's seconds and a later one's; the iterations; and the lower bound."""
    problem = CASES[name]()
    time.sleep(0.2)  # NumPy's threads spin for a while after making the problem
    first, solution = timing.timed(problem.solve)
    again = timing.timed(problem.solve, repeats=3)[0]
    assert solution.converged
    assert problem.error(solution) <= 1e-7
    return first, again, int(solution.iterations), float(solution.dual_objective)


def under_jit(name: str) -> tuple[float, float]:
    """The seconds to compile, and to run."""
    problem = CASES[name]()
    seconds, program = timing.compiled(stiff.Problem.solve, problem)
    return seconds, timing.timed(program, jax.device_put(problem), repeats=3)[0]


def by_cvxpy(name: str, peer: str, tol: float, pipe: Connection) -> None:
    import cvxpy as cp

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    C, rho, zeros, rows = CASES[name]()
    n = len(C)
    # Known zeros get no variable.
    i, j = np.nonzero(np.triu(np.ones((n, n), bool) if zeros is None else ~zeros))
    place = np.append(i * n + j, j * n + i), np.tile(np.arange(len(i)), 2)
    spread = sparse.csr_array((np.tile(np.where(i == j, 0.5, 1), 2), place), (n * n, len(i)))
    time.sleep(0.2)
    pipe.send("started")
    start, x = time.perf_counter(), cp.Variable(len(i))
    cost = (C.ravel() @ spread) @ x - cp.log_det(cp.reshape(spread @ x, (n, n), "C"))
    cost += rho * np.where(i == j, 1, 2) @ cp.abs(x) if rho else 0
    rules = [] if rows is None else [(rows.matrix(n) @ spread) @ x == rows.b]
    options = {"eps": tol, "max_iters": 10**7} if peer == "SCS" else {"tol_gap_rel": tol}
    cp.Problem(cp.Minimize(cost), rules).solve(peer, **options)
    pipe.send((time.perf_counter() - start, (spread @ x.value).reshape(n, n)))


def theirs(name: str, peer: str, bound: float, cap: float) -> float | str:
    problem, context = CASES[name](), multiprocessing.get_context("spawn")
    R = judge.penalty_matrix(len(problem.C), problem.rho, problem.zeros)
    for tol in PEERS[peer]:
        here, there = context.Pipe()
        process = context.Process(target=by_cvxpy, args=(name, peer, tol, there))
        process.start()
        there.close()
        try:
            here.recv()
            if not here.poll(cap):
                return "over cap"
            seconds, X = here.recv()
        except EOFError:
            return "fails"
        finally:
            process.kill()
        error = abs(judge.primal(problem.C, R, X) - bound) / (1 + abs(bound))
        if max(error, problem.violation(X)) <= ACCURACY:
            return seconds
    return "inaccurate"


def middle(results: list) -> float | str:
    """The median of several runs, unless one has no time."""
    return next((x for x in results if isinstance(x, str)), None) or float(np.median(results))


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--small", action="store_true", help="the cases of 10 to 50 variables")
    parser.add_argument("--cap", type=float, default=30, help="seconds for one call of a peer")
    parser.add_argument("--rounds", type=int, default=1, help="the median of so many is shown")
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--jit", action="store_true", help="time `jit(solve)` too")
    parser.add_argument("--baseline", type=Path, help="time another checkout's plain calls too")
    parser.add_argument("--rows", type=int, help="instead, so many random rows at n = 400, alone")
    parser.add_argument("--small-mu", action="store_true", help="instead, those cases, alone")
    options = parser.parse_args()
    if options.rows or options.small_mu:
        timing.header(["case", "status", "edges", "iterations", "seconds", "error"])
        rows = {f"{options.rows} rows": lambda: stiff.random_rows(400, options.rows, 0.05)}
        for name, make in (rows if options.rows else stiff.SMALL_MU).items():
            fresh.run(alone, name, make())
        return
    peers = options.peers if importlib.util.find_spec("cvxpy") else []
    if not peers:
        print("missing: CVXPY")
    others = ["compiling", "under `jit`"] * options.jit
    others += ["baseline, first call", "baseline, again"] * bool(options.baseline)
    timing.header(["case", "iterations", "first call", "again", *others, *peers, "ratio"])
    for name in options.cases or (stiff.SMALL if options.small else stiff.SUITE):
        rounds = []
        for _ in range(options.rounds):
            *row, iterations, bound = fresh.run(ours, name)
            row += fresh.run(under_jit, name) if options.jit else ()
            row += fresh.run(ours, name, checkout=options.baseline)[:2] if options.baseline else ()
            rounds.append(row + [theirs(name, peer, bound, options.cap) for peer in peers])
        row = list(map(middle, zip(*rounds, strict=True)))
        times = [x for x in row[len(row) - len(peers) :] if isinstance(x, float)]
        ratio = f"{min(times) / row[0]:.1f}x" if times else f"≥ {options.cap / row[0]:.0f}x"
        cells = (f"{x:.3g}" if isinstance(x, float) else x for x in row)
        timing.row(name, iterations, *cells, ratio if peers else "")


if __name__ == "__main__":
    main()
