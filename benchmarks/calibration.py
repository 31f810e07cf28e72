"""Whether the tests, the bootstrap and the selections keep their promises, in every kind of table.

Each figure has the standard error of its simulation, and misses its target if it is on the wrong
side by more than `ERRORS` of those.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

import jdspg
from jdspg import inference, selection

from . import calibration_of_networks, timing
from .conditions import COLUMNS, Cell, crossed
from .figures import (
    LEVEL,
    PERMUTATIONS,
    RESAMPLES,
    Figure,
    Figures,
    of_tests,
    rejections,
    seeds_for,
    unless_refused,
)


def edge_tests(cell: Cell, runs: int) -> Figures:
    return of_tests(cell, runs, lambda seed: inference.edge_tests(cell.draw(seed), **cell.options))


def debias(cell: Cell, runs: int) -> Figures:
    def test(seed: int) -> inference.Debiased:
        C = jdspg.covariance(table := cell.draw(seed), **cell.options)
        rho = 0.5 * np.outer(*[np.sqrt(C.diagonal())] * 2)
        return inference.debias(C, jdspg.solve(C, rho), len(table))

    return of_tests(cell, runs, test)


def compare(cells: tuple[Cell, Cell], runs: int) -> Figures:
    """Half the runs have a rho, and half choose theirs. For the power, one edge changes sign."""
    first, second = cells
    options = {**first.options, **second.options, "standardize": True, "permutations": PERMUTATIONS}
    signs = np.where(np.arange(first.n) == 0, -1, 1)

    def test(seed: int, R: np.ndarray) -> inference.Comparison | None:
        tables = first.draw([seed, 0]), second.draw([seed, 1], R)
        return unless_refused(
            inference.compare, *tables, [0.1, None][seed % 2], seed=seed, **options
        )

    # Permutations take far longer than standard errors, and are exact by design.
    runs //= 2 if first == second and first.rows in (0, "sorted") else 1
    results = [test(seed, first.R) for seed in seeds_for(first, runs)]
    changed = first.R * np.outer(signs, signs)
    others = [test(seed, changed) for seed in seeds_for(first, runs // 10) if first.correlation]
    return {
        **rejections(results),
        "change found": Figure.of([one.p_edges[0, 1] <= LEVEL for one in others if one]),
        "refused": Figure.of([result is None for result in results], high=0.05),
    }


def one_change(cell: Cell, runs: int) -> Figures:
    """The first of 50 variables has a correlation of 0.7 with the second in one table only."""
    R, found = np.eye(cell.n), []
    R[0, 1] = R[1, 0] = 0.7
    for seed in range(max(runs // 50, 2)):
        tables = cell.draw([seed, 0]), cell.draw([seed, 1], R)
        result = inference.compare(*tables, permutations=PERMUTATIONS, **cell.options)
        found.append(result.p_edges[0, 1] <= LEVEL)
    return {"change found": Figure.of(found, low=0.9)}


def bootstrap(cell: Cell, runs: int) -> Figures:
    """The widths of the middle 95%, on the edges; on noise, on all pairs under a small rho."""
    options, rho = {**cell.options, "standardize": True}, 0.1 if cell.correlation else 0.01
    pairs = np.triu(cell.edges if cell.correlation else np.ones_like(cell.edges), 1)

    def network(seed: int) -> np.ndarray:
        C = jdspg.covariance(cell.draw([seed, 2]), semidefinite=True, **options)
        return np.asarray(jdspg.solve(C, rho).partial_correlation)[pairs]

    def width_of(networks: np.ndarray) -> float:
        return np.diff(np.quantile(networks, [0.025, 0.975], axis=0), axis=0).mean()

    truths, rng = np.array([network(seed) for seed in range(RESAMPLES)]), np.random.default_rng(0)
    width = width_of(truths)
    doubt = np.std([width_of(rng.choice(truths, RESAMPLES)) for _ in range(50)]) / width
    each = [
        unless_refused(inference.bootstrap, cell.draw(seed), rho, resamples=RESAMPLES, **options)
        for seed in range(max(runs // 50, 2))
    ]
    ratios = [np.ptp(one.quantiles, axis=0)[pairs].mean() / width for one in each if one]
    found = Figure.of(ratios, 0.75, 1.25)
    return {
        "width, of the true one": found._replace(error=np.hypot(found.error, doubt * found.mean)),
        "refused": Figure.of([one is None for one in each], high=0.05),
    }


def _graph(chosen: selection.Selection) -> np.ndarray:
    return np.triu(np.asarray(chosen.solution.precision), 1) != 0


def _by_ebic(table: np.ndarray, rhos: object = None, **options: object) -> selection.Selection:
    C = jdspg.covariance(table, **options)
    return selection.ebic(C, selection.effective_samples(table), rhos)


def gains_below(
    chosen: selection.Selection, select: Callable, table: np.ndarray, cell: Cell
) -> bool:
    """Whether smaller penalties give another graph, which unless it is StARS's scores better."""
    below = select(table, chosen.rho * np.geomspace(1, 0.01, 11), **cell.options)
    better = chosen.beta is not None or below.scores[below.index] < chosen.scores[-1] - 1e-3
    return better and (_graph(below) != _graph(chosen)).any()


def selections(cell: Cell, _: int) -> Figures:
    table, alike, short = cell.draw(0), [], []
    for select in (_by_ebic, selection.stars, selection.cross_validate):
        chosen, other = (
            unless_refused(select, x, **cell.options) for x in (table, table / cell.units)
        )
        if chosen is None:
            continue
        alike.append(np.array_equal(_graph(chosen), _graph(other)))
        short.append(
            chosen.index == len(chosen.rhos) - 1 > 0 and gains_below(chosen, select, table, cell)
        )
    return {
        "same in any units": Figure(np.mean(alike), 0, low=1),
        "grid too short": Figure(np.mean(short), 0, high=0),
        "refused": Figure(1 - len(alike) / 3, 0),
    }


def ebic(cell: Cell, runs: int) -> Figures:
    """On noise of the cell's kind; and if it is long, on its chain with four times the rows."""
    noise, ample = cell._replace(correlation=0.0), cell._replace(more=4)
    empty = [
        not _graph(_by_ebic(noise.draw(seed), **cell.options)).any()
        for seed in seeds_for(cell, runs // 2)
    ]
    seeds = seeds_for(cell, runs // 20) if cell.correlation and cell.shape == "long" else []
    graphs = [_graph(_by_ebic(ample.draw(seed), **cell.options)) for seed in seeds]
    true, false = (
        [np.sum(graph & mask) / (cell.n - 1) for graph in graphs]
        for mask in (cell.edges, ~cell.edges)
    )
    return {
        "no edge in noise": Figure.of(empty, low=0.9),
        "false edges, of the true": Figure.of(false, high=0.1),
        "edges found": Figure.of(true),
    }


def _pearson(every: bool) -> Iterator[Cell]:
    """`debias` refuses the others, and names `edge_tests`."""
    cells = (cell for cell in crossed(True) if cell.gaps == "none" and "rank" not in cell.options)
    return (cell for k, cell in enumerate(cells) if every or k % 3 == 0)


def _pairs(every: bool) -> Iterator[tuple[Cell, Cell]]:
    """Of one kind; then with a second table that has fewer rows, and one more difference."""
    yield from ((cell, cell) for cell in crossed(every))
    for shape, correlation in (("long", 0.5), ("long", 0.9), ("wide", 0.5)):
        first = Cell(shape, correlation, more=2)
        second, binary = first._replace(more=1), first._replace(columns="binary")
        yield first, second._replace(gaps="even")
        yield first, second._replace(gaps="few columns")
        yield first, second._replace(columns="heavy-tailed, Pearson")
        yield first, second._replace(rows=0.7)
        yield binary._replace(more=4), first._replace(columns="rare binary")


def _fifty(_: bool) -> Iterator[Cell]:
    for k, columns in enumerate(COLUMNS):
        yield Cell(
            "wide",
            0.0,
            columns,
            ["none", "even", "few columns"][k % 3],
            [0.0, 0.5][k // 3 % 2],
            more=10,
        )


PARTS = {
    edge_tests: crossed,
    debias: _pearson,
    compare: _pairs,
    one_change: _fifty,
    bootstrap: crossed,
    selections: crossed,
    ebic: crossed,
    **calibration_of_networks.PARTS,
}


def summarize(table: list[Figures]) -> None:
    timing.header(["%", "cells", "least", "median", "most", "target", "misses"])
    for name in table[0]:
        each = sorted(row[name] for row in table if not np.isnan(row[name].mean))
        if each:
            ends = " to ".join(f"{100 * end:.0f}" for end in each[0][2:] if np.isfinite(end))
            middle, misses = each[len(each) // 2], sum(figure.misses for figure in each)
            timing.row(name, len(each), each[0], middle, each[-1], ends, misses)


def main() -> None:
    parser, names = timing.parser(__doc__), [part.__name__ for part in PARTS]
    parser.add_argument("--parts", nargs="+", default=names, choices=names)
    parser.add_argument("--runs", type=int, default=200, help="for each long table's tests")
    parser.add_argument(
        "--every", action="store_true", help="cell, and not only each two conditions"
    )
    parser.add_argument("--only", default="", help="the cells whose description has this")
    parser.add_argument("--seed", type=int, default=0, help="another draws other tables")
    options = parser.parse_args()
    for kind in (jdspg.DataWarning, jdspg.ConvergenceWarning, selection.GridEdgeWarning):
        warnings.simplefilter("ignore", kind)
    for part, cells in PARTS.items():
        table = []
        for cell in cells(options.every) if part.__name__ in options.parts else ():
            both = [cell] if isinstance(cell, Cell) else cell
            if options.only in (name := "; beside ".join(map(str, dict.fromkeys(both)))):
                both = [one._replace(series=options.seed) for one in both]
                table.append(figures := part(both if both[1:] else both[0], options.runs))
                if len(table) == 1:
                    timing.header([part.__name__, *figures])
                timing.row(name, *figures.values())
        if table:
            summarize(table)


if __name__ == "__main__":
    main()
