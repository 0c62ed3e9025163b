"""The conventions of SciPy and pygmtools."""

from jaxja.compat.affinity import from_affinity
from jaxja.compat.scipy_qap import quadratic_assignment

__all__ = ["from_affinity", "quadratic_assignment"]
