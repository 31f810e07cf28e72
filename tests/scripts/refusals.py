"""Under a cap on memory and on time, jobs that cannot fit are refused before they begin."""

import re
import resource
from pathlib import Path

import numpy as np

import jdspg
from jdspg import inference, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV

rng = np.random.default_rng(0)
wide, small, C = rng.standard_normal((20, 9000)), rng.standard_normal((50, 4)), np.eye(3500) + 1
groups = np.broadcast_to(np.eye(10), (200_000, 10, 10))
jdspg.solve(np.eye(2))
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.RLIM_INFINITY))
resource.setrlimit(resource.RLIMIT_CPU, (60, resource.RLIM_INFINITY))

SPARSELY = "9000 variables of samples .*solve_sparse"
for call, message in [
    (lambda: jdspg.covariance(wide), SPARSELY),
    (lambda: jdspg.fit_network(wide), SPARSELY),
    (lambda: selection.stars(wide), SPARSELY),
    (lambda: selection.cross_validate(wide, rank=True), SPARSELY),
    (lambda: inference.bootstrap(wide, 0.5), SPARSELY),
    (lambda: inference.compare(wide, wide), SPARSELY),
    (lambda: inference.edge_tests(wide), SPARSELY),
    (lambda: GraphicalLasso().fit(wide), SPARSELY),
    (lambda: GraphicalLassoCV().fit(wide), SPARSELY),
    (lambda: jdspg.solve(C, 0.1), "3500 variables of C"),
    (lambda: jdspg.solve_joint(groups, 0.1, jdspg.Group(0.1)), "200000 groups.*fewer groups"),
    (lambda: inference.bootstrap(wide[:, :1000], 0.5), "1000 resamples"),
    (lambda: inference.compare(small, small, permutations=10**9), "permutations is 1,000,000,000"),
    (lambda: selection.stars(small, subsamples=10**9), "subsamples is 1,000,000,000"),
]:
    try:
        call()
    except MemoryError as error:
        assert re.search(message, str(error)), error
    else:
        raise AssertionError(message)
print("finished")
