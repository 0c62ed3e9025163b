"""What a caller asks of the pipeline. Every public solver is one `Policy`."""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxja.numerics.tracing import AnyArray, namespace
from jaxja.presolve.verdict import Solution
from jaxja.problem import checks
from jaxja.problem.model import Problem, square_size
from jaxja.problem.objective import as_matching
from jaxja.problem.precision import own_dtype
from jaxja.relaxation.choice import NAMES
from jaxja.relaxation.johnson_adams.annealing import Warm
from jaxja.relaxation.johnson_adams.resuming import warm_from
from jaxja.relaxation.johnson_adams.sweeps import SMALL
from jaxja.relaxation.protocol import Relaxation
from jaxja.relaxation.stopping import DEFAULT_MAX_SWEEPS, Options, slack_for
from jaxja.rounding.frank_wolfe import MAX_STEPS
from jaxja.rounding.search import default_rounds
from jaxja.runtime.batching import Width
from jaxja.runtime.placement import on_cpu, working_memory
from jaxja.runtime.workers import cores
from jaxja.runtime.writing import PathLike

MEMORY = 1e9
_CPU_LANES, _ACCELERATOR_LANES = 32, 1024
# XLA shares one member's kernels among this many cores as well as it shares two members'.
_CORES_A_MEMBER = 2


@dataclasses.dataclass(frozen=True)
class Policy:
    """The arguments of `solve` and `solve_exact`, checked.

    Attributes:
        branch: close the gap by branch and bound.
        tighten: with a tree or a time limit, "auto" may go on to any relaxation that pays.
        float64: give results in float64, whatever JAX's settings are.
        cutoff: stop once the bound is above this.
    """

    relaxation: str = "auto"
    tol: Any = 1e-3
    target_gap: Any = 0.0
    max_sweeps: Any = DEFAULT_MAX_SWEEPS
    search_rounds: Any = None
    seed: Any = 0
    warm_start: Any = None
    sweep_dtype: DTypeLike | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    memory: float = MEMORY
    checkpoint: PathLike | None = None
    cache: PathLike | None = None
    scheduler: str | None = None
    branch: bool = False
    tighten: bool = True
    float64: bool = False
    cutoff: Any = math.inf

    @classmethod
    def of(cls, arguments: dict[str, Any], **more: Any) -> "Policy":
        """From those of a function's arguments that name a field."""
        return cls(**{k: v for k, v in arguments.items() if k in cls.__annotations__} | more)

    def __post_init__(self) -> None:
        for name in ("tol", "target_gap", "search_rounds", "time_limit"):
            checks.check_option(name, getattr(self, name))
        for name in ("max_sweeps", "node_limit", "memory"):
            checks.check_option(name, getattr(self, name), positive=True)
        if not isinstance(name := self.relaxation, str) or name not in NAMES:
            raise ValueError(f"relaxation must be one of {', '.join(NAMES)}, not {name!r}")
        if (path := self.checkpoint) is not None and not Path(path).absolute().parent.is_dir():
            raise ValueError(f"{path}: there is no folder for this checkpoint")

    @property
    def automatic(self) -> bool:
        """Whether the host picks the relaxations."""
        return self.relaxation == "auto" and self.tighten and self.patient

    @property
    def patient(self) -> bool:
        """Whether the caller is ready to wait. Ctrl-C then gives the best so far."""
        return self.branch or self.time_limit is not None

    def options(self, problem: Problem) -> Options:
        n = problem._extent.search
        rounds = default_rounds(n) if self.search_rounds is None else self.search_rounds
        tol, target_gap = checks.as_tolerance(self.tol), checks.as_tolerance(self.target_gap)
        return Options(
            tol=tol,
            slack=slack_for(tol, target_gap),
            target_gap=target_gap,
            key=key_data(self.seed),
            jumps=np.int32(MAX_STEPS),
            max_sweeps=checks.as_count("max_sweeps", self.max_sweeps),
            search_rounds=checks.as_count("search_rounds", rounds),
            swaps=np.int32(2 * n),
            keep_searching=np.bool_(self.search_rounds is None and self.time_limit is not None),
        )

    def start(self, problem: Problem) -> "Start":
        """A warm start is a result of `solve_lp`, a `Solution`, or a permutation."""
        if (given := self.warm_start) is None:
            return Start()
        if hasattr(given, "potentials"):
            return Start(warm_from(problem, given)[0])
        matching = given.permutation if isinstance(given, Solution) else given
        return Start(None, as_matching(problem.shape, "warm_start", matching))


class Start(NamedTuple):
    """Any warm start: duals, or a matching."""

    duals: Warm | None = None
    matching: AnyArray | None = None


def key_data(seed: Any) -> AnyArray:
    """The two words of a random key, from an integer or from a JAX key."""
    if isinstance(seed, int | np.integer):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    if not isinstance(seed, jax.Array | np.ndarray) or jnp.issubdtype(seed.dtype, jnp.floating):
        raise ValueError(f"seed must be an integer or a JAX random key, not {seed!r}")
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    xp = namespace(seed)
    return xp.append(np.zeros(1, np.uint32), xp.asarray(seed).astype(np.uint32))[-2:]


def width_of(
    problem: Problem, relaxation: Relaxation, memory: float | None = None, alone: bool = False
) -> Width:
    """How a batch of such problems runs within so many bytes, on all cores or on one ``alone``."""
    n = square_size(problem)
    numbers = relaxation.for_problem(problem).numbers(n) + 8 * problem._extent.numbers
    room = max(int((memory or working_memory()) // (numbers * own_dtype(problem).itemsize)), 1)
    if not on_cpu():
        return Width(min(_ACCELERATOR_LANES, room), room)
    if n <= SMALL:
        return Width(_CPU_LANES * (2 - alone), room)
    return Width(1 if alone else max(cores() // _CORES_A_MEMBER, 1), room)
