"""The estimators beside scikit-learn's, at their defaults, each in a fresh process."""

import importlib
import time
import warnings

import numpy as np

from jdspg import datasets

from . import fresh, timing


def table(n: int, seed: int) -> np.ndarray:
    """2 n standardised samples of the random model."""
    rng = np.random.default_rng(seed)
    samples = datasets.sample(datasets.random_precision(n, 0.1, seed=rng), 2 * n, seed=rng)
    return samples / samples.std(axis=0)


def fit_all(module: str, name: str, options: dict, tables: list[np.ndarray]) -> float:
    estimator = getattr(importlib.import_module(module), name)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    for samples in tables:
        estimator(**options).fit(samples)
    return time.perf_counter() - start


def main() -> None:
    timing.parser(__doc__).parse_args()
    tables = [table(n, n) for n in np.linspace(10, 100, 30).astype(int)]
    jobs = {
        "`GraphicalLasso()`, 30 tables of 10 to 100 variables": ("GraphicalLasso", {}, tables),
        "the same at alpha = 0.2": ("GraphicalLasso", {"alpha": 0.2}, tables),
        "`GraphicalLassoCV()`, n = 25": ("GraphicalLassoCV", {}, [table(25, 0)]),
        "`GraphicalLassoCV()`, n = 150": ("GraphicalLassoCV", {}, [table(150, 0)]),
    }
    timing.header(["fit", "jdspg (s)", "scikit-learn (s)", "ratio"])
    for label, job in jobs.items():
        ours, theirs = (
            fresh.run(fit_all, m, *job) for m in ("jdspg.sklearn", "sklearn.covariance")
        )
        timing.row(label, f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.1f}")


if __name__ == "__main__":
    main()
