"""Linear constraints on X: equalities and inequalities."""
