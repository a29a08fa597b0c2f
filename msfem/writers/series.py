"""Time series that ParaView opens, whole at every moment."""

import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from msfem.arrays import Array
from msfem.lazy import lazy
from msfem.writers.atomic import replacing
from msfem.writers.vtk import Grid
from msfem.writers.vtu import VtuWriter


class Series(ABC):
    """An index file, and beside it a folder with a file per frame.

    Each series gets a folder of its own, so an older one at the same path stays whole until
    `publish` replaces its index.
    """

    def __init__(self, path: Path, grid: Grid) -> None:
        self.check_libraries()
        self._path, self._grid, self._count = path, grid, 0
        stem = re.sub(r"[^A-Za-z0-9_-]", "_", path.stem)
        self._folder = path.with_name(f"{stem}.frames-{uuid.uuid4().hex[:6]}")
        self._index, self._frames = self._empty_index()
        self._published = False

    @classmethod  # noqa: B027
    def check_libraries(cls) -> None:
        """Raise `InputError` if a library that the format needs is missing."""

    def add(
        self, t: float, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
    ) -> None:
        """Write a frame, which the next `publish` will list."""
        with self._tidying_up():
            self._write(f"{self._folder.name}/{self._count:05d}", float(t), point_data, cell_data)
        self._count += 1

    def publish(self) -> None:
        """Replace the index, then delete the frames that only the old one referred to."""
        outdated = set() if self._published else self._folders_listed()
        with self._tidying_up(), replacing(self._path) as temporary:
            ElementTree.indent(self._index)
            ElementTree.ElementTree(self._index).write(temporary, "utf-8", xml_declaration=True)
        self._published = True
        # A renamed or copied index may still need them.
        for other in self._path.parent.glob(f"*{self._path.suffix}") if outdated else ():
            outdated -= self._folders_listed(other)
        for name in outdated:
            shutil.rmtree(self._path.with_name(name), ignore_errors=True)

    @contextmanager
    def _tidying_up(self) -> Iterator[None]:
        """If a write fails before any index lists the frames, free the room that they take."""
        try:
            yield
        except OSError:
            if not self._published:
                shutil.rmtree(self._folder, ignore_errors=True)
            raise

    def _folders_listed(self, index: Path | None = None) -> set[str]:
        index = index or self._path
        text = index.read_text("utf-8", "replace") if index.is_file() else ""
        return set(re.findall(r"[\">]([\w-]+\.frames-[0-9a-f]{6})/", text))

    @abstractmethod
    def _empty_index(self) -> tuple[Element, Element]:
        """The root of the index, and the element that lists the frames."""

    @abstractmethod
    def _write(
        self, link: str, t: float, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
    ) -> None:
        """Write a frame at `link` plus a suffix, and add it to the index in memory."""


class PvdSeries(Series):
    """A `.pvd` index of `.vtu` frames."""

    def _empty_index(self) -> tuple[Element, Element]:
        root = Element("VTKFile", type="Collection", version="0.1")
        return root, SubElement(root, "Collection")

    def _write(
        self, link: str, t: float, point_data: Mapping[str, Array], cell_data: Mapping[str, Array]
    ) -> None:
        self._writer.write(self._path.parent / f"{link}.vtu", point_data, cell_data)
        SubElement(self._frames, "DataSet", timestep=repr(t), part="0", file=f"{link}.vtu")

    @lazy
    def _writer(self) -> VtuWriter:
        return VtuWriter(self._grid)
