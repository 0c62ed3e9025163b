"""``jaxja graphs``: its arguments, and ``match``."""

import argparse
import time
from pathlib import Path
from typing import Any

from jaxja.cli import common, edit_distances
from jaxja.formats.text.files import naming
from jaxja.formats.text.numbers import plain
from jaxja.formats.text.tables import write_csv
from jaxja.status import Status


def _costs(text: str) -> list[float] | float:
    values = [common.bounded(float, 0)(part) for part in text.split(",")]
    if len(values) not in (1, 3):
        raise argparse.ArgumentTypeError(f"{text!r} is not one number, or three with commas")
    return values if len(values) == 3 else values[0]


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    first = commands.add_parser("match", help="find the mapping that keeps the most edge weight")
    first.set_defaults(action=_match)
    add = first.add_argument
    add("a", type=Path, metavar="A", help="an edge list, GraphML, GEXF, GML, GXL or Matrix Market")
    add("b", type=Path, metavar="B")
    add("--seeds", type=Path, metavar="CSV", help="pairs of nodes that are known to match")
    add("--weight", default="weight", metavar="NAME", help="the edge attribute with the weights")
    add("--out", type=Path, metavar="CSV", help="write the mapping")
    add("--seed", type=int, default=0, metavar="N", help="seed of the search (default 0)")
    second = commands.add_parser("distance", help="edit distances of two graphs, or of all pairs")
    second.set_defaults(action=edit_distances.distance)
    add = second.add_argument
    add("files", nargs="+", type=Path, metavar="FILE_OR_FOLDER")
    add(
        "--threshold",
        type=common.bounded(float, 0),
        metavar="T",
        help="stop once a pair is farther",
    )
    add("--top", type=common.bounded(int, 1), metavar="K", help="find only the K nearest of each")
    third = commands.add_parser("search", help="find the graphs that are near a query")
    third.set_defaults(action=edit_distances.search, plot=None)
    add = third.add_argument
    add(
        "query",
        metavar="QUERY",
        help="a file of one or more graphs or molecules, or a SMILES string",
    )
    add("files", nargs="+", type=Path, metavar="DATABASE", help="files or folders")
    add = third.add_mutually_exclusive_group(required=True).add_argument
    add("--threshold", type=common.bounded(float, 0), metavar="T", help="list those this near")
    add("--top", type=common.bounded(int, 1), metavar="K", help="list the K nearest")
    for command in (second, third):
        add = command.add_argument
        for kind in ("node", "edge"):
            add(f"--{kind}-label", metavar="NAME", help=f"the attribute that tells {kind}s apart")
            add(
                f"--{kind}-cost",
                type=_costs,
                default=1,
                metavar="C",
                help="one cost, or SUBSTITUTE,DELETE,INSERT (default 1)",
            )
        add(
            "--common-subgraph",
            action="store_true",
            help="measure the edge weight that is not shared",
        )
        add("--out", type=Path, metavar="DIR", help="write the tables there, and resume from there")
        add("--scheduler", metavar="ADDRESS", help="run the pairs on a Dask cluster")
    for command in (first, second, third):
        add = command.add_argument
        add("--directed", action=argparse.BooleanOptionalAction, help="how to read edge lists")
        add("--time-limit", type=common.bounded(float, 0), metavar="S", help="seconds for a pair")
        common.add_json(command)
    for add in (first.add_argument, second.add_argument):
        add("--plot", type=Path, metavar="PATH", help="draw two small graphs to .png, .svg or .pdf")


def execute(args: argparse.Namespace) -> int:
    import jaxja.graphs  # noqa: F401  It names the extra if that is missing.

    if args.plot is not None:
        if args.plot.suffix.lower() not in common.PICTURES:
            raise ValueError(f"{args.plot}: a picture ends in {', '.join(common.PICTURES)}")
        common.check_writable(args.plot.parent)
    return int(args.action(args))


def _verdict(result: Any) -> str:
    return Status.OPTIMAL.message if result.optimal else f"not proven; {result.status.message}"


def _match(args: argparse.Namespace) -> int:
    from jaxja.formats.graphs.graph_files import read_seeds
    from jaxja.graphs import inputs, match, picture

    began, (g, h) = time.monotonic(), inputs.loaded([args.a, args.b], args.directed)
    weights = (args.weight in data for one in (g, h) for *_, data in one.edges(data=True))
    if args.weight != "weight" and not any(weights):
        raise ValueError(f"no edge has the attribute {args.weight!r}")
    seeds = args.seeds and read_seeds(args.seeds, set(map(str, g)), set(map(str, h)))
    if args.plot is not None:
        picture.check_size(g, h)
    if args.out is not None:
        common.check_writable(args.out.parent)
    with naming(f"{args.a} and {args.b}"):
        found = match(g, h, args.weight, seeds, args.time_limit, seed=args.seed, cache=args.cache)
    score, bound = plain(found.score), plain(found.upper_bound)
    if args.json:
        record: dict[str, Any] = {
            "mapping": {str(a): b for a, b in found.mapping.items()},
            "score": score,
        }
        record |= {"upper_bound": bound, "gap": found.gap, "optimal": found.optimal}
        record |= {
            "status": found.status.name.lower(),
            "seconds": round(time.monotonic() - began, 3),
        }
        common.print_json(record | {"relaxation": found.relaxation})
    else:
        rows = {"score": score, "upper bound": bound, "gap": f"{100 * found.gap:.3g}%"}
        rows |= {"status": _verdict(found), "relaxation": found.relaxation, "mapping": ""}
        common.print_table(f"{args.a.name} ({len(g)} nodes) and {args.b.name} ({len(h)})", rows)
        common.listed([f"{a} -> {b}" for a, b in found.mapping.items()])
    if args.out is not None:
        write_csv(args.out, [["a", "b"], *found.mapping.items()])
    if args.plot is not None:
        changes = picture.differences(g, h, found.mapping)
        title = f"score {score:g}, at most {bound:g}"
        picture.write_picture(
            args.plot, (g, h), (args.a.name, args.b.name), found.mapping, changes, title
        )
    return common.INTERRUPTED if found.status == Status.INTERRUPTED else 0
