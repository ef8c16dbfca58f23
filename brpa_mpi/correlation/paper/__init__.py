"""Algorithms 1-6 of the paper."""
