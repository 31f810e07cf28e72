"""Linear equality constraints A(X) = b."""
