"""Problems whose pair costs are a stored τ, a loss of two matrices, or a sum of those."""
