"""The surface of what is labelled in a segmented volume, in the coordinates of its file."""

import re
from typing import Any

import numpy as np

MAX_VOXELS = 2**30
_VECTOR = re.compile(r"\(([^)]*)\)")


def check_extent(extent: Any) -> None:
    sizes = [high - low + 1 for low, high in zip(extent[::2], extent[1::2], strict=True)]
    if sizes[0] * sizes[1] * sizes[2] > MAX_VOXELS:
        raise ValueError(
            f"{' × '.join(map(str, sizes))} voxels are past the limit of {MAX_VOXELS:,}: "
            "crop the volume, or export its surface"
        )


def nrrd_fields(data: bytes) -> dict[str, str]:
    header = re.split(rb"\r?\n\r?\n", data[: 2**20], maxsplit=1)[0].decode("latin-1").lower()
    return dict(re.findall(r"(?m)^(\w[\w ]*): (.*?)\s*$", header))


def nrrd_is_ras(data: bytes) -> bool:
    return nrrd_fields(data).get("space") in ("ras", "right-anterior-superior")


def nrrd_affine(data: bytes) -> np.ndarray | None:
    """From voxels to space, if the header has directions. VTK keeps only their lengths."""
    if "space directions" not in (fields := nrrd_fields(data)):
        return None
    vectors = _VECTOR.findall(fields["space directions"] + fields.get("space origin", "(0,0,0)"))
    affine = np.array([vector.split(",") for vector in vectors], float).T
    if affine.shape != (3, 4):
        raise ValueError("this is not a volume in three dimensions")
    return affine


def _labelled(values: np.ndarray) -> np.ndarray:
    """Where a volume of two values does not have its background, which is 0 or else the lower."""
    low, high = values.min(), values.max()
    if low == high:
        raise ValueError(f"every voxel is {low}, so nothing is labelled")
    inside = values == (high if high else low)
    if values.shape[3] > 1 or not (inside | (values == (low if high else high))).all():
        raise ValueError(
            "the volume has several labels, or grey values: segment the one structure to match, "
            "as 3D Slicer's Segment Editor does, and export it alone as a label map or a mesh"
        )
    return inside[..., 0]


def surface_of(image: Any, affine: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles, without the steps of the voxels.

    ``affine`` is (3, 4) and takes a voxel's index to space. By default it is the image's own.
    """
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy  # Slow to import.
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D, vtkWindowedSincPolyDataFilter

    on_cells = not image.GetPointData().GetNumberOfArrays()
    data = image.GetCellData() if on_cells else image.GetPointData()
    array, sizes = data.GetScalars() or data.GetArray(0), np.array(image.GetDimensions()) - on_cells
    if array is None or sizes.min() < 2:
        raise ValueError("this is not a volume in three dimensions, with a value in each voxel")
    inside = _labelled(vtk_to_numpy(array).reshape(*sizes[::-1], -1))
    used = [np.flatnonzero(inside.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    # A margin closes the surface where the label reaches the edge of the volume.
    inside = np.pad(inside[tuple(slice(at[0], at[-1] + 1) for at in used)], 1)
    mask, contour, smoother = vtkImageData(), vtkFlyingEdges3D(), vtkWindowedSincPolyDataFilter()
    mask.SetDimensions(inside.shape[::-1])
    mask.GetPointData().SetScalars(numpy_to_vtk(inside.ravel().view(np.uint8)))
    contour.SetInputData(mask)
    contour.SetValue(0, 0.5)
    contour.ComputeNormalsOff()
    smoother.SetInputConnection(contour.GetOutputPort())
    smoother.NormalizeCoordinatesOn()
    smoother.Update()
    surface = smoother.GetOutput()
    corner = np.array([at[0] - 1 for at in used[::-1]]) + image.GetExtent()[::2] + on_cells / 2
    if affine is None:
        affine = np.reshape(image.GetIndexToPhysicalMatrix().GetData(), (4, 4))[:3]
    vertices = (vtk_to_numpy(surface.GetPoints().GetData()) + corner) @ affine[:, :3].T
    faces = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3).astype(np.int64)
    return vertices + affine[:, 3], faces[:, ::-1] if np.linalg.det(affine[:, :3]) < 0 else faces
