"""Find the meshes of a folder and prepare them, each once and in a process that may crash."""

import collections
import dataclasses
import functools
import itertools
import logging
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxja.formats.meshes.mesh_files import is_mesh, read_mesh
from jaxja.formats.text.files import describe, name_unused, unpacked_name
from jaxja.runtime.workers import cores, on_cores, progress_bar
from jaxja.shapes.collection import store
from jaxja.shapes.collection.isolation import in_processes
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import checked, face_areas
from jaxja.shapes.surface.shape import Shape, load
from jaxja.shapes.surface.visibility import hollow, inner_share

EMPTIED = " outer"
"""Follows the digest of a specimen whose inner surface is left out."""

_AGAIN = " again"
_log = logging.getLogger("jaxja")


def meshes_in(folder: Path, tables: Collection[Path]) -> list[Path]:
    """In order of name, without some resolved ``tables``, which could pass for point clouds."""
    files = (file for file in folder.iterdir() if is_mesh(file) and not file.name.startswith("."))
    kept = [file for file in files if not file.is_dir() and file.resolve() not in tables]
    name_unused(folder, {*tables, *map(Path.resolve, kept)}, "meshes")
    return sorted(kept, key=lambda file: file.name)


def distinct_stems(files: Sequence[Path]) -> list[str]:
    """A name for each file's outputs, which no other has in any letter case."""
    stems = [unpacked_name(file).stem for file in files]
    counts = collections.Counter(map(str.casefold, stems))
    named = enumerate(zip(files, stems, strict=True))
    return [stem if counts[stem.casefold()] == 1 else f"{f.name}.{i}" for i, (f, stem) in named]


class Prepared(NamedTuple):
    """The digest of each readable file, and why the others failed.

    Attributes:
        shapes, inside: for each digest, its shape, and the share of its mesh that lies inside.
    """

    digests: dict[Path, str]
    shapes: dict[str, Shape]
    inside: dict[str, float]
    skipped: dict[str, str]

    @property
    def shares(self) -> list[float]:
        return [self.inside[digest] for digest in self.digests.values()]


def _load(file: Path, settings: Settings) -> tuple[tuple[Shape, float] | Exception, list[str]]:
    """A shape and its inner share, or why there is none; and the warnings about it."""
    warnings: list[str] = []
    try:
        mesh, shape = load(file, settings, warnings.append)
        return (shape, inner_share(mesh)), warnings
    except (ValueError, OSError) as error:
        return error, warnings
    except Exception as error:  # Native libraries raise errors of many classes.
        return ValueError(f"{file}: {type(error).__name__}: {error}"), warnings


def _reviewed(file: Path, shape: Shape, settings: Settings) -> float:
    """The inner share for a shape from release 0.4 or before, or -1 if that misread its file."""
    try:
        mesh = checked(read_mesh(file))
    except (ValueError, OSError):
        return -1
    vertices = mesh.vertices.take(shape.indices, 0, mode="clip")
    if not np.allclose((vertices - shape.centre) / shape.scale, shape.points, atol=1e-6):
        return -1
    share = inner_share(mesh)
    # An inner surface behind a thin wall used to stay.
    outside = (1 - share) * face_areas(*mesh).sum() if len(mesh.faces) else np.inf
    return -1 if settings.outer and shape.scale**2 > 1.25 * outside else share


def prepare(
    files: list[Path], saved: store.Store, settings: Settings, progress: bool, warn: bool = True
) -> Prepared:
    found = digests, shapes, inside, skipped = Prepared({}, {}, {}, {})

    def skip(file: Path, error: Exception) -> None:
        skipped[file.name] = describe(error)
        if warn:
            _log.warning("%s (skipped)", skipped[file.name])

    for file in files:
        try:
            digests[file] = store.digest(file)
        except OSError as error:
            skip(file, error)
    unknown = (f for f, digest in digests.items() if saved.inner_share(digest, settings) is None)
    old = {f: shape for f in unknown if (shape := saved.shape(digests[f], settings)) is not None}
    for file, share in on_cores(lambda file: _reviewed(file, old[file], settings), old):
        saved.save_inner_share(digests[file], share, settings)
    for file, digest in digests.items():
        digest = digests[file] = digest + _AGAIN * (saved.inner_share(digest, settings) == -1)
        if (known := saved.shape(digest, settings)) is not None:
            shapes[digest], inside[digest] = known, saved.inner_share(digest, settings) or 0
    new = [file for file in digests if digests[file] not in shapes]
    with progress_bar(progress, "preparing", "mesh", len(digests), len(digests) - len(new)) as bar:
        load_one = functools.partial(_load, settings=settings)
        for file, loaded in in_processes(load_one, new, min(cores(), 4)):
            crash = ValueError(f"{file}: a library crashed on this mesh, or it ran out of memory")
            (result, warnings), digest = loaded or (crash, []), digests[file]
            for warning in warnings:
                _log.warning("%s", warning)
            if not (isinstance(result, Exception) or digest.startswith(store.digest(file))):
                result = ValueError(f"{file}: the file changed while it was read")
            if isinstance(result, Exception):
                skip(file, result)
                del digests[file]
            else:
                shapes[digest], inside[digest] = result
                saved.save_inner_share(digest, inside[digest], settings)
                saved.save_shape(digest, shapes[digest], settings)
            bar.update()
    return found


def emptied(found: Prepared, saved: store.Store, settings: Settings, *others: Prepared) -> Prepared:
    """Without the inner surfaces, if most of these specimens, or of some ``others``, have none."""
    if not (settings.finds_hollows and found.digests):
        return found
    flags = hollow(found.shares, *(other.shares for other in others))
    files = list(itertools.compress(found.digests, flags))
    outer = prepare(files, saved, dataclasses.replace(settings, outer=True), False, warn=False)
    return found._replace(
        digests=found.digests | {file: digest + EMPTIED for file, digest in outer.digests.items()},
        shapes=found.shapes | {digest + EMPTIED: shape for digest, shape in outer.shapes.items()},
    )
