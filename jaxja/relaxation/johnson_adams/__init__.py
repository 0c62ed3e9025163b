"""The Johnson-Adams relaxation, solved by the paper's Sinkhorn algorithm."""
