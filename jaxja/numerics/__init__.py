"""Arithmetic with known errors, and the solvers of linear problems. It knows nothing of QAPs."""
