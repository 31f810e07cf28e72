"""The problem as users state it and as the loop holds it, its dual, and its solution."""
