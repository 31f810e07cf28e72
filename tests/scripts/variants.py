"""Saves a solution and its inverse, to compare across processes. Argument: the file."""

import sys

import jax
import numpy as np

import jdspg
from tests.problems import LARGE, ar

jax.config.update("jax_enable_x64", True)
solution = jdspg.solve(ar(LARGE, 0.7), 0.1, tol=1e-12)
np.save(sys.argv[1], [solution.precision, solution.covariance])
print("finished")
