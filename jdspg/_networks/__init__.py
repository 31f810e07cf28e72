"""Networks of partial correlations: from a table, with everything that it takes to fit again."""
