"""A sparse graph of 20,000 variables, from a table that stays on disk."""

import tempfile
from pathlib import Path

import numpy as np

import jdspg


def main(n=20_000):
    # Groups of five variables that share a factor.
    rng = np.random.default_rng(0)
    samples = np.repeat(rng.standard_normal((100, n // 5)), 5, axis=1)
    samples += 0.5 * rng.standard_normal(samples.shape)
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "samples.npy", samples)
        solutions = jdspg.solve_sparse(np.load(file, mmap_mode="r"), [0.8, 0.6], standardize=True)
    for solution in solutions:
        print(
            f"rho = {solution.rho}: {solution.status.name}, {len(solution.edges)} edges, "
            f"{solution.components.max() + 1} components; the strongest is {solution.edges[0]}"
        )
    return solutions


if __name__ == "__main__":
    main()
