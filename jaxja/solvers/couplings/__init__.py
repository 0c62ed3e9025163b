"""Gromov-Wasserstein: for one pair of spaces, and for all pairs of many."""
