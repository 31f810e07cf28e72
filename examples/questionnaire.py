"""From a questionnaire to the figures of a paper. Needs pandas and the `plot` extra."""

from pathlib import Path

import numpy as np
import pandas as pd

import jdspg
from jdspg import inference, plot

TRAITS = {"worry": "W", "low mood": "M", "fatigue": "F", "company": "C"}
ANSWERS = ["never", "seldom", "sometimes", "often", "always"]


def survey(people: int = 1200) -> pd.DataFrame:
    """Simulated answers, four for each trait, with some left out. They also depend on age."""
    rng = np.random.default_rng(0)
    W = np.kron(np.eye(4), np.triu(rng.uniform(0.12, 0.33, (4, 4)), 1))
    W *= rng.uniform(0.6, 1.2, W.shape)
    W[1, 4], W[6, 8], W[7, 12], W[3, 10], W[11, 15] = 0.2, 0.22, -0.2, 0.13, -0.12
    age = rng.integers(18, 80, people)
    hidden = jdspg.datasets.sample(np.eye(16) - W - W.T, people, seed=0) + age[:, None] / 50 - 1
    codes = np.where(
        rng.random(hidden.shape) < 0.03, -1, np.digitize(hidden, [-1.2, -0.3, 0.6, 1.5])
    )
    names = [f"{letter}{k}" for letter in TRAITS.values() for k in range(1, 5)]
    items = (pd.Categorical.from_codes(column, ANSWERS, ordered=True) for column in codes.T)
    return pd.DataFrame(dict(zip(names, items, strict=True))).assign(age=age)


def main(resamples: int = 1000, folder: Path = Path()) -> jdspg.Network:
    net = jdspg.fit_network(survey(), covariates="age")
    traits = np.repeat(list(TRAITS), 4)
    print(net, net.centrality(traits).round(2), sep="\n")

    spread = inference.bootstrap(net, resamples=resamples)
    stable = inference.stability(net, resamples)
    print(stable, spread.difference("strength").query("differs").head(), sep="\n")

    pictures = {
        "network": plot.graph(net, groups=traits, minimum=0.05, rings=True),
        "centrality": plot.centrality(
            spread, ["strength", "bridge_strength", "predictability"], communities=traits
        )[0],
        "stability": plot.stability(stable),
        "edge_tests": plot.edge_tests(inference.edge_tests(net), max_edges=32),
    }
    for name, ax in pictures.items():
        ax.figure.savefig(folder / f"{name}.png", dpi=90)
    return net


if __name__ == "__main__":
    main()
