"""The third stage: Newton's method, for what is too ill-conditioned for the loop."""
