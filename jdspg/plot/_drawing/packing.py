"""Positions for a graph's nodes: each component on its own, then packed in rows."""

from typing import Any

import networkx as nx
import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

# Beyond this many nodes, stress minimisation is slow and springs take over.
MAX_STRESS_NODES = 300
# Around each component, in edge lengths: more at the sides, as labels are wide.
MARGIN = np.array([0.5, 0.4])
# The weakest edges want to be at most this many times as long as the strongest.
WEAKEST_LENGTH = 10.0
# With so many edges for each node, shortest paths no longer show the shape of a graph.
DENSE = 1.8
# A weak pull to the centre, which keeps clusters from drifting apart.
GRAVITY = 0.002
# Nodes are pushed this many edge lengths apart.
LEAST_DISTANCE, SPREADING_STEPS = 0.7, 50


def _component(network: nx.Graph) -> np.ndarray:
    """With edges of about unit length, the long axis level, and a corner at the origin."""
    n = len(network)
    if n <= 2:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:n]
    strongest = max(weight for *_, weight in network.edges.data("weight"))
    for *_, edge in network.edges.data():
        edge["length"] = min(strongest / edge["weight"], WEAKEST_LENGTH)
    start = nx.spring_layout(network, seed=0, iterations=100)
    found = (
        start
        if n > MAX_STRESS_NODES
        else nx.kamada_kawai_layout(network, pos=start, weight="length")
    )
    points = np.array([found[node] for node in network])
    if n <= MAX_STRESS_NODES and network.number_of_edges() >= DENSE * n:
        points = _clustered(nx.to_numpy_array(network), points)
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    lengths = np.linalg.norm(
        np.subtract(*points[np.array(nx.to_scipy_sparse_array(network).nonzero())]), axis=1
    )
    points /= max(np.quantile(lengths, 0.25), 1e-9)
    # A dense component has short paths, and would be no larger than a triangle.
    points *= max(1, np.sqrt(n) / np.ptp(points[:, 0]))
    points = _spread(points) if n <= MAX_STRESS_NODES else points
    return points - points.min(axis=0)


def _clustered(weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    """By the loss of t-SNE.

    Shortest paths follow one edge at a time, and so miss a cluster that many edges hold together.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)
    shares, n = (shares + shares.T) / (2 * len(shares)), len(shares)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points = flat.reshape(n, 2)
        nearness = 1 / (1 + cdist(points, points, "sqeuclidean"))
        total = nearness.sum() - n
        pull = (shares - nearness / total) * nearness
        value = np.log(total) - np.vdot(shares, np.log(nearness)) + GRAVITY * flat @ flat / n
        slope = 4 * (pull.sum(axis=1)[:, None] * points - pull @ points) + 2 * GRAVITY * points / n
        return value, slope.ravel()

    first, limit = np.sqrt(n) * start.ravel(), {"maxiter": 300}
    return optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=limit).x.reshape(
        n, 2
    )


def _spread(points: np.ndarray) -> np.ndarray:
    points = points + 1e-3 * np.random.default_rng(0).standard_normal(points.shape)
    for _ in range(SPREADING_STEPS):
        apart = points[:, None] - points[None, :]
        distance = np.linalg.norm(apart, axis=2, keepdims=True)
        overlap = np.maximum(LEAST_DISTANCE - distance, 0) / np.maximum(distance, 1e-9)
        points = points + 0.3 * np.sum(overlap * apart, axis=1)
    return points


def _shelve(sizes: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The top left corner of each box, in rows of this width; and the size of the whole."""
    corners, x, y, height = np.empty_like(sizes), 0.0, 0.0, 0.0
    for k, size in enumerate(sizes):
        if x and x + size[0] > width:
            x, y, height = 0.0, y + height, 0.0
        corners[k], x, height = (x, y), x + size[0], max(height, size[1])
    return corners, (corners + sizes).max(axis=0)


def positions(network: nx.Graph, aspect: float) -> dict[Any, np.ndarray]:
    """For a picture that is `aspect` times as wide as it is high."""
    names = list(network)
    numbered = nx.convert_node_labels_to_integers(network)
    groups = sorted(map(sorted, nx.connected_components(numbered)), key=len, reverse=True)
    parts = []
    for group in groups:
        part = nx.Graph()
        part.add_nodes_from(group)
        part.add_edges_from(numbered.edges(group, data=True))
        parts.append(_component(part))
    sizes = np.array([points.max(axis=0) + 2 * MARGIN for points in parts])
    widths = np.geomspace(sizes[:, 0].max(), sizes[:, 0].sum() + 1e-6, 40)
    corners, _ = min(
        (_shelve(sizes, width) for width in widths),
        key=lambda fit: max(fit[1][0] / aspect, fit[1][1]),
    )
    return {
        names[node]: (corner + MARGIN + point) * [1, -1]
        for group, points, corner in zip(groups, parts, corners, strict=True)
        for node, point in zip(group, points, strict=True)
    }
