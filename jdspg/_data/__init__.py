"""Users' tables and labelled matrices, and the covariance of a table."""
