"""Problems and matrices in NumPy's files and in CSV."""

import contextlib
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from jaxja.formats.text import matrices, tables
from jaxja.formats.text.files import PathLike, as_text, read_bytes, unpacked_name
from jaxja.problem.checks import MAX_SIZE, check_size
from jaxja.problem.dense.constructors import distortion, koopmans_beckmann, lawler
from jaxja.problem.model import Problem

NPY, ZIP = b"\x93NUMPY", b"PK\x03\x04"

_HEADER_BYTES = 2**14
_MAX_MATRIX_BYTES = 2**25
_CONSTRAINTS = {"forbidden", "fixed", "unmatched"}
_FORMS: tuple[tuple[Callable[..., Problem], set[str], set[str]], ...] = (
    (koopmans_beckmann, {"flow", "distance"}, {"linear"}),
    (lawler, {"theta", "tau"}, set()),
    (distortion, {"dx", "dy"}, {"linear"}),
)


@contextlib.contextmanager
def as_damage(kind: str) -> Iterator[None]:
    """NumPy and zipfile have no one class of error for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = str(error)[:80]
        raise ValueError(f"the file is truncated, damaged or not {kind} ({cause})") from None


def _shape(file: IO[bytes]) -> tuple[int, ...]:
    """The shape that a header claims, read before any of the numbers."""
    npy = np.lib.format
    with as_damage("in NumPy's format"):
        head = io.BytesIO(file.read(_HEADER_BYTES))
        old = npy.read_magic(head) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(head)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array holds {str(dtype)[:80]}, where real numbers were expected")
    return shape


def _array(file: IO[bytes]) -> np.ndarray:
    with as_damage("in NumPy's format"):
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    # Wider types stay as they are, since float64 could round them.
    with np.errstate(invalid="ignore"):
        return (
            array.astype(np.float64) if array.dtype.itemsize < 8 or array.dtype == ">f8" else array
        )


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    """Refuse arrays that no problem can use. A small archive can unpack to gigabytes."""
    for name, shape in shapes.items():
        if name != "tau" and len(shape) == 2 and shape[0] == shape[1]:
            check_size(shape[0])
        if name != "tau" and math.prod(shape) > MAX_SIZE**2:
            raise ValueError(f"{name} has shape {shape}, which is past the size limit")
    if "tau" in shapes:
        theta, tau = shapes["theta"], shapes["tau"]
        check_size(sum(theta) if "unmatched" in shapes else max(theta, default=0), stored=True)
        if len(theta) != 2 or tau not in (theta * 2, (math.prod(theta),) * 2):
            raise ValueError(f"tau has shape {tau}, which does not fit theta of shape {theta}")


def parse_npz(source: Any) -> Problem:
    """A problem from arrays named like the arguments of a constructor. Others are ignored."""
    with contextlib.ExitStack() as stack:
        with as_damage("an .npz archive"):
            archive = stack.enter_context(zipfile.ZipFile(source))
        members = {name.lower().removesuffix(".npy"): name for name in archive.namelist()}
        forms = [form for form in _FORMS if form[1] <= members.keys()]
        if len(forms) != 1:
            raise ValueError(
                "the file needs the arrays flow and distance, or theta and tau, or dx and dy; "
                f"it has {', '.join(members)[:200] or 'none'}"
            )
        constructor, needed, optional = forms[0]
        keys = sorted((needed | optional | _CONSTRAINTS) & members.keys())
        with as_damage("an .npz archive"):
            files = {key: stack.enter_context(archive.open(members[key])) for key in keys}
        _check_shapes({key: _shape(file) for key, file in files.items()})
        return constructor(**{key: _array(file) for key, file in files.items()})


def read_matrix(path: PathLike) -> np.ndarray:
    """A matrix from an .npy file, or from text that may have a title and row and column names."""
    data = read_bytes(path, _MAX_MATRIX_BYTES)
    if data.startswith(NPY) or unpacked_name(path).suffix.lower() == ".npy":
        _check_shapes({"the matrix": _shape(io.BytesIO(data))})
        return _array(io.BytesIO(data))
    text = as_text(data)
    if next(itertools.islice(re.finditer(r"[-+.\w]+", text), 4 * MAX_SIZE**2, None), None):
        raise ValueError(f"the matrix is past the size limit of {MAX_SIZE} rows")
    return matrices.values_of(matrices.grid_of(matrices.without_notes(tables.read(text))))
