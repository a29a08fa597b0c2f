"""Arrays, MATLAB files and images."""

import contextlib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from scipy.io import savemat
from support import real_data

import msfem

FIELD = np.arange(24).reshape(2, 3, 4)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize("values", [np.asfortranarray(FIELD, "i2"), FIELD.astype(">f4"), FIELD > 5])
def test_npy(values, tmp_path):
    np.save(tmp_path / "k.npy", values)
    field = msfem.read_field(tmp_path / "k.npy")
    assert field.dtype == np.float64
    np.testing.assert_array_equal(field, values)
    with pytest.raises(msfem.InputError, match=r"shape \(2, 3, 4\), not"):
        msfem.read_field(tmp_path / "k.npy", shape=(4, 3, 2))


@pytest.mark.parametrize(
    ("name", "save"),
    [("k.npz", lambda p, v: np.savez(p, **v)), ("k.mat", savemat), ("k.MAT", save_v73)],
)
def test_files_with_several_arrays(name, save, tmp_path):
    save(path := tmp_path / name, {"perm": FIELD})
    np.testing.assert_array_equal(msfem.read_field(path), FIELD)
    save(path, {"perm": FIELD, "flat": np.arange(6)})
    assert msfem.read_field(path, keyword="flat", shape=(2, 3)).tolist() == [[0, 2, 4], [1, 3, 5]]
    for keyword in (None, "pem"):
        with pytest.raises(msfem.InputError, match="flat, perm"):
            msfem.read_field(path, keyword=keyword)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(msfem.InputError, match="cannot read"):
        msfem.read_field(path, keyword="perm")


def test_nothing_is_unpickled_and_huge_headers_are_refused(tmp_path):
    np.save(tmp_path / "k.npy", np.array([[{}]]))
    with pytest.raises(msfem.InputError, match="pickles are never loaded"):
        msfem.read_field(tmp_path / "k.npy")
    with (tmp_path / "k.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(msfem.InputError, match="limit"):
        msfem.read_field(tmp_path / "k.npy")


PICTURE = np.array([[1, 2, 3], [4, 5, 250]], dtype=np.uint8)
AS_IT_LOOKS = np.array([[4, 1], [5, 2], [250, 3]])


@pytest.mark.parametrize("name", ["k.png", "k.tif"])
@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA", "I;16"])
def test_an_image_is_read_as_it_looks(name, mode, tmp_path):
    scale = 200 if mode == "I;16" else 1
    image = (
        Image.fromarray(PICTURE * np.uint16(scale))
        if scale > 1
        else Image.fromarray(PICTURE).convert(mode)
    )
    image.save(tmp_path / name, compression="tiff_lzw" if mode == "L" else None)
    np.testing.assert_array_equal(msfem.read_field(tmp_path / name), scale * AS_IT_LOOKS)


@pytest.mark.parametrize("pages", [3, 5])
@pytest.mark.parametrize("writer", ["pillow", "tifffile"])
def test_a_tiff_stack_runs_along_z(pages, writer, tmp_path):
    stack = np.array([np.tile(PICTURE, 2) + np.float32(k / 2) for k in range(pages)])
    if writer == "pillow":
        first, *rest = map(Image.fromarray, stack)
        first.save(tmp_path / "k.tiff", save_all=True, append_images=rest)
    else:
        tifffile.imwrite(tmp_path / "k.tiff", stack.astype(float), photometric="minisblack")
    expected = np.tile(AS_IT_LOOKS, (2, 1))[:, :, None] + np.arange(pages) / 2
    np.testing.assert_array_equal(msfem.read_field(tmp_path / "k.tiff"), expected)


def test_a_colour_image_is_refused(tmp_path):
    Image.new("RGB", (4, 4), "red").save(tmp_path / "k.png")
    with pytest.raises(msfem.InputError, match="colour"):
        msfem.read_field(tmp_path / "k.png")


def test_real_files():
    block = real_data("spe10_block.npy")
    np.testing.assert_array_equal(msfem.read_field(block), np.load(block))
    with Image.open(real_data("sandpack.tif")) as image:
        np.testing.assert_array_equal(
            msfem.read_field(image.filename), np.rot90(np.array(image), -1)
        )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["k.tif", "k.png"])
def test_an_orientation_tag_turns_the_image_as_viewers_do(orientation, name, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PICTURE).save(tmp_path / "k.png", exif=exif)
    stored = {"extratags": [(274, "H", 1, orientation)], "byteorder": ">", "compression": "zstd"}
    tifffile.imwrite(tmp_path / "k.tif", PICTURE.astype("i4"), **stored)
    with Image.open(tmp_path / "k.png") as image:
        seen = np.array(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(msfem.read_field(tmp_path / name), np.rot90(seen, -1))


def test_a_few_colours_are_labels(tmp_path):
    colours = np.uint8([[255, 255, 0], [0, 0, 255]])
    Image.fromarray(colours[PICTURE % 2]).save(tmp_path / "k.png")
    with pytest.warns(UserWarning, match=r"0 for \(0, 0, 255\), 1 for \(255, 255, 0\)"):
        np.testing.assert_array_equal(msfem.read_field(tmp_path / "k.png"), 1 - AS_IT_LOOKS % 2)


def test_bands_and_cell_sizes_of_a_tiff(tmp_path):
    path, bands = tmp_path / "k.tif", np.array([PICTURE, PICTURE + 1.0])
    scale = [(33550, "d", 3, (30, 20, 0))]
    tifffile.imwrite(
        path, bands, photometric="minisblack", planarconfig="separate", extratags=scale
    )
    np.testing.assert_array_equal(msfem.read_field(path, keyword=2), AS_IT_LOOKS + 1)
    assert msfem.read_cell_size(path, keyword="1") == (30, 20)
    with pytest.raises(msfem.InputError, match="2 bands"):
        msfem.read_field(path)
    notes = {"axes": "ZYX", "spacing": 3, "unit": "um"}
    tifffile.imwrite(path, bands.astype("f4"), imagej=True, resolution=(2, 4), metadata=notes)
    assert msfem.read_cell_size(path) == (0.5, 0.25, 3)


@pytest.mark.parametrize(
    "options", [{"metadata": None}, {"imagej": True, "metadata": {"axes": "ZYX"}}]
)
def test_a_truncated_stack_never_loses_pages_in_silence(options, tmp_path):
    path, stack = tmp_path / "k.tif", np.arange(5 * 36, dtype="u2").reshape(5, 6, 6)
    tifffile.imwrite(path, stack, **options)
    content = path.read_bytes()
    for end in range(8, len(content), 29):
        path.write_bytes(content[:end])
        with contextlib.suppress(msfem.InputError):
            np.testing.assert_array_equal(msfem.read_field(path), stack[:, ::-1].T)
