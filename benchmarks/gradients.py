"""The time and memory of a value and its gradient, beside one forward solve and cvxpylayers."""

import importlib.util
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jdspg

from . import problems, timing

CASES = ("stocks-0.1", "er-0.1", "random+zeros-1000", "random-2000")


def weights(n: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, n))


def loss(C: jax.Array, rho: float, zeros: jax.Array | None, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * jdspg.solve(C, rho, zeros=zeros).precision)


def cost(case: problems.Case) -> None:
    arguments = jax.device_put((case.C, case.rho, case.zeros, weights(len(case.C))))
    programs = [timing.compiled(f, *arguments)[1] for f in (loss, jax.value_and_grad(loss, (0, 1)))]
    rounds = [[timing.timed(program, *arguments)[0] for program in programs] for _ in range(3)]
    forward, both = np.min(rounds, axis=0)
    assert np.isfinite(programs[1](*arguments)[1][1])
    # XLA plans its buffers before it knows the iterations, so these cannot grow with them.
    memory = [program.memory_analysis().temp_size_in_bytes / case.C.nbytes for program in programs]
    timing.row(
        case.name,
        f"{forward:.2f}",
        f"{both:.2f}",
        f"{both / forward:.1f}",
        "{:.0f}, {:.0f}".format(*memory),
    )


def against_cvxpylayers(n: int) -> float:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    case, w = problems.load(f"ar2-{n}"), weights(n)
    X, C = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    objective = cp.sum(cp.multiply(C, X)) - cp.log_det(X) + case.rho * cp.sum(cp.abs(X))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(objective)), [C], [X])
    theirs = jax.grad(lambda C: jnp.sum(w * layer(C, solver_args={"eps": 1e-8})[0]))
    ours = jax.jit(jax.grad(loss))
    our_time, our_gradient = timing.timed(ours, case.C, case.rho, None, w, repeats=5, budget=60)
    their_time, gradient = timing.timed(theirs, jnp.asarray(case.C), repeats=3, budget=10)
    difference = np.linalg.norm((gradient + gradient.T) / 2 - our_gradient) / np.linalg.norm(
        our_gradient
    )
    timing.row(
        n,
        f"{our_time:.2g}",
        f"{their_time:.2g}",
        f"{their_time / our_time:.0f}",
        f"{difference:.0e}",
    )
    return their_time


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("cases", nargs="*", default=CASES)
    options = parser.parse_args()
    timing.header(
        ["case", "forward (s)", "with gradient (s)", "ratio", "work space (n x n matrices)"]
    )
    for name in options.cases:
        if (case := problems.load(name, options.data)) is None:
            timing.row(name, "data missing")
        else:
            cost(case)
    if importlib.util.find_spec("cvxpylayers") is None:
        print("\ncvxpylayers is missing")
        return
    warnings.simplefilter("ignore")
    timing.header(["n", "jdspg (s)", "cvxpylayers (s)", "ratio", "gradients differ by"])
    for n in (10, 20, 40, 80):
        if against_cvxpylayers(n) > 5:
            break


if __name__ == "__main__":
    main()
