"""Checks that need an interpreter of their own."""
