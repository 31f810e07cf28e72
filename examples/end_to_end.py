"""A small network, trained through the solver, that sets each penalty from the data.

It sees each pair's sample correlation and a ridge estimate of its partial correlation. The loss is
the entropy loss against the true graph, and it is tested on graphs that it has not seen.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jdspg
from jdspg import datasets, metrics


def tasks(count, n, rng):
    truths = np.stack([datasets.random_precision(n, 0.15, seed=rng) for _ in range(count)])
    return truths, np.stack([jdspg.covariance(datasets.sample(P, 3 * n, seed=rng)) for P in truths])


def normalized(M):
    d = jnp.sqrt(jnp.diagonal(M))
    return M / jnp.outer(d, d), d


def penalties(parameters, C, ridge):
    correlation, d = normalized(C)
    features = jnp.stack([abs(correlation), abs(ridge), jnp.eye(len(C))], axis=-1)
    hidden = jnp.tanh(3 * features @ parameters["hidden"] + parameters["bias"][None, None])
    return jnp.exp(hidden @ parameters["output"] + parameters["level"]) * jnp.outer(d, d)


def mean_loss(parameters, truths, covariances):
    def loss(task):
        truth, C = task
        ridge = normalized(jnp.linalg.inv(normalized(C)[0] + 0.3 * jnp.eye(len(C))))[0]
        return metrics.entropy_loss(
            truth, jdspg.solve(C, penalties(parameters, C, ridge)).precision
        )

    return jax.lax.map(loss, (truths, covariances)).mean()


def main(n=20, count=32, steps=150, file="end_to_end.png"):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    train, test = tasks(count, n, rng), tasks(count, n, rng)
    parameters = {
        "hidden": rng.standard_normal((3, 8)),
        "bias": np.zeros(8),
        "output": np.zeros(8),
        "level": np.log(0.1),
    }
    optimizer, evaluate = optax.adam(0.03), jax.jit(jax.value_and_grad(mean_loss))
    # With zero output weights the network is one penalty on the correlations: the baseline.
    baseline = min(
        evaluate({**parameters, "level": np.log(rho)}, *test)[0]
        for rho in np.geomspace(0.02, 0.5, 12)
    )
    state, history = optimizer.init(parameters), []
    for _ in range(steps):
        loss, gradient = evaluate(parameters, *train)
        history.append((loss, evaluate(parameters, *test)[0]))
        update, state = optimizer.update(gradient, state)
        parameters = optax.apply_updates(parameters, update)

    history = np.array(history)
    print(f"test entropy loss: network {history[-1, 1]:.4f}, best single penalty {baseline:.4f}")
    figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    ax.plot(history, label=["training graphs", "test graphs"])
    ax.axhline(baseline, color="grey", linestyle=":", label="best single penalty, test graphs")
    ax.set(xlabel="step", ylabel="entropy loss")
    ax.legend()
    figure.savefig(file)
    return history


if __name__ == "__main__":
    main()
