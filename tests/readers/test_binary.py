"""Arrays, MATLAB files and images."""

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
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
