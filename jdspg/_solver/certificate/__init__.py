"""The last stage: a proof of optimality, or that there is no solution."""
