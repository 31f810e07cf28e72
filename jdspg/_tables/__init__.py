"""From a table of samples to C."""
