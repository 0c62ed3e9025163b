"""Johnson-Adams over couplings, on the sweeps that permutations use.

With weights p and q, the constraints are ``Σ_l y = x[i, j] p[k]`` and ``Σ_k y = x[i, j] q[l]``, and
no entry of y is ruled out. Theorem 2's mean is weighted, and the bound ends in optimal transport.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.numerics import budget
from jaxja.numerics.losses import Loss
from jaxja.numerics.transport import no_plan, transport
from jaxja.problem.couplings import Couplings, Standard
from jaxja.problem.dense.pairs import Factored
from jaxja.problem.statistics import Model, Statistics
from jaxja.relaxation.johnson_adams import annealing
from jaxja.relaxation.johnson_adams.certificate import lattice_for, least_reduced_costs
from jaxja.relaxation.johnson_adams.passes import Costs, Potentials, entropy
from jaxja.relaxation.progress import Certificate, Progress
from jaxja.relaxation.protocol import Iterate, Relaxation, Stepped
from jaxja.runtime.control import when
from jaxja.runtime.placement import Kernels
from jaxja.status import RUNNING, Status

# The sweeps give every point at least this multiplicity. The certificate has the true weights.
_LEAST = 1e-6


def _costs(left: Array, right: Array, linear: Array, rows: Array, columns: Array) -> Costs:
    pairs = Factored((left, left.T), (right, right.T), Loss("squared"))
    return Costs(linear, jnp.outer(rows > 0, columns > 0), pairs, rows, columns, divisible=True)


def certify(form: Couplings, a: Array, b: Array) -> Array:
    """Bound the optimum from any ``a[k, i, j]`` and ``b[l, i, j]``, in the units of S.

    The minima over l are exact, in integers, as for permutations. Their weighted means are not.
    """
    info, costs = jnp.finfo(a.dtype), _costs(form.left, form.right, form.linear, form.p, form.q)
    a, b = (jnp.where(costs.allowed[None] & (abs(v) < info.max / 256), v, 0) for v in (a, b))
    largest = jnp.square(jnp.ptp(form.entries))
    grid = lattice_for(jnp.stack([abs(a).max(), abs(b).max(), largest]).max())
    a, b = (grid.integer(v * grid.inverse) for v in (a, b))
    least, fits = least_reduced_costs(costs, form.accuracy, grid, a, b, jnp.zeros_like(largest))
    parts = (least + 2 * a).astype(largest.dtype), (2 * b).astype(largest.dtype)
    total, size = (
        costs.total(view(parts[0]), form.p) + costs.total(view(parts[1]), form.q)
        for view in (lambda part: part, abs)
    )
    pairs = (total - budget.weighted_error(size, max(total.shape) + 1)) * (grid.unit / 2)
    found = form.bound(pairs, lambda cost: transport(cost, no_plan(form.p, form.q))[1])
    return jnp.where(fits, found, form.floor)


def model_of(form: Couplings, standard: Standard, dtype: Any, kernels: Kernels) -> Model:
    """The sweeps see about as many points as there are, so their schedule carries over."""
    count = form.linear.size**0.5
    rows, columns = (jnp.maximum(count * weights, _LEAST) for weights in (form.p, form.q))
    arrays = standard.left, standard.right, count * standard.linear, rows, columns
    zero, no = jnp.zeros_like(form.weight), jnp.bool_(False)
    stats = Statistics(
        floor=zero,
        lowest=zero,
        spread=standard.unit,
        scale=zero + 1,
        whole=no,
        integral=no,
        nonnegative=no,
        constant=zero,
        start=jnp.int32(0),
        status=jnp.where(form.valid, RUNNING, Status.INVALID_INPUT).astype(jnp.int32),
    )
    costs: Any = _costs(*(array.astype(dtype) for array in arrays))
    return Model(form, stats, dataclasses.replace(costs, kernels=kernels))


@dataclasses.dataclass(frozen=True)
class Coupled(Relaxation):
    """Its x is close to a coupling. It starts from the `Standard` form."""

    name: ClassVar[str] = "couplings"

    def init(self, model: Model, warm: Standard) -> Iterate:
        (m, n), one = model.square.linear.shape, model.stats.scale
        zeros = (jnp.zeros_like(one, shape=shape) for shape in ((m, m, n), (n, m, n), (m,), (n,)))
        betas = one * annealing.FIRST_BETA, one * annealing.FIRST_TARGET
        progress, x, stage = annealing.set_out(
            model, Potentials(*zeros), *betas, -jnp.log(one * m * n) / 2
        )
        floor = model.square.floor
        certificate = progress.certificate._replace(bound=floor, rounded=floor)
        return Iterate(progress._replace(certificate=certificate), x, (stage, warm))

    def step(self, model: Model, now: Iterate, sweeps: Array, slack: Array) -> Stepped:
        (stage, standard), costs = now.inner, model.fast
        arguments = model.stats.scale, stage, now.progress.sweeps, sweeps, slack
        stage, swept, _ = annealing.advance(costs, *arguments)
        x = jnp.exp(stage.run.log_x) * jnp.outer(costs.rows, costs.columns)
        return x / x.size**0.5, (stage, standard), (stage, standard, x, swept)

    @staticmethod
    def certify(model: Model, progress: Progress, evidence: Any) -> Progress:
        (stage, standard, x, swept), form, costs = evidence, model.square, model.fast
        p, beta, log_x = stage.run.potentials, stage.run.beta, stage.run.log_x
        dtype = form.linear.dtype

        def energy(_: Array) -> Array:
            total = entropy(costs, p, beta) - (x * log_x).sum()
            total += (costs.rows * p.r).sum() + (costs.columns * p.s).sum()
            return standard.offset + standard.unit * (total / beta / x.size).astype(dtype)

        factor = 2 * standard.unit / form.weight / beta.astype(dtype)
        a, b = jax.tree.map(lambda leaf: factor * leaf.astype(dtype), (p.a, p.b))
        first, second = ((side + side.T) / 2 for side in standard.sides)
        bound = certify(form, a + first[:, :, None], b + second[:, None, :])
        certificate = Certificate(bound, bound, progress.certificate.pair_bounds)
        estimate = when(stage.ended, energy, progress.energy)
        return annealing.recorded(progress, certificate, estimate, stage, swept)
