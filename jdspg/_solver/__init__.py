"""One solve, stage by stage, and its derivative."""
