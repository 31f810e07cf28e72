"""From a DataFrame of wine measurements to a chosen, drawn graph."""

import jax
import matplotlib.pyplot as plt
from sklearn.datasets import load_wine

import jdspg
from jdspg import plot, selection
from jdspg.progress import ProgressBar


def main(file="wine.png"):
    jax.config.update("jax_enable_x64", True)
    frame = load_wine(as_frame=True).data
    C = jdspg.covariance(frame, rank=True)  # several columns are skewed

    with ProgressBar(desc="EBIC") as bar:
        chosen = selection.ebic(C, len(frame), penalize_diagonal=False, callback=bar)
    graph = plot.to_networkx(chosen)
    print(f"rho = {chosen.rho:.3f} gives {graph.number_of_edges()} edges")

    history = []
    jdspg.solve(C, chosen.rho, penalize_diagonal=False, callback=history.append)
    layout = [["graph", "curve"], ["graph", "path"], ["graph", "gap"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(11, 7), width_ratios=[3, 2], layout="constrained"
    )
    plot.graph(chosen, ax=axes["graph"])
    plot.selection(chosen, ax=axes["curve"])
    plot.path(chosen.rhos, jdspg.path(C, chosen.rhos, penalize_diagonal=False), ax=axes["path"])
    plot.convergence(history, ax=axes["gap"])
    figure.savefig(file, dpi=85)
    return graph


if __name__ == "__main__":
    main()
