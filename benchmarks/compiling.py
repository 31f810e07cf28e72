"""The time to trace and compile each kind of call, in multiples of that of a minimal solver.

It counts the processor's seconds, over all threads, with JAX's caches cleared before each call.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jdspg
from jdspg import Constraints

from . import minimal, timing

N = 100
ROWS, LAG = np.arange(N), abs(np.subtract.outer(np.arange(N), np.arange(N)))
C, RHO = 0.6**LAG, 0.1


class Ridge(jdspg.Penalty):
    weight: float

    def value(self, X: jax.Array) -> jax.Array:
        return self.weight * jnp.sum(X**2) / 2

    def prox(self, V: jax.Array, step: jax.Array) -> jax.Array:
        return V / (1 + step * self.weight)


def _solving(penalty: Callable = lambda rho: rho, **options: Any) -> Callable:
    return lambda C, rho: jdspg.solve(C, penalty(rho), **options)


def _joint(coupling: jdspg.Penalty) -> Callable:
    return lambda C, rho: jdspg.solve_joint(jnp.stack([C, C * C, C]), rho, coupling)


CALLS = {
    "a scalar rho": _solving(),
    "a matrix rho": _solving(lambda rho: rho * (1 + LAG / N)),
    "known zeros": _solving(zeros=LAG > 5),
    "fixed entries": _solving(constraints=Constraints.entries(ROWS, ROWS, np.ones(N))),
    "sparse rows": _solving(
        constraints=Constraints.sparse(ROWS // 2, ROWS, ROWS, np.ones(N), np.full(N // 2, 2.0))
    ),
    "dense rows": _solving(constraints=Constraints.dense([np.eye(N), C], [N, N])),
    "an operator": _solving(constraints=Constraints.operator(jnp.trace, N)),
    "inequalities": _solving(constraints=Constraints.entries(ROWS, ROWS, np.ones(N), "<=")),
    "elastic net": _solving(lambda rho: jdspg.ElasticNet(rho, 0.1)),
    "blocks": _solving(lambda rho: jdspg.Blocks(rho, 0.1, ROWS // 4)),
    "clustered": _solving(lambda rho: jdspg.Clustered(rho, 1e-5)),
    "bounded": _solving(lambda rho: jdspg.Bounded(rho, -0.5, 2.0)),
    "one's own penalty": _solving(Ridge),
    "joint, group": _joint(jdspg.Group(0.05)),
    "joint, fused": _joint(jdspg.Fused(0.05)),
    "latent": lambda C, rho: jdspg.solve_latent(C, rho, 0.5),
}


def seconds(function: Callable, *args: Any) -> float:
    jax.clear_caches()
    start = time.process_time()
    jax.jit(function).lower(*args).compile()
    return time.process_time() - start


def gradient(call: Callable) -> Callable:
    return jax.grad(lambda C, rho: jnp.sum(call(C, rho).precision ** 2), (0, 1))


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--calls", nargs="+", default=CALLS, choices=CALLS)
    options = parser.parse_args()
    yardstick = functools.partial(seconds, minimal.solve, C, RHO, C, 0.0)
    # The first run starts the compiler. After that it runs between the others, as speeds drift.
    before = [yardstick() for _ in range(2)][1]
    timing.header(["call", "minimal solver, s", "forward", "gradient"])
    for name in options.calls:
        times = [seconds(call, C, RHO) for call in (CALLS[name], gradient(CALLS[name]))]
        unit, before = (before + (after := yardstick())) / 2, after
        timing.row(name, f"{unit:.2f}", *(f"{t / unit:.1f}" for t in times))


if __name__ == "__main__":
    main()
