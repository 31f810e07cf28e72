"""Importing the package only in forked children: before the parent has run JAX, and after."""

import multiprocessing
import warnings

import jax
import numpy as np


def solves(_):
    import jdspg

    assert jdspg.solve(np.eye(300) + 0.5, 0.1).converged
    try:
        return bool(
            jdspg.solve(np.eye(3), constraints=jdspg.Constraints.operator(jax.numpy.trace, 1)).gap
            < 1
        )
    except RuntimeError as error:
        return str(error)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    context = multiprocessing.get_context("fork")
    with context.Pool(1) as pool:
        assert pool.map_async(solves, [0]).get(60) == [True]
    jax.numpy.ones(3).block_until_ready()
    with context.Pool(1) as pool:
        assert "spawn" in pool.map_async(solves, [0]).get(60)[0]
    print("finished")
