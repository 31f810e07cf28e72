"""Many solves: paths, selection, learned penalties and batches. The core imports none of it."""
