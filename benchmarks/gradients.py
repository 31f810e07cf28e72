"""A value and its gradient under `jit`, beside one forward solve and cvxpylayers."""

import importlib.util
import multiprocessing
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jdspg

from . import problems, scaling, timing

BATCHES = ((1000, 20), (64, 100))
PEER_SIZES, PEER_TOLERANCES = (20, 50, 80, 120, 160, 200), (1e-4, 1e-6, 1e-8)
# Both sides must bring the gradient within this of the true one.
ACCURACY = 1e-3


def weights(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((*shape, shape[-1]))


def loss(C: jax.Array, rho: float, zeros: jax.Array | None, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * jdspg.solve(C, rho, zeros=zeros).precision)


def batch_loss(Cs: jax.Array, rho: float, zeros: None, weights: jax.Array) -> jax.Array:
    return jnp.sum(jax.vmap(loss, (0, None, None, 0))(Cs, rho, zeros, weights))


def objective(C: jax.Array, rho: float, zeros: jax.Array | None, _: jax.Array) -> jax.Array:
    return jdspg.solve(C, rho, zeros=zeros).objective


def cost(
    name: str, function: Callable, C: np.ndarray, rho: float, zeros: np.ndarray | None
) -> float:
    """The two programs take turns, and each counts its best time."""
    arguments = jax.device_put((C, rho, zeros, weights(*C.shape[:-1])))
    both = jax.value_and_grad(function, (0, 1))
    programs = [timing.compiled(f, *arguments)[1] for f in (function, both)]
    rounds = [[timing.timed(program, *arguments)[0] for program in programs] for _ in range(11)]
    forward, both = np.min(rounds, axis=0)
    assert np.isfinite(programs[1](*arguments)[1][1])
    timing.row(name, f"{forward:.3g}", f"{both:.3g}", f"{both / forward:.1f}")
    return both / forward


def by_cvxpylayers(n: int, eps: float) -> tuple[float, np.ndarray]:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    case = problems.load(f"ar2-{n}")
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    value = cp.sum(cp.multiply(C, X)) - cp.log_det(X) + case.rho * cp.sum(cp.abs(X))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(value)), [C], [X])
    slope = jax.grad(lambda C: jnp.sum(weights(n) * layer(C, solver_args={"eps": eps})[0]))
    seconds, gradient = timing.timed(slope, jnp.asarray(case.C), repeats=3, budget=5)
    return seconds, np.asarray(gradient + gradient.T) / 2


def against_cvxpylayers(n: int, cap: float) -> bool:
    """At its loosest accurate tolerance, or else its tightest. False if it is over `cap`."""
    case, w = problems.load(f"ar2-{n}"), weights(n)
    exact = jax.grad(lambda C: jnp.sum(w * jdspg.solve(C, case.rho, tol=1e-15).precision))(case.C)

    def error(gradient: np.ndarray) -> float:
        return np.linalg.norm(gradient - exact) / np.linalg.norm(exact)

    arguments = jax.device_put((case.C, case.rho, None, w))
    ours, gradient = timing.timed(
        timing.compiled(jax.grad(loss), *arguments)[1], *arguments, repeats=20
    )
    figures = n, f"{ours:.2g}", f"{error(gradient):.0e}"
    for eps in PEER_TOLERANCES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                theirs, gradient = pool.apply_async(by_cvxpylayers, (n, eps)).get(cap)
            except multiprocessing.TimeoutError:
                timing.row(*figures, "over cap", "", "")
                return False
        if error(gradient) <= ACCURACY:
            break
    timing.row(*figures, f"{theirs:.2g}", f"{error(gradient):.0e}", f"{theirs / ours:.0f}x")
    return True


def main() -> None:
    parser, parts = timing.parser(__doc__, data=True), ["cases", "batches", "peer"]
    parser.add_argument("cases", nargs="*", default=problems.SPEED_SUITE[:7])
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--cap", type=float, default=60, help="seconds for one run of the peer")
    parser.add_argument("--sizes", type=int, nargs="+", default=PEER_SIZES, help="for the peer")
    options, ratios = parser.parse_args(), []
    timing.header(["case", "forward (s)", "with gradient (s)", "ratio"])
    for name in options.cases if "cases" in options.parts else ():
        if (case := problems.load(name, options.data)) is None:
            timing.row(name, "data missing")
            continue
        ratios.append(cost(name, loss, case.C, case.rho, case.zeros))
        if len(ratios) == 1:
            cost(f"{name}, a loss on `objective`", objective, case.C, case.rho, case.zeros)
    for count, n in BATCHES if "batches" in options.parts else ():
        cost(
            f"{count:,} problems of n = {n}", batch_loss, scaling.correlations(count, n), 0.1, None
        )
    if ratios:
        print(f"\nGeometric mean of the single cases: {np.exp(np.log(ratios).mean()):.2f}")
    if "peer" not in options.parts:
        return
    if importlib.util.find_spec("cvxpylayers") is None:
        print("\ncvxpylayers is missing")
        return
    timing.header(["n", "jdspg (s)", "error", "cvxpylayers (s)", "error", "ratio"])
    all(against_cvxpylayers(n, options.cap) for n in options.sizes)


if __name__ == "__main__":
    main()
