"""Meshes with groups, written in each format and read back."""

import struct
import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import skfem
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import msfem

# By kind: the corners in VTK's order, gmsh's types of cell and facet, and other programs' names.
KINDS = {
    skfem.MeshTri: ([0, 1, 2], 2, 1, "DC2D3", "TRI3", "TR3", "SE2"),
    skfem.MeshQuad: ([0, 1, 2, 3], 3, 1, "CPE4R", "QUAD4", "QU4", "SE2"),
    skfem.MeshTet: ([0, 1, 2, 3], 4, 2, "C3D4", "TETRA", "TE4", "TR3"),
    skfem.MeshHex: ([0, 3, 6, 2, 1, 5, 7, 4], 5, 3, "DC3D8", "HEX8", "HE8", "QU4"),
}
PLANE_SIDES = {3: ["12", "23", "31"], 4: ["12", "23", "34", "41"]}
ABAQUS_SIDES = {
    4: ["123", "142", "243", "341"],
    8: ["1234", "5876", "1562", "2673", "3784", "4851"],
}
EXODUS_SIDES = {
    4: ["124", "234", "143", "132"],
    8: ["1265", "2376", "3487", "1584", "1432", "5678"],
}


class Sample:
    """A mesh with the cells `sand`, and the boundary facets `wall`. Its nodes count from 1."""

    def __init__(self, kind, seed):
        random = np.random.default_rng(seed)
        self.mesh = mesh = kind.init_tensor(*[np.linspace(0, 1, 3)] * kind.elem.refdom.dim())
        order, self.cell_type, self.facet_type, *self.codes = KINDS[kind]
        self.dim, self.cells = len(mesh.p), mesh.t[order].T + 1
        self.points = np.pad(mesh.p.T, [(0, 0), (0, 3 - self.dim)])
        self.sand = np.sort(random.permutation(len(self.cells))[:3])
        self.wall = random.permutation(mesh.boundary_facets())[:7]
        self.facets = mesh.facets[:, self.wall].T + 1

    def sides(self, table):
        """The cell and the side of each wall facet, from 1."""
        sides = (PLANE_SIDES if self.dim == 2 else table)[self.cells.shape[1]]
        for cell, facet in zip(self.mesh.f2t[0, self.wall], self.facets, strict=True):
            corners = [{self.cells[cell, int(k) - 1] for k in side} for side in sides]
            yield cell + 1, corners.index(set(facet)) + 1

    def assert_read(self, read):
        def centres(mesh, nodes):
            return sorted(mesh.p[:, nodes].mean(axis=1).T.round(9).tolist())

        ours = self.mesh
        assert centres(read, read.t) == centres(ours, ours.t)
        assert skfem.Basis(read, read.elem()).dx.sum() == pytest.approx(1)
        assert centres(read, read.t[:, read.subdomains["sand"]]) == centres(
            ours, ours.t[:, self.sand]
        )
        wall = read.facets[:, read.boundaries["wall"]]
        assert centres(read, wall) == centres(ours, ours.facets[:, self.wall])


def section(name, rows, binary):
    """Each row is a struct format and its values; `t` is text even in a binary file."""
    parts = [
        struct.pack(f"<{code}", *values)
        if binary and code != "t"
        else " ".join(map(str, values)).encode() + b"\n"
        for code, values in rows
    ]
    return f"${name}\n".encode() + b"".join(parts) + b"\n" * binary + f"$End{name}\n".encode()


def gmsh(sample, version, binary):
    dim, count = sample.dim, len(sample.points)
    rest = np.delete(sample.cells, sample.sand, axis=0)
    blocks = [
        (dim - 1, 1, sample.facet_type, sample.facets),
        (dim, 1, sample.cell_type, sample.cells[sample.sand]),
        (dim, 2, sample.cell_type, rest),
    ]
    sections = {
        "MeshFormat": [("t", [version, int(binary), 8]), *[("i", [1])] * binary],
        "PhysicalNames": [("t", [2]), ("t", [dim - 1, 1, '"wall"']), ("t", [dim, 1, '"sand"'])],
    }
    total = sum(len(block[3]) for block in blocks)
    if version == 2.2:
        sections["Nodes"] = [
            ("t", [count]),
            *(("i3d", [k, *x]) for k, x in enumerate(sample.points, 1)),
        ]
        sections["Elements"] = [("t", [total])] + [
            (
                f"{4 + binary + len(row) + 1}i",
                [*([kind, 1, 2, 7] if binary else [7, kind, 2]), tag, 1, *row],
            )
            for _, tag, kind, rows in blocks
            for row in rows
        ]
    else:
        entities = [("i6dQ2iQ", [tag, *[0] * 6, 2, 9, -tag, 0]) for _, tag, _, _ in blocks]
        sections["Entities"] = [("4Q", np.bincount([dim - 1, dim, dim], minlength=4)), *entities]
        sections["Nodes"] = [
            ("4Q3iQ", [1, count, 1, count, dim, 1, 0, count]),
            (f"{count}Q", range(1, count + 1)),
            (f"{3 * count}d", sample.points.ravel()),
        ]
        sections["Elements"] = [("4Q", [3, total, 1, total])]
        for *header, rows in blocks:
            sections["Elements"] += [
                ("3iQ", [*header, len(rows)]),
                *((f"{len(row) + 1}Q", [7, *row]) for row in rows),
            ]
    return b"".join(section(name, rows, binary) for name, rows in sections.items())


def abaqus(sample):
    def lines(rows):
        return "\n".join(", ".join(map(str, row)) for row in rows)

    return f"""*Heading
** The part is moved into place.
*Part, name=rock
*Node
{lines([10 * k, *(x - 1)[: sample.dim]] for k, x in enumerate(sample.points, 1))}
*Element, type={sample.codes[0]}
{lines([k, *10 * row] for k, row in enumerate(sample.cells, 1))}
*Elset, elset=first, generate
{sample.sand[0] + 1}, {sample.sand[0] + 1}, 1
*End Part
*Assembly, name=all
*Instance, name=rock-1, part=ROCK
1, 1, {sample.dim - 2}
*End Instance
*Elset, elset=sand, instance=rock-1
FIRST, {lines([sample.sand[1:] + 1])},
*Surface, type=ELEMENT, name=wall
{lines([f"rock-1.{cell}", f"S{side}"] for cell, side in sample.sides(ABAQUS_SIDES))}
*End Assembly
""".encode()


def exodus(sample, path):
    order = np.append(sample.sand, np.delete(np.arange(len(sample.cells)), sample.sand))
    cells, sides = np.transpose(list(sample.sides(EXODUS_SIDES)))
    arrays = {
        "coord": sample.mesh.p,
        "connect1": sample.cells[order[:3]],
        "connect2": sample.cells[order[3:]],
        "eb_prop1": np.array([5, 6]),
        "els_prop1": np.array([5]),
        "elem_els1": np.array([2, 4]),
        "eb_names": np.array([b"sand", b""]).view("S1").reshape(2, 4),
        "ss_names": np.array([b"wall"]).view("S1").reshape(1, 4),
        "elem_ss1": np.argsort(order)[cells - 1] + 1,
        "side_ss1": sides,
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, array in arrays.items():
            dims = [file.createDimension(f"{name}{k}d", n) for k, n in enumerate(array.shape)]
            file.createVariable(name, array.dtype, dims)[:] = array
            file[name].elem_type = sample.codes[1]


def med(sample, path):
    with h5py.File(path, "w") as file:
        families = {
            sample.codes[2]: np.isin(np.arange(len(sample.cells)), sample.sand) * -1,
            sample.codes[3]: [-2] * 7,
        }
        tables = {
            "NOE/COO": sample.points,
            f"MAI/{sample.codes[2]}/NOD": sample.cells,
            f"MAI/{sample.codes[3]}/NOD": sample.facets,
        }
        for name, table in tables.items():
            file.create_dataset(f"ENS_MAA/m/0/{name}", data=table.ravel("F")).attrs["NBR"] = len(
                table
            )
        for code, numbers in families.items():
            file[f"ENS_MAA/m/0/MAI/{code}/FAM"] = numbers
        for number, names in {-1: ["grès", "sand"], -2: ["wall"]}.items():
            listed = b"".join(name.encode().ljust(80) for name in names)
            file[f"FAS/m/ELEME/{number}/GRO/NOM"] = np.frombuffer(listed, "i1").reshape(-1, 80)
            file[f"FAS/m/ELEME/{number}"].attrs["NUM"] = number


SAMPLES = st.builds(Sample, st.sampled_from(list(KINDS)), st.integers(0, 99))
FORMS = st.sampled_from([(2.2, False), (2.2, True), (4.1, False), (4.1, True), None])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("meshes")


def written(folder, sample, form):
    return (folder / "m.msh", gmsh(sample, *form)) if form else (folder / "m.inp", abaqus(sample))


@settings(max_examples=60)
@given(SAMPLES, FORMS)
def test_round_trip_of_gmsh_and_abaqus(folder, sample, form):
    path, content = written(folder, sample, form)
    path.write_bytes(content)
    sample.assert_read(msfem.read_mesh(path))


@given(SAMPLES, st.sampled_from([exodus, med]))
def test_round_trip_of_exodus_and_med(folder, sample, write):
    write(sample, path := folder / f"m.{write.__name__[:3]}")
    sample.assert_read(msfem.read_mesh(path))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(msfem.InputError, match="damaged"):
        msfem.read_mesh(path)


@settings(max_examples=4)
@given(SAMPLES)
def test_an_element_set_of_exodus_spans_its_blocks(folder, sample):
    exodus(sample, folder / "m.exo")
    assert msfem.read_mesh(folder / "m.exo").subdomains["5"].tolist() == [1, 3]


@settings(max_examples=100)
@given(SAMPLES, FORMS, st.floats(0, 0.99))
def test_a_truncated_mesh_is_refused(folder, sample, form, share):
    path, content = written(folder, sample, form)
    end = int(share * (len(content) - 8))
    # An Abaqus file that ends with a whole part is valid.
    assume(form or not content.index(b"*End Part") + 8 < end < content.index(b"*Assembly") + 9)
    path.write_bytes(content[:end])
    with pytest.raises(msfem.InputError):
        msfem.read_mesh(path)


@settings(max_examples=250)
@given(
    SAMPLES, FORMS, st.floats(0, 0.999), st.sampled_from([b"", b"9" * 12, b"-", b" ", b"\n", b"x"])
)
def test_an_altered_mesh_gives_a_mesh_or_a_clear_error(folder, sample, form, share, insert):
    path, content = written(folder, sample, form)
    at = int(share * len(content))
    path.write_bytes(content[:at] + insert + content[at + 1 :])
    try:
        with warnings.catch_warnings(action="ignore"):
            assert msfem.read_mesh(path).t.shape[1] <= len(sample.cells) + len(sample.facets)
    except msfem.InputError as error:
        assert error.__cause__ is None  # no accidental exception


def test_node_sets_and_turned_instances(tmp_path):
    (tmp_path / "nodes.inp").write_text("1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n")
    part = (
        "*Part, name=p\n*Node\n*Include, input=nodes.inp\n*Element, type=S4R, elset=all\n"
        "1, 1, 2,\n3, 4\n*Nset, nset=end\n2, 3\n*Nset, nset=well\n1\n*End Part\n"
    )
    instances = (
        "*Instance, name=a, part=p\n*End Instance\n"
        "*Instance, name=b, part=p\n5, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n"
    )
    (path := tmp_path / "m.inp").write_text(part + instances)
    with pytest.warns(UserWarning, match="a.well, b.well are left out"):
        mesh = msfem.read_mesh(path)
    assert set(mesh.subdomains) == {"a", "b", "a.all", "b.all"}
    np.testing.assert_allclose(
        mesh.p[:, mesh.facets[:, mesh.boundaries["b.end"]]].mean(axis=1), [[-0.5], [7]]
    )
    path.write_text("*Node\n1, 0, 0\n5, 1, 0\n*Ngen\n1, 5\n")
    with pytest.raises(msfem.InputError, match=r"\*NGEN is not supported"):
        msfem.read_mesh(path)
