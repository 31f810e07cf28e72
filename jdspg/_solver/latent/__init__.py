"""A sparse matrix minus one of low rank, by a sequence of ordinary solves.

    min Tr(C (S - L)) - logdet(S - L) + penalty(S) + t Tr L,    L semidefinite.

The dual is the usual one, with W + t I semidefinite too. Everything here is over mu, and packed.
"""
