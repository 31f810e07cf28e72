"""The least ellipse around some wines, and a graph between the properties of tumours."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer, load_wine

import jdspg


def draw_ellipse(ax):
    wine = load_wine(as_frame=True).data[["total_phenols", "flavanoids"]]
    centre = wine.mean().to_numpy()
    points = wine.to_numpy() - centre
    inside = jdspg.Constraints.dense(points[:, :, None] * points[:, None], np.ones(len(wine)), "<=")
    solution = jdspg.solve(np.zeros((2, 2)), constraints=inside)

    angles = np.linspace(0, 2 * np.pi, 200)
    rim = np.linalg.cholesky(solution.covariance) @ [np.cos(angles), np.sin(angles)]
    touching = np.asarray(solution.y) < -1e-6
    ax.plot(*(rim.T + centre).T, color="black")
    ax.scatter(*wine.to_numpy().T, s=np.where(touching, 60, 10), c=np.where(touching, "C3", "C0"))
    ax.set(title="The least ellipse about the mean", xlabel="total phenols", ylabel="flavanoids")
    return touching.sum()


def draw_blocks(axes):
    # Each of ten properties of a tumour has a mean, an error and a worst value.
    table = load_breast_cancer(as_frame=True).data
    groups = {
        name: name.removeprefix("mean ").removeprefix("worst ").removesuffix(" error")
        for name in table
    }
    table = table[sorted(table, key=lambda name: list(groups.values()).index(groups[name]))]
    C, names = jdspg.covariance(table, rank=True), [groups[name] for name in table][::3]
    penalties = {"The lasso": 0.25, "Blocks": jdspg.Blocks(0.0, 0.9, groups)}
    for ax, (title, penalty) in zip(axes, penalties.items(), strict=True):
        weights = jdspg.solve(C, penalty, penalize_diagonal=False).partial_correlation
        shown = np.where((weights == 0) | np.eye(30, dtype=bool), np.nan, weights)
        image = ax.imshow(shown, cmap="coolwarm", vmin=-0.3, vmax=0.3)
        ax.set_xticks(range(1, 30, 3), names, rotation=90)
        ax.set_yticks(range(1, 30, 3), names if ax is axes[0] else [""] * 10)
        ax.set_title(title)
    plt.colorbar(image, ax=axes, label="partial correlation", shrink=0.8, extend="both")


def main(file="beyond.png"):
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
    touching = draw_ellipse(axes[0])
    draw_blocks(axes[1:])
    figure.savefig(file, dpi=80)
    return touching


if __name__ == "__main__":
    main()
