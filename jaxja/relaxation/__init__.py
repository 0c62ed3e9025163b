"""The Johnson-Adams relaxation: projections, β-doubling, the bound and gradients."""
