"""What a file states about its values and its geometry is applied, or else named."""

import itertools
import re
import struct
import zlib
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import pyvista
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import msfem
from msfem import InputError, read_cell_size, read_field

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).parent / "cases"
NAN = np.nan
ROWS = np.uint8([[1, 2, 3], [4, 5, 6]])
NORTH_UP = np.array([[4.0, 1], [5, 2], [6, 3]])
VOLUME = np.arange(24.0).reshape(2, 3, 4)
PIXEL_SCALE = (33550, "d", 3, (30, 20, 0))


def by_position(points, values):
    """The raster that has each value at its point; the points fill a grid."""
    places = [np.unique(each.round(9), return_inverse=True)[1] for each in points]
    raster = np.empty([each.max() + 1 for each in places])
    raster[tuple(places)] = values
    return raster


def with_nan(values, *numbers):
    return np.where(np.isin(values, numbers), NAN, values)


@pytest.mark.parametrize(
    ("name", "keyword", "values", "size"),
    [
        ("blank.vti", None, [[NAN, 5], [2, 6], [3, 7], [4, 8]], (1, 1)),
        ("flip.vti", None, [[7, 3], [6, 2], [5, 1], [4, 0]], (1, 2)),
        ("turned.tif", None, [[100, 200, 300], [400, 500, 600]], (10, 1)),
        ("kt3d.out", "Estimate", [[1.5, 2], [NAN, 3]], None),
        ("default.asc", None, [[2, 1], [3, NAN]], (1, 1)),
        ("units.ome.tif", None, np.ones((6, 4, 5)), (0.5, 0.5, 0.5)),
    ],
)
def test_files_of_other_programs(name, keyword, values, size):
    assert_array_equal(read_field(CASES / name, keyword=keyword), values)
    assert read_cell_size(CASES / name, keyword=keyword) == size


# GeoTIFF, and the files that GDAL keeps beside an image


def gdal_items(*items):
    xml = "".join(f'<Item name="a" sample="{k}" role="{r}">{v}</Item>' for k, r, v in items)
    return (42112, "s", 0, f"<GDALMetadata>{xml}</GDALMetadata>")


def transformation(steps):
    matrix = np.eye(4)
    matrix[:2, :2] = steps
    return (34264, "d", 16, matrix.ravel().tolist())


def test_each_band_has_its_scale_and_offset(tmp_path):
    items = gdal_items(
        (0, "scale", 0.5), (1, "scale", 1e-3), (1, "offset", 2), (1, "description", "k")
    )
    tags = [PIXEL_SCALE, items, (42113, "s", 0, "5")]
    options = {"photometric": "minisblack", "planarconfig": "separate", "extratags": tags}
    tifffile.imwrite(path := tmp_path / "k.tif", np.int16([ROWS, ROWS]), **options)
    assert_allclose(read_field(path, keyword=1), with_nan(NORTH_UP, 5) / 2)
    assert_allclose(read_field(path, keyword="k"), with_nan(NORTH_UP, 5) / 1000 + 2)


def test_pages_with_different_scales_are_refused(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "k.tif") as file:
        for scale in (1, 2):
            file.write(ROWS, extratags=[gdal_items((0, "scale", scale))], metadata=None)
    with pytest.raises(InputError, match="differ in scale"):
        read_field(path)


@pytest.mark.parametrize("source", ["tag", "world file", "aux.xml"])
@pytest.mark.parametrize(("swap", "east", "north"), [*itertools.product((1, -1), (2, -2), (3, -3))])
def test_a_map_runs_to_the_east_and_to_the_north(source, swap, east, north, tmp_path):
    (a, b), (d, e) = steps = np.diag([east, north])[:, ::swap]
    if source == "world file":
        Image.fromarray(ROWS).save(path := tmp_path / "k.png")
        (tmp_path / "k.pgw").write_text(f"{a}\n{d}\n{b}\n{e}\n7.5\n8.5\n")
    else:
        tag = transformation(steps) if source == "tag" else PIXEL_SCALE
        tifffile.imwrite(path := tmp_path / "k.tif", ROWS, extratags=[tag])
    if source == "aux.xml":
        xml = f"<PAMDataset><GeoTransform>7, {a}, {b}, 8, {d}, {e}</GeoTransform></PAMDataset>"
        (tmp_path / "k.tif.aux.xml").write_text(xml)
    points = steps @ np.indices(ROWS.shape)[::-1].reshape(2, -1)
    assert_array_equal(read_field(path), by_position(points, ROWS.ravel()))
    assert read_cell_size(path) == (2, 3)


@pytest.mark.parametrize(
    ("tag", "message"),
    [
        (transformation([[4, 3], [3, -4]]), "oblique.*36.9 degrees"),
        ((33922, "d", 18, [*range(18)]), "ground control points"),
    ],
)
def test_what_no_flip_or_swap_can_do_gets_a_warning(tag, message, tmp_path):
    tifffile.imwrite(path := tmp_path / "k.tif", ROWS, extratags=[tag])
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read_field(path), NORTH_UP)


@pytest.mark.parametrize("name", ["k.tif", "k.png", "k.pgm", "k.asc"])
def test_the_sidecars_of_gdal_unpack_and_mask(name, tmp_path):
    if (path := tmp_path / name).suffix == ".asc":
        path.write_text("ncols 3\nnrows 2\ncellsize 1\n1 2 3\n4 5 6\n")
    else:
        Image.fromarray(ROWS).save(path)
    band = "<NoDataValue>2.0E+00</NoDataValue><Offset>1</Offset><Scale>0.5</Scale>"
    xml = f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    (tmp_path / f"{name}.aux.xml").write_text(xml)
    tifffile.imwrite(tmp_path / f"{name}.msk", np.uint8(255 * (ROWS != 6)))
    assert_array_equal(read_field(path), with_nan(NORTH_UP, 2, 6) / 2 + 1)
    (tmp_path / f"{name}.aux.xml").write_text(xml[:-5])
    with pytest.raises(InputError, match="aux.xml is damaged"):
        read_field(path)


def test_transparent_pixels_of_a_map_have_no_data(tmp_path):
    pixels = np.dstack([ROWS, np.uint8(255 * (ROWS != 3))])
    options = {"photometric": "minisblack", "extrasamples": ["unassalpha"]}
    tifffile.imwrite(tmp_path / "k.tif", pixels, extratags=[PIXEL_SCALE], **options)
    for keyword in (None, 1):
        assert_array_equal(read_field(tmp_path / "k.tif", keyword=keyword), with_nan(NORTH_UP, 3))
    Image.fromarray(ROWS).save(tmp_path / "k.png", transparency=3)
    with pytest.warns(UserWarning, match="transparent colour"):
        assert_array_equal(read_field(tmp_path / "k.png"), NORTH_UP)
    (tmp_path / "k.wld").write_text("1 0 0 -1 0 0")
    assert_array_equal(read_field(tmp_path / "k.png"), with_nan(NORTH_UP, 3))


def test_a_cell_size_in_degrees_gets_a_warning(tmp_path):
    tags = [
        (33550, "d", 3, (0.5, 0.5, 0)),
        (33922, "d", 6, (0, 0, 0, 10, 60.5, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 2)),
    ]
    tifffile.imwrite(tmp_path / "a.tif", ROWS, extratags=tags)
    header = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 59.5\ncellsize 0.5\n"
    (tmp_path / "b.asc").write_text(header + "1 2 3\n4 5 6\n")
    (tmp_path / "b.prj").write_text('GEOGCS["GCS_WGS_1984"]')
    for name in ("a.tif", "b.asc"):
        assert_array_equal(read_field(tmp_path / name), NORTH_UP)
        with pytest.warns(UserWarning, match="latitude 60, a degree is 55,598 m to the east"):
            assert read_cell_size(tmp_path / name) == (0.5, 0.5)
    (tmp_path / "b.prj").write_text('PROJCS["UTM",GEOGCS["GCS_WGS_1984"]]')
    assert read_cell_size(tmp_path / "b.asc") == (0.5, 0.5)


# ImageJ, OME and plain pictures


@pytest.mark.parametrize(
    ("notes", "size"),
    [
        ({"unit": "nm", "zunit": "um", "spacing": 0.05}, (16, 16, 50)),
        ({"unit": "\\u00B5m", "yunit": "nm", "zunit": "mm", "spacing": 0.5}, (16, 0.016, 500)),
        ({"unit": "micron", "spacing": 2}, (16, 16, 2)),
    ],
)
def test_the_units_of_imagej(notes, size, tmp_path):
    options = {"imagej": True, "resolution": (1 / 16, 1 / 16), "metadata": {"axes": "ZYX", **notes}}
    tifffile.imwrite(tmp_path / "k.tif", np.array([ROWS, ROWS]), **options)
    assert read_cell_size(tmp_path / "k.tif") == size


def test_the_calibration_of_imagej(tmp_path):
    path = tmp_path / "k.tif"
    tifffile.imwrite(path, ROWS, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 2.0})
    assert_array_equal(read_field(path), 2 * NORTH_UP - 32768)
    tifffile.imwrite(path, ROWS, imagej=True, metadata={"cf": 4, "c0": 1.0, "c1": 2.0})
    with pytest.warns(UserWarning, match="cf=4"):
        assert_array_equal(read_field(path), NORTH_UP)


def test_the_images_of_an_ome_file_are_a_choice(tmp_path):
    with pytest.raises(InputError, match="2 images; give keyword"):
        read_field(CASES / "two.ome.tif")
    with tifffile.TiffWriter(path := tmp_path / "k.ome.tif") as file:
        for name, size, rows in (("coarse", 2, ROWS[:, :2]), ("fine", 0.5, ROWS)):
            file.write(rows, metadata={"Name": name, "PhysicalSizeX": size, "PhysicalSizeY": 1})
    assert_array_equal(read_field(path, keyword="fine"), NORTH_UP)
    assert [read_cell_size(path, keyword=k) for k in (1, 2)] == [(2, 1), (0.5, 1)]


def test_missing_planes_of_an_ome_file_are_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "k.ome.tif", np.ones((2, 5, 6)), metadata={"axes": "ZYX"})
    path.write_bytes(path.read_bytes().replace(b'SizeZ="2"', b'SizeZ="3"'))
    with pytest.raises(InputError, match="planes.*missing"):
        read_field(path)


def test_separate_stacks_are_joined_with_a_warning(tmp_path):
    for _ in range(2):
        tifffile.imwrite(tmp_path / "k.tif", np.ones((5, 6, 7), "u1"), append=True)
    with pytest.warns(UserWarning, match="2 separate stacks"):
        assert read_field(tmp_path / "k.tif").shape == (7, 6, 10)


@pytest.mark.parametrize("name", ["k.tif", "k.png", "k.jpg"])
def test_dots_per_inch_are_no_cell_size(name, tmp_path):
    Image.fromarray(ROWS).save(tmp_path / name, dpi=(300, 300))
    assert read_cell_size(tmp_path / name) is None
    Image.fromarray(ROWS).save(tmp_path / name, dpi=(300, 100))
    with pytest.warns(UserWarning, match="3 times as high as wide"):
        assert read_cell_size(tmp_path / name) is None


def test_the_scale_and_the_calibration_of_a_png(tmp_path):
    Image.fromarray(ROWS).save(path := tmp_path / "k.png")
    plain = path.read_bytes()

    def add(chunk):
        framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        path.write_bytes(plain[:33] + framed + plain[33:])

    add(b"sCAL\x010.25\x002e-1")
    assert read_cell_size(path) == (0.25, 0.2)
    add(b"pCALk\0" + struct.pack(">iiBB", 0, 255, 0, 2) + b"mD\x000\x009")
    with pytest.warns(UserWarning, match="pCAL"):
        assert_array_equal(read_field(path), NORTH_UP)


# NetCDF and HDF5


def save_netcdf(path, stored, attributes=(), **coordinates):
    """A variable k. Each of its dimensions has a coordinate's values and attributes, or None."""
    with netCDF4.Dataset(path, "w") as file:
        for (name, coordinate), count in zip(coordinates.items(), stored.shape, strict=True):
            file.createDimension(name, count)
            if coordinate:
                ticks, notes = np.asarray(coordinate[0]), dict(coordinate[1])
                if "bounds" in notes:
                    file.createDimension("ends", 2)
                    file.createVariable("limits", "f8", (name, "ends"))[:] = notes["bounds"]
                    notes["bounds"] = "limits"
                file.createVariable(name, ticks.dtype, name)[:] = ticks
                file[name].setncatts(notes)
        notes = dict(attributes)
        fill = notes.pop("_FillValue", None)
        file.createVariable("k", stored.dtype, tuple(coordinates), fill_value=fill)[:] = stored
        file["k"].setncatts(notes)
    return path


def save_layers(folder, name, ticks, notes):
    """`VOLUME`, with x and y in metres, and with this coordinate for its last axis."""
    x, y = ([0.0, 10], {"units": "m"}), ([0.0, 20, 40], {"units": "metres"})
    return save_netcdf(folder / "k.nc", VOLUME.T, **{name: (ticks, notes)}, y=y, x=x)


def test_kilometres_beside_metres():
    assert read_cell_size(CASES / "km.nc") == read_cell_size(CASES / "m.nc") == (100, 100, 10)


def test_the_bounds_of_layers():
    field, size = read_field(CASES / "bounds.nc"), read_cell_size(CASES / "bounds.nc")
    assert size[:2] == (1, 1) and size[2].tolist() == [1, 1, 8]
    assert_allclose(msfem.effective_diffusion(field, 2, cell_size=size), 10 / (1 + 100 + 8))


def test_bounds_follow_a_falling_coordinate(tmp_path):
    bounds = np.array([[0, -1], [-1, -3], [-3, -7], [-7, -15]])
    path = save_layers(tmp_path, "z", bounds.mean(axis=1), {"units": "ft", "bounds": bounds})
    assert_array_equal(read_field(path), VOLUME[..., ::-1])
    assert_allclose(read_cell_size(path)[2], 0.3048 * np.array([8, 4, 2, 1]))
    path = save_layers(
        tmp_path, "z", [1.0, 3, 5, 7], {"units": "m", "bounds": [[0, 1], [2, 3], [4, 5], [6, 7]]}
    )
    with pytest.warns(UserWarning, match="gaps"):
        assert read_cell_size(path) == (10, 20, 1)


@pytest.mark.parametrize(
    ("name", "notes"),
    [
        ("time_counter", {}),
        ("month", {}),
        ("a", {"axis": "T"}),
        ("a", {"standard_name": "time"}),
        ("a", {"units": "days since 2000-01-01"}),
        ("step", {"units": "hours"}),
    ],
)
def test_times_are_not_depths(name, notes, tmp_path):
    with pytest.raises(InputError, match=f"4 times along {name}"):
        read_field(save_layers(tmp_path, name, [0, 1, 2, 3], notes))


def test_a_valid_time_is_a_time():
    with pytest.raises(InputError, match="3 times along valid_time"):
        read_field(CASES / "valid_time.nc")


@pytest.mark.parametrize(
    ("name", "notes", "message", "size"),
    [
        ("depth", {"units": "m", "positive": "down"}, 'positive="down"', (10, 20, 1)),
        ("z", {}, "no unit", (10, 20, 1)),
        ("band", {"units": "m"}, "band of k is no axis in space", (10, 20, 1)),
        ("plev", {"units": "hPa"}, "cannot be compared.*hPa", None),
        ("layer", {}, "layer numbers", None),
    ],
)
def test_vertical_axes_that_get_a_warning(name, notes, message, size, tmp_path):
    path = save_layers(tmp_path, name, [1, 2, 3, 4], notes)
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read_field(path), VOLUME)
        assert read_cell_size(path) == size


def test_degrees_beside_metres_become_metres(tmp_path):
    path = save_netcdf(
        tmp_path / "k.nc",
        VOLUME.transpose(1, 0, 2),
        a=([59.9, 60, 60.1], {"standard_name": "latitude", "units": "degrees_north"}),
        b=([359.95, 0.05], {"units": "degrees_east"}),
        c=([0.0, 5, 10, 15], {"units": "m", "positive": "up"}),
    )
    assert_array_equal(read_field(path), VOLUME)
    with pytest.warns(UserWarning, match="degrees of longitude.*converted"):
        arc = 6_371_000 * np.radians(0.1)
        assert read_cell_size(path) == pytest.approx((arc / 2, arc, 5), rel=1e-5)


def test_curvilinear_coordinates_get_a_warning(tmp_path):
    path = save_netcdf(tmp_path / "k.nc", ROWS, {"coordinates": "lat"}, y=None, x=None)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("lat", "f8", ("y", "x"))[:] = ROWS
    with pytest.warns(UserWarning, match="lat of k.*curvilinear"):
        assert_array_equal(read_field(path), ROWS.T)


def test_bytes_have_no_default_fill_value():
    with h5py.File(CASES / "ubyte.nc") as file:
        stored = file["k"][()]
    assert stored.max() == 255
    assert_array_equal(read_field(CASES / "ubyte.nc"), stored.T)


@pytest.mark.parametrize("library", ["netCDF4", "h5py"])
@pytest.mark.parametrize(
    ("stored", "attributes", "values"),
    [
        (np.int16([-32768, 2, 4]), {"_FillValue": -32768, "scale_factor": 0.5}, [NAN, 1, 2]),
        (np.float32([-99.9, 1e20, 4]), {"missing_value": [-99.9, 1e20]}, [NAN, NAN, 4]),
        (np.float32([-1, 0.3, 0.4]), {"valid_range": [0, 0.3]}, [NAN, 0.3, NAN]),
        (np.int16([1, 20, 30]), {"valid_max": np.int16(20), "add_offset": 5.0}, [6, 25, NAN]),
        (np.int16([1, 20, 30]), {"valid_min": 2.0, "scale_factor": 0.1}, [NAN, 2, 3]),
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, NAN]),
    ],
)
def test_packed_and_missing_values(library, stored, attributes, values, tmp_path):
    if library == "h5py":
        with h5py.File(path := tmp_path / "k.h5", "w") as file:
            file.create_dataset("k", data=stored[:, None]).attrs.update(attributes)
    else:
        path = save_netcdf(tmp_path / "k.nc", stored[:, None], attributes, a=None, b=None)
    assert_allclose(read_field(path)[:, 0], values)


def test_what_was_never_written_has_no_data(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "k.nc", "w") as file:
        file.createDimension("a", 2)
        file.createDimension("b", 2)
        file.createVariable("k", "f4", ("a", "b"))[0] = [1, 2]
    assert_array_equal(read_field(path), [[1, 2], [NAN, NAN]])


@pytest.mark.parametrize(
    ("labels", "message"), [("zyx", r"\+z, \+y, \+x"), (["time", "x", "y"], "is a time")]
)
def test_hdf5_keeps_its_order_and_names_its_labels(labels, message, tmp_path):
    with h5py.File(path := tmp_path / "k.h5", "w") as file:
        for dimension, label in zip(
            file.create_dataset("k", data=VOLUME).dims, labels, strict=True
        ):
            dimension.label = label
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read_field(path), VOLUME)


# VTK, MetaImage and NIfTI

TURN = np.array([[0, 1, 0], [0, 0, -1], [1, 0, 0.0]])  # the axes run along +z, +x and -y


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
def test_the_direction_of_a_vtk_image(order, tmp_path):
    direction = np.diag([1, -1, -1.0])[:, order]
    grid = pyvista.ImageData(dimensions=(3, 4, 5), spacing=(1, 2, 5), direction_matrix=direction)
    grid.cell_data["k"] = VOLUME.ravel("F")
    grid.save(path := tmp_path / "k.vti")
    field = read_field(path)
    assert_array_equal(field, by_position(grid.cell_centers().points.T, grid["k"]))
    assert_allclose(np.multiply(read_cell_size(path), field.shape), np.diff(grid.bounds)[::2])


def test_falling_coordinates_of_a_rectilinear_grid(tmp_path):
    grid = pyvista.RectilinearGrid([7.0, 3, 1, 0], [0.0, 1, 2])
    grid.cell_data["k"] = ROWS.ravel()
    grid.save(path := tmp_path / "k.vtr")
    assert_array_equal(read_field(path), ROWS.T[::-1])
    assert read_cell_size(path)[0].tolist() == [1, 2, 4]


def test_hidden_points_blank_their_cells(tmp_path):
    grid = pyvista.ImageData(dimensions=(4, 3, 1))
    grid.cell_data["k"], grid.point_data["p"] = ROWS.ravel(), np.arange(12)
    grid.point_data["vtkGhostType"] = np.uint8([1, 2] + 10 * [0])  # a duplicate, and a hidden one
    grid.save(path := tmp_path / "k.vti")
    assert_array_equal(read_field(path, keyword="k"), with_nan(ROWS.T, 1, 2))
    assert_array_equal(read_field(path, keyword="p").ravel("F"), with_nan(np.arange(12), 1))
    del grid.point_data["vtkGhostType"]
    grid.point_data["vtkValidPointMask"] = np.int8(np.arange(12) != 7)
    grid.save(path)
    assert_array_equal(read_field(path, keyword="p").ravel("F"), with_nan(np.arange(12), 7))


def test_the_pieces_of_a_vtk_image(tmp_path):
    def write(name, kind, extent, body, more=""):
        whole = f'WholeExtent="{extent}" Origin="0 0 0" Spacing="1 1 1" {more}'
        (tmp_path / name).write_text(
            f'<VTKFile type="{kind}"><{kind} {whole}>{body}</{kind}></VTKFile>'
        )
        return tmp_path / name

    array, whole, extents = (
        'DataArray type="Float64" Name="k"',
        "0 3 0 2 0 0",
        ["0 3 0 1 0 0", "0 3 1 2 0 0"],
    )
    pieces, listed = [], f"<PCellData><P{array}/></PCellData>"
    for k, (extent, row) in enumerate(zip(extents, ["1 2 3", "4 5 6"], strict=True)):
        data = f'<CellData><{array} format="ascii">{row}</DataArray></CellData>'
        pieces.append(f'<Piece Extent="{extent}">{data}</Piece>')
        write(f"{k}.vti", "ImageData", extent, pieces[-1])
        listed += f'<Piece Extent="{extent}" Source="{k}.vti"/>'
    assert_array_equal(read_field(write("k.vti", "ImageData", whole, "".join(pieces))), ROWS.T)
    assert_array_equal(read_field(write("k.pvti", "PImageData", whole, listed)), ROWS.T)
    with pytest.raises(InputError, match="pieces do not cover"):
        read_field(write("k.vti", "ImageData", whole, pieces[0]))
    with pytest.raises(InputError, match="TimeValues"):
        read_field(write("k.vti", "ImageData", whole, "".join(pieces), 'TimeValues="0 1"'))


def test_an_image_in_vtkhdf(tmp_path):
    with h5py.File(path := tmp_path / "k.vtkhdf", "w") as file:
        file["VTKHDF/PointData/k"] = VOLUME.T
        file["VTKHDF"].attrs.update(
            Version=[1, 0],
            Type=np.bytes_("ImageData"),
            WholeExtent=[0, 1, 0, 2, 0, 3],
            Origin=np.zeros(3),
            Spacing=[1.0, 2, 5],
            Direction=np.eye(3).ravel(),
        )
    assert_array_equal(read_field(path), VOLUME)
    assert read_cell_size(path) == (1, 2, 5)


def save_metaimage(folder, lines, values=VOLUME):
    header = f"NDims = {values.ndim}\nDimSize = {' '.join(map(str, values.shape))}\n{lines}\n"
    header += "ElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
    (folder / "k.mha").write_bytes(header.encode() + values.astype("u1").tobytes("F"))
    return folder / "k.mha"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("TransformMatrix = 0 0 1 1 0 0 0 -1 0", "TransformMatrix.*+z, +x, -y"),
        ("Orientation = 0.8 0.6 0 -0.6 0.8 0 0 0 1", "oblique"),
        ("AnatomicalOrientation = RPI", "AnatomicalOrientation.*+x, -y, +z"),
        ("ElementSpacing = 1 1 -1", "+x, +y, -z"),
    ],
)
def test_a_metaimage_keeps_its_order_and_names_its_direction(line, message, tmp_path):
    with pytest.warns(UserWarning, match=message.replace("+", r"\+")):
        assert_array_equal(read_field(save_metaimage(tmp_path, line)), VOLUME)


def test_a_metaimage_with_swapped_axes():
    with pytest.warns(UserWarning, match=re.escape("+z, +y, +x")):
        assert read_cell_size(CASES / "dir.mha") == (1, 2, 5)


def test_other_entries_of_a_metaimage(tmp_path):
    lines = "ElementToIntensityFunctionSlope = 0.5\nelementtointensityfunctionoffset = -3"
    assert_array_equal(read_field(save_metaimage(tmp_path, lines)), VOLUME / 2 - 3)
    with pytest.raises(InputError, match="ElementSpacing has 6 numbers"):
        read_field(save_metaimage(tmp_path, "ElementSpacing = 0,5 0,5 0,5"))
    path = save_metaimage(tmp_path, "ElementSpacing = 1 2 3 60", np.stack([VOLUME, VOLUME + 1], -1))
    with pytest.raises(InputError, match="2 times"):
        read_field(path)
    assert_array_equal(read_field(path, keyword=2), VOLUME + 1)
    assert read_cell_size(path, keyword=2) == (1, 2, 3)


@pytest.mark.parametrize(
    ("name", "kind"), [("k.nii", nibabel.Nifti1Image), ("k.img", nibabel.Spm2AnalyzeImage)]
)
def test_nifti_keeps_its_order_and_names_its_direction(name, kind, tmp_path):
    affine = nibabel.affines.from_matvec(TURN * [1, 2, 5])
    assert nibabel.aff2axcodes(affine) == ("S", "R", "P")
    nibabel.save(kind(VOLUME, affine), tmp_path / name)
    with pytest.warns(UserWarning, match=r"affine.*\+z, \+x, -y"):
        assert_array_equal(read_field(tmp_path / name), VOLUME)


def test_the_affine_of_nifti_overrules_pixdim_if_it_is_stated(tmp_path):
    image = nibabel.Nifti1Image(VOLUME, None)
    nibabel.save(image, path := tmp_path / "k.nii")
    assert read_cell_size(path) == (1, 1, 1)
    image.header.set_sform(np.diag([1, 2, 5, 1]))
    nibabel.save(image, path)
    with pytest.warns(UserWarning, match="pixdim"):
        assert read_cell_size(path) == (1, 2, 5)


def test_the_orient_of_analyze(tmp_path):
    nibabel.save(image := nibabel.AnalyzeImage(VOLUME, None), path := tmp_path / "k.img")
    assert_array_equal(read_field(path), VOLUME)
    image.header["orient"] = b"\x03"
    nibabel.save(image, path)
    with pytest.warns(UserWarning, match="orient of k.hdr is 3"):
        assert_array_equal(read_field(path), VOLUME)


# Text

ESRI, GSLIB = "ncols 2\nnrows 1\ncellsize 1\n", "grid\n1 2 1 1\nk\n"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (ESRI + "NODATA_value 0\n0 -9999", [NAN, -9999]),
        (ESRI + "NODATA_value -3.40282e38\n-3.4028234663852886e38 1", [NAN, 1]),
        (ESRI + "0,125 1,250", [0.125, 1.25]),
        (GSLIB + "-99.0\n-2.5", [NAN, -2.5]),
        (GSLIB + "-99\n-98", [-99, -98]),
        ("points\n3\nx\ny\nk\n-999 0 -999\n0 0 1\n-999 1 2\n0 1 3", [NAN, 2, 1, 3]),
        ("P2\r# old line ends\r2 1\r9\r1 2\r", [1, 2]),
    ],
)
def test_marks_for_no_data_in_text(text, values, tmp_path):
    (tmp_path / "k.txt").write_bytes(text.encode())
    assert_array_equal(read_field(tmp_path / "k.txt").ravel(), values)


def test_ambiguous_text(tmp_path):
    (path := tmp_path / "k.txt").write_text(GSLIB + "-999\n-1000")
    with pytest.warns(UserWarning, match="-999.*kept as values"):
        assert read_field(path).ravel().tolist() == [-999, -1000]
    path.write_text(ESRI + "1,250 3")
    with pytest.warns(UserWarning, match="thousands"):
        assert read_field(path).ravel().tolist() == [1.25, 3]
    path.write_text(ESRI + "1,250 3.5")
    with pytest.raises(InputError, match="commas and points"):
        read_field(path)
