"""Arrays as JAX users place them, on four devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jdspg
from tests.problems import chain, cor

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
mesh = jax.make_mesh((4,), ("batch",))
batch = np.stack([cor(chain(50, 8, 0.6, seed)) for seed in range(4)])
expected = np.stack([jdspg.solve(C, 0.1).precision for C in batch])


def place(array, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def check(solution, X):
    assert solution.converged.all()
    assert_allclose(solution.precision, X, atol=1e-3)
    assert_allclose(solution.covariance, np.linalg.inv(X), atol=1e-3)
    assert_allclose(np.diagonal(solution.partial_correlation, axis1=-2, axis2=-1), 1)


def fit(C):
    return jdspg.solve(C, 0.1)


check(fit(place(batch[0])), expected[0])
check(fit(place(batch[0], "batch")), expected[0])
spread = jax.vmap(fit)(place(batch, "batch"))
check(spread, expected)
assert spread.precision.sharding.spec[0] == "batch"

last = jax.devices()[3]
assert fit(jax.device_put(batch[0], last)).precision.devices() == {last}
for placed in (place(batch, "batch"), jax.device_put(batch, last)):
    check(jdspg.sharded_map(fit, placed, mesh=mesh), expected)

rhos = np.array([0.3, 0.1])
chosen = jdspg.selection.ebic(place(batch[0], "batch"), 50, np.geomspace(0.9, 0.01, 8))
assert chosen.solution.converged
assert jdspg.metrics.entropy_loss(place(expected[0], "batch"), expected[0]) < 1e-9
assert_allclose(jdspg.covariance(place(chain(48, 8, 0.6), "batch"), standardize=True)[0, 0], 1)

mapped = jax.jit(lambda Cs: jdspg.sharded_map(fit, Cs, mesh=mesh))
check(mapped(place(batch, "batch")), expected)

with jax.set_mesh(mesh):
    check(fit(batch[0]), expected[0])
    check(jdspg.sharded_map(fit, place(batch, "batch"), mesh=mesh), expected)
    assert_allclose(jdspg.path(place(batch[0], "batch"), rhos).precision[1], expected[0], atol=1e-3)
    # The objective's gradient in C is X.
    total = jax.jit(jax.grad(lambda Cs: jnp.sum(jax.vmap(fit)(Cs).objective)))
    assert_allclose(total(place(batch, "batch")), expected, atol=1e-3)
print("finished")
