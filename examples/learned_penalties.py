"""Learned penalties against the best scalar from a grid, scored on a third, untouched split."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jdspg
from jdspg import datasets


def negative_log_likelihood(C, X):
    return (np.sum(C * X) - np.linalg.slogdet(X)[1]) / 2


def main(n=40, steps=100, file="learned_penalties.png"):
    jax.config.update("jax_enable_x64", True)
    samples = datasets.sample(datasets.precision("ar2", n), 24 * n, seed=0)
    train, validation, test = map(jdspg.covariance, np.split(samples, [2 * n, 4 * n]))

    grid = jdspg.path(train, jdspg.rho_grid(train)).precision
    grid_losses = [negative_log_likelihood(validation, X) for X in grid]
    fits = {"grid": grid[np.argmin(grid_losses)]}

    # Groups by distance from the diagonal; one group; and one for each entry.
    lag = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    settings = {
        "scalar": {"rho": 0.2},
        "by distance": {"rho": 0.2, "groups": np.minimum(lag, 5)},
        "per entry": {"rho": np.full((n, n), 0.2)},
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, setting in settings.items():
        learned = jdspg.learn_penalty(train, validation, steps=steps, **setting)
        fits[name] = learned.solution.precision
        left.plot(learned.losses, label=name)
    left.axhline(min(grid_losses), color="grey", linestyle=":", label="grid")
    left.set(xlabel="step", ylabel="negative log-likelihood", title="Validation split")
    left.legend()

    scores = {name: negative_log_likelihood(test, X) for name, X in fits.items()}
    for name, score in scores.items():
        print(f"{name:12} test loss {score:.3f}")
    right.plot(list(scores), list(scores.values()), "o")
    right.set(title="Test split (lower is better)")
    right.grid(alpha=0.3)
    figure.savefig(file)
    return scores


if __name__ == "__main__":
    main()
