"""``jaxja gromov``."""

import argparse
from pathlib import Path

import numpy as np

from jaxja.cli import common
from jaxja.formats.problems.spaces import read_spaces
from jaxja.formats.text.files import naming
from jaxja.solvers.couplings.distances import check_count, gromov_distances


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="an .npz stack of matrices, or CAJAL's table")
    add("--top", type=common.bounded(int, 1), metavar="K", help="prove the K nearest of each space")
    add("--gap", type=common.bounded(float, 0), default=0.01, metavar="G", help="default 0.01")
    add("--out", type=Path, metavar="DIR", help="write the tables there, and resume from there")
    add("--scheduler", metavar="ADDRESS", help="run the pairs on a Dask cluster")
    common.add_json(parser)


def execute(args: argparse.Namespace) -> int:
    spaces, weights = read_spaces(args.file, check_count)
    if args.out is not None:
        common.check_writable(args.out)
    places = {"out": args.out, "scheduler": args.scheduler, "cache": args.cache}
    with naming(args.file):
        found = gromov_distances(
            spaces, weights, k=args.top, target_gap=args.gap, progress=True, **places
        )
    names, cost, lower = found.names, found.cost, found.lower_bound
    every = np.triu(~np.isnan(cost), 1)
    if found.neighbours is None or found.proven is None:
        pairs = np.argwhere(every)
        count = (every & (lower >= (1 - args.gap) * cost)).sum()
        summary = f"{count} of {every.sum()} distances are proven within {100 * args.gap:g}%"
    else:
        pairs = np.array([(i, j) for i, row in enumerate(found.neighbours) for j in row if j >= 0])
        summary = (
            f"the {args.top} nearest are proven for {found.proven.sum()} of "
            f"{len(names) - len(found.skipped)} spaces; {found.solved[every].sum()} of "
            f"{every.sum()} pairs had to be solved"
        )
    for i, j in pairs if args.json or args.out is None else ():
        record = {"a": names[i], "b": names[j], "distance": cost[i, j], "lower_bound": lower[i, j]}
        if args.json:
            common.print_json(
                record | ({} if found.proven is None else {"proven": bool(found.proven[i])})
            )
        else:
            print("{a} to {b}: {distance:.6g}, at least {lower_bound:.6g}".format(**record))
    if not args.json:
        print(summary + ("" if args.out is None else f"; see {args.out / 'neighbours.csv'}"))
    return common.BAD_INPUT if found.skipped else 0
