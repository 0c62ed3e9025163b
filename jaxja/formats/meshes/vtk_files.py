"""Surfaces and volumes in VTK's formats, NIfTI and NRRD, through VTK's own readers."""

import contextlib
import locale
import re
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.meshes import volumes
from jaxja.formats.meshes.polygons import Polygons, check_indices
from jaxja.formats.text.files import decode

SUFFIXES = (".vtk", ".vtp", ".vti", ".nii", ".nrrd")
# VTK reports errors to one window for the whole process.
_lock = threading.Lock()


class PolyData(NamedTuple):
    """``space`` is what Slicer wrote into the field SPACE, or empty."""

    vertices: np.ndarray
    polygons: Polygons
    space: str = ""


@contextlib.contextmanager
def _errors_raised() -> Iterator[None]:
    from vtkmodules import vtkCommonCore as core  # Slow to import.

    with _lock:
        usual, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        language = locale.setlocale(locale.LC_ALL)  # VTK 9.4 leaves the process in the C locale.
        try:
            yield
        finally:
            locale.setlocale(locale.LC_ALL, language)
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if said := window.GetOutput().strip():
        cause = "".join(said.split("\n")[1:2]).rpartition("): ")[2][:100]
        raise ValueError(f"the file is truncated or damaged ({cause})")


def _reader(data: bytes, suffix: str) -> tuple[Any, bytes]:
    """The reader for a file, and the bytes to give it."""
    from vtkmodules import vtkIOImage, vtkIOLegacy, vtkIOXML

    if suffix == ".nii":
        reader = vtkIOImage.vtkNIFTIImageReader()
        reader.TimeAsVectorOn()
        return reader, data
    if suffix == ".nrrd":
        if {"data file", "datafile"} & volumes.nrrd_fields(data).keys():
            raise ValueError("its voxels are in another file: save the volume as one .nrrd")
        return vtkIOImage.vtkNrrdReader(), data
    if b"<VTKFile" not in data[:2000]:
        text = data if b"BINARY" in data[:600] else decode(data).lstrip().encode() + b"\n"
        return vtkIOLegacy.vtkDataSetReader(), text
    if b"<!ENTITY" in data[: data.index(b"<VTKFile")]:
        raise ValueError("the file declares XML entities, which are never expanded")
    image = re.search(rb"<VTKFile[^>]*ImageData", data[:4000])
    return (vtkIOXML.vtkXMLImageDataReader if image else vtkIOXML.vtkXMLPolyDataReader)(), data


def read_vtk(data: bytes, suffix: str) -> PolyData:
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as pipeline

    reader, data = _reader(data, suffix)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, f"surface{suffix}")).write_bytes(data)
        reader.SetFileName(str(file))
        with _errors_raised():
            reader.UpdateInformation()
        if extent := reader.GetOutputInformation(0).Get(pipeline.WHOLE_EXTENT()):
            volumes.check_extent(extent)
        with _errors_raised():
            reader.Update()
    if (found := reader.GetOutput()) is None or not found.GetNumberOfPoints():
        raise ValueError("the file is truncated or damaged (it has no points)")
    if found.IsA("vtkRectilinearGrid"):
        raise ValueError("this is a volume on an uneven grid: resample it, or export its surface")
    if not found.IsA("vtkImageData"):
        return _surface(found)
    affine = None
    if suffix in (".nii", ".nrrd"):
        affine = _nifti_affine(reader) if suffix == ".nii" else volumes.nrrd_affine(data)
    vertices, faces = volumes.surface_of(found, affine)
    return PolyData(vertices, Polygons(np.full(len(faces), 3), faces.ravel()))


def _nifti_affine(reader: Any) -> np.ndarray | None:
    if (matrix := reader.GetSFormMatrix() or reader.GetQFormMatrix()) is None:
        return None
    return np.reshape(matrix.GetData(), (4, 4))[:3] * [*reader.GetOutput().GetSpacing(), 1]


def _surface(given: Any) -> PolyData:
    """With all points of the file in their order, those inside a solid too."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

    field = given.GetFieldData().GetAbstractArray("SPACE")
    space = str(field.GetValue(0)) if field is not None and field.GetNumberOfValues() else ""
    surface, numbers = given, np.arange(given.GetNumberOfPoints())
    if not given.IsA("vtkPolyData"):
        outside = vtkGeometryFilter()
        outside.PassThroughPointIdsOn()
        outside.SetInputData(given)
        outside.Update()
        surface = outside.GetOutput()
        if kept := surface.GetPointData().GetArray(outside.GetOriginalPointIdsName()):
            numbers = vtk_to_numpy(kept)
    if surface.GetNumberOfStrips():
        triangles = vtkTriangleFilter()
        triangles.SetInputData(surface)
        triangles.Update()
        surface = triangles.GetOutput()
    cells = surface.GetPolys()
    offsets, corners = map(vtk_to_numpy, (cells.GetOffsetsArray(), cells.GetConnectivityArray()))
    check_indices(corners, len(numbers))
    vertices = np.array(vtk_to_numpy(given.GetPoints().GetData()), np.float64)
    return PolyData(vertices, Polygons(np.diff(offsets).astype(np.int64), numbers[corners]), space)
