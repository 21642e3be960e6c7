"""Roots, sums, matrices, ties and random draws."""
