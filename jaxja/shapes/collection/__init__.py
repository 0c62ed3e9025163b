"""Matching all pairs of a folder, and what follows from that."""
