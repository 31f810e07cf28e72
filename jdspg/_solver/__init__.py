"""From checked arguments to a certified solution. Nothing here is differentiated."""
