"""From a table with very many columns to a sparse graph, with no n x n matrix."""
