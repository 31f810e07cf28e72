"""The problem, in the user's units and in the loop's; and its dual objective."""
