"""The one place where files are unpacked and decoded, and the writers of text and of figures."""

import contextlib
import gzip
import io
import itertools
import logging
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxja.runtime.writing import PathLike, atomic

MAX_BYTES = 2**28
"""The most that a problem or a table may hold once it is unpacked."""

GRAPH_SUFFIXES = (
    *(".graphml", ".gexf", ".gml", ".gxl", ".mtx", ".xml", ".net", ".paj", ".sif"),
    *(".col", ".clq", ".dimacs", ".edgelist", ".edges", ".el"),
)
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".json")
"""Files that may be graphs, but also tables or notes."""

_PACKED = {b"\x1f\x8b\x08": gzip.open, b"\xfd7zXZ\0": lzma.open}
# With all of chardet's encodings to choose from, one accent in a table of numbers passes for Thai.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "big5", "cp949"),
)
_NAMED = 10
_log = logging.getLogger("jaxja")


def decode(data: bytes) -> str:
    """Text with ``\\n`` line ends, in the encoding that chardet finds."""
    import chardet  # Slow to import.

    data = data.removesuffix(b"\x1a")
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    if found is None or "\0" in (text := data.decode(found)):
        raise ValueError("this is a binary file, where text was expected")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def name_unused(folder: Path, used: Collection[Path], kind: str) -> None:
    """Warn of the files in a folder that are not among some resolved paths, hidden ones aside."""
    files = (file for file in sorted(folder.iterdir()) if not file.name.startswith("."))
    if names := [file.name for file in files if file.is_file() and file.resolve() not in used]:
        more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        _log.warning("%s: not read as %s: %s%s", folder, kind, ", ".join(names[:_NAMED]), more)


def unpacked_name(path: PathLike) -> Path:
    """A path without its ``.gz`` or ``.xz``."""
    path = Path(path)
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".xz") else path


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """The content of a file, unpacked if it is gzip or xz, whatever its name."""
    too_large = ValueError(f"the data is past the size limit of {limit >> 20} MB")
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > limit:
            raise too_large
        data = b"".join(itertools.islice(iter(lambda: file.read(2**20), b""), (limit >> 20) + 1))
    if unpack := next((way for mark, way in _PACKED.items() if data.startswith(mark)), None):
        try:
            # Seeking measures the unpacked data without holding it.
            with unpack(io.BytesIO(data)) as file:  # type: ignore[operator]
                if file.seek(limit + 1) > limit:
                    raise too_large
                file.seek(0)
                data = file.read()
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"the packed file is truncated or damaged ({error})") from None
    if len(data) > limit:
        raise too_large
    return data


def read_text(path: PathLike) -> str:
    """The decoded text of a file that is not empty."""
    return as_text(read_bytes(path))


def as_text(data: bytes) -> str:
    text = decode(data)
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def parse_xml(text: str) -> ElementTree.Element:
    """The root of decoded XML, whatever encoding it declares."""
    if "<!ENTITY" in text:
        raise ValueError("the file declares XML entities, which are never expanded")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except ElementTree.ParseError as error:
        raise ValueError(f"the XML is truncated or damaged ({error})") from None


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put a file's name in front of the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        # A cause may quote a damaged field of any length.
        cause = re.sub(r"(\S{200})\S{4,}", r"\1...", str(error))
        raise ValueError(f"{os.fspath(path)}: {cause}") from None


def describe(error: Exception) -> str:
    """One line that names the file and the cause."""
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split())


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic(path) as file:
        file.write(text.encode(errors="replace"))


def save_figure(path: PathLike, figure: Any) -> None:
    """Write a Matplotlib figure atomically, in the format that the extension names."""
    with atomic(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
