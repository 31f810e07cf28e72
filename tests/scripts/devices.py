"""Work spread over four devices against one. Arguments: none, or a loopback port and a rank."""

import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jdspg
from jdspg import selection
from tests.problems import chain, cor

distributed = len(sys.argv) > 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if distributed else 4)
if distributed:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
mesh = jax.make_mesh((2, 2), ("rows", "columns"))

samples, rhos = chain(200, 80, 0.6), np.array([0.9, 0.3, 0.2, 0.1, 0.02])
spread = jdspg.sharded_map(lambda rho, C: jdspg.solve(C, rho), rhos, cor(samples), mesh=mesh)
assert spread.precision.sharding.num_devices == 4
for X, rho in zip(np.asarray(spread.precision), rhos, strict=True):
    assert_allclose(X, jdspg.solve(cor(samples), rho).precision, atol=1e-5)

alone, together = (selection.cross_validate(samples, rhos, mesh=m) for m in (None, mesh))
assert_allclose(together.fold_scores, alone.fold_scores, rtol=1e-6)
if not distributed:
    alone, together = (
        selection.ebic(cor(samples), 200, rhos, tol=1e-12, mesh=m) for m in (None, mesh)
    )
    assert_allclose(together.scores, alone.scores, rtol=1e-6)
    total = jax.grad(lambda x: jdspg.sharded_map(lambda a: a**3, x, mesh=mesh).sum())
    assert_allclose(total(rhos), 3 * rhos**2)
print("finished")
