"""XDMF series. Each frame is an HDF5 file of its own, so a crash cannot damage earlier ones."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

from msfem.arrays import Array
from msfem.optional import require
from msfem.writers.atomic import buffered
from msfem.writers.series import Series

_TOPOLOGIES = {
    "line": "Polyline",
    "triangle": "Triangle",
    "quad": "Quadrilateral",
    "tetra": "Tetrahedron",
    "hexahedron": "Hexahedron",
}


class XdmfSeries(Series):
    """An `.xdmf` index of `.h5` frames, which share one mesh file."""

    @classmethod
    def check_libraries(cls) -> None:
        require("h5py", "writing .xdmf")

    def _empty_index(self) -> tuple[Element, Element]:
        root = Element("Xdmf", Version="3.0")
        kind = {"Name": "run", "GridType": "Collection", "CollectionType": "Temporal"}
        return root, SubElement(SubElement(root, "Domain"), "Grid", kind)

    def _write(
        self, link: str, t: float, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
    ) -> None:
        grid = self._grid
        if self._count == 0:
            self._mesh = self._store(f"{self._folder.name}/mesh.h5", [grid.cells, grid.points])
        fields = [("Node", *each) for each in point_data.items()]
        fields += [("Cell", *each) for each in cell_data.items()]
        items = self._store(f"{link}.h5", [values for _, _, values in fields])
        frame = SubElement(self._frames, "Grid", Name="mesh", GridType="Uniform")
        SubElement(frame, "Time", Value=repr(t))
        topology = {
            "TopologyType": _TOPOLOGIES[grid.cell_type],
            "NumberOfElements": str(len(grid.cells)),
            "NodesPerElement": str(grid.cells.shape[1]),
        }
        SubElement(frame, "Topology", topology).append(self._mesh[0])
        SubElement(frame, "Geometry", GeometryType="XYZ").append(self._mesh[1])
        for (centre, name, values), item in zip(fields, items, strict=True):
            kind = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}[values.shape[1:]]
            field = SubElement(frame, "Attribute", Name=name, AttributeType=kind, Center=centre)
            field.append(item)

    def _store(self, link: str, arrays: list[Array]) -> list[Element]:
        """Write arrays to one file, and return the elements that refer to them."""
        import h5py

        items = []
        with buffered(self._path.parent / link) as buffer, h5py.File(buffer, "w") as file:
            for number, array in enumerate(arrays):
                file.create_dataset(f"data{number}", data=array, compression="gzip", shuffle=True)
                item = Element(
                    "DataItem",
                    DataType="Float" if array.dtype.kind == "f" else "Int",
                    Precision=str(array.itemsize),
                    Dimensions=" ".join(map(str, array.shape)),
                    Format="HDF",
                )
                item.text = f"{link}:/data{number}"
                items.append(item)
        return items
