"""Exact work on the host: reductions before a solve, and their undoing and the verdict after it."""
