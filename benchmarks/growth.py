"""How each public function's time and memory grow, when one of its sizes is ten times the usual."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jdspg
from jdspg import datasets, inference, selection

from . import fresh, stiff, timing


class Sizes(NamedTuple):
    rows: int = 2000
    variables: int = 20
    groups: int = 200
    constraints: int = 500
    resamples: int = 20  # or permutations, subsamples, penalties or steps

    def table(self, seed: int = 0, gaps: bool = False) -> np.ndarray:
        rng, R = np.random.default_rng(seed), 0.5 ** stiff.distance(self.variables)
        x = rng.standard_normal((self.rows, self.variables)) @ np.linalg.cholesky(R).T
        return np.where(gaps & (rng.random(x.shape) < 0.05), np.nan, x)

    def C(self) -> np.ndarray:
        return jdspg.covariance(self.table())

    def stack(self) -> np.ndarray:
        return np.array(
            [
                stiff.autoregressive(self.variables // 2, 0.5, 3 * self.variables, k)
                for k in range(self.groups)
            ]
        )

    def network(self, seed: int = 0) -> jdspg.Network:
        return jdspg.fit_network(self.table(seed))


def _estimator(name: str) -> Callable:
    return getattr(jdspg.sklearn, name)().fit


# Each gives a function, its arguments and its keywords; and names the sizes that it has.
JOBS: dict[str, tuple[Callable[[Sizes], tuple], str]] = {
    "covariance": (lambda s: (jdspg.covariance, [s.table()], {}), "rv"),
    "covariance, em": (lambda s: (jdspg.covariance, [s.table(gaps=True)], {"missing": "em"}), "rv"),
    "covariance, pairwise": (
        lambda s: (jdspg.covariance, [s.table(gaps=True)], {"missing": "pairwise"}),
        "rv",
    ),
    "covariance, kendall": (lambda s: (jdspg.covariance, [s.table()], {"rank": "kendall"}), "rv"),
    "covariance, polychoric": (
        lambda s: (jdspg.covariance, [s.table().clip(-2, 2).round()], {"rank": "polychoric"}),
        "rv",
    ),
    "solve": (lambda s: (jdspg.solve, [s.C(), 0.1], {}), "v"),
    "solve, with rows": (
        lambda s: (stiff.random_rows(200, s.constraints, 0.05).solve, [], {}),
        "c",
    ),
    "solve_joint, Group": (
        lambda s: (jdspg.solve_joint, [s.stack(), 0.1, jdspg.Group(0.1)], {}),
        "vg",
    ),
    "solve_joint, Fused": (
        lambda s: (jdspg.solve_joint, [s.stack(), 0.1, jdspg.Fused(0.1)], {}),
        "vg",
    ),
    "solve_latent": (lambda s: (jdspg.solve_latent, [s.C() + 0.3, 0.1, 0.5], {}), "v"),
    "solve_sparse": (
        lambda s: (jdspg.solve_sparse, [s._replace(rows=50 * s.rows).table(), 0.1], {}),
        "rv",
    ),
    "path": (lambda s: (jdspg.path, [s.C(), np.geomspace(0.5, 0.05, s.resamples)], {}), "vs"),
    "reweighted": (lambda s: (jdspg.reweighted, [s.C(), 0.1], {}), "v"),
    "learn_penalty": (
        lambda s: (
            jdspg.learn_penalty,
            [s.C(), s._replace(rows=999).C(), 0.1],
            {"steps": s.resamples},
        ),
        "vs",
    ),
    "ebic": (lambda s: (selection.ebic, [s.C(), s.rows], {}), "v"),
    "cross_validate": (lambda s: (selection.cross_validate, [s.table()], {}), "rv"),
    "stars": (lambda s: (selection.stars, [s.table()], {"subsamples": s.resamples}), "rvs"),
    "fit_network": (lambda s: (jdspg.fit_network, [s.table()], {}), "rv"),
    "fit_temporal": (lambda s: (jdspg.fit_temporal, [s.table(), 0.1, 0.05], {}), "rv"),
    "centrality": (lambda s: (s.network().centrality, [], {}), "v"),
    "debias": (lambda s: (inference.debias, [s.C(), jdspg.solve(s.C(), 0.1), s.rows], {}), "v"),
    "edge_tests": (lambda s: (inference.edge_tests, [s.table()], {}), "rv"),
    "bootstrap": (
        lambda s: (inference.bootstrap, [s.network()], {"resamples": s.resamples}),
        "rvs",
    ),
    "stability": (lambda s: (inference.stability, [s.network(), s.resamples], {}), "rvs"),
    "compare": (
        lambda s: (inference.compare, [s.network(), s.network(1)], {"permutations": s.resamples}),
        "rvs",
    ),
    "GraphicalLasso": (lambda s: (_estimator("GraphicalLasso"), [s.table()], {}), "rv"),
    "GraphicalLassoCV": (lambda s: (_estimator("GraphicalLassoCV"), [s.table()], {}), "rv"),
    "datasets.sample": (lambda s: (datasets.sample, [np.eye(s.variables), s.rows], {}), "rv"),
}
LETTERS = dict(zip("rvgcs", Sizes._fields, strict=True))


def measure(name: str, axis: str) -> tuple[float, float, float]:
    """The seconds at each size, and how many MiB the larger adds to the process's peak."""
    warnings.simplefilter("ignore")
    seconds, usual = [], Sizes()
    for sizes in (usual, usual._replace(**{axis: 10 * getattr(usual, axis)})):
        function, arguments, keywords = JOBS[name][0](sizes)
        before, call = fresh.peak_bytes(), functools.partial(function, *arguments, **keywords)
        seconds.append(timing.timed(call, repeats=3, budget=5)[0])
    return *seconds, (fresh.peak_bytes() - before) / 2**20


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--only", default="", help="the functions whose names have this")
    options = parser.parse_args()
    timing.header(["function", "usual seconds", *Sizes._fields])
    for name, (_, letters) in JOBS.items():
        if options.only in name:
            found = {
                LETTERS[letter]: fresh.run(measure, name, LETTERS[letter]) for letter in letters
            }
            cells = {
                axis: f"{b / a:.0f}x, {grown:.0f} MiB" for axis, (a, b, grown) in found.items()
            }
            usual = timing.cell(min(each[0] for each in found.values()))
            timing.row(name, usual, *(cells.get(axis, "") for axis in Sizes._fields))


if __name__ == "__main__":
    main()
