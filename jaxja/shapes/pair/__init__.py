"""Matching two shapes."""
