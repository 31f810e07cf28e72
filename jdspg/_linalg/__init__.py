"""Packed symmetric matrices and the O(n^3) operations on them."""
