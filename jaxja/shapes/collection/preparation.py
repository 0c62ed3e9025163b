"""Find the meshes of a folder and prepare them, each once and in a process that may crash."""

import collections
import functools
import logging
from collections.abc import Collection, Sequence
from pathlib import Path

from jaxja.formats.files import describe, name_unused, unpacked_name
from jaxja.formats.meshes import is_mesh
from jaxja.runtime.workers import cores, progress_bar
from jaxja.shapes.collection import store
from jaxja.shapes.collection.isolation import in_processes
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import Shape, load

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


def _load(file: Path, settings: Settings) -> tuple[Shape | Exception, list[str]]:
    """A shape or why there is none, and the warnings about it."""
    warnings: list[str] = []
    try:
        return load(file, settings, warnings.append)[1], warnings
    except (ValueError, OSError) as error:
        return error, warnings
    except Exception as error:  # Native libraries raise errors of many classes.
        return ValueError(f"{file}: {type(error).__name__}: {error}"), warnings


def prepare(
    files: list[Path], saved: store.Store, settings: Settings, progress: bool, warn: bool = True
) -> tuple[dict[Path, str], dict[str, Shape], dict[str, str]]:
    """The digest of each readable file, the shape of each digest, and why the others failed."""
    digests, shapes, skipped = dict[Path, str](), dict[str, Shape](), dict[str, str]()

    def skip(file: Path, error: Exception) -> None:
        skipped[file.name] = describe(error)
        if warn:
            _log.warning("%s (skipped)", skipped[file.name])

    for file in files:
        try:
            digests[file] = store.digest(file)
        except OSError as error:
            skip(file, error)
            continue
        if (known := saved.shape(digests[file], settings)) is not None:
            shapes[digests[file]] = known
    new = [file for file in digests if digests[file] not in shapes]
    with progress_bar(progress, "preparing", "mesh", len(digests), len(digests) - len(new)) as bar:
        load_one = functools.partial(_load, settings=settings)
        for file, loaded in in_processes(load_one, new, min(cores(), 4)):
            crash = ValueError(f"{file}: a library crashed on this mesh, or it ran out of memory")
            shape, warnings = loaded or (crash, [])
            for warning in warnings:
                _log.warning("%s", warning)
            if not isinstance(shape, Exception) and store.digest(file) != digests[file]:
                shape = ValueError(f"{file}: the file changed while it was read")
            if isinstance(shape, Exception):
                skip(file, shape)
                del digests[file]
            else:
                shapes[digests[file]] = shape
                saved.save_shape(digests[file], shape, settings)
            bar.update()
    return digests, shapes, skipped
