"""Derivatives of a solution, by implicit differentiation of its optimality conditions."""
