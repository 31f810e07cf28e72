"""From what users pass to checked arguments, and from a result to a warning."""
