"""The two networks of a diary. Needs pandas and the `plot` extra."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jdspg
from jdspg import plot

MOODS = ["stress", "worry", "tired", "sad", "active", "cheerful"]


def diary(days: int = 200, beeps: int = 8) -> pd.DataFrame:
    """Simulated moods, with a fifth of the beeps missed."""
    B, X = np.diag([0.4, 0.45, 0.35, 0.3, 0.25, 0.3]), np.eye(6)
    B[1, 0], B[2, 1], B[4, 2], B[5, 4] = 0.3, 0.2, -0.3, 0.25
    for i, j, value in ((0, 1, -0.3), (1, 3, -0.35), (3, 5, 0.4), (2, 4, 0.2), (4, 5, -0.25)):
        X[i, j] = X[j, i] = value
    moods = jdspg.datasets.sample(X, days * beeps, seed=0).reshape(days, beeps, 6)
    for beep in range(1, beeps):
        moods[:, beep] += moods[:, beep - 1] @ B.T
    index = pd.MultiIndex.from_product(
        [pd.date_range("2024-01-01", periods=days), range(beeps)], names=["date", "beep"]
    )
    table = pd.DataFrame(moods.reshape(-1, 6), index, MOODS).reset_index()
    return table.sample(frac=0.8, random_state=0)


def main(file: Path = Path("temporal.png")) -> jdspg.TemporalNetwork:
    fit = jdspg.fit_temporal(diary(), time="beep", day="date")
    print(fit.contemporaneous)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    positions = plot.layout(fit, fit.contemporaneous)
    titles = "from one beep to the next", "within one beep"
    for ax, part, title in zip(axes, (fit, fit.contemporaneous), titles, strict=True):
        ax.set_title(title, pad=14)
        plot.graph(part, positions=positions, ax=ax)
    figure.savefig(file, dpi=90)
    return fit


if __name__ == "__main__":
    main()
