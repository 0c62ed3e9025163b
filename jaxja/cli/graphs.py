"""``jaxja graphs match`` and ``jaxja graphs distance``."""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.cli import common
from jaxja.formats.files import GRAPH_SUFFIXES, TEXT_SUFFIXES, naming, unpacked_name
from jaxja.formats.numbers import plain
from jaxja.formats.tables import write_csv
from jaxja.status import Status

_SHOWN = 40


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
    second.set_defaults(action=_distance)
    add = second.add_argument
    add("files", nargs="+", type=Path, metavar="FILE_OR_FOLDER")
    for kind in ("node", "edge"):
        add(f"--{kind}-label", metavar="NAME", help=f"the attribute that tells {kind}s apart")
        add(
            f"--{kind}-cost",
            type=_costs,
            default=1,
            metavar="C",
            help="one cost, or SUBSTITUTE,DELETE,INSERT (default 1)",
        )
    add("--out", type=Path, metavar="DIR", help="write the matrices there, and resume from there")
    add("--scheduler", metavar="ADDRESS", help="run the pairs on a Dask cluster")
    for command in (first, second):
        add = command.add_argument
        add("--directed", action=argparse.BooleanOptionalAction, help="how to read edge lists")
        add("--time-limit", type=common.bounded(float, 0), metavar="S", help="seconds for a pair")
        add("--plot", type=Path, metavar="PATH", help="draw two small graphs to .png, .svg or .pdf")
        common.add_json(command)


def execute(args: argparse.Namespace) -> int:
    import jaxja.graphs  # noqa: F401  It names the extra if that is missing.

    if args.plot is not None:
        if args.plot.suffix.lower() not in common.PICTURES:
            raise ValueError(f"{args.plot}: a picture ends in {', '.join(common.PICTURES)}")
        common.check_writable(args.plot.parent)
    return int(args.action(args))


def _verdict(result: Any) -> str:
    return Status.OPTIMAL.message if result.optimal else f"not proven; {result.status.message}"


def _listed(lines: list[str]) -> None:
    more = [f"and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN)
    print(*(f"    {line}" for line in lines[:_SHOWN] + more), sep="\n")


def _match(args: argparse.Namespace) -> int:
    from jaxja.formats.graphs import read_seeds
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
        _listed([f"{a} -> {b}" for a, b in found.mapping.items()])
    if args.out is not None:
        write_csv(args.out, [["a", "b"], *found.mapping.items()])
    if args.plot is not None:
        changes = picture.differences(g, h, found.mapping)
        title = f"score {score:g}, at most {bound:g}"
        picture.write_picture(
            args.plot, (g, h), (args.a.name, args.b.name), found.mapping, changes, title
        )
    return common.INTERRUPTED if found.status == Status.INTERRUPTED else 0


def _files(paths: list[Path]) -> list[Path]:
    """In a folder that has graph files, tables and notes are not graphs."""
    found = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else []
        inside = [file for file in inside if file.is_file() and not file.name.startswith(".")]
        sure, likely, possible = (
            [f for f in inside if unpacked_name(f).suffix.lower() in s]
            for s in (GRAPH_SUFFIXES, TEXT_SUFFIXES[:-1], TEXT_SUFFIXES)
        )
        found += (sure or likely or possible) if path.is_dir() else [path]
    return found


def _distance(args: argparse.Namespace) -> int:
    from jaxja.graphs import all_pairs, inputs, read_graph

    files, status = [], 0
    for file in _files(args.files):
        try:
            graph = read_graph(file, directed=args.directed)
            with naming(file):
                inputs.as_graph(graph)
            files.append(file)
        except (ValueError, OSError) as error:
            status = common.complain(error)
    if len(files) < 2:
        return status or common.complain(ValueError("a distance needs two or more graph files"))
    if args.plot is not None and len(files) > 2:
        raise ValueError("--plot draws two graphs, and there are more")
    if args.out is not None:
        common.check_writable(args.out)
    names, graphs = all_pairs.named(files)[0], inputs.loaded(files, args.directed)
    keys = "node_label", "edge_label", "node_cost", "edge_cost", "time_limit", "cache"
    options = {key: getattr(args, key) for key in keys}
    if len(files) == 2:
        return _one_pair(args, names, graphs, options) or status
    found = all_pairs.edit_distances(
        dict(zip(names, graphs, strict=True)),
        out=args.out,
        scheduler=args.scheduler,
        progress=True,
        **options,
    )
    one_way = (found.distance == found.distance.T).all()
    pairs = list(
        (itertools.combinations if one_way else itertools.permutations)(range(len(found.names)), 2)
    )
    for a, b in pairs if args.json or args.out is None else ():
        values = found.distance[a, b], found.lower_bound[a, b], found.optimal[a, b]
        _print_pair(args, found.names[a], found.names[b], *values)
    if not args.json:
        proven = sum(found.optimal[pair] for pair in pairs)
        where = "" if args.out is None else f"; see {args.out / 'distances.csv'}"
        print(f"{proven} of {len(pairs)} distances are proven{where}")
    return status


def _print_pair(
    args: argparse.Namespace, a: str, b: str, distance: float, lower: float, optimal: Any
) -> None:
    if args.json:
        values = {
            "distance": plain(distance),
            "lower_bound": plain(lower),
            "optimal": bool(optimal),
        }
        common.print_json({"a": a, "b": b} | values)
    else:
        print(f"{a} to {b}: {distance:.10g}, {'proven' if optimal else f'at least {lower:.10g}'}")


def _one_pair(args: argparse.Namespace, names: list[str], graphs: Any, options: Any) -> int:
    from jaxja.graphs import all_pairs, edit_distance, picture

    if args.plot is not None:
        picture.check_size(*graphs)
    found = edit_distance(*graphs, **options)
    _print_pair(args, names[0], names[1], found.distance, found.lower_bound, found.optimal)
    if not args.json and found.edits:
        items = (" -> ".join(str(v) for v in (e.a, e.b) if v is not None) for e in found.edits)
        _listed(
            [
                f"{e.operation} {e.kind} {item}: {e.cost:g}"
                for e, item in zip(found.edits, items, strict=True)
            ]
        )
    if args.plot is not None:
        verdict = "proven" if found.optimal else f"at least {found.lower_bound:g}"
        title = f"edit distance {found.distance:g}, {verdict}"
        picture.write_picture(
            args.plot, tuple(graphs), names, found.mapping, found.edits, title, args.node_label
        )
    if args.out is not None:
        write_csv(args.out / "mapping.csv", [["a", "b"], *found.mapping.items()])
        rows = (
            [e.operation, e.kind, *(v if v is None else str(v) for v in (e.a, e.b)), e.cost]
            for e in found.edits
        )
        write_csv(args.out / "edits.csv", [["operation", "kind", "a", "b", "cost"], *rows])
        if any(isinstance(c, list) and c[1] != c[2] for c in (args.node_cost, args.edge_cost)):
            # The way back has other costs.
            all_pairs.edit_distances(dict(zip(names, graphs, strict=True)), out=args.out, **options)
        else:
            distance, lower = (v * (1 - np.eye(2)) for v in (found.distance, found.lower_bound))
            both = all_pairs.EditDistances(
                distance, lower, np.full((2, 2), found.optimal), names, names, 1
            )
            all_pairs.write_tables(args.out, both, [(0, 1)])
    return common.INTERRUPTED if found.status == Status.INTERRUPTED else 0
