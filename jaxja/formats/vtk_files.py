"""Surfaces in VTK's legacy ``.vtk`` and XML ``.vtp`` formats, through VTK's own readers."""

import locale
import tempfile
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.files import decode
from jaxja.formats.polygons import Polygons

# VTK reports errors to one window for the whole process.
_lock = threading.Lock()


class PolyData(NamedTuple):
    """``space`` is what Slicer wrote into the field SPACE, or empty."""

    vertices: np.ndarray
    polygons: Polygons
    space: str


def read_vtk(data: bytes) -> PolyData:
    from vtkmodules import vtkCommonCore as core  # Slow to import.
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    xml = b"<VTKFile" in data[:2000]
    if not xml and b"BINARY" not in data[:600]:
        data = decode(data).lstrip().encode() + b"\n"
    if xml and b"<!ENTITY" in data[: data.index(b"<VTKFile")]:
        raise ValueError("the file declares XML entities, which are never expanded")
    with _lock, tempfile.TemporaryDirectory() as folder:
        Path(folder, "surface").write_bytes(data)
        usual, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        language = locale.setlocale(locale.LC_ALL)  # VTK 9.4 leaves the process in the C locale.
        try:
            reader = vtkXMLPolyDataReader() if xml else vtkDataSetReader()
            reader.SetFileName(str(Path(folder, "surface")))
            reader.Update()
            surface: Any = reader.GetOutput()
        finally:
            locale.setlocale(locale.LC_ALL, language)
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if (said := window.GetOutput().strip()) or surface is None or not surface.GetNumberOfPoints():
        cause = (
            said.split("\n")[1].rpartition("): ")[2][:100] if "\n" in said else "it has no points"
        )
        raise ValueError(f"the VTK file is truncated or damaged ({cause})")
    field = surface.GetFieldData().GetAbstractArray("SPACE")
    space = str(field.GetValue(0)) if field is not None and field.GetNumberOfValues() else ""
    steps: list[Any] = [] if surface.IsA("vtkPolyData") else [vtkGeometryFilter()]
    for step in steps + [vtkTriangleFilter()] * bool(steps or surface.GetNumberOfStrips()):
        step.SetInputData(surface)
        step.Update()
        surface = step.GetOutput()
    cells = surface.GetPolys()
    offsets, corners = map(vtk_to_numpy, (cells.GetOffsetsArray(), cells.GetConnectivityArray()))
    vertices = np.array(vtk_to_numpy(surface.GetPoints().GetData()), np.float64)
    polygons = Polygons(np.diff(offsets).astype(np.int64), corners.astype(np.int64))
    return PolyData(vertices, polygons, space)
