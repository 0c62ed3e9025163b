"""The intrinsic energy's weights, from `experiments/intrinsic.py`. Stored results need them."""

from typing import Any, NamedTuple

import numpy as np

from jaxja.numerics.tracing import namespace


class IntrinsicWeights(NamedTuple):
    """Factors of the turns and of each trait, and those of one more trait that mixes them all."""

    turns: Any
    traits: Any
    mixture: Any

    def matrix(self) -> Any:
        xp = namespace(self)
        return xp.column_stack([xp.diag(self.traits), self.mixture])


# fmt: off
INTRINSIC = IntrinsicWeights(
    1.042,
    np.array([
        0.177, 0.211, 0.138, 0.171, 0.17, 0.191, 0.227, 0.656, 0.224, 0.222, 0.158, 0.336,
        0.268, 0.511, 0.119, 0.584, 0.235, 0.433, 0.554, 0.139, 0.914, 0.155,
    ]),
    np.array([
        0.055, 0.042, 0.045, -0.054, 0.049, -0.045, -0.049, 0.038, -0.148, 0.014, -0.035, 0.237,
        0.054, 0.308, -0.038, -0.425, -0.297, 0.374, 0.57, -0.036, -0.739, -0.163,
    ]),
)
# fmt: on
