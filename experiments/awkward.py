"""Small problems with awkward numbers, and what is true of them in exact arithmetic.

Only public names are used, so a release can be checked on every form that it has.
"""

import dataclasses
import decimal
import functools
import itertools
import math
import types
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxja
from jaxja import Status

KINDS = (
    *("product", "squared", "absolute", "lawler", "sum"),
    *("tanh", "truncated", "threshold", "entropy", "chain", "scaled"),
)
SHAPES = {"square": (4, 4), "unequal": (3, 4), "unmatched": (3, 2), "five": (5, 5)}
SHAPES |= {"seven": (7, 7), "eight": (8, 8), "nine": (9, 9)}
SOLVERS = (
    *("solve", "jit", "traced", "lp", "exact", "batch", "cheap"),
    *("dnn", "dnn-jit", "dnn-tree", "sparse", "sparse-jit", "sparse-tree"),
    *("padded", "padded-host", "edges", "edges-jit", "edges-tree", "steps"),
)
_JITTED = ("steps", "jit", "traced", "dnn-jit", "sparse-jit", "padded", "edges-jit")
_SUMMED = ("product", "squared")


class Form(NamedTuple):
    """What decides the programs that a problem compiles."""

    kind: str
    shape: str
    solver: str
    x64: bool


def _tanh(d: Fraction) -> Fraction:
    with decimal.localcontext(prec=120):
        x = decimal.Decimal(d.numerator) / d.denominator
        if x < decimal.Decimal("1e-30"):
            return d - d**3 / 3
        return Fraction(1 - 2 / (1 + (2 * min(x, decimal.Decimal(100))).exp()))


def _log(x: Fraction) -> Fraction:
    with decimal.localcontext(prec=120):
        return Fraction((decimal.Decimal(x.numerator) / x.denominator).ln())


def _entropy(a: Any, b: Any, log: Any, least: Any, number: Any) -> Any:
    """Cross-entropy. A compiler that adds 1 and 1e-6 first is 5% off in the second logarithm."""
    a, b = least(abs(a), 1), least(abs(b), 1)
    return -(a * log(b + number(1e-6)) + (1 - a) * log(1 - b + number(1e-6)))


def _chain(a: Any, b: Any, least: Any, number: Any) -> Any:
    return (3 - least(abs(b), 3) + number(3e-7) + number(2e-7)) * 10**6 - least(abs(a), 2)


def _scaled(a: Any, b: Any, least: Any, number: Any) -> Any:
    """A compiler that multiplies the constants first gets 0 or an infinity."""
    return (
        (1 + least(abs(a - b), 5))
        * number(2.0**60)
        * number(2.0**-100)
        * number(2.0**-60)
        * number(2.0**100)
    )


def _both(loss: Any, **exact: Any) -> tuple[Any, Any]:
    computed = dict.fromkeys(exact, jnp.log)
    return (
        lambda a, b: loss(a, b, least=jnp.minimum, number=float, **computed),
        lambda a, b: loss(a, b, least=min, number=Fraction, **exact),
    )


# Each loss for JAX, and for fractions.
_LOSSES: dict[str, tuple[Any, Callable[[Fraction, Fraction], Any]]] = {
    "product": (None, lambda a, b: a * b),
    "squared": ("squared", lambda a, b: (a - b) ** 2),
    "absolute": ("absolute", lambda a, b: abs(a - b)),
    "tanh": (lambda d: 1 - jnp.tanh(jnp.abs(d)), lambda a, b: 1 - _tanh(abs(a - b))),
    "truncated": (lambda d: jnp.minimum(d**2, 9), lambda a, b: min((a - b) ** 2, 9)),
    "threshold": (lambda a, b: jnp.where(a > b, 3, 0), lambda a, b: 3 * (a > b)),
    "entropy": _both(_entropy, log=_log),
    "chain": _both(_chain),
    "scaled": _both(_scaled),
}


def _numbers(rng: np.random.Generator, shape: tuple[int, ...], style: dict[str, Any]) -> Any:
    """Digits, times a scale, plus an offset, with a few penalties."""
    values: Any = rng.integers(-9 * style["signed"], 10, shape) * (
        rng.random(shape) < style["fill"]
    )
    if style["whole"]:
        values = values.astype(object) * style["factor"] + style["offset"]
    else:
        values = (values + rng.random(shape) * style["noise"]) * style["scale"] + style["offset"]
    return np.where(
        rng.random(shape) < style["penalised"], np.array(style["penalty"], object), values
    )


def _style(rng: np.random.Generator) -> dict[str, Any]:
    def pick(usual: Any, *others: Any) -> Any:
        return others[rng.integers(len(others))] if rng.random() < 0.4 else usual

    return {
        "signed": pick(0, 1),
        "fill": pick(1, 0, 0.3, 0.6),
        "whole": rng.random() < 0.6,
        "noise": pick(1, 0, 1e-9, 1e-4),
        "factor": pick(1, 2, 1001, 2**22 + 1, 10**9, 2**40, 10**20),
        "scale": pick(1.0, 0.5, 1e-7, 1e-22, 1e-40, 1e-160, 1e-295, 1e-312, 1e9, 1e30, 1e120),
        "offset": pick(0, 4090, 2**24, -(2**25), 10**8, 2 * 10**9, 2**53, 17 * 10**17, 10**25),
        "penalised": pick(0, 0.1, 0.5),
        "penalty": pick(10**9, 10**6, 2**31 - 1, 2**63 - 1, 10**30, -(10**12), 1e100),
    }


def _stored(rng: np.random.Generator, values: np.ndarray) -> Any:
    """The numbers in some container that users have. It may round them; that is then the truth."""
    whole = all(isinstance(v, int) for v in values.flat)
    size = max(abs(v) for v in values.flat)
    dtypes: list[Any] = [np.float64, np.float64] + [np.float32] * (size < 1e38)
    if whole:
        dtypes += [np.int64] * 3 * (size < 2**63) + [np.int32] * 2 * (size < 2**31)
    dtype = dtypes[rng.integers(len(dtypes))]
    with np.errstate(all="ignore"):
        array = values.astype(dtype)
        if rng.random() < 0.2:
            canonical = jax.dtypes.canonicalize_dtype(dtype)
            if canonical.itemsize < 8 and size >= 2**31:
                return jnp.asarray(np.clip(array.astype(float), -1e37, 1e37), np.float32)
            return jnp.asarray(array.astype(canonical))
    return values.tolist() if rng.random() < 0.15 else array


def _fractions(given: Any) -> np.ndarray:
    array = np.array(given, object) if isinstance(given, list) else np.asarray(given).astype(object)
    return np.vectorize(Fraction, otypes=[object])(array)


class Case(NamedTuple):
    """The arguments of a constructor."""

    kind: str
    arrays: dict[str, Any]
    options: dict[str, Any]

    def build(self, arrays: dict[str, Any]) -> jaxja.Problem:
        options: dict[str, Any] = self.options | {"unmatched": arrays.get("unmatched")}
        if self.kind == "lawler":
            return jaxja.lawler(arrays["linear"], arrays["pairs"][0], **options)
        dx, dy = arrays["pairs"]
        if self.kind == "product":
            return jaxja.koopmans_beckmann(dx, dy, arrays["linear"], **options)
        if self.kind == "sum":
            parts = (self._replace(kind=kind).build(arrays) for kind in _SUMMED)
            return jaxja.combine(*parts, weights=arrays["weights"])
        return jaxja.distortion(dx, dy, _LOSSES[self.kind][0], linear=arrays["linear"], **options)

    def padded(self) -> "Case":
        """With two more points on each side, whose numbers repeat the first ones."""

        def longer(array: Any) -> Any:
            if isinstance(array, list):
                return longer(np.array(array, object)).tolist()
            return np.pad(np.asarray(array), (0, 2), "wrap")

        arrays = jax.tree.map(longer, self.arrays, is_leaf=lambda leaf: isinstance(leaf, list))
        weights = {name: self.arrays[name] for name in {"weights"} & set(arrays)}
        forbidden = self.options["forbidden"]
        options = {"forbidden": longer(forbidden), "sizes": np.array(forbidden.shape)}
        return Case(self.kind, arrays | weights, self.options | options)

    def edges(self) -> jaxja.Problem:
        """A stored τ as a problem of edges, in which any two nodes have one each way."""
        (n1, n2), (tau,) = self.options["forbidden"].shape, self.arrays["pairs"]
        tau = np.array(tau, object if isinstance(tau, list) else None).swapaxes(1, 2)
        lists = list(np.ndindex(n1, n1)), list(np.ndindex(n2, n2)), tau.reshape(n1 * n1, -1)
        options: dict[str, Any] = self.options | {"unmatched": self.arrays.get("unmatched")}
        return jaxja.edge_matching(self.arrays["linear"], *lists, **options)

    def records(self) -> jaxja.Problem:
        """A stored τ with unmatched points as a sparse problem, in which pairs have two records."""
        (n1, n2), (tau,) = self.options["forbidden"].shape, self.arrays["pairs"]
        linear, tau = (
            np.array(a, object if isinstance(a, list) else None)
            for a in (self.arrays["linear"], tau)
        )
        costs = np.where(self.options["forbidden"], np.inf, linear.astype(object))
        pairs = np.indices((n1 * n2,) * 2).reshape(2, -1).T
        listed = list(np.ndindex(n1, n2)), costs.ravel(), pairs, tau.ravel()
        return jaxja.sparse_lawler(n1, n2, *listed, unmatched=self.arrays["unmatched"])

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The exact cost of each i → j, and of each two of those. The last j is no partner."""
        if self.kind == "sum":
            first, second = (self._replace(kind=kind).tables() for kind in _SUMMED)
            v, w = _fractions(self.arrays["weights"])
            return v * first[0] + w * second[0], v * first[1] + w * second[1]
        linear, sign = _fractions(self.arrays["linear"]), -1 if self.options["maximize"] else 1
        given = list(map(_fractions, self.arrays["pairs"]))
        if self.kind != "lawler":
            loss = np.frompyfunc(_LOSSES[self.kind][1], 2, 1)
            given = [loss(given[0][:, None, :, None], given[1][None, :, None, :])]
        (n1, n2), rows, columns = (
            linear.shape,
            np.zeros(len(linear), object),
            np.zeros(linear.shape[1], object),
        )
        if "unmatched" in self.arrays:
            rows, columns = map(_fractions, self.arrays["unmatched"])
        singles, pairs = np.zeros((n1, n2 + 1), object), np.zeros((n1, n2 + 1) * 2, object)
        singles[:, :-1], singles[:, -1], pairs[:, :-1, :, :-1] = linear - columns, rows, given[0]
        singles[0] += columns.sum()
        return sign * singles, sign * pairs

    def matchings(self) -> np.ndarray:
        """All that meet the constraints."""
        (n1, n2), partial = self.options["forbidden"].shape, "unmatched" in self.arrays
        found = np.array(list(itertools.permutations([*range(n2), *[-1] * (n1 * partial)], n1)))
        forbidden = np.pad(self.options["forbidden"], [(0, 0), (0, 1)])
        kept = ~forbidden[range(n1), found].any(1)
        for i, j in self.options["fixed"]:
            kept &= found[:, i] == j
        return found[kept]


class Truth:
    """Exact costs. They are summed as integers over one denominator, which reaches n = 9."""

    def __init__(self, case: Case) -> None:
        singles, pairs = case.tables()
        self._unit = math.lcm(*(Fraction(v).denominator for t in (singles, pairs) for v in t.flat))
        whole = np.frompyfunc(lambda value: int(value * self._unit), 1, 1)
        self._singles, self._pairs, self.feasible = whole(singles), whole(pairs), case.matchings()
        lowest = min(self._sums(self.feasible), default=None)
        self.best = math.inf if lowest is None else Fraction(lowest, self._unit)

    def _terms(self, p: np.ndarray) -> Iterator[np.ndarray]:
        for i in range(p.shape[1]):
            yield self._singles[i, p[:, i]]
            yield from (self._pairs[i, p[:, i], k, p[:, k]] for k in range(p.shape[1]))

    def _sums(self, p: np.ndarray) -> Any:
        return sum(self._terms(p))

    def cost(self, p: Any) -> Fraction:
        return Fraction(self._sums(np.asarray(p)[None])[0], self._unit)

    def largest_term(self) -> Any:
        terms = (abs(term) for part in self._terms(self.feasible) for term in part)
        return Fraction(max(terms), self._unit) if len(self.feasible) else math.inf


def draw(form: Form, seed: int) -> Case:
    rng = np.random.default_rng([seed, KINDS.index(form.kind), SOLVERS.index(form.solver)])
    (n1, n2), shared = SHAPES[form.shape], _style(rng)
    traced = form.solver in ("traced", "padded")
    # One program serves all the problems of a form under jit, so their dtypes cannot vary.
    dtype = (np.float32, np.int32)[seed % 2] if not form.x64 else (np.float64, np.int64)[seed % 2]

    def array(*shape: int) -> Any:
        style = shared if rng.random() < 0.6 else _style(rng) | {"whole": shared["whole"]}
        values = _numbers(rng, shape, style)
        if form.solver in _JITTED:
            kept: Any = dtype if traced else np.float64
            top = (
                int(np.iinfo(kept).max) if np.dtype(kept).kind == "i" else 1e37 if traced else 1e300
            )
            return np.clip(values, -top, top).astype(kept)
        return _stored(rng, values)

    pairs = [array(n1, n2, n1, n2)] if form.kind == "lawler" else [array(n1, n1), array(n2, n2)]
    arrays = {"linear": array(n1, n2), "pairs": tuple(pairs)}
    if rng.random() < 0.3:
        arrays["linear"] = np.zeros((n1, n2), dtype if traced else float)
    if form.kind == "sum":
        weights = rng.choice([1, 1, 3, -2, 0, 0.1, 2**24 + 1, 1e-30, 1e12], 2)
        arrays["weights"] = weights.astype(np.float32) if traced else weights
    if form.shape == "unmatched":
        arrays["unmatched"] = array(n1), array(n2)
    forbidden = rng.random((n1, n2)) < rng.choice([0, 0, 0.2, 0.5])
    fixed = [] if traced or rng.random() < 0.8 else [(int(rng.integers(n1)), int(rng.integers(n2)))]
    for at in fixed:
        forbidden[at] = False
    # A negated loss is another program.
    maximize = form.shape == "unequal" or (
        form.kind in ("product", "lawler") and not traced and rng.random() < 0.3
    )
    # Only rewards give the relaxation on edges anything to bound.
    maximize |= form.solver.startswith("edges") and rng.random() < 0.7
    if form.solver.startswith("sparse"):
        maximize, fixed = False, []
    return Case(form.kind, arrays, {"maximize": maximize, "forbidden": forbidden, "fixed": fixed})


_jitted = jax.jit(jaxja.solve)


@jax.jit
def _jitted_dnn(problem: jaxja.Problem, limit: int) -> Any:
    return jaxja.solve_dnn(problem, max_iterations=limit)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(kind: str, maximize: bool, arrays: Any, options: Any, **effort: Any) -> Any:
    case = Case(kind, arrays, options | {"maximize": maximize})
    return jaxja.solve(case.build(arrays), **effort)


def _stepped(problem: jaxja.Problem, seed: int) -> Any:
    """The bound of a state whose potentials have noise of any size, and a few wild numbers."""
    rng = np.random.default_rng(seed)
    size, wild = rng.choice([0, 1e-6, 1e-2, 1, 1e12]), rng.choice([0, 0, np.nan, np.inf])

    def spoiled(leaf: Any) -> Any:
        noise = np.where(rng.random(leaf.shape) < 0.05, wild, size * rng.normal(size=leaf.shape))
        return (np.asarray(leaf) * (1 + noise)).astype(leaf.dtype)

    with np.errstate(all="ignore"):
        state = jaxja.lp_init(problem)
        for _ in range(rng.choice([0, 5, 60])):
            state = jaxja.lp_step(problem, state)
        state = dataclasses.replace(state, potentials=jax.tree.map(spoiled, state.potentials))
        bound = jaxja.certify(problem, state)
    status = {np.inf: Status.INFEASIBLE, -np.inf: Status.INVALID_INPUT}
    return types.SimpleNamespace(lower_bound=bound, status=status.get(float(bound), Status.STALLED))


def _solved(form: Form, case: Case, seed: int) -> Any:
    effort: dict[str, Any] = {
        "max_sweeps": (300, 300, 1, 20)[seed // 2 % 4],
        "search_rounds": seed // 8 % 2,
    }
    if form.solver.startswith("padded"):
        n1, solver = len(case.options["forbidden"]), "traced" if form.solver in _JITTED else "solve"
        found = _solved(form._replace(solver=solver), case.padded(), seed)
        if (found.permutation[n1:] != -1).any():
            raise AssertionError("a point of the padding was matched")
        return found._replace(permutation=found.permutation[:n1])
    if form.solver == "traced":
        options = {name: case.options.get(name) for name in ("forbidden", "sizes")}
        return _traced(case.kind, case.options["maximize"], case.arrays, options, **effort)
    family = form.solver.split("-")[0]
    problem = {"sparse": case.records, "edges": case.edges}.get(
        family, lambda: case.build(case.arrays)
    )()
    if form.solver in ("sparse-tree", "edges-tree"):
        return jaxja.solve_exact(problem, node_limit=20, search_rounds=0, relaxation=family)
    if form.solver in ("jit", "sparse-jit", "edges-jit"):
        with np.errstate(all="ignore"):
            return _jitted(problem, **effort)
    if form.solver == "lp":
        return jaxja.solve_lp(problem, max_sweeps=effort["max_sweeps"])
    if form.solver == "steps":
        return _stepped(problem, seed)
    if form.solver == "dnn":
        return jaxja.solve_dnn(problem, max_iterations=effort["max_sweeps"])
    if form.solver == "dnn-jit":
        with np.errstate(all="ignore"):
            return _jitted_dnn(problem, effort["max_sweeps"])
    if form.solver == "dnn-tree":
        if seed % 2:
            return jaxja.solve(problem, relaxation="dnn", **effort)
        return jaxja.solve_exact(problem, node_limit=20, tol=0.3, search_rounds=0, relaxation="dnn")
    if form.solver == "exact":
        nodes = (50 if problem.n < 7 else 2000, 2)[seed % 2]
        return jaxja.solve_exact(problem, node_limit=nodes, tol=0.3, search_rounds=0)
    if form.solver == "cheap":
        if seed % 2:
            return jaxja.solve(problem, relaxation="gilmore-lawler", search_rounds=1)
        return jaxja.solve_exact(
            problem, node_limit=50, relaxation="gilmore-lawler", search_rounds=0
        )
    if form.solver == "batch":
        return jaxja.solve_batch([problem], **effort)[0]
    return jaxja.solve(problem, **effort)


def _exact(value: Any) -> Any:
    value = float(value)
    return Fraction(value) if math.isfinite(value) else value


def falsehoods(form: Form, case: Case, result: Any) -> Iterator[str]:
    """Each statement of a result that exact arithmetic refutes."""
    truth, status = Truth(case), Status(int(result.status))
    best, on_host = truth.best, form.solver not in _JITTED
    for name in ("lower_bound", "rounded_bound"):
        if not _exact(getattr(result, name, -math.inf)) <= best:
            yield f"{name} {getattr(result, name)} is above the optimum"
    if status == Status.INVALID_INPUT:
        largest = truth.largest_term()
        if on_host and form.kind in KINDS[:5] and largest < 1e300:
            yield "ordinary numbers were refused"
        return
    if (status == Status.INFEASIBLE) != (not len(truth.feasible)):
        yield f"the status is {status.name}, and {len(truth.feasible)} matchings are feasible"
    if not hasattr(result, "permutation") or status == Status.INFEASIBLE:
        return
    p, cost = np.asarray(result.permutation), _exact(result.cost)
    if not (truth.feasible == p).all(1).any():
        yield "the permutation breaks a constraint"
        return
    info, builtin, true = np.finfo(result.cost.dtype), form.kind in KINDS[:5], truth.cost(p)
    if (
        on_host
        and builtin
        and abs(cost - true) > Fraction(float(info.eps)) * abs(true) + Fraction(5e-324)
    ):
        yield f"the cost {result.cost} is not that of the permutation"
    given = jax.tree.leaves(case.arrays, is_leaf=lambda leaf: isinstance(leaf, list))
    whole = all(v.denominator == 1 for array in given for v in _fractions(array).flat)
    if (
        result.optimal
        and whole
        and form.kind not in ("tanh", "entropy", "chain")
        and not cost == true == best
    ):
        yield "integer costs were called optimal, and are not exactly so"
    # The one feasible matching is optimal, whatever rounding does to its cost.
    if result.optimal and true - best > Fraction(1.1e-5) * abs(true):
        yield "a permutation was called optimal, and is not within the tolerance"
    if bool(result.optimal) != (status == Status.OPTIMAL) or math.isnan(result.gap):
        yield "the status, the gap and optimal disagree"


def check(form: Form, seeds: range) -> dict[str, Any]:
    """Solve some problems of a form. ``false`` lists what was wrongly said, with its seed."""
    false, proven, bounded, branched = [], 0, 0, 0
    with jax.enable_x64(form.x64):
        for seed in seeds:
            case = draw(form, seed)
            result = _solved(form, case, seed)
            false += [f"seed {seed}: {said}" for said in falsehoods(form, case, result)]
            proven += bool(getattr(result, "optimal", False))
            bounded += bool(result.lower_bound > -np.inf)
            branched += bool(getattr(result, "nodes", 1) > 1)
    counts = {"proven": proven, "bounded": bounded, "branched": branched}
    return {"problems": len(seeds), **counts, "false": false}
