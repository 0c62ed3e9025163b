"""``jaxja demo``."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from jaxja.cli import shapes
from jaxja.presolve.verdict import Solution
from jaxja.problem.dense.constructors import distortion
from jaxja.runtime.programs import Programs
from jaxja.runtime.workers import ticking
from jaxja.solvers.solve import solve

_PAIRS, _POINTS = 16, 50
_SECONDS_A_SIGN = 7


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for the shapes and their report (default: a new temporary one)",
    )


def _bones() -> np.ndarray:
    """The distances within pairs of bent rods. The second is the first, reversed and with noise."""
    rng = np.random.default_rng(0)
    along, around = rng.random((2, _PAIRS, _POINTS))
    across = (0.1 + 0.3 * along**4) * np.exp(2j * np.pi * around)
    rods = np.stack([along, across.real + 0.3 * along**2, 0.6 * across.imag], -1)
    both = np.stack([rods, rods[:, ::-1] + rng.normal(0, 0.005, rods.shape)])
    return np.linalg.norm(both[:, :, :, None] - both[:, :, None], axis=-1).astype(np.float32)


def _matched(firsts: jax.Array, seconds: jax.Array) -> Solution:
    return jax.vmap(lambda *both: solve(distortion(*both), target_gap=0.01))(firsts, seconds)


def _batch(cache: Path | None) -> None:
    print(f"Matching {_PAIRS} pairs of {_POINTS}-point bones under jit and vmap.", flush=True)
    bones, kept = _bones(), Programs(cache, _POINTS)
    jax.block_until_ready(kept(_matched, *bones))
    began, found = time.monotonic(), jax.device_get(kept(_matched, *bones))
    print(
        f"  {(found.gap <= 0.01).sum()} are proven within 1% of the best. Once compiled, each "
        f"takes {1e3 * (time.monotonic() - began) / _PAIRS:.0f} ms."
    )


def _sign_of_life(seconds: float) -> None:
    from tqdm import tqdm

    wipe = "\r\033[K" * sys.stderr.isatty()
    tqdm.write(f"{wipe}  still working after {seconds:.0f} s", sys.stderr)


def execute(args: argparse.Namespace) -> int:
    with ticking(_sign_of_life, _SECONDS_A_SIGN):
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    _batch(args.cache)
    try:
        from jaxja.shapes.examples import write_collection
    except ModuleNotFoundError as error:
        print(f"\nThe second half is left out, since {error}.")
        return 0
    print("\nMatching generated teeth of three kinds, each in a random pose.\n", flush=True)
    out = args.out or Path(tempfile.mkdtemp(prefix="jaxja-demo-"))
    meshes, labels = write_collection(out)
    return shapes.run_collection(
        meshes, out / "results", False, labels=labels, points=24, refine=200, cache=args.cache
    )
