"""`covariance(missing="em")`: its time when each row has its own gaps, and its accuracy."""

from pathlib import Path

import numpy as np
import pandas as pd

import jdspg

from . import timing

# Rows, variables and the share of gaps. The likelihood of the last has no maximum.
CASES = (2000, 100, 0.1), (2000, 300, 0.1), (1000, 200, 0.3)


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--table", type=Path, help="a CSV file with gaps")
    parser.add_argument("--peer", type=Path, help="lavaan's correlations of it, as R writes them")
    options = parser.parse_args()
    timing.header(["rows", "variables", "gaps", "seconds"])
    for count, n, share in CASES:
        rng, lags = np.random.default_rng(0), abs(np.subtract.outer(*[np.arange(n)] * 2))
        x = rng.standard_normal((count, n)) @ np.linalg.cholesky(0.5**lags).T
        x[rng.random(x.shape) < share] = np.nan
        seconds, _ = timing.timed(lambda x: jdspg.covariance(x, missing="em"), x)
        timing.row(count, n, f"{share:.0%}", timing.cell(seconds))
    if options.table and options.peer:
        theirs = pd.read_csv(options.peer, index_col=0)
        table = pd.read_csv(options.table)[theirs.columns]
        ours = np.asarray(jdspg.covariance(table, missing="em", standardize=True))
        print(f"\nthe largest difference from the peer: {abs(ours - theirs.to_numpy()).max():.0e}")


if __name__ == "__main__":
    main()
