"""The solvers that users call: one problem, batches, and branch and bound."""
