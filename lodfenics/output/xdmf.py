"""The two files of the XDMF format, made in memory.

meshio would let HDF5 write to the disk, and HDF5 crashes the process if the disk is full.
"""

import io
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.xdmf.common import meshio_to_xdmf_type, numpy_to_xdmf_dtype

from lodfenics.meshfile.hdf5 import import_h5py

# By the number of components.
_ATTRIBUTE_TYPES = {1: "Scalar", 3: "Vector", 6: "Tensor6", 9: "Tensor"}


def encode(mesh: meshio.Mesh, arrays_name: str) -> tuple[bytes, bytes]:
    """The contents of the `.xdmf` file, and of the `.h5` file that it knows by this name."""
    (block,) = mesh.cells
    root = ElementTree.Element("Xdmf", Version="3.0")
    grid = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid", Name="Grid")
    image = io.BytesIO()
    with import_h5py().File(image, "w") as arrays:

        def add(tag: str, values: np.ndarray, **attributes: str) -> None:
            key = f"data{len(arrays)}"
            arrays[key] = values  # Not compressed, since not every HDF5 can decompress.
            kind, precision = numpy_to_xdmf_dtype[values.dtype.name]
            item = ElementTree.SubElement(
                ElementTree.SubElement(grid, tag, attributes),
                "DataItem",
                DataType=kind,
                Dimensions=" ".join(map(str, values.shape)),
                Format="HDF",
                Precision=precision,
            )
            item.text = f"{arrays_name}:/{key}"

        add("Geometry", mesh.points, GeometryType="XYZ")
        add(
            "Topology",
            block.data,
            TopologyType=meshio_to_xdmf_type[block.type][0],
            NumberOfElements=str(len(block)),
            NodesPerElement=str(block.data.shape[1]),
        )
        columns = [("Node", name, values) for name, values in mesh.point_data.items()]
        columns += [("Cell", name, values) for name, (values,) in mesh.cell_data.items()]
        for centre, name, values in columns:
            kind = _ATTRIBUTE_TYPES.get(values[0].size, "Matrix")
            if kind == "Matrix":  # VTK takes the last two axes for a matrix's.
                values = values[:, None]
            add("Attribute", values, Name=name, AttributeType=kind, Center=centre)
    return ElementTree.tostring(root), image.getvalue()
